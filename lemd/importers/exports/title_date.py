"""Tables of one day whose rows give only the hour, with the date in a title or in `--day`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, timedelta

from lemd.errors import InputError
from lemd.formats import numerals, stamps
from lemd.formats.table import MAX_ROWS, Row, Table
from lemd.importers.exports import units, words
from lemd.importers.exports.header import split_unit
from lemd.importers.exports.options import Options

_SEARCHED_ROWS = 300
_NUMBERED = re.compile(r"(?i)(?:h|hour ?|hora ?)?([0-9]{1,3})|h([0-9]{1,2})q([1-4])")
_WHEN_WRITTEN = rf"{words.BOOKKEEPING}|emisi|print|druck|generated|\bstand\b|download|aktualis"
_OMIE_COLUMNS = ("year", "month", "day", "period CET", "Portugal (EUR/MWh)", "España (EUR/MWh)")


def with_dates(table: Table, options: Options) -> Table:
    """The table with a column of dates, if it lacks one; else as it is."""
    if table.rows[0].cells == ("MARGINALPDBC",):
        return replace(table, rows=[Row(table.rows[0].line, _OMIE_COLUMNS), *table.rows[1:]])
    table = _upright(table)
    column = _step_column(table.rows[:_SEARCHED_ROWS])
    if column is None:
        return table
    width = max(len(row.cells) for row in table.rows if _is_step(row.cell(column)))
    rows: list[Row] = []
    above: list[Row] = []
    day = ""
    for row in table.rows:
        if not _is_step(row.cell(column)) or any(map(stamps.has_date, row.cells)):
            above.append(row)
            continue
        if above or not day:
            day = _date_of(above, table, options, day)
            if above and _has_dated_corner(corner := above[-1], column, width):
                above[-1] = Row(corner.line, ("time", *corner.cells[1:]))
            headers = [r for r in above if len(r.cells) > 1 and not units.is_unit(r.cell(column))]
            header = headers[-1] if headers and _is_header(headers[-1], width) else None
            width = max(width, len(header.cells)) if header and not rows else width
            rows += [_ending(r, width, "date") if r is header else r for r in above]
            above = []
        rows.append(_ending(row, width, day))
    return replace(table, rows=rows + above)


def _has_dated_corner(row: Row, column: int, width: int) -> bool:
    """Whether the date stands in the header, above the hours."""
    others = any(numerals.is_number(cell) or stamps.has_date(cell) for cell in row.cells[1:])
    return column == 0 and len(row.cells) >= width and stamps.has_date(row.cells[0]) and not others


def _is_header(row: Row, width: int) -> bool:
    figures = any(numerals.is_number(cell) or stamps.has_date(cell) for cell in row.cells)
    return not figures or len(row.cells) > max(width, 2)


def _ending(row: Row, width: int, last: str) -> Row:
    return Row(row.line, (*row.cells, *[""] * (width - len(row.cells)), last))


def _number(cell: str) -> int | None:
    match = _NUMBERED.fullmatch(cell)
    if not match:
        return None
    return int(match[1]) if match[1] else 4 * int(match[2]) + int(match[3]) - 4


def _is_step(cell: str) -> bool:
    return stamps.is_clock(cell) or _number(cell) is not None


def _counts_a_day(cells: Sequence[str]) -> bool:
    numbers = [_number(cell) for cell in cells[:23]]
    return numbers in (list(range(23)), list(range(1, 24)))


def _step_column(head: Sequence[Row]) -> int | None:
    """The column of clock times or numbered hours, if no date stands beside or above them."""
    for column in range(4):
        steps = [n for n, row in enumerate(head) if _is_step(row.cell(column)) and row.cells[1:]]
        if len(steps) < 2:
            continue
        cells, above = [head[n].cell(column) for n in steps], head[: steps[0]]
        hourly = any(words.says(f"{words.HOUR}|{words.PERIOD}", r.cell(column)) for r in above)
        if 2 * sum(map(stamps.is_clock, cells)) > len(cells) or (hourly and _counts_a_day(cells)):
            beside = (cell for n in steps[:50] for cell in head[n].cells)
            dated = any(stamps.has_date(cell) or stamps.is_epoch(cell) for cell in beside)
            return None if dated or (above and _gives_dates(above[-1], head[steps[0]])) else column
    return None


def _gives_dates(header: Row, first: Row) -> bool:
    """Whether the header has a date over each column of values, or a column for the dates."""
    dates = sum(map(stamps.has_date, header.cells))
    if not dates:
        return any(words.says("^(year|jahr|date|datum)$", name) for name in header.cells)
    if len(header.cells) != len(first.cells):
        return dates > 2
    titled = words.says(words.TIME, header.cells[0])
    return dates > 1 or (stamps.has_date(header.cells[-1]) and not titled)


def _upright(table: Table) -> Table:
    """A day with its steps in columns and a series to a row, turned by a quarter."""
    for index, header in enumerate(table.rows[:40]):
        steps = [column for column, cell in enumerate(header.cells) if column and _is_step(cell)]
        labels = [header.cells[column] for column in steps]
        clocks = len(labels) >= 23 and all(map(stamps.is_clock, labels))
        if not (clocks or _counts_a_day(labels)) or stamps.has_date(header.cells[0]):
            continue
        body = [row for row in table.rows[index + 1 :] if _has_values(row, steps)]
        names = [" ".join(row.cells[: steps[0]]) for row in body]
        undated = not any(stamps.has_date(c) for row in body for c in row.cells[: steps[0]])
        if not body or not undated or len(set(names)) < len(names) or len(body) > 200:
            return table
        turned = [Row(header.line, ("time" if clocks else "period", *names))]
        turned += [
            Row(
                header.line + 1,
                (label if clocks else str(_number(label)), *(r.cell(c) for r in body)),
            )
            for label, c in zip(labels, steps, strict=True)
        ]
        # The 25th hour has its column on every day.
        while not any(turned[-1].cells[1:]):
            turned.pop()
        return replace(table, rows=[*table.rows[:index], *turned][:MAX_ROWS])
    return table


def _has_values(row: Row, steps: Sequence[int]) -> bool:
    return any(numerals.is_number(split_unit(row.cell(column))[0]) for column in steps)


def _date_of(title: Sequence[Row], table: Table, options: Options, before: str) -> str:
    """The day that a title names, passing over the one on which the file was written."""
    joint = ", " if table.separator == "," else ";"
    lines = (joint.join(row.cells)[:400].replace("_", " ") for row in title[-40:])
    found = [pair for line in lines for pair in stamps.dates_in(line)]
    texts = [text for lead, text in found if not words.says(_WHEN_WRITTEN, lead[-40:])]
    if not texts and (before or options.day):
        return before or str(options.day)
    place = f"{table.label}, line {title[0].line}" if title else table.label
    if not texts:
        raise InputError(f"{place}: has times of day but no date; give it with --day")
    day_first = options.dates != "mdy"
    if not options.dates and not title[0].cell(0).startswith("OMIE"):
        cure = "say which with --dates dmy or --dates mdy"
        day_first = stamps.day_comes_first([text for _, text in found], place, cure, options.day)
    counted = stamps.parse(texts, day_first).days
    days = sorted({date(1970, 1, 1) + timedelta(n) for n in counted[counted > 0].tolist()})
    if len(days) == 1 or (len(days) == 2 and (days[1] - days[0]).days == 1 and _until(title)):
        return str(days[0])
    if options.day in days:
        return str(options.day)
    listed = " or ".join(map(str, days[:5])) or "which day"
    raise InputError(f"{place}: the title leaves the date open; say {listed} with --day")


def _until(title: Sequence[Row]) -> bool:
    """Whether the title gives the day as a span from one midnight to the next."""
    return sum(" ".join(row.cells).count("00:00") for row in title) >= 2
