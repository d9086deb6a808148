"""Numbers as spreadsheets write them: decimal commas, grouped thousands, odd minus signs."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable

_BLANKS = {"", "-", "--", "---", "–", "—", "nan", "n/a", "n/e", "na", "#n/a", "#nv", "null"}
_BLANKS |= {"none", "unknown", "unavailable", "n.v.", "k.a.", "?"}
_SPACED = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")
_ACCOUNTING = re.compile(r"\((\d[\d.,]*)\)|(\d[\d.,]*)-")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}


def is_blank(cell: str) -> bool:
    """Whether the cell is empty, or one of the words that exports use for `no value`."""
    return cell.lower() in _BLANKS


def _plain(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-")
    if cell[-1:] in (")", "-") and (negative := _ACCOUNTING.fullmatch(cell)):
        cell = f"-{negative[1] or negative[2]}"
    return _SPACED.sub("", cell) if " " in cell or "'" in cell or "’" in cell else cell


def is_number(cell: str) -> bool:
    """Whether the cell is a number with one decimal mark or the other."""
    return any(form.fullmatch(_plain(cell)) for form in _FORMS.values())


def number(cell: str, mark: str) -> float:
    """The cell's value, or NaN where it is no finite number with that decimal mark."""
    cell = _plain(cell)
    if not _FORMS[mark].fullmatch(cell):
        return math.nan
    value = float(cell.replace(",", "") if mark == "." else cell.replace(".", "").replace(",", "."))
    return value if math.isfinite(value) else math.nan


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark of most cells that can be read in one way only; None if there are none."""
    lead = 0
    for cell in cells:
        if "." in cell or "," in cell:
            plain = _plain(cell)
            lead += bool(_FORMS["."].fullmatch(plain)) - bool(_FORMS[","].fullmatch(plain))
            if abs(lead) > 200:
                break
    return None if lead == 0 else "." if lead > 0 else ","


def reads_both_ways(cell: str) -> bool:
    """Whether the cell is like 1.234, which is about one, or over a thousand."""
    return bool(_EITHER.fullmatch(cell))
