"""The limits' sums as their owners are to see them: with the nodes that are gone, or coarse."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from operator import add

from lemd.clearing.exchange import LinearMap, only
from lemd.clearing.projection.maps import Network
from lemd.clearing.projection.setup import LimitSums
from lemd.market.assets.renewable import Renewable
from lemd.market.caps import Caps
from lemd.market.closeness import Sight
from lemd.market.grid import Row
from lemd.market.limits import Limit
from lemd.market.moments import Moments
from lemd.market.openings import Opening
from lemd.market.private import NodeDay
from lemd.market.sensitivity import Sensitivity
from lemd.market.timeline import Floats
from lemd.market.uncertainty import Totals, follows_caps


def carried_rows(network: Network, own: NodeDay, totals: Totals) -> dict[str, Floats]:
    """A node's rows in the limits' sums that are the same in every session, in kW or kW²."""
    moments = Moments(network.public, network.view, replace(totals, power_kw=1.0))
    rows = dict(zip(moments.inputs, moments.rows(own, ()), strict=True))
    if totals.upward_kw is not None:
        rows["plant sigma"] = own.sigma_kw * follows_caps(network.public, own, Renewable)
    return rows


def public_sums(totals: Totals) -> dict[str, Floats]:
    """Those sums of `carried_rows` that everyone is shown."""
    common_kw = 0 * totals.sigma_kw if totals.common_kw is None else totals.common_kw
    sums = {"variance": totals.sigma_kw**2 - common_kw**2, "common": common_kw}
    return sums if totals.upward_kw is None else sums | {"upward common": totals.upward_kw}


def in_units(name: str, row: Floats, totals: Totals) -> Floats:
    return row / totals.power_kw ** (2 if name.endswith("variance") else 1)


class CarriedSums(LinearMap):
    """The substation gets the sum of each of `count` rows."""

    opening = Opening.CARRIED_SUMS

    def __init__(self, network: Network, count: int) -> None:
        self.substation, self.width = network.public.market.substation, network.steps
        self.count = count

    def inputs(self, node: str) -> int:
        return self.count

    def outputs(self, node: str) -> int:
        return self.count * (node == self.substation)

    def apply(self, rows: Mapping[str, Sequence[Row]]) -> Mapping[str, Sequence[Row]]:
        return {self.substation: [reduce(add, row) for row in zip(*rows.values(), strict=True)]}


class ShownSums(LinearMap):
    """`LimitSums`, with each limit in the way of its sight. `counted` has the nodes that are gone.

    After its own rows, each member gives its terms of their rows that are `carried`.
    """

    def __init__(
        self,
        sums: LimitSums,
        counted: Sensitivity,
        sights: Mapping[Limit, Sight],
        carried: Collection[str],
    ) -> None:
        self._sums, self._counted, self._sights = sums, counted, sights
        self.opening, self.width, self.names = sums.opening, sums.width, sums.plan.inputs
        self.carried = [name for name in self.names if name in carried]

    def inputs(self, node: str) -> int:
        return self._sums.inputs(node) + len(self.carried)

    def outputs(self, node: str) -> int:
        return self._sums.outputs(node)

    def _plan(self, coarse: Limit | None) -> Moments | Caps:
        """A weight is at most the largest, so Σm²·σ² ≤ largest·Σm·σ², which shows nothing new."""
        given = self._sums.plan
        plan = type(given)(given.public, self._counted, given.totals)
        if coarse:
            largest = self._counted.largest(coarse)
            weights = self._counted.resistance.map(lambda weight: weight * largest)
            for name in plan.plan.keys() & {"second", "upper second"}:
                plan.plan[name] = [(source, weights) for source, _ in plan.plan[name]]
        return plan

    def apply(self, rows: Mapping[str, Sequence[Row]]) -> Mapping[str, Sequence[Row]]:
        sums = self._sums
        present = {node: given[: sums.inputs(node)] for node, given in rows.items()}
        terms = zip(*(given[sums.inputs(node) :] for node, given in rows.items()), strict=True)
        carried = {name: reduce(add, row) for name, row in zip(self.carried, terms, strict=True)}
        zero = next(iter(rows.values()))[0] * 0
        gone = [carried.get(name, zero) for name in self.names]
        everyone = {node: present.get(node, gone) for node in self._counted.members}
        ways: dict[tuple[bool, Limit | None], dict[Limit, list[Row]]] = {}
        found = {}
        for limit, steps in sums.wanted.items():
            sight = self._sights[limit]
            way = sight.carried, limit if sight.coarse else None
            if way not in ways:
                ways[way] = self._plan(way[1]).sums(everyone if way[0] else present, sums.limits)
            found[limit] = [row if steps.all() else only(row, steps) for row in ways[way][limit]]
        return {node: [row for k in sums.owned(node) for row in found[k]] for node in rows}
