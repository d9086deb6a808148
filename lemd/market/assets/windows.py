"""Weekly windows of local clock time, such as `Mon-Fri 18:00-07:00`, laid on a day's steps."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from lemd.market.assets.base import AssetDay
from lemd.market.timeline import Day, Floats

# However strong the feeder, a plan counts on no more than this part of a device's power after
# midnight, unless an even pace needs it. The rest is left for tomorrow's market to work with.
TOMORROW_RATE = 0.5
# It counts on this part of its node's share of the feeder, as others' loads are private.
SURE_PART = 0.25
# Nights are cheaper, so it may count on this many times an even pace, if the node's share allows.
NIGHT_PACE = 1.15

_DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_CLOCK = r"([01]?[0-9]|2[0-3]|24(?=:00)):([0-5][0-9])"
_WINDOW = re.compile(rf"([a-z, -]*?) *{_CLOCK} *- *{_CLOCK}")


def _parse(text: Any) -> tuple[set[int], timedelta, timedelta]:
    """The weekdays on which a window opens, and its start and end from that day's midnight."""
    found = isinstance(text, str) and _WINDOW.fullmatch(text.strip().lower().replace("–", "-"))
    if not found:
        raise ValueError(
            f'{text!r:.60} is not a window; write "18:00-07:00" or "Mon-Fri 18:00-07:00"'
        )
    days: set[int] = set()
    for run in (found[1].replace(" ", "") or "mon-sun").split(","):
        names = run.split("-")
        if len(names) > 2 or not set(names) <= set(_DAYS):
            raise ValueError(f'{text!r:.60} has unknown days; write them as "Mon-Fri" or "Sat,Sun"')
        first, last = _DAYS.index(names[0]), _DAYS.index(names[-1])
        days |= {(first + later) % 7 for later in range((last - first) % 7 + 1)}
    start, end = (timedelta(hours=int(found[n]), minutes=int(found[n + 1])) for n in (2, 4))
    return days, start, end if end > start else end + timedelta(days=1)


def _checked(value: Any) -> tuple[str, ...]:
    windows = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not windows:
        raise ValueError('there is no window; give one, such as "18:00-07:00"')
    for window in windows:
        _parse(window)
    return windows


Windows = Annotated[tuple[str, ...], BeforeValidator(_checked)]


@dataclass(frozen=True, eq=False)
class Stay:
    """One opening of a window, as one day sees it. `share` is the part of each step within it."""

    share: Floats
    hours_before: float
    hours_after: float
    closes: datetime

    @property
    def first(self) -> int:
        return int(np.flatnonzero(self.share)[0])

    @property
    def last(self) -> int:
        return int(np.flatnonzero(self.share)[-1])

    def hours_left(self, day: AssetDay) -> float:
        """Its length from the start of the day, or from its opening if that is later."""
        return float(self.share.sum()) * day.day.step_hours + self.hours_after

    def left_for_tomorrow_kwh(self, day: AssetDay, energy_kwh: float, power_kw: float) -> float:
        """The fair part of `energy_kwh` that may wait until after midnight."""
        return _may_wait_kwh(day, energy_kwh, power_kw, self.hours_after, self.hours_left(day))

    def done_yesterday_kwh(self, day: AssetDay, energy_kwh: float, power_kw: float) -> float:
        """What a plan for the day before would have had to deliver, had there been one."""
        hours = self.hours_left(day)
        waited = _may_wait_kwh(day, energy_kwh, power_kw, hours, hours + self.hours_before)
        return min(energy_kwh - waited, power_kw * self.hours_before)


def _may_wait_kwh(
    day: AssetDay, energy_kwh: float, power_kw: float, last_hours: float, all_hours: float
) -> float:
    """What an even pace leaves for the last hours, or more where the feeder has room."""
    energy_kwh = max(energy_kwh, 0.0)
    even_kw, free_kw = energy_kwh / all_hours, day.spare_kw - float(day.series["demand_kw"].mean())
    sure_kw = min(TOMORROW_RATE * power_kw, SURE_PART * day.spare_kw)
    pace_kw = max(even_kw, sure_kw, min(NIGHT_PACE * even_kw, 0.9 * free_kw))
    return min(energy_kwh, min(pace_kw, power_kw) * last_hours)


def stays(windows: tuple[str, ...], day: Day, *, join: bool = False) -> list[Stay]:
    """The openings that touch a day, in order.

    Windows that overlap are one, and with `join` so are those that touch. A step that two share
    goes to the later.
    """
    spans = []
    for days, *clock in map(_parse, windows):
        for shift in range(-8, 9):
            midnight = datetime.combine(day.date + timedelta(days=shift), time(), day.zone)
            if midnight.weekday() in days:
                spans.append([(midnight + since).timestamp() for since in clock])
    merged: list[list[float]] = []
    for start, end in sorted(spans):
        if merged and (start < merged[-1][1] or (join and start == merged[-1][1])):
            merged[-1][1] = max(merged[-1][1], end)
        else:
            merged.append([start, end])
    found, taken = [], np.zeros(day.steps, bool)
    for start, end in reversed(merged):
        seconds = np.diff(np.clip(day.edges, start, end)).astype(float)
        share = seconds / (60 * day.step_minutes) * ~taken
        if share.any():
            taken |= share > 0
            before, after = max(day.edges[0] - start, 0) / 3600, max(end - day.edges[-1], 0) / 3600
            found.append(Stay(share, before, after, datetime.fromtimestamp(end, day.zone)))
    return found[::-1]
