"""A series' values over definite intervals of time."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import tzinfo
from typing import Literal

import numpy as np

from lemd.errors import InputError
from lemd.formats import local_time, numerals
from lemd.formats.local_time import HOUR, Ints
from lemd.formats.stamps import DAY
from lemd.formats.text import MAX_PROBLEMS, quoted, refuse
from lemd.importers.exports.options import STEPS_MINUTES, Options
from lemd.importers.exports.series import Series
from lemd.market.timeline import Floats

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


def numbers(series: Series, options: Options, notes: list[str]) -> Floats:
    """The series' values. A cell that is no number is noted and becomes a gap."""
    mark = {"point": ".", "comma": ",", None: None}[options.decimal]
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
    series: Series, values: Floats, options: Options, usual: Literal["start"] | None = None
) -> Intervals:
    """Values that each belong to one step. `usual` is what stamps mark if nothing else tells."""
    if series.axis.ends is not None:
        return _ranges(series, values, options)
    side, reason = _side(series, options, usual)
    instants, rows = instants_of(series, values, options, ends=side == "end")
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
    minutes = _common_step(lengths) if regular else step // 60
    return Intervals(starts, starts + lengths, values[rows], minutes, how)


def _lengths(instants: Ints, days: Ints, step: int, regular: bool) -> Ints:
    if regular:
        return local_time.step_lengths(instants, days, step)
    # A logger that writes on change means its value to hold until the next one.
    distances = np.append(np.diff(instants), step)
    return np.where(distances <= HOUR, distances, step)


def _zone(series: Series, options: Options) -> tzinfo:
    return options.file_zone or series.axis.zone or options.zone


def zone_note(series: Series, options: Options) -> str:
    local = np.isnan(series.axis.stamps.offsets).any()
    return f", in {_zone(series, options)}" if local else ", with their own offset"


def _side(
    series: Series, options: Options, usual: Literal["start"] | None
) -> tuple[Literal["start", "end"], str]:
    if side := options.stamps or series.axis.marks or series.source.stamps:
        return side, ""
    stamps = series.axis.stamps
    walls = [local_time.distinct(stamps.wall).astype(np.int64)]
    if np.isfinite(stamps.offsets).all():
        instants = local_time.distinct(stamps.wall - stamps.offsets).astype(np.int64)
        walls.insert(0, instants + local_time.utc_offsets(instants, options.zone))
    # Exports cover whole days, so the first and the last stamp show what stamps mark.
    for wall in walls:
        step = max(float(np.median(np.diff(wall))), 1) if len(wall) > 1 else HOUR
        first, last = (round((wall[i] % DAY) / step) % max(round(DAY / step), 1) for i in (0, -1))
        if step > 1.1 * HOUR:
            return "start", ""
        if first == 1 and last == 0:
            return "end", " (the last is at midnight)"
        if first == 0 and last != 0:
            return "start", " (the first is at midnight)"
        if first != 1 and last == round(DAY / step) - 1:
            return "start", " (the last is a step before midnight)"
    if usual:
        return usual, " (as is usual)"
    raise InputError(
        f"{series.table.label}: does not say whether a stamp marks the start or the end of its "
        "step; give --stamps start or --stamps end"
    )


def instants_of(
    series: Series, values: Floats, options: Options, ends: bool = False
) -> tuple[Ints, Ints]:
    """The sorted, distinct instants of the stamps, and the row of each."""
    stamps, zone = series.axis.stamps, _zone(series, options)
    instants, skipped = local_time.localize(
        stamps.wall.astype(np.int64), stamps.offsets, zone, ends
    )
    for row in np.flatnonzero(skipped & (np.nan_to_num(values) != 0)).tolist():
        raise InputError(
            f"{series.place(row)}: its time does not exist in {zone}, where the clocks skip it; "
            "if the file keeps one time all year, name it, as in --file-timezone UTC+1"
        )
    rows = np.flatnonzero(~skipped)
    # Of two rows for one time, one with a value goes first and is kept.
    rows = rows[np.lexsort((np.isnan(values[rows]), instants[rows]))]
    again = np.flatnonzero(np.diff(instants[rows]) == 0)
    clashes = again[np.abs(values[rows[again]] - values[rows[again + 1]]) > 0]
    problems = [
        f"{series.place(rows[i + 1])}: has the time of {series.table.row_word} "
        f"{series.lines[rows[i]]} but another value for {quoted(series.name)}; remove one of "
        "them, or check --timezone if the clocks change then"
        for i in clashes[: MAX_PROBLEMS // 4].tolist()
    ]
    refuse(series.table.label, problems)
    rows = np.delete(rows, again + 1)
    if not len(rows):
        raise InputError(f"{series.place(0)}: its time does not exist in {zone}; check --timezone")
    return instants[rows], rows


def regularized(
    series: Series, instants: Ints, rows: Ints, options: Options
) -> tuple[Ints, Ints, int, bool]:
    """The stamps without a logger's jitter, their step in seconds, and whether they keep to it."""
    if len(instants) < 2:
        return instants, rows, 60 * (options.step_minutes or 60), True
    distances = np.diff(instants)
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


def _ranges(series: Series, values: Floats, options: Options) -> Intervals:
    starts, rows = instants_of(series, values, options)
    axis = series.axis.take(rows)
    assert axis.ends is not None
    wall = axis.ends.wall.astype(np.int64)
    # An end with no date of its own may lie on the next day.
    wall[wall < axis.stamps.wall - 2 * HOUR] += DAY
    readings = [end - starts for end in local_time.both_readings(wall, _zone(series, options))]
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
    problems = [f"{series.place(row)}: {fault}" for row in rows[wrong][:5].tolist()]
    refuse(series.table.label, problems)
    if series.table.row_word == "line" or lengths.min() >= DAY - HOUR:
        _check_step(series, float(lengths.min()))
    how = f"stamps with start and end{zone_note(series, options)}"
    return Intervals(starts, ends, values[rows], _common_step(lengths), how)
