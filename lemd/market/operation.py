"""What the nodes' assets do on the day: answer the reserve signal, and keep their caps."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lemd.market.assets.base import Asset, AssetDay, Track
from lemd.market.assets.renewable import Renewable
from lemd.market.node_model import simulate_node, turn_down
from lemd.market.outcome import Schedule
from lemd.market.private import NodeDay
from lemd.market.public import MarketDay
from lemd.market.timeline import Floats
from lemd.market.uncertainty import CHARGERS


def room_kw(schedule: Schedule) -> tuple[Floats, Floats]:
    """How far the node's own error may take it above its schedule, and below.

    The rest of each cap is kept for its answer to the reserve signal.
    """
    free = np.full(len(schedule.injection_kw), np.inf)
    limit_kw = free if schedule.signal_limit_kw is None else schedule.signal_limit_kw
    answer_kw = schedule.participation * np.nan_to_num(limit_kw, posinf=0)
    above, below = (
        free if cap_kw is None else np.maximum(cap_kw + sign * schedule.injection_kw - answer_kw, 0)
        for cap_kw, sign in ((schedule.export_cap_kw, -1), (schedule.import_cap_kw, 1))
    )
    return above, below


def with_error(own: NodeDay, error_kw: Floats, capped: bool = False) -> NodeDay:
    """The error falls on generation while there is any, and otherwise on demand.

    At a `capped` node, what would make the demand negative is generation that was not foreseen.
    """
    expected, forecast_demand = own.series["generation_kw"], own.series["demand_kw"]
    generation = np.where(expected > 0, np.maximum(expected + error_kw, 0), expected)
    demand = forecast_demand + generation - expected - error_kw
    if capped:
        unforeseen = np.maximum(np.minimum(forecast_demand, 0) - demand, 0)
        generation, demand = generation + unforeseen, demand + unforeseen
    return replace(own, series={**own.series, "generation_kw": generation, "demand_kw": demand})


def follow(
    public: MarketDay, own: NodeDay, schedule: Schedule, error_kw: Floats, signal_kw: Floats
) -> tuple[Floats, dict[str, Track]]:
    """A node's injection and its assets' tracks. Each asset follows g - αΔ (2) as far as it can.

    Under an export cap, its plants give all that they have up to the cap. Under an import cap, its
    chargers draw less, and catch up later.
    """
    above_kw, below_kw = room_kw(schedule)
    real = with_error(own, error_kw, schedule.export_cap_kw is not None)
    wanted = {
        k: plan.power_kw - plan.participation * signal_kw for k, plan in schedule.assets.items()
    }
    for name, asset in own.assets.items():
        if isinstance(asset, Renewable):
            wanted[name] = np.where(np.isinf(above_kw), wanted[name], 0)
    tracks = simulate_node(public, real, wanted)
    asked_kw = schedule.injection_kw - schedule.participation * signal_kw

    def injection_kw() -> Floats:
        return real.forecast_kw + sum(track.power_kw for track in tracks.values())

    if schedule.import_cap_kw is not None:
        for name, asset in own.assets.items():
            if isinstance(asset, CHARGERS):
                spare_kw = injection_kw() - asked_kw + below_kw
                day = real.asset_day(name, public)
                tracks[name] = _back_off(asset, day, tracks[name], spare_kw)
    if schedule.export_cap_kw is not None:
        tracks = turn_down(public, real, tracks, asked_kw + above_kw)
    return injection_kw(), tracks


def _back_off(charger: Asset, day: AssetDay, track: Track, spare_kw: Floats) -> Track:
    """Draw less where `spare_kw` is negative, and make up for it as soon as there is room.

    In a step without a cap it adds no more than it gave up in one step. That moves an error to
    where the grid has more room, and never makes it larger.
    """
    planned_kw, wanted_kw, owed_kw = track.power_kw, track.power_kw.copy(), 0.0
    pace_kw = 0.0
    for step, spare in enumerate(spare_kw):
        more_kw = max(min(owed_kw, pace_kw if np.isinf(spare) else spare), min(planned_kw[step], 0))
        pace_kw = max(pace_kw, -more_kw)
        if abs(more_kw) > 1e-9:
            wanted_kw[step] -= more_kw
            track = charger.simulate(day, wanted_kw)
            owed_kw += track.power_kw[step] - planned_kw[step]
    return track


def reserve_signal(
    public: MarketDay,
    nodes: Mapping[str, NodeDay],
    schedules: Mapping[str, Schedule],
    errors_kw: Mapping[str, Floats],
) -> Floats:
    """Δ: the sum of the errors that the caps leave, within its bound where there are caps."""
    zero, left = np.zeros(public.day.steps), dict(errors_kw)
    for node, error_kw in errors_kw.items():
        schedule = schedules[node]
        capped = np.isfinite(room_kw(schedule)).any(axis=0)
        if capped.any():
            injection_kw, _ = follow(public, nodes[node], schedule, error_kw, zero)
            left[node] = np.where(capped, injection_kw - schedule.injection_kw, error_kw)
    return schedules[public.market.substation].bounded(np.sum(list(left.values()), axis=0))
