"""The reading and forecast ports on what a node has recorded, together with its files."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from lemd.adapters.mqtt.logbook import Logbook
from lemd.errors import InputError
from lemd.formats.node_file import NodeFile, read_household
from lemd.market.case import day_series
from lemd.market.forecast import forecast_day
from lemd.market.meter import Meter, level_column
from lemd.market.private import COMMON_COLUMN, FORECAST_COLUMNS, Household
from lemd.market.public import Market
from lemd.market.timeline import Day, Floats, Profile
from lemd.node.ports import ForecastPort, ReadingPort

# The mean of what the node's setpoints asked of its assets.
DISPATCH = "dispatch_kw"


class CommonAxis:
    """The intervals into which several profiles cut each other."""

    def __init__(self, profiles: Sequence[Profile]) -> None:
        cuts = np.unique(np.concatenate([edges for p in profiles for edges in (p.starts, p.ends)]))
        self._starts, self._ends = cuts[:-1], cuts[1:]

    def values(self, profile: Profile | None, column: str) -> Floats:
        if profile is None or column not in profile.columns or not len(profile.starts):
            return np.full(len(self._starts), np.nan)
        row = np.searchsorted(profile.starts, self._starts, side="right") - 1
        covered = (row >= 0) & (self._starts < profile.ends[row])
        return np.where(covered, profile.columns[column][row], np.nan)

    def profile(self, columns: dict[str, Floats]) -> Profile:
        return Profile(self._starts, self._ends, columns)


def _either(first: Floats, second: Floats) -> Floats:
    return np.where(np.isnan(first), second, first)


@dataclass(frozen=True, eq=False)
class RecordedMeter:
    """The meter file overrides what was recorded, step by step, but for the signal as sent."""

    file: ReadingPort
    book: Logbook
    own: NodeFile

    @property
    def _metered(self) -> bool:
        return bool(self.own.mqtt and self.own.mqtt.meter)

    @property
    def label(self) -> str:
        return f"{self.file.label} (or the meter on MQTT)" if self._metered else self.file.label

    @property
    def absent(self) -> bool:
        return self.file.absent and not self._metered

    def meter(self, notes: list[str]) -> Meter | None:
        filed = self.file.meter(notes)
        names = ["injection_kw", "provisional", "signal_kw", *map(level_column, self.own.assets)]
        recorded = {name: self.book.column(name) for name in names}
        if not any(len(profile.starts) for profile in recorded.values()):
            return filed
        given = filed.profile if filed else None
        axis = CommonAxis([*recorded.values(), *([given] if given else [])])
        own = {name: axis.values(profile, name) for name, profile in recorded.items()}
        theirs = {name: axis.values(given, name) for name in [*names, "flow_kw"]}
        theirs["injection_kw"] = _either(theirs["injection_kw"], -axis.values(given, "kw"))
        columns = theirs | {name: _either(theirs[name], own[name]) for name in names}
        overridden = np.isfinite(theirs["injection_kw"])
        marks = np.where(overridden, theirs["provisional"], own["provisional"])
        columns["provisional"] = np.nan_to_num(marks)
        columns["signal_kw"] = _either(own["signal_kw"], theirs["signal_kw"])
        profile = axis.profile(columns)
        return replace(filed, profile=profile) if filed else Meter(profile)


@dataclass(frozen=True, eq=False)
class RecordedForecast:
    """A day that the forecast file lacks is forecast from the readings."""

    files: ForecastPort
    readings: ReadingPort
    book: Logbook
    market: Market
    own: NodeFile
    # Whether the node has assets in the market.
    dispatched: Callable[[], bool]

    @property
    def label(self) -> str:
        return self.files.label

    def history(self, notes: list[str]) -> Profile | None:
        """What the home drew of its own accord, as `kw`. Its `history` file fills in the rest."""
        meter, dispatch, older = self.readings.meter([]), self.book.column(DISPATCH), None
        if self.own.history:
            from lemd.importers.exports import read_meter

            try:
                older = read_meter(self.own.history, self.market.zone)
            except InputError as error:
                notes += error.problems[:5]
        if meter is None:
            return older
        axis = CommonAxis([meter.profile, dispatch, *([older] if older else [])])
        read, asked_kw = meter.profile, axis.values(dispatch, DISPATCH)
        injection_kw = _either(axis.values(read, "injection_kw"), -axis.values(read, "kw"))
        injection_kw[axis.values(read, "provisional") > 0] = np.nan
        # While no setpoints got out, nobody knows what the assets did.
        drawn_kw = (asked_kw if self.dispatched() else np.nan_to_num(asked_kw)) - injection_kw
        return axis.profile({"kw": _either(drawn_kw, axis.values(older, "kw"))})

    def _written(self, day: Day) -> dict[str, Floats] | None:
        """The forecast file's columns, with NaN where it lacks the day."""
        with suppress(InputError):
            if self.own.forecast:
                return day_series(read_household(self.own, self.market, skipped=[]), day)
        return None

    def forecast(self, day: Day, notes: list[str]) -> dict[str, Floats]:
        written = self._written(day)
        if written and all(np.isfinite(written[name]).all() for name in FORECAST_COLUMNS):
            return self.files.forecast(day, notes)
        found = list[str]()
        common = self.market.grid.model == "ac-safe" or COMMON_COLUMN in (written or {})
        try:
            history = self.history(found)
            made = forecast_day(history, "kw", day, common=common) if history else None
        except InputError:
            made = None
        if made is None:
            notes.append("The node has too few readings to forecast from; it needs three days.")
            return self.files.forecast(day, notes)
        notes += found
        if self.own.forecast:
            notes.append(
                f"The node had no forecast for {day.date}, so it made one from its readings."
            )
        series = written or day_series(Household(self.own.id, self.own.assets), day)
        series = {name: values for name, values in series.items() if name != COMMON_COLUMN} | made
        if not all(np.isfinite(values).all() for values in series.values()):
            return self.files.forecast(day, []) | made
        return series
