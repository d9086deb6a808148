"""The cells of a workbook (xlsx, xls or ods) as text."""

from __future__ import annotations

import io
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from typing import Any

from lemd.errors import InputError
from lemd.formats import numerals

MAX_UNPACKED_BYTES = 512 * 2**20

_DAY_ZERO_1904 = datetime(1904, 1, 1)

Cells = list[tuple[int, list[Any]]]


@dataclass(frozen=True)
class Sheet:
    name: str
    records: list[tuple[int, list[str]]]
    """The numbered rows."""
    from_1904: bool
    """Whether its dates count days from 1904, as on old Macs, and not from 1900."""


@dataclass
class _Allowance:
    label: str
    rows: int
    cells: int

    def spend(self, rows: int, cells: int) -> None:
        self.rows, self.cells = self.rows - rows, self.cells - cells
        if self.rows < 0 or self.cells < 0:
            raise InputError(f"{self.label}: is past the limit of rows or cells; split it")


def sheets(data: bytes, label: str, max_rows: int, max_cells: int) -> list[Sheet]:
    """The sheets, but for those that Excel hides."""
    read = _zipped if data.startswith(b"PK") else _xls
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return [_sheet(*found) for found in read(data, _Allowance(label, max_rows, max_cells))]
    except (InputError, ImportError, MemoryError):
        raise
    except Exception:
        # The libraries let through whatever their zip, XML and style parsers raise.
        raise InputError(
            f"{label}: is a damaged or locked workbook; save it again with no password, or as CSV"
        ) from None


def _zipped(data: bytes, left: _Allowance) -> Iterator[tuple[str, Cells, bool]]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(
                f"{left.label}: unpacks to more than the limit of "
                f"{MAX_UNPACKED_BYTES // 2**20} MiB; save it as CSV"
            )
        if "content.xml" in names:
            from lemd.formats.open_document import read_content

            with archive.open("content.xml") as content:
                yield from ((name, rows, False) for name, rows in read_content(content, left.spend))
        elif any(name.startswith("xl/") for name in names) and "xl/workbook.bin" not in names:
            yield from _xlsx(data, left)
        else:
            raise InputError(f"{left.label}: is {_other_archive(names)}")


def _other_archive(names: list[str]) -> str:
    if "xl/workbook.bin" in names:
        return "a binary Excel workbook (.xlsb), which lemd does not read; save it as .xlsx or CSV"
    if any(name.endswith(".iwa") for name in names):
        return "an Apple Numbers file, which lemd does not read; export it as .xlsx or CSV"
    return "no Excel workbook; unpack it, or save it as .xlsx or CSV"


def _xlsx(data: bytes, left: _Allowance) -> Iterator[tuple[str, Cells, bool]]:
    # openpyxl parses with defusedxml, which is a dependency for that reason too.
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    for sheet in book.worksheets:
        if sheet.sheet_state != "visible":
            continue
        sheet.reset_dimensions()
        rows = []
        for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
            left.spend(1, len(row))
            rows.append((line, row))
        yield str(sheet.title), rows, book.epoch == _DAY_ZERO_1904


def _xls(data: bytes, left: _Allowance) -> Iterator[tuple[str, Cells, bool]]:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=data, logfile=io.StringIO(), on_demand=True, ragged_rows=True
    )

    def value(kind: int, raw: Any) -> Any:
        if kind == xlrd.XL_CELL_DATE:
            return timedelta(raw) if raw < 2 else xlrd.xldate_as_datetime(raw, book.datemode)
        # An error and a truth value are both stored as small numbers.
        if kind == xlrd.XL_CELL_BOOLEAN:
            return bool(raw)
        return "#N/A" if kind == xlrd.XL_CELL_ERROR else raw

    for index in range(book.nsheets):
        sheet = book.sheet_by_index(index)
        rows = []
        for row in range(0 if sheet.visibility else sheet.nrows):
            left.spend(1, sheet.row_len(row))
            rows.append((row + 1, list(map(value, sheet.row_types(row), sheet.row_values(row)))))
        yield str(sheet.name), rows, bool(book.datemode)
        book.unload_sheet(index)


def _sheet(name: str, rows: Cells, from_1904: bool) -> Sheet:
    # True numbers are written with the mark of those that the sheet stores as text.
    comma = numerals.decimal_mark(c for _, row in rows for c in row if isinstance(c, str)) == ","
    return Sheet(name, [(n, [_text(cell, comma) for cell in row]) for n, row in rows], from_1904)


def _text(cell: Any, comma: bool) -> str:
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        text += "0" if numerals.reads_both_ways(text) else ""
        return text.replace(".", ",") if comma else text
    if isinstance(cell, datetime) and cell.year <= 1904:
        # A time of 24:00 or later is stored as a moment on the calendar's first days.
        zero = _DAY_ZERO_1904 if cell.year == 1904 else datetime(1899, 12, 31)
        cell = (cell - zero) % timedelta(1) if cell < zero else cell - zero
    if isinstance(cell, datetime):
        # Excel's fractions of a day fall a little short of the second they mean.
        return f"{cell + timedelta(seconds=0.5):%Y-%m-%d %H:%M:%S}"
    if isinstance(cell, time):
        cell = datetime.combine(datetime.min, cell) - datetime.min
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return "" if cell is None else str(cell)
