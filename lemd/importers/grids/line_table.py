"""A network from a plain table with a row for each line."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from lemd.errors import InputError
from lemd.formats import numerals
from lemd.formats.table import Row, Table
from lemd.formats.text import printable, quoted, refuse
from lemd.importers.grids.feeder import groups
from lemd.importers.grids.network import MAX_BUSES, Branch, Bus, ImportedGrid, Injector, listing

DEFAULT_KV = 0.4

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
# For each quantity, its names without spaces, and its units with their size in lemd's.
_QUANTITIES: dict[str, tuple[str, Mapping[str, float]]] = {
    "from": (
        f"{_BUS}(?:from|f|start|source|parent|sending(?:end)?|von){_BUS}|(?:bus|node)[1ai]",
        {},
    ),
    "to": (f"{_BUS}(?:to|t|end|target|child|receiving(?:end)?|nach){_BUS}|(?:bus|node)[2bj]", {}),
    "r": ("resistance|widerstand|resistancer|r1|r", _IMPEDANCE),
    "x": ("reactance|reaktanz|reactancex|x1|x", _IMPEDANCE),
    "length": ("length|len|laenge|lange|l", {"km": 1.0, "m": 1e-3}),
    "current": (
        "imax|maxi|maxcurrent|ratedcurrent|current|ampacity|inom|rating|limit",
        {"a": 1.0, "amps": 1.0, "ka": 1e3},
    ),
    "limit": ("limit|rating|ratea|rate|smax|maxs|capacity|snom|sn", _POWER),
    "kv": ("nominalvoltage|nominal|voltage|base|vnom|vn|un|", {"kv": 1.0, "v": 1e-3}),
    "load": ("load|demand|pload|pl|pd|p", {"kw": 1.0, "mw": 1e3, "w": 1e-3}),
    "reactive": ("reactive|qload|load|ql|qd|q", {"kvar": 1.0, "mvar": 1e3, "var": 1e-3}),
    "parallel": ("parallel", {}),
    "closed": ("inservice|status|state|switch|closed|active", {}),
    "open": ("open|normallyopen", {}),
}
_YES, _NO = {"1", "true", "yes", "y", "wahr", "ja"}, {"0", "false", "no", "n", "falsch", "nein"}
_CLOSED, _OPEN = {"closed", "on", "geschlossen"}, {"open", "off", "offen"}


@dataclass(frozen=True)
class _Column:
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


def _header(table: Table, notes: list[str]) -> tuple[int, int, dict[str, _Column]]:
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
            columns[found[0]] = _Column(number, title, *found[1:])
    if missing := [name for name in ("from", "to", "r", "x") if name not in columns]:
        seen = f" (not understood: {listing(unread)})" if unread else ""
        raise InputError(
            f"{place}: no column gives {', '.join(missing)}{seen}; start a table of lines with "
            "from,to,r_ohm,x_ohm,limit_kva, and convert per-unit values to ohms"
        )
    for name in "rx":
        if _per_length(columns[name]) and "length" not in columns:
            raise InputError(f"{place}: {quoted(columns[name].title)} needs a column length_km")
        if not columns[name].unit and "length" in columns:
            raise InputError(
                f"{place}: {quoted(columns[name].title)} may be ohms or ohms a km; "
                f"name it {name}_ohm or {name}_ohm_per_km"
            )
    for name, unit in (("r", "ohms"), ("x", "ohms"), ("limit", "kVA")):
        if name in columns and not columns[name].unit:
            notes.append(f"The column {quoted(columns[name].title)} is read as {unit}.")
    if unread:
        notes.append(f"These columns are not read: {listing(unread)}.")
    return index + 1, len(titles), columns


def _is_aside(row: Row, columns: Mapping[str, _Column]) -> bool:
    """Whether the row is a comment or a sum. A line from a bus #1 or Total has both its ends."""
    whole = row.cell(columns["from"].number) and row.cell(columns["to"].number)
    start = "# " if whole else r"#|(total|summe|sum)\b"
    return bool(re.match(start, row.cells[0], re.I))


def _per_length(column: _Column) -> bool:
    return column.unit not in ("", "ohm", "ohms", "mohm")


def _bus_name(cell: str) -> str:
    """A spreadsheet may have turned 7 into 7.0."""
    whole = re.fullmatch(r"(\d+)[.,]00?", cell)
    return whole[1] if whole else printable(unicodedata.normalize("NFC", cell), 100)


def _values(
    table: Table, rows: Sequence[Row], columns: Mapping[str, _Column], problems: list[str]
) -> list[dict[str, float]]:
    """Each row's numbers in lemd's units, without those that it leaves empty."""
    needed = {"r", "x", *(["length"] if any(_per_length(columns[n]) for n in "rx") else [])}
    found: list[dict[str, float]] = [{} for _ in rows]
    for name, column in columns.items():
        if name in ("from", "to"):
            continue
        cells = [row.cell(column.number) for row in rows]
        flag = name in ("closed", "open")
        numbers = [math.nan] * len(cells) if flag else table.numbers(cells).tolist()
        for row, cell, number, values in zip(rows, cells, numbers, found, strict=True):
            word = _bus_name(cell).lower()
            if name not in needed and (numerals.is_blank(cell) or word == "inf"):
                continue
            if flag and word in _YES | _NO | _CLOSED | _OPEN:
                said_open = word in (_YES if name == "open" else _NO) | _OPEN
                values["open"] = max(values.get("open", 0), said_open)
            elif abs(number) < 1e12 and (number >= 0 or name in ("x", "load", "reactive")):
                values[name] = number * column.size
            else:
                wanted = "1 or 0" if flag else "a number" + ", zero or more" * (number < 0)
                problems.append(
                    f"{table.label}, line {row.line}: {printable(column.title)} is "
                    f"{quoted(cell)}; give {wanted}"
                )
    return found


def parse_lines(
    table: Table, name: str, kv: float | None = None, root: str | None = None
) -> ImportedGrid:
    """A load in a row lies at its `to` bus. Without `root`, the first bus that none feeds is it."""
    label, network, problems = table.label, ImportedGrid(table.label, name), []
    start, width, columns = _header(table, network.notes)
    head = {row.cells for row in table.rows[:start]}
    rows = [r for r in table.rows[start:] if r.cells not in head and not _is_aside(r, columns)]
    if not 0 < len(rows) <= 2 * MAX_BUSES:
        raise InputError(f"{label}: has {len(rows):,} lines; list from 1 to {2 * MAX_BUSES:,}")
    ends = [[_bus_name(row.cell(columns[end].number)) for end in ("from", "to")] for row in rows]
    for row, pair in zip(rows, ends, strict=True):
        if not all(pair):
            problems.append(f"{label}, line {row.line}: a bus is missing; name both ends")
        if len(row.cells) > width:
            problems.append(
                f"{label}, line {row.line}: has more cells than the header; quote a cell that "
                "holds the separator, or name the column"
            )
    numbers = _values(table, rows, columns, problems)
    refuse(label, problems)
    stated = {round(values["kv"], 9) for values in numbers if values.get("kv")}
    if len(stated | ({kv} if kv else set())) > 1:
        raise InputError(f"{label}: has several voltages, with --kv; refer all lines to one")
    if not (kv := kv or min(stated, default=0.0)):
        kv = DEFAULT_KV
        network.notes.append(f"The lines are taken to be at {kv:g} kV; --kv sets another voltage.")

    network.buses = {bus: Bus(kv) for pair in ends for bus in pair}
    for (one, other), values in zip(ends, numbers, strict=True):
        r, x = (values[n] * (values["length"] if _per_length(columns[n]) else 1) for n in "rx")
        count = values.get("parallel") or 1
        ratings = [values.get("limit"), math.sqrt(3) * kv * values.get("current", 0)]
        limit = min((count * kva for kva in ratings if kva), default=None)
        if not values.get("open"):
            network.branches.append(Branch(one, other, complex(r, x) / count, limit))
        kw, kvar = values.get("load", 0), values.get("reactive", 0)
        if kw or kvar:
            network.injectors.append(Injector(other, max(kw, 0), max(-kw, 0), kvar))
    if root is None:
        fed = {branch.to_bus for branch in network.branches}
        root = next((b.from_bus for b in network.branches if b.from_bus not in fed), ends[0][0])
        network.notes.append(f"Bus {root} is taken as the substation's; --root sets another.")
    network.feeds[root] = 1.0
    # A bus that not even an open line reaches is a typing error, not a part that is switched off.
    first = groups([root, *network.buses], [(one, other) for one, other in ends])
    if root in network.buses and (apart := [bus for bus in network.buses if first[bus] != root]):
        raise InputError(
            f"{label}: buses {listing(apart)} are not connected to the substation's bus {root}; "
            "add the line, or correct the spelling of a bus"
        )
    return network
