"""What each asset should do at present: plan - α·Δ, as far as the asset can."""

from __future__ import annotations

import math

import numpy as np

from lemd.adapters.mqtt.plans import PlanShelf, PlanStep
from lemd.adapters.mqtt.wishes import Trip
from lemd.market.assets.base import Asset
from lemd.market.assets.battery import Battery
from lemd.market.assets.car import Car
from lemd.market.assets.generator import Generator
from lemd.market.assets.renewable import Renewable
from lemd.market.operation import room_kw
from lemd.market.uncertainty import CHARGERS

# A plan that turns a plant down by less than this is a solver's rounding.
_CURTAILED_KW = 0.01
# Less than this is not worth leaving the schedule for.
_SHORT_KWH = 0.05


def bounded_kw(present: PlanStep, signal_kw: float) -> float:
    """Δ within the bound that the caps leave room for, whatever the substation sent."""
    limits_kw = present.plan.schedule.signal_limit_kw
    limit_kw = math.inf if limits_kw is None else float(limits_kw[present.step])
    return min(max(signal_kw, -limit_kw), limit_kw)


def asked_kw(present: PlanStep, signal_kw: float) -> float:
    """The whole node's injection, if it keeps its schedule and answers the signal."""
    schedule, step = present.plan.schedule, present.step
    return float(schedule.injection_kw[step] - schedule.participation[step] * signal_kw)


def caps_kw(present: PlanStep, signal_kw: float) -> tuple[float, float]:
    """The most that the node may feed in, and draw, at its meter."""
    above_kw, below_kw = (float(kw[present.step]) for kw in room_kw(present.plan.schedule))
    return asked_kw(present, signal_kw) + above_kw, below_kw - asked_kw(present, signal_kw)


def cap_kw(present: PlanStep, name: str, asset: Asset, signal_kw: float) -> float:
    """The node's cap that this asset keeps: on feeding in for a plant, on drawing for a charger."""
    export_kw, import_kw = caps_kw(present, signal_kw)
    if not isinstance(asset, Renewable):
        return import_kw if isinstance(asset, CHARGERS) else math.inf
    planned_kw = present.plan.schedule.assets[name].power_kw[present.step]
    if math.isinf(export_kw) and planned_kw < -_CURTAILED_KW:
        export_kw = asked_kw(present, signal_kw)
    return export_kw if asset.export_limit_kw is None else min(export_kw, asset.export_limit_kw)


def setpoint_kw(
    present: PlanStep, name: str, asset: Asset, signal_kw: float, level: float | None
) -> float:
    plan, low, high = present.plan.schedule.assets[name], -math.inf, math.inf
    if isinstance(asset, Generator):
        low, high = asset.min_kw, asset.max_kw
    elif isinstance(asset, Battery):
        empty = level is not None and level <= asset.soc_min * asset.capacity_kwh
        full = level is not None and level >= asset.soc_max * asset.capacity_kwh
        low = 0.0 if full else -(asset.charge_kw or asset.power_kw or 0.0)
        high = 0.0 if empty else asset.discharge_kw or asset.power_kw or 0.0
    wanted_kw = plan.power_kw[present.step] - plan.participation[present.step] * signal_kw
    return min(max(float(wanted_kw), low), high)


def trip_kw(
    plans: PlanShelf, name: str, car: Car, trip: Trip, now: float, level: float | None
) -> float | None:
    """A car's power where its plans fall short of a trip that was set after they were made.

    It draws evenly more than planned until it leaves. None means that the plan will do.
    """
    if now < trip.arrival:
        return None
    # Without a reading of its level, the whole top-up is reckoned from when it was asked for.
    time = start = now if level is not None else max(trip.arrival, trip.since)
    hours, planned_kw, current = list[float](), list[float](), 0
    while time < trip.departure:
        found = plans.at(time)
        plan = found.plan.schedule.assets.get(name) if found else None
        if found is None or plan is None or plan.level is None:
            return None  # the clearing of that day will see to it
        step, end = found.step, min(float(found.day.edges[found.step + 1]), trip.departure)
        if level is None:
            rest_kwh = (found.day.edges[step + 1] - start) / 3600 * plan.power_kw[step]
            level = float(plan.level[step] + car.efficiency_charge * rest_kwh)
        current = len(hours) if time <= now else current
        hours.append((end - time) / 3600)
        planned_kw.append(plan.power_kw[step])
        time = end
    if level is None:
        return None
    need_kwh = min(trip.need_kwh, car.soc_max * car.capacity_kwh)

    def power_kw(extra_kw: float) -> np.ndarray:
        return np.maximum(np.subtract(planned_kw, extra_kw), -car.charge_kw)

    def short_kwh(extra_kw: float) -> float:
        kw = power_kw(extra_kw)
        stored_kw = np.minimum(-car.efficiency_charge * kw, -kw / car.efficiency_discharge)
        return need_kwh - level - float(stored_kw @ hours)

    if short_kwh(0) < _SHORT_KWH:
        return None
    low, high = 0.0, car.charge_kw + car.discharge_kw
    for _ in range(16):
        middle = (low + high) / 2
        low, high = (middle, high) if short_kwh(middle) > 0 else (low, middle)
    return float(power_kw(high)[current])
