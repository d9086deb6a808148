"""Where a table's data begins, and what its columns are called."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from lemd.errors import InputError
from lemd.formats import numerals, stamps
from lemd.formats.table import Row, Table
from lemd.importers.exports import meaning, units, words
from lemd.importers.exports.meaning import Fact

_SEARCHED_ROWS = 300
_SAMPLE_ROWS = 200
_TIMELY = f"{words.TIME}|{words.START}|{words.END}"


@dataclass(frozen=True, eq=False)
class HeadedTable:
    """A table's rows of data, the names of its columns, and the text above them."""

    table: Table
    names: Sequence[str]
    rows: Sequence[Row]
    title: str
    title_rows: int = 0
    """How many rows stand above the names."""
    facts: Sequence[Fact] = ()
    """What the title says of all columns."""
    column_facts: Sequence[Sequence[Fact]] = ()
    """What further rows of the header say of each column."""
    keys: tuple[Fact, ...] = ()
    """What tells this block of the table from the others."""
    faults: tuple[str, ...] = ()

    def column(self, index: int) -> list[str]:
        return [cells[index] if index < len(cells) else "" for _, cells in self.rows]

    @cached_property
    def samples(self) -> list[list[str]]:
        """Of each column, some cells from all over it that are not blank."""
        found = []
        for index in range(len(self.names)):
            cells = [cell for cell in dict.fromkeys(self.column(index)) if cell]
            cells = cells[:: len(cells) // _SAMPLE_ROWS + 1]
            found.append([cell for cell in cells if not numerals.is_blank(cell)])
        return found

    def place(self, row: int = 0) -> str:
        return f"{self.table.label}, {self.table.row_word} {self.rows[row].line}"


def first_data_row(table: Table) -> tuple[int, int]:
    """The column that holds the times, and the index of the row at which the data starts."""
    anchor, first = _first_data_row(table.rows[:_SEARCHED_ROWS], table.label)
    return anchor, 1 if first == 0 and table.row_word != "line" else first


def is_data(row: Row, anchor: int) -> bool:
    """Totals, footnotes and repeated headers have no figure where the stamps stand."""
    cell = row.cell(anchor)
    if cell[:1].isdigit():
        return len(row.cells) > 1 or _is_time(cell)
    return stamps.has_date(cell) and not is_summary(cell) and any(map(has_figure, row.cells))


def is_summary(cell: str) -> bool:
    return words.says(words.SUMMARY, cell)


def names_unit(text: str) -> bool:
    return any(units.meter_unit(line) or units.price_unit(line).per for line in text.split("\n"))


def headed(table: Table, above: Sequence[Row], rows: Sequence[Row], anchor: int) -> HeadedTable:
    """These rows of data under the header that `above` ends with."""
    width = max(len(row.cells) for row in rows)
    names, top = _names(above, anchor, width)
    faults: list[str] = []
    if table.separator == "," and any(names):
        rows, faults = _fitting(rows, max(len(row.cells) for row in above[top:]), table.label)
        names = names[: max(len(row.cells) for row in rows)]
    further = [row for n, row in enumerate(above) if n != top and n >= top - 20]
    column_facts = _column_facts(further, anchor, len(names))
    return HeadedTable(
        table,
        _distinct(names, column_facts),
        rows,
        "\n".join(" ".join(row.cells)[:200] for row in above[:top]),
        top,
        [fact for row in above[:top][-40:] for fact in facts_of(row)],
        column_facts,
        faults=tuple(faults),
    )


def facts_of(row: Row) -> list[Fact]:
    """A line of the title such as `Zählpunkt;AT001` or `Direction: export`."""
    cells = [cell[:200] for cell in row.cells if cell]
    if len(cells) == 1:
        label, colon, text = cells[0].partition(": ")
        last = re.fullmatch(r"(.+) (\S*\d\S*)", label)
        if not colon and last and meaning.names_point(last[1]):
            return [(last[1], last[2])]
        return [(label, text.strip())] if colon else []
    return [(cells[0], cells[1])] if len(cells) == 2 and row.cells[0] else []


def _column_facts(rows: Sequence[Row], anchor: int, width: int) -> list[list[Fact]]:
    """Each column's cells in these rows. Merged cells leave their text in the first alone."""
    found: list[list[Fact]] = [[] for _ in range(width)]
    for row in rows:
        wide = sum(map(bool, row.cells[anchor + 1 :])) > 1 and len(row.cells) <= width
        if not wide or _is_sums_row(row, anchor) or _is_units_row(row, anchor):
            continue
        text = ""
        for column in range(anchor + 1, width):
            text = row.cell(column) or text
            if text and not _is_time(text):
                found[column].append((" ".join(row.cells[: anchor + 1]).strip(), text[:200]))
    return found


def _distinct(names: Sequence[str], facts: Sequence[Sequence[Fact]]) -> list[str]:
    """Columns of one name are told apart by the header's other rows, or else by their number."""
    twins: dict[str, list[int]] = {}
    for column, name in enumerate(names):
        twins.setdefault(name, []).append(column)
    found = [name or f"column {n}" for n, name in enumerate(names, 1)]
    for name, columns in twins.items():
        if len(columns) < 2 or not name or stamps.is_clock(name):
            continue
        common = set.intersection(*(set(facts[column]) for column in columns))
        own = [" ".join(f[1] for f in facts[column] if f not in common) for column in columns]
        counts = Counter(own)
        for column, prefix in zip(columns, own, strict=True):
            number = f" #{column + 1}" if counts[prefix] > 1 else ""
            found[column] = f"{prefix[:200]} {name}{number}".strip()
    return found


def no_times(label: str) -> InputError:
    return InputError(
        f"{label}: has no rows with a time and a value; check the download, "
        "and that times look like 2024-01-31 13:00 or 31.01.2024 13:00"
    )


def _is_time(cell: str) -> bool:
    return stamps.has_date(cell) or stamps.is_clock(cell) or stamps.is_epoch(cell)


def is_excel_serial(cell: str) -> bool:
    """Whether the cell may be a date that lost its format, in days since 1900."""
    return bool(re.fullmatch(r"[3-6]\d{4}([.,]\d+)?", cell))


def _is_year(cell: str) -> bool:
    return bool(re.fullmatch(r"20\d\d", cell))


def _first_data_row(head: Sequence[Row], label: str) -> tuple[int, int]:
    """The column with most times, and the first row of its run."""
    for test in (_is_time, is_excel_serial, _is_year):
        counts = Counter(
            column for row in head for column, cell in enumerate(row.cells[:40]) if test(cell)
        )
        if counts and (max(counts.values()) >= len(head) / 2 or test is _is_time):
            anchor = max(sorted(counts), key=lambda column: counts[column])
            if (first := _run_start(head, anchor, [test(r.cell(anchor)) for r in head])) >= 0:
                return anchor, first
    raise no_times(label)


def _run_start(head: Sequence[Row], anchor: int, timed: Sequence[bool]) -> int:
    """Titles hold dates too, so the data starts at a time with a value, and no header follows."""
    valued = [
        index
        for index, row in enumerate(head)
        if timed[index]
        and any(has_figure(cell) for column, cell in enumerate(row.cells) if column != anchor)
    ]
    if not valued:
        return -1
    first = valued[0]
    for index in valued[:10]:
        after = head[index + 1 : index + 2]
        cells = after[0].cells if after and not timed[index + 1] else ()
        headed = len(cells) >= len(head[valued[-1]].cells) and not any(map(has_figure, cells))
        if index == valued[-1] or not headed:
            first = index
            break
    while first and timed[first - 1] and not _is_header(head[first - 1], anchor):
        first -= 1
    return first


def has_figure(cell: str) -> bool:
    return numerals.is_number(split_unit(cell)[0])


def _is_header(row: Row, anchor: int) -> bool:
    others = [cell for column, cell in enumerate(row.cells) if column != anchor and cell]
    return len(others) > 10 and all(map(_is_time, others[-10:]))


def split_unit(cell: str) -> tuple[str, str]:
    """`0.5 kWh` or `€12` as the number and the unit. Any other cell stays whole."""
    match = re.fullmatch(r"([€$£]?) ?([-+−]?\d[\d.,]*) ?([^\d.,]{0,12})", cell)
    if match and (unit := (match[1] + match[3]).strip()) and units.is_unit(unit):
        return match[2], unit
    return cell, ""


def _is_units_row(row: Row, anchor: int) -> bool:
    others = [cell for column, cell in enumerate(row.cells) if column != anchor and cell]
    named = words.says(f"{words.TIME}|{words.START}|{words.END}|hour", row.cell(anchor))
    unnamed = not named or units.is_unit(row.cell(anchor))
    return unnamed and 2 * sum(map(units.is_unit, others)) >= len(others) > 0


def _is_sums_row(row: Row, anchor: int) -> bool:
    figures = [cell for cell in row.cells[anchor + 1 :] if has_figure(cell)]
    if any(words.says(words.STATISTIC, cell) for cell in row.cells[: anchor + 1]):
        return bool(figures) or row.cell(anchor + 1).startswith("=")
    return not row.cell(anchor) and any(re.search(r"\d[.,]\d", cell) for cell in figures)


def _richness(row: Row, anchor: int) -> int:
    if _is_sums_row(row, anchor):
        return -1
    return 0 if _is_units_row(row, anchor) else len(set(row.cells) - {""})


def _names(above: Sequence[Row], anchor: int, width: int) -> tuple[list[str], int]:
    """The columns' names, and the index of the header's first row."""
    if not above:
        return [""] * width, 0
    start = len(above) - 1
    while start and len(above) - start < 8 and above[start - 1].line == above[start].line - 1:
        start -= 1
    richness = {index: _richness(above[index], anchor) for index in range(start, len(above))}
    if start and max(richness.values()) < 0:
        return _names(above[:start], anchor, width)
    enough = min(0.7 * min(max(richness.values()), width), max(richness.values()))
    top = max(index for index, count in richness.items() if count >= enough)
    # Under a row of metering points, the row that names the times holds the names.
    timed = [
        index
        for index in range(top, len(above))
        if richness[index] > 0
        and words.says(_TIMELY, above[index].cell(anchor))
        and len(above[index].cells) >= width
        and not any(map(_is_time, above[index].cells))
    ]
    top = timed[-1] if timed and not words.says(_TIMELY, above[top].cell(anchor)) else top
    if len(above[top].cells) < 2:
        return [""] * width, len(above)
    below = [row for row in above[top + 1 :] if _is_units_row(row, anchor)]
    names = [" ".join(row.cell(c) for row in [above[top], *below]).strip() for c in range(width)]
    counts = Counter(names)
    if top > start and above[top - 1].cell(anchor) == "":
        group = ""
        for column, name in enumerate(names):
            group = above[top - 1].cell(column) or group
            if name and (counts[name] > 1 or units.is_unit(name)):
                names[column] = f"{group} {name}".strip()
    return [" ".join(name[:300].split()) for name in names], top


def _fitting(rows: Sequence[Row], width: int, label: str) -> tuple[list[Row], list[str]]:
    """The rows that are no wider than the header, and what is wrong with the others."""
    wide = {row.line for row in rows if len(row.cells) > width and row.cells[width].isdigit()}
    faults = [
        f"{label}, line {line}: has more cells than the header; if a comma parts both "
        "cells and decimals, save the file with semicolons"
        for line in sorted(wide)[:100]
    ]
    # Where this is the file's habit, the other rows may be parted wrongly too.
    if len(wide) > len(rows) / 10:
        raise InputError(faults[0])
    return [row for row in rows if row.line not in wide], faults
