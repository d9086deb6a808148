"""The input ports on files: prices, the node's own file, its forecast, and its meter."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np
import structlog

from lemd.adapters.prices.file import PriceFile
from lemd.errors import InputError
from lemd.formats.meter_file import read_meter_file
from lemd.formats.node_file import NodeFile, own_series, read_household, read_node
from lemd.market.assets.base import Asset
from lemd.market.meter import Meter
from lemd.market.outsiders import Outsiders, outsiders_on
from lemd.market.private import COMMON_COLUMN, FORECAST_COLUMNS, Household
from lemd.market.public import Market
from lemd.market.timeline import Day, Floats, Profile
from lemd.node.ports import Ports, ResultPort

log = structlog.get_logger()

# How far back a stand-in forecast may lie.
_FORECAST_DAYS = 28
# A forecast that lacks no more than this is mended from its own neighbouring steps.
_BRIDGED_HOURS = 2

Content = TypeVar("Content")


def file_ports(
    market: Market, folder: Path, own: NodeFile, results: ResultPort, *, reread: bool = False
) -> Ports:
    """`folder` has the public files. With `reread`, changes to the node's file are picked up."""
    files = OwnFiles(market, own, reread)
    forecasts = ForecastFile(files)
    return Ports(PriceFile(market, folder), files, forecasts, MeterFile(files), results, forecasts)


def _usable(path: Path, read: Callable[[], Content], notes: list[str]) -> Content | None:
    """What `read` gives, or None. The fault goes to the owner's notes, as it may quote a value."""
    try:
        return read()
    except InputError as error:
        notes += error.problems[:5]
        log.warning("a private file cannot be used; `lemd status` says why", file=path.name)
        return None


@dataclass(eq=False)
class OwnFiles:
    """The node's file, which names the others."""

    market: Market
    own: NodeFile
    reread: bool

    def assets(self) -> Mapping[str, Asset]:
        """A file with faults leaves its last good version in use."""
        try:
            found = read_node(self.own.path, self.market) if self.reread else self.own
        except InputError:
            log.warning("the node's file has faults, so its last good version is used")
        else:
            self.own = found if found.id == self.own.id else self.own
        return self.own.assets


@dataclass(frozen=True, eq=False)
class MeterFile:
    files: OwnFiles

    @property
    def label(self) -> str:
        return str(self.files.own.meter)

    @property
    def absent(self) -> bool:
        """Whether the node neither names a meter file nor has one in the usual place."""
        own = self.files.own
        return own.meter.name == f"{own.id}.meter.csv" and not own.meter.exists()

    def meter(self, notes: list[str]) -> Meter | None:
        market, own = self.files.market, self.files.own
        if not own.meter.exists():
            return None
        return _usable(own.meter, lambda: read_meter_file(own.meter, market, own.assets), notes)


@dataclass(frozen=True, eq=False)
class ForecastFile:
    files: OwnFiles

    @property
    def label(self) -> str:
        return str(self.files.own.forecast or f"{self.files.own.id}.csv")

    def history(self, notes: list[str]) -> Profile | None:
        if (path := self.files.own.history) is None:
            return None
        from lemd.importers.exports import read_meter

        return _usable(path, lambda: read_meter(path, self.files.market.zone), notes)

    def forecast(self, day: Day, notes: list[str]) -> dict[str, Floats]:
        """The forecast file's rows; else a forecast from `history`; else an earlier day's rows."""
        market, own = self.files.market, self.files.own
        household = Household(own.id, own.assets)
        if own.forecast is None and own.history is None:
            return own_series(market, household, day)
        skipped: list[str] = []
        if own.forecast is not None and (own.history is None or own.forecast.exists()):
            found = _usable(
                own.forecast, lambda: read_household(own, market, skipped=skipped), notes
            )
            household = found or household
        given = own_series(market, household, day)
        if household.forecast is not None and _whole(given):
            return given
        notes += skipped[-3:]
        lacking = np.isnan(list(given.values())).any(axis=0) | (household.forecast is None)
        series: dict[str, Floats] | None
        if lacking.sum() * day.step_hours <= _BRIDGED_HOURS:
            series, rule = _bridged(given), "took it from the steps around"
        else:
            series, rule = _earlier_day(
                lambda d: own_series(market, household, d), household.forecast, day
            )
            if (history := own.history) is not None:
                common = market.grid.model == "ac-safe" or COMMON_COLUMN in given
                made = _usable(history, lambda: _from_history(history, day, common), notes)
                if made:
                    series, rule = (series or given) | made, "made one from its meter history"
            if series is None and not lacking.all():
                series, rule = _bridged(given), "took it from the steps around"
            elif series is None:
                series = given | dict.fromkeys(
                    given.keys() & {*FORECAST_COLUMNS, COMMON_COLUMN}, np.zeros(day.steps)
                )
                rule = "bid with a forecast of zero"
        when = "" if lacking.all() else f" {day.describe(np.flatnonzero(lacking))}"
        notes.append(f"The node had no forecast for {day.date}{when}, so it {rule}.")
        log.warning("no forecast for the day", day=str(day.date), fallback=rule)
        if household.forecast is None:
            return series
        return {
            k: np.where(np.isnan(given.get(k, np.nan)), v, given.get(k, v))
            for k, v in series.items()
        }

    def outsiders(self, day: Day, notes: list[str]) -> Outsiders | None:
        """A gap repeats an earlier day. To take it as no load at all would endanger the grid."""
        market, own, skipped = self.files.market, self.files.own, list[str]()
        if own.outsiders is None:
            return None
        forecast = read_household(own, market, skipped=skipped).outsiders
        assert forecast is not None

        def columns(when: Day) -> dict[str, Floats]:
            return {name: forecast.on(when, name) for name in forecast.columns}

        given = columns(day)
        lacking = np.isnan(list(given.values())).any(axis=0)
        if lacking.any():
            series, rule = _earlier_day(columns, forecast, day)
            if lacking.sum() * day.step_hours <= _BRIDGED_HOURS:
                series, rule = _bridged(given), "took it from the steps around"
            if series:
                given = {k: np.where(np.isnan(v), series[k], v) for k, v in given.items()}
                notes.append(
                    f"The outsiders' forecast lacks steps of {day.date}, so the node {rule}."
                )
                log.warning("no forecast of the outsiders", day=str(day.date), fallback=rule)
        found = outsiders_on(market.grid, Profile.of_days([day], given), day)
        if found and (problems := found.problems(day)):
            raise InputError(
                *skipped[-3:], *(f"{own.outsiders}: {problem}" for problem in problems)
            )
        return found


def _from_history(path: Path, day: Day, common: bool) -> dict[str, Floats]:
    from lemd.importers.exports import read_meter
    from lemd.market.forecast import forecast_day

    return forecast_day(read_meter(path, day.zone), "kw", day, common=common)


def _whole(series: dict[str, Floats]) -> bool:
    return not any(np.isnan(values).any() for values in series.values())


def _bridged(series: Mapping[str, Floats]) -> dict[str, Floats]:
    """Each gap as a straight line between the steps around it."""
    found = {}
    for name, values in series.items():
        known = np.flatnonzero(np.isfinite(values))
        steps = np.arange(len(values))
        found[name] = np.interp(steps, known, values[known]) if len(known) else values
    return found


def _earlier_day(
    read: Callable[[Day], dict[str, Floats]], source: Profile | None, day: Day
) -> tuple[dict[str, Floats] | None, str]:
    """The same weekday a week before, or else the latest whole day, by the clock."""
    for back in (7, *range(1, _FORECAST_DAYS + 1)) if source else ():
        earlier = day.shifted(-back)
        if _whole(series := read(earlier)):
            nearest = day.like_steps(earlier)
            repeated = {name: values[nearest] for name, values in series.items()}
            return repeated, f"repeated that of {earlier.date}"
    return None, ""
