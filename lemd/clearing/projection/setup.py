"""The sums that a clearing needs once: its scale, the total σ, and each limit's bounds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lemd.clearing.exchange import Combine, Slice, Steps
from lemd.clearing.projection.maps import LimitMoments, Network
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
