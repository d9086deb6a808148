"""What the columns of a table of lines mean."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from lemd.errors import InputError
from lemd.formats import numerals
from lemd.formats.table import Row, Table
from lemd.formats.text import quoted
from lemd.importers.grids.network import listing

_BUS = "(?:bus|node|knoten)?"
_IMPEDANCE = {"": 1.0, "ohm": 1.0, "ohms": 1.0, "mohm": 1e-3}
_IMPEDANCE |= {
    f"{unit}{per}{length}": size * factor
    for unit, size in _IMPEDANCE.items()
    for per in ("", "per")
    for length, factor in (("km", 1.0), ("m", 1e3))
    if unit or per
}
_POWER = {"": 1.0, "kva": 1.0, "kw": 1.0, "mva": 1e3, "mw": 1e3, "va": 1e-3, "w": 1e-3}
_ACTIVE, _REACTIVE = {"kw": 1.0, "mw": 1e3, "w": 1e-3}, {"kvar": 1.0, "mvar": 1e3, "var": 1e-3}
IMPEDANCES = ("r", "x", "r0", "x0")
# For each quantity, its names without spaces, and its units with their size in lemd's.
_QUANTITIES: dict[str, tuple[str, Mapping[str, float]]] = {
    "from": (
        f"{_BUS}(?:from|f|start|source|parent|sending(?:end)?|von){_BUS}|(?:bus|node)[1ai]",
        {},
    ),
    "to": (f"{_BUS}(?:to|t|end|target|child|receiving(?:end)?|nach){_BUS}|(?:bus|node)[2bj]", {}),
    "r": ("resistance|widerstand|resistancer|r1|r", _IMPEDANCE),
    "x": ("reactance|reaktanz|reactancex|x1|x", _IMPEDANCE),
    "r0": ("(?:resistance)?r0|rzero|zerosequenceresistance|nullwiderstand", _IMPEDANCE),
    "x0": ("(?:reactance)?x0|xzero|zerosequencereactance|nullreaktanz", _IMPEDANCE),
    "length": ("length|len|laenge|lange|l", {"km": 1.0, "m": 1e-3}),
    "current": (
        "imax|maxi|maxcurrent|ratedcurrent|current|ampacity|inom|rating|limit",
        {"a": 1.0, "amps": 1.0, "ka": 1e3},
    ),
    "limit": ("limit|rating|ratea|rate|smax|maxs|capacity|snom|sn", _POWER),
    "kv": ("nominalvoltage|nominal|voltage|base|vnom|vn|un|", {"kv": 1.0, "v": 1e-3}),
    "load": ("load|demand|pload|pl|pd|p", _ACTIVE),
    "reactive": ("reactive|qload|load|ql|qd|q", _REACTIVE),
    **{f"p{k}": (f"(?:p|load)(?:{k}|l{n})", _ACTIVE) for n, k in enumerate("abc", 1)},
    **{f"q{k}": (f"(?:q|load)(?:{k}|l{n})", _REACTIVE) for n, k in enumerate("abc", 1)},
    "phases": ("(?:load)?phase[sn]?|phasing", {}),
    "parallel": ("parallel", {}),
    "closed": ("inservice|status|state|switch|closed|active", {}),
    "open": ("open|normallyopen", {}),
}


@dataclass(frozen=True)
class LineColumn:
    number: int
    title: str
    unit: str
    size: float


def _meaning(title: str) -> tuple[str, str, float] | None:
    """A header cell's quantity, unit and the unit's size."""
    words = (
        unicodedata.normalize("NFKD", title[:80]).lower().replace("ω", "ohm").replace("/", "per")
    )
    words = re.sub(r"^(line|branch)[\W_]+(?=[a-z])|(?<=\w) in (?=\w)", "", words)
    # Of "R/ohm", the stroke only sets the unit apart.
    key = re.sub(r"per(?!k?m$)", "", re.sub("[^a-z0-9]", "", words))
    for quantity, (names, units) in _QUANTITIES.items():
        for unit, size in (units or {"": 1.0}).items():
            stem = key.removesuffix(unit)
            if key.endswith(unit) and re.fullmatch(f"(?:{names})(?:per)?", stem):
                return quantity, unit, size
    return None


def _holds_units(titles: Sequence[str], row: Row) -> bool:
    """Whether the row names no bus and holds no figure, like one of units below the header."""
    ends = [n for n, title in enumerate(titles) if (_meaning(title) or "?")[0] in ("from", "to")]
    named = any(not numerals.is_blank(row.cell(n).strip("[]()")) for n in ends)
    return not named and not re.search(r"\d", "".join(row.cells))


def _with_unit(title: str, unit: str) -> str:
    stated = _meaning(title)
    repeated = stated and stated == _meaning(f"{stated[0]} {unit}")
    return title if repeated or numerals.is_blank(unit) else f"{title} {unit}"


def read_header(table: Table, notes: list[str]) -> tuple[int, int, dict[str, LineColumn]]:
    """The first row of lines, the number of columns, and those that are understood."""

    def score(index: int) -> int:
        return len({found[0] for c in table.rows[index].cells[:100] if (found := _meaning(c))})

    index = max(range(min(len(table.rows), 50)), key=score)
    place, columns, unread = f"{table.label}, line {table.rows[index].line}", {}, []
    titles = table.rows[index].cells
    if index + 1 < len(table.rows) and _holds_units(titles, units := table.rows[index + 1]):
        titles = tuple(_with_unit(title, units.cell(n)) for n, title in enumerate(titles))
        index += 1
    for number, title in enumerate(titles):
        if not (found := _meaning(title)):
            unread += [quoted(title)] if title else []
        elif found[0] in columns:
            raise InputError(f"{place}: two columns give {found[0]}; remove {quoted(title)}")
        else:
            columns[found[0]] = LineColumn(number, title, *found[1:])
    if missing := [name for name in ("from", "to", "r", "x") if name not in columns]:
        seen = f" (not understood: {listing(unread)})" if unread else ""
        raise InputError(
            f"{place}: no column gives {', '.join(missing)}{seen}; start a table of lines with "
            "from,to,r_ohm,x_ohm,limit_kva, and convert per-unit values to ohms"
        )
    if ("r0" in columns) != ("x0" in columns):
        raise InputError(f"{place}: only one of r0_ohm and x0_ohm has a column; add the other")
    impedances = [name for name in IMPEDANCES if name in columns]
    for name in impedances:
        if per_length(columns[name]) and "length" not in columns:
            raise InputError(f"{place}: {quoted(columns[name].title)} needs a column length_km")
        if not columns[name].unit and "length" in columns:
            raise InputError(
                f"{place}: {quoted(columns[name].title)} may be ohms or ohms a km; "
                f"name it {name}_ohm or {name}_ohm_per_km"
            )
    for name, unit in [*((name, "ohms") for name in impedances), ("limit", "kVA")]:
        if name in columns and not columns[name].unit:
            notes.append(f"The column {quoted(columns[name].title)} is read as {unit}.")
    if unread:
        notes.append(f"These columns are not read: {listing(unread)}.")
    return index + 1, len(titles), columns


def per_length(column: LineColumn) -> bool:
    return column.unit not in ("", "ohm", "ohms", "mohm")
