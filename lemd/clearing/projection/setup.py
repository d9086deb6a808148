"""The sums that a clearing needs once: its scale, the total σ, and each limit's bounds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lemd.clearing.exchange import Combine, LinearMap, Slice, Steps
from lemd.clearing.projection.maps import Network
from lemd.market.grid import Row
from lemd.market.limits import Bounds, Limit, limit_bounds
from lemd.market.openings import Opening
from lemd.market.private import NodeDay
from lemd.market.timeline import Floats


@dataclass(frozen=True, eq=False)
class Totals:
    """`power_kw` is the size of a typical flexible node; `sigma_kw` is s, the root of Σσ²."""

    power_kw: float
    sigma_kw: Floats
    sum_sigma_kw: Floats


class LimitMoments(LinearMap):
    """From each node's q and σ², each limit's owner gets its reactive sum, M₁ and M₂."""

    opening = Opening.LIMIT_MOMENTS

    def __init__(self, network: Network) -> None:
        self.network, self.width = network, network.steps
        self.each = 3 if network.uncertain else 1

    def inputs(self, node: str) -> int:
        return 2 if self.network.uncertain else 1

    def outputs(self, node: str) -> int:
        return self.each * len(self.network.owned[node])

    def apply(self, rows: Mapping[str, Sequence[Row]]) -> Mapping[str, Sequence[Row]]:
        view = self.network.view
        reactive = view.below({node: given[0] for node, given in rows.items()})
        sums = [view.quantities(reactive, view.limits, view.reactance)]
        if self.network.uncertain:
            variance = view.below({node: given[1] for node, given in rows.items()})
            sums += [view.quantities(variance, view.limits, w) for w in (None, view.squared)]
        owned = self.network.owned
        return {node: [found[limit] for limit in owned[node] for found in sums] for node in rows}


def market_totals(own: NodeDay, flexible: int) -> Steps[Totals]:
    mine = np.concatenate([[own.size_kw], own.sigma_kw**2, own.sigma_kw])
    opened: Slice = yield Combine(sum_opening=Opening.TOTALS, summed=mine)
    variance, sum_sigma = opened.summed[1:].reshape(2, -1)
    size = max(float(opened.summed[0]) / flexible, float(np.sqrt(variance.max())) / 16)
    return Totals(size or 1.0, np.sqrt(variance), sum_sigma)


def own_bounds(network: Network, own: NodeDay, totals: Totals) -> Steps[dict[Limit, Bounds]]:
    """The bounds of the limits that this node owns."""
    moments, view, unit = LimitMoments(network), network.view, totals.power_kw
    rows = np.array([own.reactive_kvar / unit, (own.sigma_kw / unit) ** 2])
    opened: Slice = yield Combine(moments, rows[: moments.inputs(own.node.id)])
    bounds = {}
    sums = opened.rows.reshape(-1, moments.each, network.steps)
    for limit, found in zip(network.owned[own.node.id], sums, strict=True):
        largest = view.largest(limit)
        reactive = found[0] * unit * (view.reactance_unit if limit.kind == "voltage" else 1)
        first, second = found[1:] * unit**2 if network.uncertain else np.zeros((2, network.steps))
        bounds[limit] = limit_bounds(
            network.public,
            limit,
            largest * view.resistance_unit,
            reactive,
            (first / largest, second / largest**2),
            totals.sigma_kw,
        )
    return bounds
