"""The cells of an xlsx workbook as text."""

from __future__ import annotations

import io
import warnings
import zipfile
from datetime import datetime, time, timedelta
from typing import Any

from lemd.errors import InputError
from lemd.formats import numerals

MAX_UNPACKED_BYTES = 512 * 2**20

Records = list[tuple[int, list[str]]]


def sheets(data: bytes, label: str, max_rows: int, max_cells: int) -> list[tuple[str, Records]]:
    """The name and the numbered rows of each visible sheet."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = archive.infolist()
        if not any(member.filename.startswith("xl/") for member in members):
            raise InputError(
                f"{label}: is no Excel workbook; unpack it, or save it as .xlsx or CSV"
            )
        if sum(member.file_size for member in members) > MAX_UNPACKED_BYTES:
            raise InputError(
                f"{label}: unpacks to more than the limit of {MAX_UNPACKED_BYTES // 2**20} MiB; "
                "save it as CSV"
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _read(data, label, max_rows, max_cells)
    except (InputError, ImportError, MemoryError):
        raise
    except Exception:
        # openpyxl lets through whatever its zip, XML and style parsers raise.
        raise InputError(f"{label}: is a damaged workbook; save it again, or as CSV") from None


def _read(data: bytes, label: str, rows_left: int, cells_left: int) -> list[tuple[str, Records]]:
    # openpyxl parses with defusedxml, which is a dependency for that reason too.
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    found = []
    for sheet in book.worksheets:
        if sheet.sheet_state != "visible":
            continue
        sheet.reset_dimensions()
        rows = []
        for row in sheet.iter_rows(values_only=True):
            rows.append(row)
            rows_left, cells_left = rows_left - 1, cells_left - len(row)
            if rows_left < 0 or cells_left < 0:
                raise InputError(f"{label}: is past the limit of rows or cells; split it")
        # True numbers are written with the mark of those that the sheet stores as text.
        comma = numerals.decimal_mark(c for row in rows for c in row if isinstance(c, str)) == ","
        texts = [(line, [_text(cell, comma) for cell in row]) for line, row in enumerate(rows, 1)]
        found.append((str(sheet.title), texts))
    return found


def _text(cell: Any, comma: bool) -> str:
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        text += "0" if numerals.reads_both_ways(text) else ""
        return text.replace(".", ",") if comma else text
    if isinstance(cell, datetime) and cell.year <= 1900:
        cell = cell - datetime(1899, 12, 31)
    if isinstance(cell, datetime):
        # Excel's fractions of a day fall a little short of the second they mean.
        return f"{cell + timedelta(seconds=0.5):%Y-%m-%d %H:%M:%S}"
    if isinstance(cell, time):
        cell = datetime.combine(datetime.min, cell) - datetime.min
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return "" if cell is None else str(cell)
