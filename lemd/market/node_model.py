"""A node's convex model, which the central and the local problems share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lemd.market.assets.base import AssetModel, Expression
from lemd.market.outcome import AssetPlan, Schedule
from lemd.market.private import NodeDay
from lemd.market.public import MarketDay
from lemd.market.timeline import Floats


@dataclass(frozen=True, eq=False)
class NodeModel:
    """The sum of a node's assets. Its injection is `forecast_kw + dispatch_kw`."""

    parts: Mapping[str, AssetModel]
    dispatch_kw: Expression
    reserve_kw: Expression
    cost: Expression
    constraints: list[Expression]


def node_model(public: MarketDay, own: NodeDay) -> NodeModel:
    """Build the model of a node that has assets."""
    import cvxpy as cp

    parts = {name: asset.model(own.asset_day(name, public)) for name, asset in own.assets.items()}
    constraints = [limit for part in parts.values() for limit in part.constraints]

    def total(terms: list[Expression]) -> Expression:
        # The local solver addresses the total by its columns, so it has to be a variable.
        if len(terms) == 1 and isinstance(terms[0], cp.Variable):
            return terms[0]
        variable = cp.Variable(public.day.steps)
        constraints.append(variable == sum(terms))
        return variable

    dispatch = total([part.power_kw for part in parts.values()])
    reserve = total([part.reserve_kw for part in parts.values() if part.reserve_kw is not None])
    if own.node.connection_kva is not None:
        room_kw = np.sqrt(np.maximum(own.node.connection_kva**2 - own.reactive_kvar**2, 0))
        margin = max(public.margins.line, public.margins.voltage) * reserve
        constraints += [
            own.forecast_kw + dispatch + margin <= room_kw,
            own.forecast_kw + dispatch - margin >= -room_kw,
        ]
    cost = cp.Constant(0) + sum(part.cost for part in parts.values())
    return NodeModel(parts, dispatch, reserve, cost, constraints)


def read_schedule(
    public: MarketDay, own: NodeDay, model: NodeModel | None, participation: Floats
) -> Schedule:
    """The schedule in a solved model's variables. A node without assets has no model."""
    if model is None:
        return Schedule(own.forecast_kw, participation)
    zero = np.zeros(public.day.steps)
    reserves = {
        name: zero if part.reserve_kw is None else np.maximum(part.reserve_kw.value, 0)
        for name, part in model.parts.items()
    }
    # The small floor splits a node's participation evenly where none of it is left to an asset.
    weights = {
        name: zero if part.reserve_kw is None else reserves[name] + 1e-30
        for name, part in model.parts.items()
    }
    total = np.maximum(sum(weights.values()), 1e-30)
    plans = {
        name: _plan(
            public,
            own,
            name,
            np.asarray(part.power_kw.value, float),
            reserves[name],
            participation * weights[name] / total,
        )
        for name, part in model.parts.items()
    }
    notes = tuple(f"{name}: {note}" for name, part in model.parts.items() for note in part.notes)
    cost = float(model.cost.value) * public.money_per_unit
    return Schedule(own.forecast_kw + model.dispatch_kw.value, participation, plans, cost, notes)


def idle_schedule(public: MarketDay, own: NodeDay) -> Schedule:
    """The safe schedule of a node that is in no market that day."""
    zero = np.zeros(public.day.steps)
    plans = {
        name: _plan(public, own, name, asset.idle(own.asset_day(name, public)), zero, zero)
        for name, asset in own.assets.items()
    }
    return Schedule(own.forecast_kw + sum(plan.power_kw for plan in plans.values()), zero, plans)


def _plan(
    public: MarketDay,
    own: NodeDay,
    name: str,
    power_kw: Floats,
    reserve_kw: Floats,
    participation: Floats,
) -> AssetPlan:
    asset, day = own.assets[name], own.asset_day(name, public)
    track = asset.play(day, power_kw)
    return AssetPlan(
        asset.kind,
        power_kw,
        participation,
        track.level,
        asset.level_unit,
        asset.band(day, reserve_kw),
    )
