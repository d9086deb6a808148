"""The series in a table, whether they lie in columns, in rows, or a day to a row."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from lemd.errors import InputError
from lemd.formats import numerals
from lemd.formats.local_time import HOUR, Ints
from lemd.formats.stamps import DAY
from lemd.formats.table import Table
from lemd.formats.text import quoted
from lemd.importers.exports import axis as axes
from lemd.importers.exports import meaning, quality, sources, units, words
from lemd.importers.exports.blocks import find_frames
from lemd.importers.exports.header import HeadedTable, is_summary, split_unit
from lemd.importers.exports.meaning import Fact
from lemd.importers.exports.options import Options
from lemd.importers.exports.series import MAX_SERIES, Axis, Series
from lemd.importers.exports.title_date import with_dates
from lemd.importers.exports.wide import unfolded


def series_of(table: Table, options: Options, notes: list[str]) -> list[Series]:
    found: list[Series] = []
    errors = []
    for frame in find_frames(with_dates(table, options)):
        try:
            found += _series(frame, options, notes, MAX_SERIES - len(found))
        except InputError as error:
            # A few rows below the data, as of daily sums, are no reason to refuse the file.
            if len(frame.rows) > 20 and found and not options.tolerant:
                raise
            errors.append(error)
    if not found:
        raise errors[0]
    notes += [f"Left out a block: {error.problems[0]}" for error in errors[:5]]
    return found


def _series(frame: HeadedTable, options: Options, notes: list[str], room: int) -> list[Series]:
    label = frame.table.label
    if wide := unfolded(frame, options):
        frame, axis, used = wide
    else:
        axis, used = axes.find_axis(frame, options)
    faults = (*frame.faults, *_broken_stamps(frame, axis, used))
    steps = _without_totals(frame, axis, notes)
    others = [c for c in range(len(frame.names)) if c not in used and frame.samples[c]]
    flags = quality.quality_columns(frame, others)
    others = [c for c in others if c not in flags and not _counts_rows(frame, c)]
    numeric = axes.columns_of(frame, lambda cell: numerals.is_number(split_unit(cell)[0]))
    unit_columns = [c for c in others if c not in numeric and _holds_units(frame, c)]
    values = [c for c in others if c in numeric and not _is_identity(frame, c)]
    texts = [c for c in others if c not in values]
    keys = [c for c in _keys(frame, axis, steps, texts, unit_columns) if len(frame.samples[c]) > 1]
    groups = _groups(frame, keys, steps)
    if len(groups) * len(values) > room:
        raise InputError(f"{label}: has more than the limit of {MAX_SERIES} series; split it")
    facts = _facts(frame, texts, values)
    source = sources.recognise(list(frame.names))
    lines = np.array([row.line for row in frame.rows])
    table_axis = axes.closing_midnights(axis.take(steps)) if len(groups) > 1 else None
    axis_of = {key: axes.closing_midnights(axis.take(rows)) for key, rows in groups.items()}
    found: dict[tuple[Fact, ...], list[Series]] = {key: [] for key in groups}
    for column in values:
        whole, own_unit = _without_unit(frame, column)
        whole, provisional = quality.qualified(frame, whole, column, values, flags)
        nearest = sorted(unit_columns[:20], key=lambda c: abs(c - column - 0.5))
        above = frame.column_facts[column] if column < len(frame.column_facts) else ()
        for key, rows in groups.items():
            indices = rows.tolist()
            cells = whole if len(rows) == len(whole) else [whole[index] for index in indices]
            if not any(map(numerals.is_number, cells)):
                continue
            stated = [_first(frame, c, indices) for c in nearest]
            stated += [text for name, text in above if words.says(words.UNIT, name)]
            found[key].append(
                Series(
                    frame.table,
                    frame.names[column],
                    axis_of[key],
                    cells,
                    lines[rows],
                    keys=(*frame.keys, *key),
                    facts=(*above, *facts),
                    unit_texts=(own_unit, *stated),
                    title=frame.title,
                    number=column + 1,
                    source=source,
                    provisional=None if provisional is None else provisional[rows],
                    faults=faults,
                    table_axis=table_axis,
                )
            )
    if not any(found.values()):
        fault = f"{label}: has times but no column of numbers; check the download"
        raise InputError(*faults[:5] or [fault])
    return [series for group in found.values() for series in group]


def _facts(frame: HeadedTable, texts: Sequence[int], values: Sequence[int]) -> list[Fact]:
    """What the title and the columns that never change say of every series."""
    facts = [(frame.names[c], frame.samples[c][0]) for c in texts if len(frame.samples[c]) == 1]
    facts += [
        fact
        for fact in frame.facts
        if meaning.names_point(fact[0]) or meaning.medium([fact]) or _is_labelled_direction(fact)
    ]
    # Beside columns for both directions, `Type: consumption` describes only the contract.
    ways = {meaning.flow(frame.names[column], (), ()) for column in values}
    if "drawn" in ways and ways & {"fed in", "produced"}:
        facts = [fact for fact in facts if not meaning.states_direction(fact)]
    return facts[:60]


def _is_labelled_direction(fact: Fact) -> bool:
    about = words.says(r"direct|richt|flow|register|obis|type|art\b|kanal|channel", fact[0])
    return about and meaning.states_direction(fact)


def _broken_stamps(frame: HeadedTable, axis: Axis, used: set[int]) -> list[str]:
    problems = []
    for index in np.delete(np.arange(len(frame.rows)), axis.valid).tolist():
        row = frame.rows[index]
        times = [row.cell(column) for column in sorted(used)]
        valued = any(numerals.is_number(cell) for c, cell in enumerate(row.cells) if c not in used)
        if valued and not any(map(is_summary, row.cells)) and not _ends_day(frame, index, used):
            problems.append(
                f"{frame.place(index)}: {quoted(' '.join(times))} is not a time; "
                "write it like the other rows' times"
            )
    return list(dict.fromkeys(problems))


def _ends_day(frame: HeadedTable, index: int, used: set[int]) -> bool:
    """Whether the row has only a date, and is that date's last, as a day's total is."""
    row, around = frame.rows[index], frame.rows[max(index - 1, 0) : index + 2]
    written = [column for column in used if row.cell(column)]
    if len(used) != 2 or len(written) != 1 or not index:
        return False
    return [other.cell(written[0]) for other in around].count(row.cell(written[0])) == 2 and (
        around[0].cell(written[0]) == row.cell(written[0])
    )


def _without_totals(frame: HeadedTable, axis: Axis, notes: list[str]) -> Ints:
    """The rows with a time, but for those that sum many others."""
    rows = axis.valid
    if axis.ends is None or not len(rows):
        return rows
    lengths = (axis.ends.wall - axis.stamps.wall)[rows]
    # Without a date of its own, a whole day ends when it starts.
    whole_day = (lengths == 0) & (axis.stamps.wall[rows] % DAY == 0)
    starts = np.unique(axis.stamps.wall[rows])
    covered = np.searchsorted(starts, axis.ends.wall[rows]) - np.searchsorted(
        starts, axis.stamps.wall[rows]
    )
    totals = ((lengths >= DAY - HOUR) | whole_day | ((lengths > 2 * HOUR) & (covered > 2))) & (
        0 < np.median(lengths) <= HOUR
    )
    if totals.any():
        place = frame.place(int(rows[totals][0]))
        more = f", as are {totals.sum() - 1} more such rows" if totals.sum() > 1 else ""
        notes.append(f"{place}: spans many steps, so it is left out as a total{more}")
    return np.delete(rows, totals)


def _holds_units(frame: HeadedTable, column: int) -> bool:
    named = words.says(words.UNIT, frame.names[column])
    return named or all(map(units.is_unit, frame.samples[column]))


def _is_identity(frame: HeadedTable, column: int) -> bool:
    """Whether a column names a series, even if it does so by a number."""
    name, cells = frame.names[column], frame.samples[column]
    named = words.says(rf"{words.IDENTITY}|\bid$", name) or meaning.names_point(name)
    if not named or words.says("time ?zone", name):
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


def _has_directions(frame: HeadedTable, column: int) -> bool:
    ways = {frozenset(words.directions(cell)) for cell in frame.samples[column][:20]}
    return len(ways - {frozenset()}) > 1


def _keys(
    frame: HeadedTable, axis: Axis, rows: Ints, texts: list[int], unit_columns: list[int]
) -> list[int]:
    """The columns that tell series apart: by their name, or because times repeat without them."""

    def refined(codes: Ints, column: int) -> Ints:
        numbers: dict[str, int] = {}
        own = np.array([numbers.setdefault(cell, len(numbers)) for cell in frame.column(column)])
        return np.unique(codes * len(numbers) + own[rows], return_inverse=True)[1]

    def repeats(codes: Ints) -> int:
        return int(by_day.sum()) - len(np.unique(codes[by_day]))

    keys = [c for c in texts if _is_identity(frame, c) or _has_directions(frame, c)]
    keys += [c for c in unit_columns if c in texts and c not in keys]
    rest = [c for c in texts if c not in keys and len(frame.samples[c]) > 1]
    if not rest:
        return sorted(keys)
    wall = axis.stamps.wall[rows]
    # The doubled autumn hour repeats too, and needs no key.
    by_day = (wall % DAY < HOUR) | (wall % DAY > 4 * HOUR)
    codes = np.unique(wall, return_inverse=True)[1]
    for column in keys:
        codes = refined(codes, column)
    for column in sorted(rest, key=lambda c: len(frame.samples[c])):
        if (before := repeats(codes)) >= 3:
            finer = refined(codes, column)
            few = len(frame.samples[column]) <= 6 and not repeats(finer)
            if few or before - repeats(finer) > 0.1 * by_day.sum():
                codes = finer
                keys.append(column)
    return sorted(keys)


def _groups(frame: HeadedTable, keys: Sequence[int], rows: Ints) -> dict[tuple[Fact, ...], Ints]:
    if not keys:
        return {(): rows}
    groups: dict[tuple[str, ...], list[int]] = {}
    cells = list(zip(*map(frame.column, keys), strict=True))
    for index in rows.tolist():
        groups.setdefault(cells[index], []).append(index)
    labels = [frame.names[column] for column in keys]
    return {tuple(zip(labels, key, strict=True)): np.array(own) for key, own in groups.items()}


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
