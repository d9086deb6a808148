"""Intervals put on the steps of local days, with their gaps named or filled."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from lemd.errors import InputError
from lemd.formats import local_time
from lemd.formats.local_time import HOUR, Flags, Ints
from lemd.importers.exports.instants import fixed_time_cure
from lemd.importers.exports.intervals import Intervals
from lemd.importers.exports.options import Options
from lemd.market.timeline import Day, Floats, Profile

MAX_YEARS = 30
MAX_STEPS = 6_000_000

_HISTORY_YEARS = 10

_FILL_CURE = "download it again, or fill it with --fill linear, previous or zero"


@dataclass(frozen=True, eq=False)
class StepGrid:
    """The steps of whole days: those that the intervals touch, or the one that was asked for."""

    label: str
    options: Options
    days: Sequence[Day]
    starts: Ints
    ends: Ints

    @classmethod
    def around(cls, parts: Sequence[Intervals], options: Options, label: str) -> StepGrid:
        step = options.step_minutes or int(np.gcd.reduce([part.step_minutes for part in parts]))
        edges = min(p.starts[0] for p in parts), max(p.ends[-1] for p in parts) - 1
        first, last = (datetime.fromtimestamp(int(edge), options.zone).date() for edge in edges)
        if options.day and not first <= options.day <= last:
            raise InputError(
                f"{label}: has nothing on {options.day}; it covers {first} to {last}, "
                "so give one of those days"
            )
        if options.day:
            # A day on either side gives a fill its neighbours.
            first = max(first, options.day - timedelta(days=1))
            last = min(last, options.day + timedelta(days=1))
        elif options.skip_faults and (last - first).days >= 366 * _HISTORY_YEARS:
            # A mistyped year must not stretch a history past the limits.
            starts = np.concatenate([part.starts for part in parts])
            middle = datetime.fromtimestamp(
                int(np.sort(starts)[len(starts) // 2]), options.zone
            ).date()
            reach = timedelta(days=183 * _HISTORY_YEARS)
            first, last = max(first, middle - reach), min(last, middle + reach)
        count = (last - first).days + 1
        if count > 366 * MAX_YEARS or count * 1440 // step > MAX_STEPS:
            raise InputError(
                f"{label}: runs from {first} to {last}, past the limit of {MAX_YEARS} years or "
                f"{MAX_STEPS:,} steps; look for a mistyped date, or give --day or a longer --step"
            )
        days = [Day(first + timedelta(days=n), options.zone, step) for n in range(count)]
        whole = Profile.of_days(days, {})
        return cls(label, options, days, whole.starts, whole.ends)

    @property
    def step_minutes(self) -> int:
        return self.days[0].step_minutes

    def means(self, parts: Sequence[Intervals]) -> Floats:
        """The mean over each step, which keeps the energy. The parts may overlap if they agree."""
        result = np.full(len(self.starts), np.nan)
        disputed = np.zeros(len(self.starts), bool)
        for part in parts:
            profile = Profile(part.starts, part.ends, {"": part.values})
            first = bisect_right(self.days, part.starts[0], key=lambda day: day.edges[-1])
            last = bisect_left(self.days, part.ends[-1], key=lambda day: day.edges[0])
            if first >= last:
                continue
            values = np.concatenate([profile.on(day, "") for day in self.days[first:last]])
            offset = int(np.searchsorted(self.starts, self.days[first].edges[0]))
            own = result[offset : offset + len(values)]
            disputed[offset : offset + len(values)] |= np.abs(values - own) > 1e-6
            np.copyto(own, values, where=~np.isnan(values))
        if (clash := disputed & self._wanted()).any() and not self.options.skip_faults:
            raise InputError(
                f"{self.label}: two files or sheets differ at {self.describe(clash)}; "
                "import them one at a time"
            )
        result[disputed] = np.nan
        return result

    def provisional(self, parts: Sequence[Intervals]) -> Flags:
        """The steps that a provisional value has a part in."""
        changes = np.zeros(len(self.starts) + 1, int)
        for part in parts:
            if part.provisional is not None:
                marked = part.provisional & ~np.isnan(part.values)
                np.add.at(changes, np.searchsorted(self.ends, part.starts[marked], "right"), 1)
                np.add.at(changes, np.searchsorted(self.starts, part.ends[marked], "left"), -1)
        return np.cumsum(changes)[:-1] > 0

    def _wanted(self) -> Flags:
        if not self.options.day:
            return np.ones(len(self.starts), bool)
        edges = Day(self.options.day, self.options.zone, self.step_minutes).edges
        return np.asarray((self.starts >= edges[0]) & (self.starts < edges[-1]))

    def describe(self, steps: Flags | Ints) -> str:
        return describe(self.starts[steps], self.ends[steps], self.options.zone)

    def finish(self, columns: Mapping[str, Floats], notes: list[str], holes: bool) -> Profile:
        """The profile to print. Gaps are filled on request, left as `holes`, or refused.

        An export may start and end at any time of day, unless one whole day is expected of it.
        """
        known = ~np.isnan(list(columns.values()))
        wanted = self._wanted()
        present = np.flatnonzero(known.any(axis=0) & wanted)
        if not len(present) or not (
            known.any(axis=1).all() or (holes and self.options.fill == "zero")
        ):
            when = f"on {self.options.day}" if self.options.day else "of a whole step"
            empty = [name for name, own in zip(columns, known, strict=True) if not own.any()]
            which = f" for {empty[0]}" if len(present) else ""
            cure = ", or give --fill zero if nothing flowed there" if which and holes else ""
            raise InputError(
                *notes, f"{self.label}: has no value {when}{which}; check the download{cure}"
            )
        one_day = self.ends[present[-1]] - self.starts[present[0]] <= 25 * 3600 and any(
            day.edges[0] <= self.starts[present[0]] and self.ends[present[-1]] <= day.edges[-1]
            for day in self.days
        )
        if not self.options.day and (holes or not one_day):
            wanted[: present[0]] = wanted[present[-1] + 1 :] = False
            if not wanted.all():
                notes.append(f"{self.label}: the first or last day lacks {self.describe(~wanted)}")
        gaps = wanted & ~known.all(axis=0)
        if gaps.any():
            where = f"{self.label}: gap, values are missing for {self.describe(gaps)}"
            lacking = [
                name for name, own in zip(columns, known, strict=True) if not own[gaps].all()
            ]
            if len(lacking) < len(columns):
                where += f", in {' and '.join(lacking[:4])} alone"
            notes += self._doubled_hour(gaps)
            if self.options.fill:
                notes.append(f"{where}; filled ({self.options.fill})")
                columns = {name: self._filled(values) for name, values in columns.items()}
            elif holes and not self.options.day:
                notes.append(f"{where}; left out, as no --fill is given")
                wanted &= ~gaps
            else:
                raise InputError(*notes, f"{where}; {_FILL_CURE}")
        kept = {name: values[wanted] for name, values in columns.items()}
        return Profile(self.starts[wanted], self.ends[wanted], kept)

    def _doubled_hour(self, gaps: Flags) -> list[str]:
        """A gap that is just the second pass of the autumn hour hints at a clock that stays put."""
        starts, zone = self.starts[gaps], self.options.zone
        again = local_time.utc_offsets(starts, zone) < local_time.utc_offsets(starts - HOUR, zone)
        if self.options.file_zone or again.sum() * self.step_minutes < 60 or again.mean() < 0.1:
            return []
        cure = fixed_time_cure(zone, int(starts[again][0]))
        return [f"{self.label}: the hour that the clocks repeat is there only once; {cure}"]

    def _filled(self, values: Floats) -> Floats:
        known = np.flatnonzero(~np.isnan(values))
        steps = np.arange(len(values))
        if self.options.fill == "zero":
            return np.nan_to_num(values)
        if self.options.fill == "previous":
            return values[known[np.maximum(np.searchsorted(known, steps, "right") - 1, 0)]]
        return np.interp(steps, known, values[known])


def describe(starts: Ints, ends: Ints, zone: ZoneInfo, most: int = 5) -> str:
    """Intervals as local times, such as `2024-10-27 23:00-24:00`; neighbours are joined."""
    breaks = np.flatnonzero(starts[1:] != ends[:-1])
    runs = list(zip(starts[np.append(0, breaks + 1)], ends[np.append(breaks, -1)], strict=True))
    texts = []
    for run in runs[:most]:
        start, end = (datetime.fromtimestamp(int(edge), zone) for edge in run)
        until = f"-{end:%H:%M}" if end.date() == start.date() else f" to {end:%Y-%m-%d %H:%M}"
        if f"{end:%H:%M}" == "00:00" and (end.date() - start.date()).days == 1:
            until = "-24:00"
        doubled = start.utcoffset() != start.replace(fold=1 - start.fold).utcoffset()
        text = f"{start:%Y-%m-%d %H:%M}{until}"
        texts.append(f"{text} (the {('first', 'second')[start.fold]} time)" if doubled else text)
    return ", ".join(texts) + (f" and {len(runs) - most} more" if len(runs) > most else "")
