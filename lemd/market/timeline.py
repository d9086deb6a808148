"""Market days and time series."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def midnight(day: date, zone: ZoneInfo) -> int:
    """The start of a local day, in seconds since the epoch."""
    return int(datetime.combine(day, time(), zone).timestamp())


@dataclass(frozen=True)
class Day:
    """The steps from one local midnight to the next: 23, 24 or 25 hours of them."""

    date: date
    zone: ZoneInfo
    step_minutes: int

    @cached_property
    def edges(self) -> NDArray[np.int64]:
        """The start of each step and the end of the last, in seconds since the epoch."""
        start = midnight(self.date, self.zone)
        end = midnight(self.date + timedelta(days=1), self.zone)
        return np.append(np.arange(start, end, 60 * self.step_minutes), end).astype(np.int64)

    @property
    def steps(self) -> int:
        return len(self.edges) - 1

    @property
    def step_hours(self) -> float:
        return self.step_minutes / 60

    @cached_property
    def times(self) -> tuple[datetime, ...]:
        return tuple(datetime.fromtimestamp(int(edge), self.zone) for edge in self.edges[:-1])

    @property
    def stamps(self) -> list[str]:
        return [moment.isoformat() for moment in self.times]

    def shifted(self, days: int) -> Day:
        return Day(self.date + timedelta(days=days), self.zone, self.step_minutes)

    def like_steps(self, other: Day) -> NDArray[np.int64]:
        """For each step, the step of `other` that is nearest by the clock."""
        own, theirs = ([60 * t.hour + t.minute for t in day.times] for day in (self, other))
        return np.asarray(np.argmin(abs(np.subtract.outer(own, theirs)), axis=1))

    def describe(self, steps: Iterable[int]) -> str:
        """Steps as local clock ranges, such as `11:00-13:00, 18:00-19:00`."""
        runs: list[list[int]] = []
        for step in sorted({int(step) for step in steps}):
            if runs and runs[-1][1] == step:
                runs[-1][1] = step + 1
            else:
                runs.append([step, step + 1])
        clock = [f"{moment:%H:%M}" for moment in self.times] + ["24:00"]
        return ", ".join(f"{clock[start]}-{clock[end]}" for start, end in runs)


@dataclass(frozen=True, eq=False)
class Profile:
    """Named series of mean values over intervals that are sorted and do not overlap.

    `starts` and `ends` are seconds since the epoch. A NaN, like a hole between two intervals,
    is a gap.
    """

    starts: NDArray[np.int64]
    ends: NDArray[np.int64]
    columns: Mapping[str, Floats]

    @classmethod
    def of_days(cls, days: Iterable[Day], columns: Mapping[str, Floats]) -> Profile:
        """A profile with one value for each step of `days`."""
        edges = [day.edges for day in days]
        starts = np.concatenate([edge[:-1] for edge in edges])
        ends = np.concatenate([edge[1:] for edge in edges])
        return cls(starts, ends, {name: np.asarray(v, float) for name, v in columns.items()})

    def on(self, day: Day, column: str) -> Floats:
        """The column's mean over each step of `day`; NaN where a step is not wholly covered."""
        first = int(np.searchsorted(self.ends, day.edges[0], side="right"))
        last = int(np.searchsorted(self.starts, day.edges[-1], side="left"))
        starts, ends = self.starts[first:last], self.ends[first:last]
        values = self.columns[column][first:last]
        if first >= last:
            return np.full(day.steps, np.nan)
        cuts = np.unique(np.concatenate([starts, ends, day.edges]).clip(*day.edges[[0, -1]]))
        source = np.searchsorted(starts, cuts[:-1], side="right") - 1
        covered = (source >= 0) & (cuts[:-1] < ends[source])
        step = np.searchsorted(day.edges, cuts[:-1], side="right") - 1
        weight = np.diff(cuts) / np.diff(day.edges)[step]
        pieces = np.where(covered, values[source], np.nan) * weight
        return np.bincount(step, pieces, day.steps).astype(float)

    def dates(self, zone: ZoneInfo) -> list[date]:
        """The local days that the profile touches, in order."""
        quarters = np.unique(np.concatenate([self.starts, self.ends - 1]) // 900)
        return sorted({datetime.fromtimestamp(int(q) * 900, zone).date() for q in quarters})
