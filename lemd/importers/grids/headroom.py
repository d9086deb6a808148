"""Whether a grid carries its forecasts with every asset idle, found without a solver."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from lemd.market.private import FORECAST_COLUMNS, NodeDay
from lemd.market.public import MarketDay
from lemd.market.sensitivity import Sensitivity
from lemd.market.timeline import Floats


def carries(public: MarketDay, forecasts: Mapping[str, Floats]) -> bool:
    """Whether all chance constraints hold when the substation alone balances and holds reserve.

    If they hold, the market is feasible. A forecast has a row for each of `FORECAST_COLUMNS`.
    """
    from lemd.clearing.central import grid_bounds

    market, zero = public.market, np.zeros((len(FORECAST_COLUMNS), public.day.steps))
    nodes = {
        node.id: NodeDay(
            node,
            {},
            dict(zip(FORECAST_COLUMNS, forecasts.get(node.id, zero), strict=True)),
        )
        for node in market.nodes
    }
    view = Sensitivity(market, market.ids)
    bounds = grid_bounds(public, view, nodes)[1]
    power = view.below({node: own.forecast_kw for node, own in nodes.items()})
    return all(
        (bounds[limit].excess_kw(row / view.largest(limit), zero[0]) <= 1e-9).all()
        for limit, row in view.quantities(power, view.limits).items()
    )
