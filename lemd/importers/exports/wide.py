"""Tables with a day to a row or to a column, unfolded to a row for each value."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lemd.errors import InputError
from lemd.formats import numerals, stamps
from lemd.formats.local_time import Ints
from lemd.formats.stamps import DAY, Stamps
from lemd.formats.table import MAX_ROWS, Row
from lemd.importers.exports import axis as axes
from lemd.importers.exports import units, words
from lemd.importers.exports.header import HeadedTable
from lemd.importers.exports.options import Options
from lemd.importers.exports.series import Axis
from lemd.market.timeline import Floats

_STEPS_A_DAY = {*range(23, 26), *range(46, 51), *range(92, 101), 144, 288, 1440}


def unfolded(frame: HeadedTable, options: Options) -> tuple[HeadedTable, Axis, set[int]] | None:
    """A table with a day to a row, or to a column, as one with a row for each value."""
    names = frame.names
    dated = [c for c, name in enumerate(names) if stamps.has_date(name)]
    if dated and not axes.columns_of(frame, stamps.has_date):
        return _days_in_columns(frame, dated, options)
    dates = axes.columns_of(frame, stamps.has_date)
    clocks = {c: label for c, name in enumerate(names) if (label := _clock_label(name))}
    clocks = {column: label for column, label in clocks.items() if column not in dates}
    steps = list(clocks) if len(clocks) >= 20 else _numbered_columns(frame)
    if not dates or not steps or set(dates) & set(steps):
        return None
    days = axes.parse_column(frame, frame.column(dates[0]), options).stamps
    if np.nan_to_num(days.seconds).any():
        return None
    _check_size(frame, len(steps))
    if len(clocks) >= 20:
        across = axes.parse_column(frame, list(clocks.values()), options)
        if np.sign(np.diff(across.stamps.seconds)).sum() < 0:
            steps, across = steps[::-1], across.take(np.arange(len(steps))[::-1])
    elif axes.step_number(names[steps[0]]) > axes.step_number(names[steps[-1]]):
        steps = steps[::-1]
    kept = sorted(set(range(len(names))) - set(steps) - set(axes.columns_of(frame, _is_figure)))
    kept = sorted({*kept, *(c for c in range(len(names)) if _names_series(frame, c, steps))})
    rows = [
        Row(row.line, (*shared, row.cell(column)))
        for row in frame.rows
        for shared in [tuple(row.cell(c) for c in kept)]
        for column in steps
    ]
    unit = units.meter_unit(names[steps[0]])
    value = f"value {unit.name}" if unit else "value"
    title = "\n".join([frame.title, *(names[c] for c in range(len(names)) if c not in steps)])
    long = replace(
        frame, names=[*(names[c] for c in kept), value], rows=rows, title=title, column_facts=()
    )
    each_day = np.repeat(days.days, len(steps))
    if len(clocks) >= 20:
        axis = _on_days(across, each_day, np.tile(np.arange(len(steps)), len(frame.rows)))
    else:
        numbers = np.array([axes.step_number(names[column]) for column in steps])
        numbers = np.tile(numbers - numbers.min() + 1, len(frame.rows))
        filled = np.array([not numerals.is_blank(row.cells[-1]) for row in rows])
        axis = axes.numbered_steps(each_day, np.where(filled, numbers, np.nan), options, len(steps))
    return long, axis, {kept.index(column) for column in dates}


def _check_size(frame: HeadedTable, columns: int) -> None:
    if len(frame.rows) * columns > MAX_ROWS:
        label = frame.table.label
        raise InputError(f"{label}: has more than the limit of {MAX_ROWS:,} values; split it")


def _is_figure(cell: str) -> bool:
    return numerals.is_number(cell) and not stamps.has_date(cell)


def _names_series(frame: HeadedTable, column: int, steps: Sequence[int]) -> bool:
    cells = frame.samples[column]
    named = column not in steps and words.says(words.IDENTITY, frame.names[column])
    return named and all(map(str.isdigit, cells))


def _clock_label(name: str) -> str:
    """The time in a column's name, such as `00:30`, `0030`, `00:00-00:30` or `kWh 00:30`."""
    if stamps.is_clock(name):
        return name
    name = re.sub(r"^([012]\d)([0-5][05])$", r"\1:\2", name)
    match = re.search(r"\d\d?:\d\d(:\d\d)?( ?[AP]M)?( ?[-–] ?\d\d?:\d\d(:\d\d)?( ?[AP]M)?)?", name)
    return match[0] if match and stamps.is_clock(match[0]) else ""


def _numbered_columns(frame: HeadedTable) -> list[int]:
    """Columns such as `1`...`48` or `Hour 1`...`Hour 24`, if there are a day's worth."""
    stems: dict[str, list[int]] = {}
    for column, name in enumerate(frame.names):
        if match := re.fullmatch(r"(\D{0,12})\d{1,4} ?[ABab]?( ?[\[(].*)?", name):
            stems.setdefault(match[1], []).append(column)
    steps = max(stems.values(), key=len, default=[])
    if steps and frame.names[steps[0]].startswith("column "):
        numeric = axes.columns_of(frame, _is_figure)
        steps = [column for column in steps if column in numeric]
        return steps if len(steps) in (24, 48, 96) else []
    return steps if len(steps) in _STEPS_A_DAY else []


def _days_in_columns(
    frame: HeadedTable, dated: list[int], options: Options
) -> tuple[HeadedTable, Axis, set[int]] | None:
    clocks = axes.columns_of(frame, stamps.is_clock)
    if not clocks:
        return None
    days = axes.parse_column(frame, [frame.names[c] for c in dated], options).stamps.days
    _check_size(frame, len(dated))
    order = np.argsort(days).tolist()
    down = axes.parse_column(frame, frame.column(clocks[0]), options)
    rows = [Row(row.line, (row.cell(dated[index]),)) for index in order for row in frame.rows]
    each = np.tile(np.arange(len(frame.rows)), len(dated))
    long = replace(
        frame,
        names=["value"],
        rows=rows,
        title=f"{frame.title}\n{frame.names[clocks[0]]}",
        column_facts=(),
    )
    return long, _on_days(down, np.repeat(days[order], len(frame.rows)), each), set()


def _on_days(clock: Axis, days: Floats, steps: Ints) -> Axis:
    """A day's clock times on each of the days. A closing 00:00 is the next midnight."""
    seconds = clock.stamps.seconds.copy()
    if seconds[-1] == 0:
        seconds[-1] = DAY
    starts = Stamps(days, seconds[steps], clock.stamps.offsets[steps])
    if clock.ends:
        return Axis(starts, Stamps(days, clock.ends.seconds[steps], starts.offsets), "start")
    return Axis(starts, marks="start" if seconds[0] == 0 else "end" if seconds[-1] == DAY else None)
