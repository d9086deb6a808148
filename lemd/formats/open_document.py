"""The cells of an OpenDocument spreadsheet, streamed so that repeats count against the limits."""

from __future__ import annotations

import re
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import IO, Any

from defusedxml.ElementTree import DefusedXMLParser

Cells = list[tuple[int, list[Any]]]

_DURATION = re.compile(r"PT(\d+)H(\d+)M(\d+(?:\.\d+)?)S")
_CELLS = ("table-cell", "covered-table-cell")


def read_content(content: IO[bytes], spend: Callable[[int, int], None]) -> list[tuple[str, Cells]]:
    """Each sheet's name and numbered rows. `spend` hears of rows and cells before they are made."""
    reader = _SheetBuilder(spend)
    parser = DefusedXMLParser(target=reader, forbid_dtd=True)
    while chunk := content.read(2**16):
        parser.feed(chunk)
    parser.close()
    return reader.sheets


class _SheetBuilder:
    def __init__(self, spend: Callable[[int, int], None]) -> None:
        self.spend = spend
        self.sheets: list[tuple[str, Cells]] = []
        self.row: list[Any] = []
        self.cell: dict[str, str] = {}
        self.text: list[str] = []
        self.line = self.row_repeats = self.empty_cells = self.comments = 0
        self.in_cell = False

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        name = tag.rpartition("}")[2]
        own = {key.rpartition("}")[2]: text for key, text in attributes.items()}
        if name == "annotation" or self.comments:
            self.comments += 1
        elif name == "table":
            self.sheets.append((own.get("name", ""), []))
            self.line = 0
        elif name == "table-row":
            self.row, self.empty_cells = [], 0
            self.row_repeats = max(int(own.get("number-rows-repeated", 1)), 1)
        elif name in _CELLS:
            self.cell, self.text, self.in_cell = own, [], True
        elif name in ("p", "s", "tab", "line-break"):
            self.data(" ")

    def data(self, text: str) -> None:
        if self.in_cell and not self.comments:
            self.text.append(text)

    def end(self, tag: str) -> None:
        name = tag.rpartition("}")[2]
        if self.comments:
            self.comments -= 1
        elif name in _CELLS:
            self.in_cell = False
            repeats = max(int(self.cell.get("number-columns-repeated", 1)), 1)
            value = _value(self.cell, "".join(self.text).strip())
            # Sheets are padded with millions of empty cells, which are counted and never made.
            if value == "":
                self.empty_cells += repeats
            else:
                self.spend(0, self.empty_cells + repeats)
                self.row += [None] * self.empty_cells + [value] * repeats
                self.empty_cells = 0
        elif name == "table-row":
            if self.row:
                self.spend(self.row_repeats, (self.row_repeats - 1) * len(self.row))
                lines = range(self.line + 1, self.line + 1 + self.row_repeats)
                self.sheets[-1][1].extend((line, self.row) for line in lines)
            self.line += self.row_repeats

    def close(self) -> None:
        return None


def _value(cell: dict[str, str], text: str) -> Any:
    if "date-value" in cell:
        return datetime.fromisoformat(cell["date-value"]).replace(tzinfo=None)
    if match := _DURATION.fullmatch(cell.get("time-value", "")):
        return timedelta(hours=int(match[1]), minutes=int(match[2]), seconds=float(match[3]))
    if "value" in cell and cell.get("value-type") not in ("string", "error"):
        return float(cell["value"])
    return text
