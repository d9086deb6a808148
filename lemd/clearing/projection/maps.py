"""The public linear maps of the projection method."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lemd.clearing.exchange import Flags, LinearMap, Loads, mix, only
from lemd.clearing.portable import combine, solve
from lemd.clearing.projection.penalties import (
    FLEXIBLE_PENALTY,
    INACTIVE,
    LIMIT_PENALTY,
    SUBSTATION_PENALTY,
    Levels,
    softness,
)
from lemd.market.grid import Row
from lemd.market.limits import Limit
from lemd.market.openings import Opening
from lemd.market.public import MarketDay
from lemd.market.sensitivity import WEIGHT_BITS, Sensitivity
from lemd.market.timeline import Floats

_Inverse = tuple[NDArray[np.intp], NDArray[np.intp], NDArray[Any]]


class Network:
    """The public structure of one clearing: who takes part, and who owns which limit."""

    def __init__(self, public: MarketDay, view: Sensitivity, owners: Mapping[Limit, str]) -> None:
        self.public, self.view, self.owners = public, view, owners
        self.members, self.steps = view.members, public.day.steps
        self.owned: dict[str, list[Limit]] = {node: [] for node in view.members}
        for limit, owner in owners.items():
            self.owned[owner].append(limit)
        self.uncertain = public.method.chance == "full"
        # The screen's tests, which nodes in one process share.
        self.loads: Loads | None = None
        self._weights: dict[Limit, Floats] = {}
        self._limit_inverse_penalty: dict[Limit, float] = {}

    def inverse_penalty(self, node: str) -> float:
        """1/ρ of a node's block, before the common factor."""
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
    def inverse_penalties(self) -> Floats:
        return np.array([self.inverse_penalty(node) for node in self.members])

    @cached_property
    def place(self) -> dict[Limit, int]:
        return {limit: place for place, limit in enumerate(self.view.limits)}

    def weights(self, limit: Limit) -> Floats:
        if limit not in self._weights:
            self._weights[limit] = self.view.row(limit) / self.view.largest(limit)
        return self._weights[limit]

    def limit_inverse_penalty(self, limit: Limit) -> float:
        """1/ρ of a limit's block at level 0, from the flexible nodes that can move its quantity."""
        if limit not in self._limit_inverse_penalty:
            weights = self.weights(limit)[self.inverse_penalties > 0]
            moved = math.fsum((weights * weights).tolist())
            self._limit_inverse_penalty[limit] = max(moved, 0.01) / LIMIT_PENALTY
        return self._limit_inverse_penalty[limit]

    def by_owner(self, limits: Sequence[Limit]) -> dict[str, list[Limit]]:
        found: dict[str, list[Limit]] = {}
        for limit in limits:
            found.setdefault(self.owners[limit], []).append(limit)
        return found


class Projection(LinearMap):
    """The Z-update (5b): the multipliers w for which z = ξ - w/ρ is balanced and consistent.

    A member gives ξ of its own block and of each active limit that it owns, and gets their w over
    the penalties' common factor. Steps do not interact, so each has a small matrix of its own.
    """

    opening = Opening.MULTIPLIERS
    shift = 2 * WEIGHT_BITS + 36

    def __init__(self, network: Network, levels: Mapping[Limit, Levels]) -> None:
        self.network, self.levels, self.active = network, levels, tuple(levels)
        self.width = 2 * network.steps

    @cached_property
    def blocks(self) -> dict[str, list[Limit]]:
        return self.network.by_owner(self.active)

    def inputs(self, node: str) -> int:
        return 1 + len(self.blocks.get(node, ()))

    outputs = inputs

    @cached_property
    def _inverses(self) -> list[_Inverse]:
        """For steps that are alike: their equations, their columns, and a whole-number matrix.

        It inverts C·diag(1/ρ)·Cᵀ, for the balance and each pair's equation m·z - z_limit = 0.
        """
        network, steps = self.network, self.network.steps
        rows = np.array([np.ones(len(network.members)), *map(network.weights, self.active)])
        units = np.array([1.0, *map(network.view.largest, self.active)])
        own = np.array([0.0, *map(network.limit_inverse_penalty, self.active)])
        levels = np.array([np.zeros(steps, np.int64), *self.levels.values()])
        alike: dict[bytes, list[int]] = {}
        for step in range(steps):
            alike.setdefault(levels[:, step].tobytes(), []).append(step)
        gram = np.array([combine(row * network.inverse_penalties, rows.T) for row in rows])
        found = []
        for when in alike.values():
            used = np.flatnonzero(levels[:, when[0]] > INACTIVE)
            normal = gram[np.ix_(used, used)] + np.diag(own[used] * softness(levels[used, when[0]]))
            inverse = solve(normal, np.eye(len(used))) / np.outer(units[used], units[used])
            columns = np.concatenate([when, np.add(when, steps)])
            found.append((used, columns, np.rint(np.ldexp(inverse, self.shift))))
        return found

    @cached_property
    def _whole_inverses(self) -> list[_Inverse]:
        whole = np.frompyfunc(int, 1, 1)
        return [
            (used, columns, np.asarray(whole(matrix))) for used, columns, matrix in self._inverses
        ]

    def _multipliers(self, gaps: Sequence[Row]) -> list[Row]:
        if not self.active:
            return mix(self._whole_inverses[0][2].tolist(), gaps)
        clear = isinstance(gaps[0], np.ndarray)
        given = np.array(gaps) if clear else np.array([row.values() for row in gaps], dtype=object)
        found = np.zeros_like(given)
        for used, columns, matrix in self._inverses if clear else self._whole_inverses:
            found[np.ix_(used, columns)] = matrix @ given[np.ix_(used, columns)]
        return list(found) if clear else [type(gaps[0]).of(row) for row in found.tolist()]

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
        balance, *others = self._multipliers([below[0], *gaps])
        multipliers = dict(zip(self.active, others, strict=True))
        at_bus = view.spread(balance, multipliers)
        return {
            node: [at_bus[view.bus[node]]]
            + [multipliers[limit] * -view.largest(limit) for limit in self.blocks.get(node, ())]
            for node in rows
        }


class LimitTotals(LinearMap):
    """For each of the `wanted` limits, its owner gets m·p and m·y, in the wanted steps alone."""

    opening = Opening.LIMIT_TOTALS

    def __init__(self, network: Network, wanted: Mapping[Limit, Flags]) -> None:
        self.network, self.wanted = network, dict(wanted)
        self.width = network.steps * (2 if network.uncertain else 1)

    def limits(self, node: str) -> list[Limit]:
        return [limit for limit in self.network.owned[node] if limit in self.wanted]

    def inputs(self, node: str) -> int:
        return 1

    def outputs(self, node: str) -> int:
        return len(self.limits(node))

    def apply(self, rows: Mapping[str, Sequence[Row]]) -> Mapping[str, Sequence[Row]]:
        view = self.network.view
        below = view.below({node: given[0] for node, given in rows.items()})
        totals = view.quantities(below, self.wanted)
        for limit, steps in self.wanted.items():
            if not steps.all():
                totals[limit] = only(totals[limit], steps)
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
