"""The public linear maps of the projection method."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from lemd.clearing.exchange import LinearMap, mix
from lemd.clearing.portable import solve
from lemd.market.grid import Row
from lemd.market.limits import Limit
from lemd.market.openings import Opening
from lemd.market.public import MarketDay
from lemd.market.sensitivity import WEIGHT_BITS, Sensitivity
from lemd.market.timeline import Floats

# Penalties ρ, in units of a typical price over a typical node's power. A consumer's is infinite.
FLEXIBLE_PENALTY = 0.25
SUBSTATION_PENALTY = 0.5  # over the number of flexible nodes, whose sum it trades
LIMIT_PENALTY = 0.15  # over ‖m‖²
RESERVE_FACTOR = 10.0  # each penalty on y, against its penalty on p


class Network:
    """The public structure of one clearing: who takes part, and who owns which limit."""

    def __init__(self, public: MarketDay, view: Sensitivity, owners: Mapping[Limit, str]) -> None:
        self.public, self.view, self.owners = public, view, owners
        self.members, self.steps = view.members, public.day.steps
        self.owned: dict[str, list[Limit]] = {node: [] for node in view.members}
        for limit, owner in owners.items():
            self.owned[owner].append(limit)
        self.uncertain = public.method.chance == "full"
        self._latest: tuple[Projection, LimitTotals] | None = None

    def inverse_penalty(self, node: str) -> float:
        """1/ρ of a node's block."""
        role = self.public.market.by_id[node].role
        if role == "consumer":
            return 0.0
        if role == "substation":
            return max(self.flexible - 1, 1) / SUBSTATION_PENALTY
        return 1 / FLEXIBLE_PENALTY

    @cached_property
    def flexible(self) -> int:
        return sum(self.public.market.by_id[node].flexible for node in self.members)

    @cached_property
    def _inverse_penalty(self) -> Floats:
        return np.array([self.inverse_penalty(node) for node in self.members])

    def weights(self, limit: Limit) -> Floats:
        return self.view.row(limit) / self.view.largest(limit)

    def limit_inverse_penalty(self, limit: Limit) -> float:
        """1/ρ of a limit's block, from the flexible nodes that can move its quantity."""
        moved = math.fsum(self.weights(limit) ** 2 * (self._inverse_penalty > 0))
        return max(moved, 0.01) / LIMIT_PENALTY

    def normal_matrix(self, active: Sequence[Limit], stiffness: float) -> Floats:
        """C·diag(1/ρ)·Cᵀ, for the balance and each active limit's equation m·z - z_limit = 0."""
        rows = np.array([np.ones(len(self.members)), *map(self.weights, active)])
        matrix = np.diag([0.0, *map(self.limit_inverse_penalty, active)]) / stiffness
        for column, inverse_penalty in zip(rows.T, self._inverse_penalty, strict=True):
            if inverse_penalty:
                matrix += inverse_penalty * np.outer(column, column)
        return matrix

    def maps(self, active: tuple[Limit, ...], stiffness: float) -> tuple[Projection, LimitTotals]:
        """The maps for the active limits, with their penalties times `stiffness`.

        Nodes in one process share them.
        """
        latest = self._latest
        if latest is None or (latest[0].active, latest[0].stiffness) != (active, stiffness):
            latest = self._latest = Projection(self, active, stiffness), LimitTotals(self, active)
        return latest


class Projection(LinearMap):
    """The Z-update (5b): the multipliers w for which z = ξ - w/ρ is balanced and consistent.

    A member gives ξ of its own block and of each active limit that it owns, and gets their w.
    """

    opening = Opening.MULTIPLIERS
    shift = 2 * WEIGHT_BITS + 36

    def __init__(self, network: Network, active: tuple[Limit, ...], stiffness: float) -> None:
        self.network, self.active, self.stiffness = network, active, stiffness
        self.width = 2 * network.steps
        self.blocks: dict[str, list[Limit]] = {}
        for limit in active:
            self.blocks.setdefault(network.owners[limit], []).append(limit)

    def inputs(self, node: str) -> int:
        return 1 + len(self.blocks.get(node, ()))

    outputs = inputs

    @cached_property
    def _inverse(self) -> list[list[int]]:
        units = np.array([1.0, *map(self.network.view.largest, self.active)])
        normal = self.network.normal_matrix(self.active, self.stiffness)
        inverse = solve(normal, np.eye(len(normal))) / np.outer(units, units)
        return [[int(entry) for entry in row] for row in np.ldexp(inverse, self.shift)]

    def apply(self, rows: Mapping[str, Sequence[Row]]) -> Mapping[str, Sequence[Row]]:
        view = self.network.view
        below = view.below({node: given[0] for node, given in rows.items()})
        totals = view.quantities(below, self.active)
        copies = {
            limit: rows[node][place]
            for node, limits in self.blocks.items()
            for place, limit in enumerate(limits, 1)
        }
        gaps = [totals[limit] - copies[limit] * view.largest(limit) for limit in self.active]
        balance, *others = mix(self._inverse, [below[0], *gaps])
        multipliers = dict(zip(self.active, others, strict=True))
        at_bus = view.spread(balance, multipliers)
        return {
            node: [at_bus[view.bus[node]]]
            + [multipliers[limit] * -view.largest(limit) for limit in self.blocks.get(node, ())]
            for node in rows
        }


class LimitTotals(LinearMap):
    """For each limit that is not yet active, its owner gets m·p and m·y."""

    opening = Opening.LIMIT_TOTALS

    def __init__(self, network: Network, active: tuple[Limit, ...]) -> None:
        self.network, self.active = network, set(active)
        self.width = network.steps * (2 if network.uncertain else 1)

    def limits(self, node: str) -> list[Limit]:
        return [limit for limit in self.network.owned[node] if limit not in self.active]

    def inputs(self, node: str) -> int:
        return 1

    def outputs(self, node: str) -> int:
        return len(self.limits(node))

    def apply(self, rows: Mapping[str, Sequence[Row]]) -> Mapping[str, Sequence[Row]]:
        view = self.network.view
        below = view.below({node: given[0] for node, given in rows.items()})
        totals = view.quantities(below, (k for k in view.limits if k not in self.active))
        return {node: [totals[limit] for limit in self.limits(node)] for node in rows}


class FeederForecast(LinearMap):
    """The substation gets the sum of the forecasts, from which its own block starts."""

    opening = Opening.FEEDER_FORECAST

    def __init__(self, network: Network) -> None:
        self.substation, self.width = network.public.market.substation, network.steps

    def inputs(self, node: str) -> int:
        return 1

    def outputs(self, node: str) -> int:
        return int(node == self.substation)

    def apply(self, rows: Mapping[str, Sequence[Row]]) -> Mapping[str, Sequence[Row]]:
        firsts: list[Any] = [given[0] for given in rows.values()]
        return {self.substation: [sum(firsts[1:], firsts[0])]}
