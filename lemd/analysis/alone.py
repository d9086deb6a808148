"""The baseline: each node alone with the grid, on a plain metered bill at the market's tariff.

A node runs its own assets as well as it can against the buy and sell prices. Such a bill has no
reserve, and the grid's limits are ignored.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from lemd.market.node_model import node_model
from lemd.market.private import NodeDay
from lemd.market.public import MarketDay
from lemd.market.settlement import plain_bill
from lemd.market.timeline import Floats

# The nodes do not interact. A batch shares CVXPY's overhead, and its size keeps the whole linear.
BATCH = 16


@dataclass(frozen=True, eq=False)
class Alone:
    """A node's day alone. Its costs are positive when paid."""

    injection_kw: Floats
    energy: float
    running: float


# A day's page and the overview ask for the same days. Entries go when their `NodeDay` does.
_known: WeakKeyDictionary[NodeDay, tuple[MarketDay, Alone | None]] = WeakKeyDictionary()


def trade_alone(public: MarketDay, nodes: Mapping[str, NodeDay]) -> dict[str, Alone | None]:
    """The best day alone of each node but the substation; None where the solver finds none.

    It needs no outcome of the market, and remembers its answers, so it can run during clearing.
    """
    root = public.market.substation
    members = {node: own for node, own in nodes.items() if node != root}
    new = [own for own in members.values() if own not in _known or _known[own][0] is not public]
    for own in new:
        if not own.assets:
            _known[own] = public, _priced(public, own.forecast_kw, 0.0)
    flexible = [own for own in new if own.assets]
    for first in range(0, len(flexible), BATCH):
        batch = flexible[first : first + BATCH]
        found = _solve(public, batch)
        for place, own in enumerate(batch):
            single = [found[place]] if found else _solve(public, [own])
            _known[own] = public, single[0] if single else None
    return {node: _known[own][1] for node, own in members.items()}


def _priced(public: MarketDay, injection_kw: Floats, running: float) -> Alone:
    energy = -float(plain_bill(public, injection_kw).sum())
    return Alone(injection_kw, energy, float(running) * public.money_per_unit)


def _solve(public: MarketDay, batch: Sequence[NodeDay]) -> list[Alone] | None:
    """Each node's day at the grid's prices, stated once for all of them."""
    import cvxpy as cp

    models = [node_model(public, own) for own in batch]
    forecast = np.concatenate([own.forecast_kw for own in batch])
    buy, sell = (np.tile(price, len(batch)) for price in (public.prices.buy, public.prices.sell))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # CVXPY advises vectorising, but each node is its own
        inflow, outflow = (cp.Variable(len(forecast), nonneg=True) for _ in range(2))
        constraints = [
            cp.hstack([model.dispatch_kw for model in models]) + forecast == outflow - inflow,
            *(limit for model in models for limit in model.constraints),
        ]
        cost = buy @ inflow - sell @ outflow
        cost += cp.sum(cp.hstack([model.cost for model in models]))
        problem = cp.Problem(cp.Minimize(cost / public.prices.scale), constraints)
        try:
            problem.solve(solver=cp.CLARABEL, max_threads=1)
        except cp.SolverError:
            return None
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        return None
    return [
        _priced(public, own.forecast_kw + model.dispatch_kw.value, model.cost.value)
        for own, model in zip(batch, models, strict=True)
    ]
