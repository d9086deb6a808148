"""The baseline: each node trades alone with the grid, at the market's tariff.

A node runs its own assets as well as it can against the buy and sell prices. It covers its own σ
with them or with reserve from the grid, at the substation's price. The grid's limits are ignored.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from lemd.market.assets.connection import Connection
from lemd.market.node_model import node_model
from lemd.market.private import NodeDay
from lemd.market.public import MarketDay
from lemd.market.timeline import Floats

# The nodes do not interact. A batch shares CVXPY's overhead, and its size keeps the whole linear.
BATCH = 16


@dataclass(frozen=True, eq=False)
class Alone:
    """A node's day alone. Its three costs are positive when paid."""

    injection_kw: Floats
    energy: float
    reserve: float
    running: float

    @property
    def total(self) -> float:
        return self.energy + self.reserve + self.running


# A day's page and the overview ask for the same days. Entries go when their `NodeDay` does.
_known: WeakKeyDictionary[NodeDay, tuple[MarketDay, Alone | None]] = WeakKeyDictionary()


def trade_alone(public: MarketDay, nodes: Mapping[str, NodeDay]) -> dict[str, Alone | None]:
    """The best day alone of each node but the substation; None where the solver finds none.

    It needs no outcome of the market, and remembers its answers, so it can run during clearing.
    """
    root = public.market.substation
    links = (asset for asset in nodes[root].assets.values() if isinstance(asset, Connection))
    link = next(links, Connection())
    members = {node: own for node, own in nodes.items() if node != root}
    new = [own for own in members.values() if own not in _known or _known[own][0] is not public]
    for own in new:
        if not own.assets:
            _known[own] = public, _priced(public, link, own.forecast_kw, own.sigma_kw, 0.0)
    flexible = [own for own in new if own.assets]
    for first in range(0, len(flexible), BATCH):
        batch = flexible[first : first + BATCH]
        found = _solve(public, link, batch)
        for place, own in enumerate(batch):
            single = [found[place]] if found else _solve(public, link, [own])
            _known[own] = public, single[0] if single else None
    return {node: _known[own][1] for node, own in members.items()}


def _priced(
    public: MarketDay, link: Connection, injection_kw: Floats, bought_kw: Floats, running: float
) -> Alone:
    price = np.where(injection_kw > 0, public.prices.sell, public.prices.buy)
    reserve_price = link.price_per_mwh + link.cost_quadratic_per_mw2h / 1000 * bought_kw
    costs = (-price @ injection_kw, reserve_price @ bought_kw, running)
    return Alone(injection_kw, *(float(cost) * public.money_per_unit for cost in costs))


def _solve(public: MarketDay, link: Connection, batch: Sequence[NodeDay]) -> list[Alone] | None:
    """`Connection`'s model for each node, stated once for all of them."""
    import cvxpy as cp

    models = [node_model(public, own) for own in batch]
    forecast = np.concatenate([own.forecast_kw for own in batch])
    sigma = np.concatenate([own.sigma_kw for own in batch])
    buy, sell = (np.tile(price, len(batch)) for price in (public.prices.buy, public.prices.sell))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # CVXPY advises vectorising, but each node is its own
        inflow, outflow, bought = (cp.Variable(len(sigma), nonneg=True) for _ in range(3))
        constraints = [
            cp.hstack([model.dispatch_kw for model in models]) + forecast == outflow - inflow,
            cp.hstack([model.reserve_kw for model in models]) + bought == sigma,
            *(limit for model in models for limit in model.constraints),
        ]
        cost = buy @ inflow - sell @ outflow + link.price_per_mwh * cp.sum(bought)
        cost += cp.sum(cp.hstack([model.cost for model in models]))
        if link.cost_quadratic_per_mw2h:
            cost += link.cost_quadratic_per_mw2h / 1000 * cp.sum_squares(bought)
        problem = cp.Problem(cp.Minimize(cost / public.prices.scale), constraints)
        try:
            problem.solve(solver=cp.CLARABEL, max_threads=1)
        except cp.SolverError:
            return None
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        return None
    return [
        _priced(public, link, own.forecast_kw + model.dispatch_kw.value, kw, model.cost.value)
        for own, model, kw in zip(batch, models, bought.value.reshape(len(batch), -1), strict=True)
    ]
