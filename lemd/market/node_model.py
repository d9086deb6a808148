"""A node's convex model, which the central and the local problems share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lemd.errors import InputError
from lemd.market.assets import joint_problems
from lemd.market.assets.base import AssetModel, Expression, Track, shortfall_cost
from lemd.market.assets.renewable import Renewable
from lemd.market.outcome import AssetPlan, Schedule
from lemd.market.private import NodeDay
from lemd.market.public import MarketDay
from lemd.market.settlement import local_fee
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

    plants = _plants(own)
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
    if _pays_fee(public, own):
        drawn = cp.Variable(public.day.steps)
        constraints += [drawn >= 0, drawn >= -own.forecast_kw - dispatch]
        cost += public.local_fee_per_mwh @ drawn
    limit_kw = _export_limit_kw(own)
    if limit_kw is not None:
        # It has a price, as a generator's minimum or an overfull battery may be beyond curtailing.
        excess = cp.Variable(public.day.steps)
        margin = public.margins.generation * reserve
        constraints += [excess >= 0, own.forecast_kw + dispatch + margin <= limit_kw + excess]
        day = own.asset_day(next(iter(plants)), public)
        cost += shortfall_cost(day, None, public.day.step_hours * cp.sum(excess))
    return NodeModel(parts, dispatch, reserve, cost, constraints)


def _pays_fee(public: MarketDay, own: NodeDay) -> bool:
    return public.market.local_fee_per_mwh > 0 and own.node.role != "substation"


def _plants(own: NodeDay) -> dict[str, Renewable]:
    if problems := joint_problems(own.assets):
        raise InputError(*(f"nodes/{own.node.id}.toml: {problem}" for problem in problems))
    return {name: asset for name, asset in own.assets.items() if isinstance(asset, Renewable)}


def _export_limit_kw(own: NodeDay) -> float | None:
    limits = [plant.export_limit_kw for plant in _plants(own).values()]
    return min((limit for limit in limits if limit is not None), default=None)


def simulate_node(
    public: MarketDay, own: NodeDay, wanted_kw: Mapping[str, Floats]
) -> dict[str, Track]:
    """What a node's assets do when asked for `wanted_kw`, with `own.series` as what happens.

    Its PV and wind watch the meter, and turn down further to keep the export limit.
    """
    tracks = {
        name: asset.simulate(own.asset_day(name, public), wanted_kw[name])
        for name, asset in own.assets.items()
    }
    limit_kw = _export_limit_kw(own)
    return tracks if limit_kw is None else turn_down(public, own, tracks, limit_kw)


def turn_down(
    public: MarketDay, own: NodeDay, tracks: Mapping[str, Track], limit_kw: Floats | float
) -> dict[str, Track]:
    """The tracks with PV and wind turned down, until the node injects `limit_kw` at most."""
    tracks = dict(tracks)
    for name, plant in _plants(own).items():
        injection = own.forecast_kw + sum(track.power_kw for track in tracks.values())
        excess = np.maximum(injection - limit_kw, 0)
        tracks[name] = plant.simulate(own.asset_day(name, public), tracks[name].power_kw - excess)
    return tracks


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
    injection = own.forecast_kw + model.dispatch_kw.value
    cost = float(model.cost.value) * public.money_per_unit
    if _pays_fee(public, own):  # it is paid in settlement, and no cost of the assets
        cost += float(local_fee(public, injection).sum())
    return Schedule(injection, participation, plans, cost, _notes(public, own, model, injection))


def _notes(
    public: MarketDay, own: NodeDay, model: NodeModel, injection_kw: Floats
) -> tuple[str, ...]:
    notes, small = [], 1e-3 * own.size_kw
    for name, part in model.parts.items():
        notes += [f"{name}: {note}" for note in part.notes]
        if part.shortfall_kwh is not None and (short := float(part.shortfall_kwh.value)) > small:
            notes.append(
                f"{name}: {short:.2f} kWh of its need is not served: the node's connection or the "
                "grid has no room for it, or it would cost more than cost_shortfall_per_mwh"
            )
    limit_kw = _export_limit_kw(own)
    if limit_kw is not None and len(over := np.flatnonzero(injection_kw > limit_kw + small)):
        notes.append(
            f"the node exports more than export_limit_kw ({limit_kw:g}) during "
            f"{public.day.describe(over)}, as not all of its generation can be turned down"
        )
    return tuple(notes)


def idle_schedule(public: MarketDay, own: NodeDay) -> Schedule:
    """The safe schedule of a node that is in no market that day."""
    zero = np.zeros(public.day.steps)
    wanted = {name: asset.idle(own.asset_day(name, public)) for name, asset in own.assets.items()}
    plans = {
        name: _plan(public, own, name, track.power_kw, zero, zero)
        for name, track in simulate_node(public, own, wanted).items()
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
    track = asset.simulate(day, power_kw)
    return AssetPlan(
        asset.kind,
        power_kw,
        participation,
        track.level,
        asset.level_unit,
        asset.band(day, reserve_kw),
    )
