"""The series in a table, whether they lie in columns, in rows, or a day to a row."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from lemd.errors import InputError
from lemd.formats import numerals, stamps
from lemd.formats.local_time import Ints
from lemd.formats.stamps import DAY, Stamps
from lemd.formats.table import MAX_ROWS, Row, Table
from lemd.formats.text import quoted, refuse
from lemd.importers.exports import axis as axes
from lemd.importers.exports import sources, units, words
from lemd.importers.exports.documents import read_tables
from lemd.importers.exports.header import HeadedTable, find_frame, split_unit
from lemd.importers.exports.options import Options
from lemd.importers.exports.series import Axis, Series
from lemd.market.timeline import Floats

MAX_SERIES = 5_000

_STEPS_A_DAY = {*range(23, 26), *range(46, 51), *range(92, 101), 144, 288, 1440}


def read_series(path: Path, label: str, options: Options) -> list[Series]:
    """All series of a file. Short tables beside the main one are summaries, and left out."""
    tables = sorted(read_tables(path, label), key=lambda table: -len(table.rows))
    found: list[list[Series]] = []
    errors = []
    for table in tables:
        if found and len(table.rows) <= 20 and len(table.rows) < len(tables[0].rows):
            break
        try:
            found.append(_series(table, options))
        except InputError as error:
            errors.append(error)
    if not found:
        raise errors[0]
    if len(found) == 1:
        return found[0]
    return [replace(s, key=f"{s.table.sheet} {s.key}".strip()) for sheet in found for s in sheet]


def _series(table: Table, options: Options) -> list[Series]:
    frame = find_frame(table)
    if wide := _unfolded(frame, options):
        frame, axis, used = wide
    else:
        axis, used = axes.find_axis(frame, options)
    _check_stamps(frame, axis, used)
    others = [c for c in range(len(frame.names)) if c not in used and frame.samples[c]]
    others = [column for column in others if not _counts_rows(frame, column)]
    numeric = axes.columns_of(frame, lambda cell: numerals.is_number(split_unit(cell)[0]))
    unit_columns = [c for c in others if c not in numeric and _holds_units(frame, c)]
    values = [c for c in others if c in numeric and not _is_identity(frame, c)]
    texts = [c for c in others if c not in values]
    keys = _keys(frame, axis, texts, unit_columns)
    varying = [column for column in keys if len(frame.samples[column]) > 1]
    context = " ".join(frame.samples[c][0] for c in texts if len(frame.samples[c]) == 1)[:400]
    groups = _groups(frame, varying, axis.valid)
    if len(groups) * len(values) > MAX_SERIES:
        raise InputError(f"{table.label}: has more than the limit of {MAX_SERIES} series; split it")
    source = sources.recognise(list(frame.names))
    lines = np.array([row.line for row in frame.rows])
    columns = {column: _without_unit(frame, column) for column in values}
    found = []
    for key, rows in groups.items():
        own, indices = axes.closing_midnights(axis.take(rows)), rows.tolist()
        stated = {column: _first(frame, column, indices) for column in unit_columns[:20]}
        for column, (whole, own_unit) in columns.items():
            cells = whole if len(rows) == len(whole) else [whole[index] for index in indices]
            if any(map(numerals.is_number, cells)):
                nearest = sorted((abs(c - column - 0.5), text) for c, text in stated.items())
                name, unit = frame.names[column], (own_unit, *(text for _, text in nearest))
                found.append(
                    Series(
                        table,
                        source,
                        name,
                        key,
                        context,
                        unit,
                        frame.title,
                        own,
                        cells,
                        lines[rows],
                    )
                )
    if not found:
        raise InputError(f"{table.label}: has times but no column of numbers; check the download")
    return found


def _check_stamps(frame: HeadedTable, axis: Axis, used: set[int]) -> None:
    broken = np.delete(np.arange(len(frame.rows)), axis.valid).tolist()
    problems = []
    for index in broken:
        row = frame.rows[index]
        if any(numerals.is_number(cell) for c, cell in enumerate(row.cells) if c not in used):
            text = quoted(" ".join(row.cell(column) for column in sorted(used) if column >= 0))
            problems.append(
                f"{frame.place(index)}: {text} is not a time; write it like the other rows' times"
            )
    refuse(frame.table.label, list(dict.fromkeys(problems)))


def _holds_units(frame: HeadedTable, column: int) -> bool:
    named = words.says(words.UNIT, frame.names[column])
    return named or all(map(units.is_unit, frame.samples[column]))


def _is_identity(frame: HeadedTable, column: int) -> bool:
    """Whether a column names a series, even if it does so by a number."""
    name, cells = frame.names[column], frame.samples[column]
    if not words.says(rf"{words.IDENTITY}|\bid$", name) or words.says("time ?zone", name):
        return False
    repeats = len(frame.rows) / len(set(frame.column(column)))
    if not any(map(numerals.is_number, cells)):
        return repeats >= 2
    measured = units.meter_unit(name) or units.price_unit(name).currencies
    return not measured and all(map(str.isdigit, cells)) and repeats >= 10


def _counts_rows(frame: HeadedTable, column: int) -> bool:
    if not re.fullmatch(r"(?i)column 1|#|id|nr?o?\.?|index|row", frame.names[column]):
        return False
    cells = frame.column(column)
    return any(cells == [str(n + first) for n in range(len(cells))] for first in (0, 1))


def _keys(frame: HeadedTable, axis: Axis, texts: list[int], unit_columns: list[int]) -> list[int]:
    """The columns that tell series apart: by their name, or because times repeat without them."""

    def refined(codes: Ints, column: int) -> Ints:
        numbers: dict[str, int] = {}
        own = np.array([numbers.setdefault(cell, len(numbers)) for cell in frame.column(column)])
        return np.unique(codes * len(numbers) + own, return_inverse=True)[1]

    def has_directions(column: int) -> bool:
        return len({words.direction(cell) for cell in frame.samples[column][:20]} - {None}) > 1

    keys = [c for c in texts if _is_identity(frame, c) or has_directions(c)]
    keys += [c for c in unit_columns if c in texts and c not in keys]
    codes = np.unique(axis.stamps.wall, return_inverse=True)[1]
    for column in keys:
        codes = refined(codes, column)
    rest = [c for c in texts if c not in keys and len(frame.samples[c]) > 1]
    # The doubled autumn hour repeats a few times too, and needs no key.
    for column in sorted(rest, key=lambda c: len(frame.samples[c])):
        if codes.max() < 0.9 * len(codes):
            finer = refined(codes, column)
            if finer.max() - codes.max() > 0.1 * len(codes):
                codes = finer
                keys.append(column)
    return sorted(keys)


def _groups(frame: HeadedTable, keys: Sequence[int], valid: Ints) -> dict[str, Ints]:
    if not keys:
        return {"": valid}
    groups: dict[tuple[str, ...], list[int]] = {}
    cells = list(zip(*map(frame.column, keys), strict=True))
    for index in valid.tolist():
        groups.setdefault(cells[index], []).append(index)
    merged: dict[str, list[int]] = {}
    for key, rows in groups.items():
        merged.setdefault(" ".join(" ".join(key).split())[:300], []).extend(rows)
    return {key: np.sort(rows) for key, rows in merged.items()}


def _first(frame: HeadedTable, column: int, rows: Sequence[int]) -> str:
    return next(filter(None, (frame.rows[index].cell(column) for index in rows)), "")


def _without_unit(frame: HeadedTable, column: int) -> tuple[list[str], str]:
    """A column's cells without the unit that most of them carry, and that unit."""
    unit = Counter(split_unit(cell)[1] for cell in frame.samples[column]).most_common(1)[0][0]
    cells = frame.column(column)
    if not unit:
        return cells, ""
    split = {cell: split_unit(cell) for cell in set(cells)}
    return [split[cell][0] if split[cell][1] == unit else cell for cell in cells], unit


def _unfolded(frame: HeadedTable, options: Options) -> tuple[HeadedTable, Axis, set[int]] | None:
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
    long = HeadedTable(frame.table, [*(names[c] for c in kept), value], rows, title)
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
    long = HeadedTable(frame.table, ["value"], rows, f"{frame.title}\n{frame.names[clocks[0]]}")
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
