"""Each limit's weights m as whole numbers, and their products by sweeps of the tree.

Whole numbers serve shares and clear values alike, and come out the same on every machine.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lemd.market.grid import Phases, Row
from lemd.market.limits import Limit, market_limits
from lemd.market.phases import PHASES, coupling, relation
from lemd.market.public import Market

# The longest path's impedance is about 2**WEIGHT_BITS units.
WEIGHT_BITS = 28


@dataclass(frozen=True, eq=False)
class Weights:
    """A node's weight in each limit, by how its phases relate to the limit's (`phases.relation`).

    In a voltage it is `paths` at the last bus that the two share on their way from the root. In a
    line that feeds it, it is `lines`. A balanced market has the first relation alone.
    """

    paths: tuple[list[int], ...]
    lines: tuple[int, ...]
    parent: tuple[int, ...]

    def __getitem__(self, bus: int) -> int:
        """What the line that feeds `bus` adds to the path of a node on all phases."""
        return self.paths[0][bus] - self.paths[0][self.parent[bus]]

    def map(self, change: Callable[[int], int]) -> Weights:
        """The weights f(m), for any f with f(0) = 0."""
        paths = tuple(list(map(change, path)) for path in self.paths)
        return Weights(paths, tuple(map(change, self.lines)), self.parent)


class Sensitivity:
    """The limits of a market, as seen by the nodes in `members`.

    Sums by bus are lists with a block of all nodes and, in a market with phases, one more block
    for the nodes on each single phase. `bus` is a node's place in such a list.
    """

    def __init__(self, market: Market, members: Sequence[str]) -> None:
        self.market = market
        self.grid = grid = market.grid
        self.members = tuple(members)
        self.limits = market_limits(market)
        self.blocks: tuple[Phases, ...] = ("abc", *PHASES) if market.unbalanced else ("abc",)
        self.size = len(grid.buses)
        self.bus = {node: self._place(node) for node in self.members}
        seen = coupling(grid)[: len(self.blocks)]
        longest = max(max(grid.along(abs(part))) for z in seen for part in (z.real, z.imag))
        self.resistance_unit = unit = math.ldexp(1.0, math.frexp(longest or 1e-15)[1] - WEIGHT_BITS)
        r, x = ([[round(k / unit) for k in row] for row in z] for z in (seen.real, seen.imag))
        # No line has zero weight, so every voltage has a largest entry to be scaled by.
        r[0][1:] = [max(1, weight) for weight in r[0][1:]]
        lines = (1, 3, 0, 0) if market.unbalanced else (1,)
        self.resistance = Weights(tuple(map(grid.along, r)), lines, grid.parent)
        self.reactance = Weights(tuple(map(grid.along, x)), lines, grid.parent)
        self.path = [max(map(abs, paths)) for paths in zip(*self.resistance.paths, strict=True)]
        fed = grid.below(np.bincount(self._places % self.size, minlength=self.size).tolist())
        # The lines from a bus up to its fork all carry the same nodes, so sweeps take them as one.
        self.fork = [0] * self.size
        for bus, parent in enumerate(grid.parent[1:], 1):
            self.path[bus] = max(self.path[bus], self.path[parent])
            self.fork[bus] = self.fork[parent] if fed[bus] == fed[parent] else parent

    def _place(self, node: str) -> int:
        listed = self.market.by_id[node]
        block = self.blocks.index(listed.phases) if listed.phases in self.blocks else 0
        return block * self.size + self.grid.number[listed.bus]

    def largest(self, limit: Limit) -> int:
        """The whole-number weight that stands for m = 1."""
        return self.path[limit.bus] if limit.kind == "voltage" else max(self.resistance.lines)

    @cached_property
    def squared(self) -> Weights:
        return self.resistance.map(lambda weight: weight * weight)

    def terms(
        self, weights: Weights, phase: Phases, bus: int, above: int | None = None
    ) -> list[tuple[int, int]]:
        """Which sums at `bus` count on `phase`, and how much: in its line, or below `above`."""
        found: Sequence[int] = weights.lines
        if above is not None:
            found = [path[bus] - path[above] for path in weights.paths]
        return [(bus, found[0])] + [
            (block * self.size + bus, found[relation(own, phase)] - found[0])
            for block, own in enumerate(self.blocks[1:], 1)
        ]

    def below(self, rows: Mapping[str, Row]) -> list[Row]:
        """For each bus, the sum of the rows of the nodes in its subtree."""
        sums: list[Any] = [None] * (self.size * len(self.blocks))
        for node, row in rows.items():
            for place in {self.bus[node], self.bus[node] % self.size}:
                sums[place] = _plus(sums[place], row)
        parent = self.grid.parent
        for start in range(0, len(sums), self.size):
            for bus in range(self.size - 1, 0, -1):
                sums[start + parent[bus]] = _plus(sums[start + parent[bus]], sums[start + bus])
        zero = sums[0] * 0
        return [zero if row is None else row for row in sums]

    def quantities(
        self, below: Sequence[Row], limits: Iterable[Limit], weights: Weights | None = None
    ) -> dict[Limit, Row]:
        """Σ m·v for each limit, in whole-number weights, from the subtree sums of v."""
        weights = weights or self.resistance
        known: dict[tuple[int, Phases], Any] = {(0, phase): None for phase in self.blocks}

        def weighed(start: Any, terms: list[tuple[int, int]]) -> Any:
            for place, weight in terms:
                start = _plus(start, below[place] if weight == 1 else below[place] * weight)
            return start

        def quantity(limit: Limit) -> Any:
            if limit.kind == "line":
                return weighed(None, self.terms(weights, limit.phase, limit.bus))
            phase, missing = limit.phase, [limit.bus]
            while (missing[-1], phase) not in known:
                missing.append(self.fork[missing[-1]])
            for bus in reversed(missing[:-1]):
                terms = self.terms(weights, phase, bus, self.fork[bus])
                known[bus, phase] = weighed(known[self.fork[bus], phase], terms)
            return known[limit.bus, phase]

        return {limit: quantity(limit) for limit in limits}

    def spread(self, everywhere: Row, rows: Mapping[Limit, Row]) -> list[Row]:
        """At each node's place, `everywhere` + Σ m·row: the transpose of `quantities`."""
        added: list[Any] = [None] * (self.size * len(self.blocks))

        def add(row: Any, terms: list[tuple[int, int]]) -> None:
            for place, weight in terms:
                added[place] = _plus(added[place], row if weight == 1 else row * weight)

        for limit, row in rows.items():
            if limit.kind == "line":
                add(row, self.terms(self.resistance, limit.phase, limit.bus))
        for phase in self.blocks:
            pull = {
                k.bus: row for k, row in rows.items() if (k.kind, k.phase) == ("voltage", phase)
            }
            for bus in range(max(pull, default=0), 0, -1):
                if bus in pull:
                    add(pull[bus], self.terms(self.resistance, phase, bus, self.fork[bus]))
                    pull[self.fork[bus]] = _plus(pull.get(self.fork[bus]), pull[bus])
        added[0], parent = everywhere, self.grid.parent
        for start in range(0, len(added), self.size):
            for bus in range(1, self.size):
                added[start + bus] = _plus(added[start + parent[bus]], added[start + bus])
        for place in {place for place in self.bus.values() if place >= self.size}:
            added[place] = _plus(added[place % self.size], added[place])
        return added

    @cached_property
    def _places(self) -> NDArray[np.int64]:
        return np.array(list(self.bus.values()), dtype=np.int64)

    def row(self, limit: Limit, weights: Weights | None = None) -> NDArray[np.int64]:
        """One limit's whole-number weights, for each member in order."""
        return self.everywhere(limit, weights)[self._places]

    def everywhere(self, limit: Limit, weights: Weights | None = None) -> NDArray[np.int64]:
        """The weight that a node would have at each place."""
        weights, end, parent = weights or self.resistance, self.grid.subtree_end, self.grid.parent
        found = []
        for own in self.blocks:
            kind, bus = relation(own, limit.phase), limit.bus
            path, jumps = weights.paths[kind], np.zeros(self.size + 1, dtype=np.int64)
            while bus > 0:
                line = limit.kind == "line"
                weight = weights.lines[kind] if line else path[bus] - path[parent[bus]]
                jumps[bus] += weight
                jumps[end[bus]] -= weight
                bus = 0 if line else parent[bus]
            found.append(np.cumsum(jumps[:-1]))
        return np.concatenate(found)


def _plus(row: Any, other: Any) -> Any:
    """A sum in which None is zero, and costs nothing on shares."""
    if row is None or other is None:
        return other if row is None else row
    return row + other
