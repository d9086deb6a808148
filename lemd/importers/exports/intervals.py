"""A series' values over definite intervals of time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lemd.errors import InputError
from lemd.formats import local_time, numerals
from lemd.formats.local_time import HOUR, Flags, Ints
from lemd.formats.stamps import DAY
from lemd.formats.text import quoted
from lemd.importers.exports import faults
from lemd.importers.exports.instants import instants_of
from lemd.importers.exports.options import STEPS_MINUTES, Options
from lemd.importers.exports.series import Series
from lemd.importers.exports.sides import side_of, zone_of
from lemd.market.timeline import Day, Floats

MAX_VALUE = 1e15

_STEPS = 60 * np.array(STEPS_MINUTES)


@dataclass(frozen=True, eq=False)
class Intervals:
    """Sorted intervals that do not overlap, and how they were made from the stamps."""

    starts: Ints
    ends: Ints
    values: Floats
    step_minutes: int
    stamps: str
    provisional: Flags | None = None


def numbers(series: Series, options: Options, notes: list[str]) -> Floats:
    """The series' values. A cell that is no number is noted and becomes a gap."""
    faults.report(series.table.label, series.faults, options, notes)
    mark = {"point": ".", "comma": ",", None: None}[options.decimal]
    # The standard formats that are no spreadsheets fix their own.
    mark = mark if series.table.rows else "."
    values = series.table.numbers(series.cells, mark)
    values[np.abs(values) > MAX_VALUE] = np.nan
    missing = np.flatnonzero(np.isnan(values)).tolist()
    unread = [row for row in missing if not numerals.is_blank(series.cells[row])]
    for row in unread[:3]:
        notes.append(f"{series.place(row)}: {quoted(series.cells[row])} is not a usable number")
    if len(unread) > 3:
        notes.append(f"{series.table.label}: nor are {len(unread) - 3} more cells; all are gaps")
    return values


def intervals(
    series: Series, values: Floats, options: Options, notes: list[str], prices: bool = False
) -> Intervals:
    """Values that each belong to one step."""
    if series.axis.ends is not None:
        return _ranges(series, values, options, notes)
    side, reason = side_of(series, options, prices)
    instants, rows = instants_of(series, values, options, notes, ends=side == "end")
    instants, rows, step, regular = regularized(series, instants, rows, options)
    if side == "end":
        days = local_time.local_days(instants - 1, options.zone)
        lengths = _lengths(-instants[::-1], -days[::-1], step, regular)[::-1]
        starts = instants - lengths
    else:
        lengths = _lengths(instants, local_time.local_days(instants, options.zone), step, regular)
        starts = instants
    how = f"stamps at the {side} of each step{reason}{zone_note(series, options)}"
    how += "" if regular else ", unevenly spaced"
    minutes = _common_step(_telling(starts, lengths, options)) if regular else step // 60
    return Intervals(starts, starts + lengths, values[rows], minutes, how, flags_of(series, rows))


def _telling(starts: Ints, lengths: Ints, options: Options) -> Ints:
    """The lengths that decide the step. A stray row on another day than `--day` does not."""
    if not options.day:
        return lengths
    first, last = Day(options.day, options.zone, 60).edges[[0, -1]]
    _, kinds, counts = np.unique(lengths, return_inverse=True, return_counts=True)
    telling = (counts[kinds] >= 20) | ((first <= starts) & (starts < last))
    return lengths[telling] if telling.any() else lengths


def flags_of(series: Series, rows: Ints) -> Flags | None:
    return None if series.provisional is None else series.provisional[rows]


def _lengths(instants: Ints, days: Ints, step: int, regular: bool) -> Ints:
    if regular:
        return local_time.step_lengths(instants, days, step)
    # A logger that writes on change means its value to hold until the next one.
    distances = np.append(np.diff(instants), step)
    return np.where(distances <= HOUR, distances, step)


def zone_note(series: Series, options: Options) -> str:
    local = np.isnan(series.axis.stamps.offsets).any()
    return f", in {zone_of(series, options)}" if local else ", with their own offset"


def regularized(
    series: Series, instants: Ints, rows: Ints, options: Options
) -> tuple[Ints, Ints, int, bool]:
    """The stamps without a logger's jitter, their step in seconds, and whether they keep to it."""
    distances = np.diff(instants)
    if len(instants) < 4 and series.table_axis:
        # A tariff may apply in so few steps that only the other rows show their length.
        distances = np.diff(local_time.distinct(series.table_axis.stamps.wall)).astype(np.int64)
        return instants, rows, min(int(np.append(distances, HOUR).min()), HOUR), False
    if len(instants) < 2:
        return instants, rows, 60 * (options.step_minutes or 60), True
    usual = float(np.quantile(distances, 0.4, method="lower"))
    _check_step(series, usual)
    step = int(_STEPS[np.abs(np.log(_STEPS / usual)).argmin()])
    exact = local_time.commonest(distances)
    steady = np.mean(distances % exact == 0) >= 0.9 and 0.9 * usual <= exact <= HOUR
    # A distance a little off a round step is jitter, however steady.
    if steady and (exact in _STEPS or abs(exact / step - 1) > 0.1):
        return instants, rows, exact, True
    nearest = np.round(instants / step).astype(np.int64) * step
    close = np.abs(instants - nearest) <= step / 10
    if close.mean() >= 0.9 and len(np.unique(nearest[close])) == close.sum():
        return np.where(close, nearest, instants), rows, step, True
    whole_minutes = not (instants % 60).any() and np.mean(distances == exact) >= 0.3
    return instants, rows, step, bool(whole_minutes)


def _check_step(series: Series, seconds: float) -> None:
    if seconds > 1.1 * HOUR:
        raise InputError(
            f"{series.table.label}: has a value every {seconds / 60:.0f} minutes; "
            "export it with steps of 60 minutes or less"
        )


def _common_step(lengths: Ints) -> int:
    """The longest step that nearly all lengths are multiples of, else one close to theirs."""
    fitting = [step for step in _STEPS if np.mean(lengths % step == 0) > 0.999]
    shorter = _STEPS[max(np.median(lengths), 60) >= _STEPS]
    return int(max(fitting, default=shorter[-1])) // 60


def _ranges(series: Series, values: Floats, options: Options, notes: list[str]) -> Intervals:
    starts, rows = instants_of(series, values, options, notes)
    axis = series.axis.take(rows)
    assert axis.ends is not None
    wall = axis.ends.wall.astype(np.int64)
    # An end with no date of its own may lie on the next day.
    wall[wall < axis.stamps.wall - 2 * HOUR] += DAY
    readings = [end - starts for end in local_time.both_readings(wall, zone_of(series, options))]
    # Around a change of the clocks, files give the end by either clock; the nearest is meant.
    choices = np.array([wall - axis.stamps.wall, *readings], float)
    lengths = np.where(choices > 0, choices, np.inf).min(axis=0)
    lengths = np.where(lengths > 2 * HOUR, readings[0], lengths)
    stated = wall - axis.ends.offsets - starts
    lengths = np.where(np.isnan(stated), lengths, stated).astype(np.int64)
    # 00:00-00:14 and 00:00-00:14:59 name the last minute or second that belongs to the step.
    lengths += lengths % 60 == 59
    if np.isin(lengths + 60, _STEPS[4:]).all() and not (np.diff(starts) == lengths[:-1]).any():
        lengths += 60 * (len(starts) > 1)
    ends = starts + lengths
    wrong = (lengths <= 0) | (ends > np.append(starts[1:], ends[-1]))
    fault = "its step ends before it starts, or runs into the next; correct or remove the row"
    problems = [f"{series.place(row)}: {fault}" for row in rows[wrong].tolist()]
    faults.report(series.table.label, problems, options, notes, starts[wrong])
    if wrong.all():
        raise InputError(*problems[:5])
    starts, ends, lengths, rows = (column[~wrong] for column in (starts, ends, lengths, rows))
    if series.table.row_word == "line" or lengths.min() >= DAY - HOUR:
        _check_step(series, float(lengths.min()))
    how = f"stamps with start and end{zone_note(series, options)}"
    return Intervals(starts, ends, values[rows], _common_step(lengths), how, flags_of(series, rows))
