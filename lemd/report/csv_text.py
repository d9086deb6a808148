"""CSV in which users' text stays text."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Sequence
from typing import Any


def text_cell(value: str) -> str:
    """A user's text, with an apostrophe in front where a spreadsheet would see a formula."""
    risky = value.lstrip().startswith(tuple("=+-@＝＋－＠")) or value.startswith(tuple("\t\r\n'"))
    return f"'{value}" if risky else value


def csv_text(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    text = io.StringIO(newline="")
    csv.writer(text).writerow(header)
    # Text is always quoted, so a semicolon in a name starts no cell where it is the separator.
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(rows)
    return text.getvalue()
