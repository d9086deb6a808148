"""Recover missing readings step by step, by the market's rule.

The arithmetic is on arrays of floats, or of Python's integers for shares.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from lemd.market.outcome import Reading
from lemd.market.public import Market
from lemd.market.recovery import Island, Recovery
from lemd.market.timeline import Floats

Flags = NDArray[np.bool_]
Places = NDArray[np.intp]
Series = Mapping[str, NDArray[Any]]


@dataclass(frozen=True, eq=False)
class Coverage:
    """In which steps a node reports its injection, and the flow that feeds its bus."""

    injection: Flags
    flow: Flags

    @classmethod
    def of(cls, reading: Reading | None, steps: int) -> Coverage:
        nothing = np.zeros(steps, bool)
        known = np.isfinite(reading.injection_kw) if reading else nothing
        if reading is None or reading.flow_kw is None:
            return cls(known, nothing)
        return cls(known, known & np.isfinite(reading.flow_kw))


@dataclass(frozen=True, eq=False)
class Gap:
    """An island in the steps in which it is one.

    Its nodes share all that their zone injected (`equal`), or get their plan and a part of what
    the plans leave unexplained (`scheduled`), or get their plan alone (`plan`). `complete` are
    the steps in which the whole zone reports, and so shows its losses.
    """

    island: Island
    steps: Places
    rule: Literal["equal", "scheduled", "plan"]
    complete: Places

    @property
    def withheld(self) -> bool:
        """Either of a pair would get the other's energy from its own, so neither is shown it."""
        return self.rule != "plan" and len(self.island.silent) == 2

    @property
    def models_losses(self) -> bool:
        return self.rule == "scheduled" and not len(self.complete)

    def each(self, metered: Series, flows: Series, planned: Series) -> tuple[Any, list[int]]:
        """Every silent node's part in each step, as numerators and their divisors.

        `metered` and `flows` are zero where they are missing.
        """
        island, count = self.island, len(self.island.silent)
        rest = island.unexplained(metered, flows) - sum(metered[node] for node in island.silent)
        left = rest[self.steps]
        if self.rule == "scheduled":
            left = left - sum(planned[node][self.steps] for node in island.silent)
        if self.rule != "scheduled" or self.models_losses:
            return left, [count] * len(self.steps)
        # In a complete step the rest is minus the losses; between two, they change evenly.
        after = np.searchsorted(self.complete, self.steps)
        first = self.complete[np.maximum(after - 1, 0)]
        last = self.complete[np.minimum(after, len(self.complete) - 1)]
        span = np.maximum(last - first, 1)
        late = np.clip(self.steps - first, 0, last - first)
        span, late = span.astype(rest.dtype), late.astype(rest.dtype)
        parts = left * span - rest[first] * (span - late) - rest[last] * late
        return parts, [int(width) * count for width in span]

    def inflow(self, market: Market, metered: Series, flows: Series) -> Any:
        """The power into the zone in each of the steps."""
        gauge = self.island.inflow
        return (flows[gauge] if gauge else metered[market.substation])[self.steps]


def loss_factor(market: Market, island: Island) -> float:
    """A zone's losses in kW over its inflow squared, if all the nodes below it draw alike."""
    grid = market.grid

    def bus_of(node: str) -> int:
        return grid.number[market.by_id[node].bus]

    at_bus = [0] * len(grid.buses)
    for node in market.nodes:
        at_bus[bus_of(node.id)] += node.role != "substation"
    behind: list[int] = grid.below(at_bus)
    top, ends = bus_of(island.inflow) if island.inflow else 0, set(map(bus_of, island.outflows))
    terms, bus = [], top + 1
    while bus < grid.subtree_end[top]:
        terms.append(float(grid.resistance[bus]) * behind[bus] * behind[bus])
        bus = grid.subtree_end[bus] if bus in ends else bus + 1
    return math.fsum(terms) / max(behind[top] * behind[top], 1)


@dataclass(frozen=True, eq=False)
class Gaps:
    """All of a day's gaps. They follow from who reports when, which is public."""

    market: Market
    gaps: tuple[Gap, ...]

    @classmethod
    def of(cls, market: Market, coverage: Mapping[str, Coverage], steps: int) -> Gaps:
        """A node that is not in `coverage` reports nothing."""
        known = [coverage.get(node) or Coverage.of(None, steps) for node in market.ids]
        table = np.array([[each.injection, each.flow] for each in known])
        patterns: dict[bytes, list[int]] = defaultdict(list)
        for step in np.flatnonzero(~table[:, 0].all(axis=0)).tolist():
            patterns[table[:, :, step].tobytes()].append(step)
        ids = np.array(market.ids, dtype=object)
        found: dict[Island, list[int]] = defaultdict(list)
        for alike in patterns.values():
            reporting, with_flow = (set(ids[flags]) for flags in table[:, :, alike[0]].T)
            for island in Recovery.of(market, reporting, with_flow).islands:
                found[island] += alike
        rows = dict(zip(market.ids, known, strict=True))
        return cls(market, tuple(_gap(market, k, sorted(when), rows) for k, when in found.items()))

    @property
    def groups(self) -> list[list[str]]:
        """Each set of nodes that is recovered together in some step."""
        return list(map(list, dict.fromkeys(gap.island.silent for gap in self.gaps)))

    @property
    def gauges(self) -> set[str]:
        """The nodes whose flow is needed."""
        islands = [gap.island for gap in self.gaps if gap.rule != "plan"]
        return {node for k in islands for node in (k.inflow, *k.outflows) if node}

    def steps(self, node: str, *, withheld: bool | None = None) -> list[int]:
        """When `node` is recovered; with `withheld`, only where it is, or is not, shown that."""
        own = [gap for gap in self.gaps if node in gap.island.silent]
        return sorted(int(t) for gap in own if withheld in (None, gap.withheld) for t in gap.steps)

    def fill(self, readings: Mapping[str, Reading], planned: Series) -> dict[str, Floats]:
        """Every node's injection, in the clear."""
        zero = np.zeros(len(planned[self.market.substation]))
        metered = dict.fromkeys(self.market.ids, zero)
        metered |= {node: np.nan_to_num(found.injection_kw) for node, found in readings.items()}
        flows = {n: np.nan_to_num(r.flow_kw) for n, r in readings.items() if r.flow_kw is not None}
        filled = {node: kw.copy() for node, kw in metered.items()}
        for gap in self.gaps:
            part = zero[gap.steps]
            if gap.rule != "plan":
                part = np.divide(*gap.each(metered, flows, planned))
            if gap.models_losses:
                squares = gap.inflow(self.market, metered, flows) ** 2
                part += loss_factor(self.market, gap.island) * squares / len(gap.island.silent)
            for node in gap.island.silent:
                filled[node][gap.steps] = part + planned[node][gap.steps] * (gap.rule != "equal")
        return filled


def _gap(market: Market, island: Island, steps: list[int], rows: Mapping[str, Coverage]) -> Gap:
    needed = [rows[node].injection for node in (*island.silent, *island.reporting)]
    needed += [rows[node].flow for node in (island.inflow, *island.outflows) if node]
    # What is unexplained may be the outsiders', or cannot be known without the substation.
    blind = market.grid.outsiders or market.substation in island.silent
    rule = "plan" if blind else market.settlement.recovery
    return Gap(island, np.array(steps), rule, np.flatnonzero(np.all(needed, axis=0)))
