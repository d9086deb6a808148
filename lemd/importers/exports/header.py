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
from lemd.importers.exports import units, words

_SEARCHED_ROWS = 300
_SAMPLE_ROWS = 200


@dataclass(frozen=True, eq=False)
class HeadedTable:
    """A table's rows of data, the names of its columns, and the text above them."""

    table: Table
    names: Sequence[str]
    rows: Sequence[Row]
    title: str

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


def find_frame(table: Table) -> HeadedTable:
    head = table.rows[:_SEARCHED_ROWS]
    anchor, first = _first_data_row(head, table.label)
    if first == 0 and table.row_word != "line":
        first = 1
    # Totals, footnotes and repeated headers have no figure where the stamps stand.
    rows = [
        row
        for row in table.rows[first:]
        if (cell := row.cell(anchor))[:1].isdigit() or stamps.has_date(cell)
    ]
    rows = [row for row in rows if len(row.cells) > 1 or _is_time(row.cells[0])]
    if not rows:
        raise _no_times(table.label)
    width = max(len(row.cells) for row in rows)
    names, top = _names(head[:first], anchor, width)
    if table.separator == "," and any(names):
        _check_width(rows, max(len(row.cells) for row in head[top:first]), table.label)
    title = "\n".join(" ".join(row.cells)[:200] for row in head[:top])
    return HeadedTable(
        table, [name or f"column {n}" for n, name in enumerate(names, 1)], rows, title
    )


def _no_times(label: str) -> InputError:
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
    raise _no_times(label)


def _run_start(head: Sequence[Row], anchor: int, timed: Sequence[bool]) -> int:
    """Titles hold dates too, so the data starts at a time with a value, and no header follows."""
    valued = [
        index
        for index, row in enumerate(head)
        if timed[index]
        and any(_has_figure(cell) for column, cell in enumerate(row.cells) if column != anchor)
    ]
    if not valued:
        return -1
    first = valued[0]
    for index in valued[:10]:
        after = head[index + 1 : index + 2]
        cells = after[0].cells if after and not timed[index + 1] else ()
        headed = len(cells) >= len(head[valued[-1]].cells) and not any(map(_has_figure, cells))
        if index == valued[-1] or not headed:
            first = index
            break
    while first and timed[first - 1] and not _is_header(head[first - 1], anchor):
        first -= 1
    return first


def _has_figure(cell: str) -> bool:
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


def _names(above: Sequence[Row], anchor: int, width: int) -> tuple[list[str], int]:
    """The columns' names, and the index of the header's first row."""
    if not above:
        return [""] * width, 0
    start = len(above) - 1
    while start and len(above) - start < 8 and above[start - 1].line == above[start].line - 1:
        start -= 1
    richness = {
        index: 0 if _is_units_row(above[index], anchor) else len(set(above[index].cells) - {""})
        for index in range(start, len(above))
    }
    enough = 0.7 * min(max(richness.values()), width)
    top = max(index for index, count in richness.items() if count >= enough)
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
    counts = Counter(names)
    return [
        f"{name} #{n}" if counts[name] > 1 and name and not stamps.is_clock(name) else name
        for n, name in enumerate((" ".join(name[:300].split()) for name in names), 1)
    ], top


def _check_width(rows: Sequence[Row], width: int, label: str) -> None:
    for row in rows:
        if len(row.cells) > width and row.cells[width].isdigit():
            raise InputError(
                f"{label}, line {row.line}: has more cells than the header; if a comma parts both "
                "cells and decimals, save the file with semicolons"
            )
