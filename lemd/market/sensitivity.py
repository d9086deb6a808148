"""Each limit's weights m as whole numbers, and their products by sweeps of the tree.

Whole numbers serve shares and clear values alike, and come out the same on every machine.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lemd.market.grid import Row
from lemd.market.limits import Limit, market_limits
from lemd.market.public import Market

# The longest path's impedance is about 2**WEIGHT_BITS units.
WEIGHT_BITS = 28


class Sensitivity:
    """The limits of a market, as seen by the nodes in `members`."""

    def __init__(self, market: Market, members: Sequence[str]) -> None:
        self.market = market
        self.grid = grid = market.grid
        self.members = tuple(members)
        self.limits = market_limits(market)
        self.bus = {node: grid.number[market.by_id[node].bus] for node in self.members}
        self.resistance_unit = _unit(max(grid.along(grid.resistance)))
        self.reactance_unit = _unit(max(grid.along(abs(grid.reactance))))
        # No line has zero weight, so every voltage has a largest entry to be scaled by.
        self.resistance = [0] + [
            max(1, round(value / self.resistance_unit)) for value in grid.resistance[1:]
        ]
        self.reactance = [round(value / self.reactance_unit) for value in grid.reactance]
        self.path = grid.along(self.resistance)

    def largest(self, limit: Limit) -> int:
        """The whole-number weight that stands for m = 1."""
        return self.path[limit.bus] if limit.kind == "voltage" else 1

    @cached_property
    def squared(self) -> list[int]:
        """Line weights whose sweep gives m² in place of m."""
        path, parent = self.path, self.grid.parent
        return [0] + [path[bus] ** 2 - path[parent[bus]] ** 2 for bus in range(1, len(path))]

    def below(self, rows: Mapping[str, Row]) -> list[Row]:
        """For each bus, the sum of the rows of the nodes in its subtree."""
        at_bus: list[Any] = [next(iter(rows.values())) * 0] * len(self.path)
        for node, row in rows.items():
            at_bus[self.bus[node]] = at_bus[self.bus[node]] + row
        return self.grid.below(at_bus)

    def quantities(
        self, below: Sequence[Row], limits: Iterable[Limit], weights: Sequence[int] | None = None
    ) -> dict[Limit, Row]:
        """Σ m·v for each limit, in whole-number weights, from the subtree sums of v."""
        weights = weights or self.resistance
        parent = self.grid.parent
        known: dict[int, Any] = {0: below[0] * 0}

        def voltage(bus: int) -> Row:
            missing = [bus]
            while missing[-1] not in known:
                missing.append(parent[missing[-1]])
            for step in reversed(missing[:-1]):
                known[step] = known[parent[step]] + below[step] * weights[step]
            found: Row = known[bus]
            return found

        return {
            limit: voltage(limit.bus) if limit.kind == "voltage" else below[limit.bus]
            for limit in limits
        }

    def spread(self, everywhere: Row, rows: Mapping[Limit, Row]) -> list[Row]:
        """For each bus, `everywhere` + Σ m·row over the limits: the transpose of `quantities`."""
        parent = self.grid.parent
        pull: dict[int, Any] = {k.bus: row for k, row in rows.items() if k.kind == "voltage"}
        lines = {k.bus: row for k, row in rows.items() if k.kind == "line"}
        for bus in range(len(parent) - 1, 0, -1):
            if bus in pull:
                above = pull.get(parent[bus])
                pull[parent[bus]] = pull[bus] if above is None else above + pull[bus]
        at_bus = [everywhere]
        for bus in range(1, len(parent)):
            row = at_bus[parent[bus]]
            if bus in pull:
                row = row + pull[bus] * self.resistance[bus]
            at_bus.append(row + lines[bus] if bus in lines else row)
        return at_bus

    @cached_property
    def _places(self) -> NDArray[np.int64]:
        return np.array(list(self.bus.values()), dtype=np.int64)

    def row(self, limit: Limit, weights: Sequence[int] | None = None) -> NDArray[np.int64]:
        """One limit's whole-number weights, for each member in order."""
        weights = weights or self.resistance
        end, bus = self.grid.subtree_end, limit.bus
        jumps = np.zeros(len(end) + 1, dtype=np.int64)
        while bus > 0:
            weight = weights[bus] if limit.kind == "voltage" else 1
            jumps[bus] += weight
            jumps[end[bus]] -= weight
            bus = self.grid.parent[bus] if limit.kind == "voltage" else 0
        return np.cumsum(jumps)[self._places]


def _unit(longest: float) -> float:
    return math.ldexp(1.0, math.frexp(longest or 1e-15)[1] - WEIGHT_BITS)
