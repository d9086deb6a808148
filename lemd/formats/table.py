"""Rows of text cells from a CSV file of any usual dialect, or from a workbook."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lemd.errors import InputError
from lemd.formats import numerals
from lemd.formats.text import decode, quoted, read_bytes
from lemd.market.timeline import Floats

MAX_ROWS = 3_000_000
MAX_COLUMNS = 2_000
MAX_CELLS = 40_000_000

_FIGURES = re.compile(r"[-+\d.,:/ TZeE]*+(?<=[\d Z])[A-Za-z€$£%/]{0,8}")


class Row(NamedTuple):
    """Trimmed cells, without the empty ones at the end, and the line on which they start."""

    line: int
    cells: tuple[str, ...]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True, eq=False)
class Table:
    """The rows of a file that are not empty, titles and headers among them."""

    label: str
    rows: Sequence[Row]
    separator: str = ""
    sheet: str = ""
    row_word: str = "line"
    """What errors call a row."""
    from_1904: bool = False
    """Whether a date that lost its format counts days from 1904."""

    @cached_property
    def decimal(self) -> str | None:
        """The file's decimal mark, or None where no number shows it."""
        sample = self.rows[:: len(self.rows) // 2000 + 1]
        return numerals.decimal_mark(cell for row in sample for cell in row.cells)

    def numbers(self, cells: Sequence[str], decimal: str | None = None) -> Floats:
        """A column's values; NaN where a cell is empty or no finite number.

        Where the column leaves its decimal mark open, as 1.234 does, the whole file decides.
        """
        distinct = dict.fromkeys(cells)
        mark = decimal or numerals.decimal_mark(distinct) or self.decimal or self._usual(distinct)
        values = {cell: numerals.number(cell, mark) for cell in distinct}
        return np.fromiter((values[cell] for cell in cells), float, len(cells))

    def _usual(self, cells: Iterable[str]) -> str:
        open_cell = next(filter(numerals.reads_both_ways, cells), None)
        if open_cell is None:
            return "."
        mark = open_cell[-4]
        # Hundreds with no decimals beside 1.234 are what grouped thousands look like.
        if (self.separator, mark) not in ((",", "."), (";", ","), ("", ".")) and any(
            re.fullmatch(r"-?\d{3}", cell) for cell in cells
        ):
            line = next((row.line for row in self.rows if open_cell in row.cells), 1)
            raise InputError(
                f"{self.label}, line {line}: {quoted(open_cell)} may have decimals or thousands; "
                "save the numbers without thousands separators and with two or four decimals "
                "(`lemd import` takes --decimal point or --decimal comma instead)"
            )
        return mark


def read_table(path: Path, label: str | None = None) -> Table:
    """The file's rows; of a workbook, those of its longest sheet. There is at least one."""
    label = label or str(path)
    data = read_bytes(path, label)
    if is_workbook(data):
        return max(parse_workbook(data, label), key=lambda table: len(table.rows))
    return parse_csv(decode(data, label), label)


def is_workbook(data: bytes) -> bool:
    """Whether the content begins as xlsx, ods or xls does."""
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def parse_workbook(data: bytes, label: str) -> list[Table]:
    """One table for each sheet of a workbook that is not empty."""
    from lemd.formats.workbook import sheets

    tables = []
    for sheet in sheets(data, label, MAX_ROWS, MAX_CELLS):
        if rows := _rows(sheet.records, label):
            tables.append(
                _unpacked(Table(label, rows, sheet=sheet.name, from_1904=sheet.from_1904))
            )
    if not tables:
        raise InputError(f"{label}: is empty; export or save it again")
    return tables


def parse_csv(text: str, label: str) -> Table:
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"{label}: has more than the limit of {MAX_ROWS:,} lines; split it")
    lines = text.split("\n")
    declared = re.match(r'"?sep=(.)', lines[0], re.I)
    if declared:
        lines[0] = ""
    table = _unpacked(_split(lines, label, declared[1] if declared else ""))
    if not table.rows:
        raise InputError(f"{label}: is empty; export or save it again")
    return table


def _split(lines: Sequence[str], label: str, declared: str = "") -> Table:
    separator = _separator(lines, declared)
    if max(line.count(separator) for line in lines) >= 16_384:
        raise InputError(f"{label}: has more than the limit of {MAX_COLUMNS:,} columns; split it")
    if separator == " ":
        # A single space in front of a clock time lies inside a stamp.
        gap = re.compile(r"\s{2,}|\s(?!\d\d?:\d\d)")
        records = enumerate((gap.split(line.strip()) for line in lines), 1)
        return Table(label, _rows(records, label), separator)
    return Table(label, _rows(_records(lines, separator, label), label), separator)


def _unpacked(table: Table) -> Table:
    """Undo what Excel does to a CSV of another dialect: whole lines in the first column."""
    if not table.rows or any(len(row.cells) > 1 for row in table.rows):
        return table
    if table.rows[-1].line > MAX_ROWS:
        return table
    lines = [""] * table.rows[-1].line
    for row in table.rows:
        lines[row.line - 1] = row.cells[0].replace("\r", " ").replace("\n", " ")
    again = _split(lines, table.label)
    return Table(table.label, again.rows, again.separator, table.sheet)


def _separator(lines: Sequence[str], declared: str) -> str:
    """The separator that cuts out most whole numbers and stamps."""
    sample = [line[:20_000] for line in islice(filter(str.strip, lines), 120)]

    def score(separator: str) -> tuple[int, int]:
        rows = [next(csv.reader([x], delimiter=separator, skipinitialspace=True)) for x in sample]
        split = [row for row in rows if len(row) > 1]
        cells = (cell.strip() for row in split for cell in row)
        return sum(len(cell) for cell in cells if _FIGURES.fullmatch(cell)), len(split)

    scores = {separator: score(separator) for separator in ";,\t|"}
    if declared in scores and scores[declared][1] > len(sample) / 2:
        return declared
    best = max(scores, key=lambda separator: scores[separator])
    if scores[best][1] or any('"' in line for line in sample):
        return best
    return " "


def _records(lines: Sequence[str], separator: str, label: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            extra = reader.line_num - start
            if extra > 10 or (extra and reader.line_num == len(lines) and cells[-1][-1:] == "\n"):
                break
            yield start, cells
            start = reader.line_num + 1
        else:
            return
    except csv.Error:
        pass
    raise InputError(
        f'{label}, line {start}: a quote (") is not closed, or a cell is too long; correct it'
    )


def _rows(records: Iterable[tuple[int, Sequence[str]]], label: str) -> list[Row]:
    rows: list[Row] = []
    width = 0
    # Exports repeat most of their cells; sharing them saves most of the memory.
    known = _Trimmed()
    for line, raw in records:
        cells = list(map(known.__getitem__, raw))
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(line, tuple(cells)))
            width = len(cells) if len(cells) > width else width
            if width > MAX_COLUMNS or width * len(rows) > MAX_CELLS:
                raise InputError(
                    f"{label}, line {line}: is past the limit of {MAX_COLUMNS:,} columns or "
                    f"{MAX_CELLS:,} cells; split the file"
                )
    return rows


class _Trimmed(dict[str, str]):
    def __missing__(self, raw: str) -> str:
        cell = raw.strip()
        if cell[10:11] in (" ", "T") and cell.isascii() and cell[0] != "=":
            return cell  # Most likely a stamp, which comes only once.
        if cell.startswith('="') and cell.endswith('"'):
            cell = cell[2:-1].strip()
        if not cell.isascii():
            cell = " ".join(cell.replace("\u200b", "").split())
        if len(self) > 100_000:
            self.clear()
        self[raw] = cell
        return cell
