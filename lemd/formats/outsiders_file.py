"""The substation's forecast of the outsiders' load: `time`, and a column for each bus."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from lemd.errors import InputError
from lemd.formats import numerals, stamps
from lemd.formats.profile_file import _key as column_key
from lemd.formats.profile_file import read_profile
from lemd.formats.schema import suggestion
from lemd.formats.table import Table, read_table
from lemd.formats.text import quoted
from lemd.market.assets.base import LARGEST
from lemd.market.outsiders import LOAD, REACTIVE, SIGMA
from lemd.market.public import Market
from lemd.market.timeline import Profile


def read_outsiders(
    path: Path, market: Market, label: str | None = None, *, skipped: list[str] | None = None
) -> Profile:
    """The forecast, with each column named `BUS_kw`, `BUS_kvar` or `BUS_sigma_kw`.

    In the file, a bus's name alone also heads its load.
    """
    names = _columns(read_table(path, label), market)
    found = read_profile(
        path,
        market.zone,
        required=list(names),
        label=label,
        step_minutes=market.step_minutes,
        gaps=skipped is not None,
        skipped=skipped,
        limit=LARGEST,
    )
    return replace(found, columns={names[key]: kw for key, kw in found.columns.items()})


def _columns(table: Table, market: Market) -> dict[str, str]:
    """The name that each column of numbers stands for, by its key in the header."""
    meanings: dict[str, set[tuple[str, str]]] = defaultdict(set)
    for bus in market.grid.buses:
        for written in ("", LOAD, REACTIVE, SIGMA):
            meanings[column_key(bus + written)].add((bus, written or LOAD))
    dated = (n for n, row in enumerate(table.rows) if any(map(stamps.has_date, row.cells)))
    first = next(dated, len(table.rows))
    if not first:
        raise InputError(
            f"{table.label}: no header names the columns; start the file with the line "
            f"time,{market.grid.buses[-1]}, with a column for each bus that has outsiders"
        )
    header = max(table.rows[:first], key=lambda r: sum(column_key(c) in meanings for c in r.cells))
    columns: dict[str, tuple[str, str]] = {}
    problems = []
    for place, cell in enumerate(header.cells):
        key, where = column_key(cell), f"{table.label}, line {header.line}, column {quoted(cell)}"
        below = [row.cell(place) for row in table.rows[first : first + 50]]
        if any(map(stamps.has_date, below)) or not key:
            continue
        if key not in meanings:
            if any(map(numerals.is_number, below)):
                problems.append(f"{where}: is not a bus; {suggestion(cell, market.grid.buses)}")
        elif len(meanings[key]) > 1:
            buses = " and ".join(sorted(bus for bus, _ in meanings[key]))
            problems.append(f"{where}: fits the buses {buses}; rename one in market.toml")
        elif (meaning := min(meanings[key])) in columns.values():
            problems.append(f"{where}: is there twice; remove one of them")
        else:
            columns[key] = meaning
    problems += [
        f"{table.label}: the column {bus}{LOAD} is missing beside {bus}{ending}; add it"
        for bus, ending in columns.values()
        if (bus, LOAD) not in columns.values()
    ]
    if not columns and not problems:
        problems.append(f"{table.label}: no column is named after a bus; add one for each")
    if problems:
        raise InputError(*problems)
    return {key: bus + ending for key, (bus, ending) in columns.items()}
