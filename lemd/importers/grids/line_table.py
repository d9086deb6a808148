"""A network from a plain table with a row for each line."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence

from lemd.errors import InputError
from lemd.formats import numerals
from lemd.formats.table import Row, Table
from lemd.formats.text import printable, quoted, refuse
from lemd.importers.grids.feeder import groups
from lemd.importers.grids.line_header import IMPEDANCES, LineColumn, per_length, read_header
from lemd.importers.grids.network import (
    MAX_BUSES,
    SINGLE_PHASES,
    Branch,
    Bus,
    ImportedGrid,
    listing,
)

DEFAULT_KV = 0.4

_SIGNED = ("x", "x0", "load", "reactive", "pa", "pb", "pc", "qa", "qb", "qc")
_YES, _NO = {"1", "true", "yes", "y", "wahr", "ja"}, {"0", "false", "no", "n", "falsch", "nein"}
_LETTERS = str.maketrans("123", "abc")
_CLOSED, _OPEN = {"closed", "on", "geschlossen"}, {"open", "off", "offen"}


def _is_aside(row: Row, columns: Mapping[str, LineColumn]) -> bool:
    """Whether the row is a comment or a sum. A line from a bus #1 or Total has both its ends."""
    whole = row.cell(columns["from"].number) and row.cell(columns["to"].number)
    start = "# " if whole else r"#|(total|summe|sum)\b"
    return bool(re.match(start, row.cells[0], re.I))


def _bus_name(cell: str) -> str:
    """A spreadsheet may have turned 7 into 7.0."""
    whole = re.fullmatch(r"(\d+)[.,]00?", cell)
    return whole[1] if whole else printable(unicodedata.normalize("NFC", cell), 100)


def _values(
    table: Table, rows: Sequence[Row], columns: Mapping[str, LineColumn], problems: list[str]
) -> list[dict[str, float]]:
    """Each row's numbers in lemd's units, without those that it leaves empty."""
    by_length = any(per_length(columns[name]) for name in IMPEDANCES if name in columns)
    needed = {"r", "x", *["length"] * by_length}
    found: list[dict[str, float]] = [{} for _ in rows]
    for name, column in columns.items():
        if name in ("from", "to", "phases"):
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
            elif abs(number) < 1e12 and (number >= 0 or name in _SIGNED):
                values[name] = number * column.size
            else:
                wanted = "1 or 0" if flag else "a number" + ", zero or more" * (number < 0)
                problems.append(
                    f"{table.label}, line {row.line}: {printable(column.title)} is "
                    f"{quoted(cell)}; give {wanted}"
                )
    for row, values in zip(rows, found, strict=True):
        if ("r0" in values) != ("x0" in values):
            problems.append(f"{table.label}, line {row.line}: give both r0 and x0, or neither")
    return found


def _phases(
    table: Table, rows: Sequence[Row], column: LineColumn, problems: list[str]
) -> list[str]:
    """Each row's phases as letters. A bare number may be a phase's or a count of phases."""
    cells = [_bus_name(row.cell(column.number)) for row in rows]
    counted = set(cells) <= {"3", ""} and not column.title.lower().endswith("phase")
    found = []
    for row, cell in zip(rows, cells, strict=True):
        letters = re.sub(r"[\W_]|pe|n", "", cell.lower())
        letters = re.sub("l([123]+)", lambda m: m[1].translate(_LETTERS), letters)
        if counted or numerals.is_blank(cell):
            letters = "abc"
        elif not letters or sorted(letters) != sorted(set(letters) & set("abc")):
            problems.append(
                f"{table.label}, line {row.line}: {printable(column.title)} is {quoted(cell)}; "
                "name the phases of the load at its `to` bus: a, b, c (or L1, L2, L3) or abc"
            )
        found.append(letters)
    return found


def _add_load(network: ImportedGrid, bus: str, values: Mapping[str, float], phases: str) -> None:
    """A whole power counts where no phase has its own, since it is otherwise their sum."""
    each = [complex(values.get(f"p{k}", 0), values.get(f"q{k}", 0)) for k in "abc"]
    kw = 0 if any(kva.real for kva in each) else values.get("load", 0)
    whole = complex(kw, 0 if any(kva.imag for kva in each) else values.get("reactive", 0))
    used = [k for k, kva in zip("abc", each, strict=True) if kva] or list(phases)
    drawn_kva = [kva + whole * (k in used) / len(used) for k, kva in zip("abc", each, strict=True)]
    if any(drawn_kva):
        network.add_power(bus, drawn_kva)
    for phase in SINGLE_PHASES:
        if phase == phases:
            network.home_phases[bus] = phase


def parse_lines(
    table: Table, name: str, kv: float | None = None, root: str | None = None
) -> ImportedGrid:
    """A load in a row lies at its `to` bus. Without `root`, the first bus that none feeds is it."""
    label, network, problems = table.label, ImportedGrid(table.label, name), []
    start, width, columns = read_header(table, network.notes)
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
    phases = ["abc"] * len(rows)
    if "phases" in columns:
        phases = _phases(table, rows, columns["phases"], problems)
    refuse(label, problems)
    stated = {round(values["kv"], 9) for values in numbers if values.get("kv")}
    if len(stated | ({kv} if kv else set())) > 1:
        raise InputError(f"{label}: has several voltages, with --kv; refer all lines to one")
    if not (kv := kv or min(stated, default=0.0)):
        kv = DEFAULT_KV
        network.notes.append(f"The lines are taken to be at {kv:g} kV; --kv sets another voltage.")

    network.buses = {bus: Bus(kv) for pair in ends for bus in pair}
    for (one, other), values, letters in zip(ends, numbers, phases, strict=True):
        count = values.get("parallel") or 1
        ohms = {
            name: values[name] * (values["length"] if per_length(columns[name]) else 1) / count
            for name in IMPEDANCES
            if name in values
        }
        z_ohm = complex(ohms["r"], ohms["x"])
        z0_ohm = complex(ohms["r0"], ohms["x0"]) if "r0" in ohms else None
        ratings = [values.get("limit"), math.sqrt(3) * kv * values.get("current", 0)]
        limit = min((count * kva for kva in ratings if kva), default=None)
        if not values.get("open"):
            network.branches.append(Branch(one, other, z_ohm, limit, z0_ohm=z0_ohm))
        _add_load(network, other, values, letters)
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
