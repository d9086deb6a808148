"""A node's public and private side of a day, put together from its ports."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date

import numpy as np

from lemd.errors import InputError
from lemd.market.case import series_problems
from lemd.market.meter import Meter
from lemd.market.private import NodeDay
from lemd.market.public import Market, MarketDay, Method
from lemd.market.timeline import Day
from lemd.node.ports import Ports
from lemd.records.plan import Plan

# How far back a reading of an asset's level may lie.
_READING_DAYS = 7

PlanOf = Callable[[date], Plan | None]


@dataclass(frozen=True, eq=False)
class NodeInputs:
    """It asks the ports anew each time."""

    market: Market
    node: str
    method: Method
    ports: Ports

    def public(self, day: date) -> MarketDay:
        steps = self.market.day(day)
        return MarketDay(self.market, steps, self.ports.prices.prices(steps), self.method)

    def private(
        self, day: Day, plan_of: PlanOf, notes: list[str], *, strict: bool = True
    ) -> NodeDay:
        """The node's side of a day. `notes` gets whatever its owner should know about it.

        Unless `strict`, a forecast that is unfit to bid with still serves for a safe schedule.
        """
        assets = self.ports.assets.assets()
        series = self.ports.forecasts.forecast(day, notes)
        if not strict:
            series = {name: np.nan_to_num(values) for name, values in series.items()}
        elif problems := series_problems(self.market, self.node, series, day):
            label = self.ports.forecasts.label
            raise InputError(*notes, *(f"{label}: {problem}" for problem in problems))
        meter = self.ports.readings.meter(notes) if assets else None
        levels = {
            name: level
            for name in assets
            if (level := start_level(name, day, plan_of, meter)) is not None
        }
        outsiders = self.ports.outsiders.outsiders(day, notes) if self.ports.outsiders else None
        return NodeDay(self.market.by_id[self.node], assets, series, levels, outsiders)


def start_level(asset: str, day: Day, plan_of: PlanOf, meter: Meter | None) -> float | None:
    """An asset's level at the start of `day`: its latest reading, plus what was planned since."""
    latest = meter.latest_level(asset, int(day.edges[0])) if meter else None
    if latest and latest[0] < day.shifted(-_READING_DAYS).edges[0]:
        latest = None
    planned_since = 0.0
    for back in range(1, _READING_DAYS + 1):
        earlier = day.shifted(-back)
        if latest and latest[0] >= earlier.edges[-1]:
            break
        plan = plan_of(earlier.date)
        found = plan.schedule.assets.get(asset) if plan else None
        if plan is None or found is None or found.level is None:
            continue  # with no plan the asset was idle, and an earlier plan still tells its level
        if latest is None:
            return float(found.level[-1])
        first = plan.levels.get(asset, found.level[0] + found.power_kw[0] * day.step_hours)
        track = np.append(first, found.level)
        planned_since += track[-1] - float(np.interp(latest[0], earlier.edges, track))
    return latest[1] + planned_since if latest else None
