"""What a node reads from its files each day: prices, its forecast, and its meter."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import structlog

from lemd.errors import InputError
from lemd.formats.folder import read_prices
from lemd.formats.meter_file import Meter, read_meter_file
from lemd.formats.node_file import NodeFile, read_household
from lemd.market.case import day_prices, day_series, series_problems
from lemd.market.private import FORECAST_COLUMNS, Household, NodeDay
from lemd.market.public import Market, MarketDay, Method
from lemd.market.timeline import Day, Floats
from lemd.records.stored import schedule_from

log = structlog.get_logger()

# How far back a stand-in forecast, and a reading of an asset's level, may lie.
_FORECAST_DAYS = 28
_READING_DAYS = 7


def _usable(path: Path, read: Callable[[], Any], notes: list[str]) -> Any:
    """What `read` gives, or None. The fault goes to the owner's notes, as it may quote a value."""
    try:
        return read()
    except InputError as error:
        notes += error.problems[:5]
        log.warning("a private file cannot be used; `lemd status` says why", file=path.name)
        return None


@dataclass(frozen=True, eq=False)
class Home:
    """A node's view of the public folder and of its own files, which it reads anew each time."""

    market: Market
    folder: Path
    own: NodeFile
    method: Method

    def public(self, day: date) -> MarketDay:
        steps = self.market.day(day)
        prices = day_prices(self.market, read_prices(self.folder, self.market, gaps=True), steps)
        return MarketDay(self.market, steps, prices, self.method)

    def meter(self, notes: list[str]) -> Meter | None:
        path = self.own.meter
        if not path.exists():
            return None
        meter: Meter | None = _usable(
            path, lambda: read_meter_file(path, self.market, self.own.assets), notes
        )
        return meter

    @property
    def has_no_meter(self) -> bool:
        """Whether the node neither names a meter file nor has one in the usual place."""
        return self.own.meter.name == f"{self.own.id}.meter.csv" and not self.own.meter.exists()

    def private(
        self, day: Day, plan_of: Callable[[date], Any], notes: list[str], *, strict: bool = True
    ) -> NodeDay:
        """The node's side of a day. `notes` gets whatever its owner should know about it.

        Unless `strict`, a forecast that is unfit to bid with still serves for a safe schedule.
        """
        series = self._forecast(day, notes)
        if not strict:
            series = {name: np.nan_to_num(values) for name, values in series.items()}
        elif problems := series_problems(self.market, self.own.id, series, day):
            label = self.own.forecast or f"{self.own.id}.csv"
            raise InputError(*notes, *(f"{label}: {problem}" for problem in problems))
        meter = self.meter(notes) if self.own.assets else None
        levels = {
            name: level
            for name in self.own.assets
            if (level := start_level(name, day, plan_of, meter)) is not None
        }
        return NodeDay(self.market.by_id[self.own.id], self.own.assets, series, levels)

    def _forecast(self, day: Day, notes: list[str]) -> dict[str, Floats]:
        """The forecast file's rows; else a forecast from `history`; else an earlier day's rows."""
        own, household = self.own, Household(self.own.id, self.own.assets)
        if own.forecast is None and own.history is None:
            return day_series(household, day)
        if own.forecast is not None and (own.history is None or own.forecast.exists()):
            found = _usable(
                own.forecast, lambda: read_household(own, self.market, gaps=True), notes
            )
            household = found or household
        series = day_series(household, day)
        if household.forecast is not None and _whole(series):
            return series
        series, rule = _earlier_day(household, day)
        if own.history is not None:
            made = _usable(own.history, lambda: self._from_history(day), notes)
            if made:
                series, rule = series | made, "made one from its meter history"
        notes.append(f"The node had no forecast for {day.date}, so it {rule}.")
        log.warning("no forecast for the day", day=str(day.date), fallback=rule)
        return series

    def _from_history(self, day: Day) -> dict[str, Floats]:
        from lemd.importers.exports import read_meter
        from lemd.market.forecast import forecast_day

        assert self.own.history is not None
        return forecast_day(read_meter(self.own.history, day.zone), "kw", day)


def _whole(series: dict[str, Floats]) -> bool:
    return not any(np.isnan(values).any() for values in series.values())


def _earlier_day(household: Household, day: Day) -> tuple[dict[str, Floats], str]:
    """The same weekday a week before, or else the latest whole day, by the clock."""
    if household.forecast is not None:
        for back in (7, *range(1, _FORECAST_DAYS + 1)):
            earlier = day.shifted(-back)
            if _whole(series := day_series(household, earlier)):
                then, now = ([60 * t.hour + t.minute for t in d.times] for d in (earlier, day))
                nearest = np.argmin(abs(np.subtract.outer(now, then)), axis=1)
                repeated = {name: values[nearest] for name, values in series.items()}
                return repeated, f"repeated that of {earlier.date}"
    blank = day_series(Household(household.id, household.assets), day)
    return blank | dict.fromkeys(
        FORECAST_COLUMNS, np.zeros(day.steps)
    ), "bid with a forecast of zero"


def start_level(
    asset: str, day: Day, plan_of: Callable[[date], Any], meter: Meter | None
) -> float | None:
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
        found = schedule_from(plan["schedule"]).assets.get(asset) if plan else None
        if found is None or found.level is None:
            if latest is None:
                return None
            continue
        if latest is None:
            return float(found.level[-1])
        first = plan["levels"].get(asset, found.level[0] + found.power_kw[0] * day.step_hours)
        track = np.append(first, found.level)
        planned_since += track[-1] - float(np.interp(latest[0], earlier.edges, track))
    return latest[1] + planned_since if latest else None
