"""The market's own CSV files: a `time` column, the start of each step, and named series."""

from __future__ import annotations

import difflib
import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from lemd.errors import InputError
from lemd.formats import local_time, numerals, stamps
from lemd.formats.local_time import Flags, Ints
from lemd.formats.table import Row, Table, read_table
from lemd.formats.text import quoted, refuse
from lemd.market.timeline import Floats, Profile

_TIME_NAMES = ("time", "timestamp", "datetime", "date_time", "start", "zeit", "date", "datum")
_SUMMARY = re.compile(r"#|(grand )?(total|sum|gesamt|mean|average|mittel|min|max)", re.I)

# A corrected reading replaces the earlier one whichever way it counts, and is no substitute.
_ONE_READING = {"injection_kw", "kw", "provisional"}

Faults = list[tuple[int, str]]


def read_profile(
    path: Path,
    zone: ZoneInfo,
    *,
    required: Sequence[str],
    optional: Sequence[str] = (),
    label: str | None = None,
    step_minutes: int = 60,
    gaps: bool = False,
    limit: float = 1e9,
    skipped: list[str] | None = None,
    corrections: bool = False,
) -> Profile:
    """The `required` columns, and those of the `optional` ones that the file has.

    Stamps with no offset are local to `zone`. The step is the file's own, or `step_minutes` if
    it has one row; missing rows stay holes. With `gaps`, an empty cell becomes NaN. One error
    lists every fault. With `skipped`, a faulty row or cell becomes a gap instead, and its fault
    is added there. With `corrections`, a later row's cells replace those of the same time.
    """
    table = read_table(path, label)
    faults: Faults = []
    wanted = [*required, *optional]
    top = _header_index(table, wanted)
    header = table.rows[top]
    time_columns, places = _columns(table, top, required, wanted, faults)
    rows = _data_rows(table.rows[top + 1 :], time_columns, places)
    if not rows:
        faults.append((header.line, ": has no rows below its header; add one for each step"))
    if not rows or not time_columns or (faults and skipped is not None):
        _check_widths(header, rows, faults)
        _refuse(table, faults)
    wide = _check_widths(header, rows, faults)
    if skipped is not None:
        wide |= _check_last_row(path, rows, faults)
        rows = [row for row in rows if row.line not in wide] or rows
    rows, starts, valid = _starts(table, rows, time_columns, places, zone, faults)
    columns = {
        name: _values(table, rows, place, name, gaps, limit, faults)
        for name, place in places.items()
    }
    valid &= np.array([row.line not in wide for row in rows], bool)
    order = np.flatnonzero(valid)[np.argsort(starts[valid], kind="stable")]
    twins = np.flatnonzero(np.diff(starts[order]) == 0)
    for earlier, later in zip(order[twins].tolist(), order[twins + 1].tolist(), strict=True):
        if not corrections:
            fault = f", column time: the same time as line {rows[earlier].line}; remove one of them"
            faults.append((rows[later].line, fault))
        _merge(columns, earlier, later, corrections)
    order = np.delete(order, twins)
    if skipped is None or not len(order):
        _refuse(table, faults)
    else:
        skipped += _sentences(table, faults)
    if not rows:
        raise InputError(f"{table.label}: has no rows with values; add one for each step")
    starts = starts[order]
    lengths = local_time.step_lengths(
        starts, local_time.local_days(starts, zone), 60 * step_minutes
    )
    return Profile(starts, starts + lengths, {name: v[order] for name, v in columns.items()})


def format_profile(profile: Profile, zone: ZoneInfo) -> str:
    """The canonical CSV: ISO stamps with their offset, nine decimals, empty cells for NaN."""
    columns = [local_time.iso_stamps(profile.starts, zone)]
    for values in profile.columns.values():
        texts = (f"{value:.9f}".rstrip("0").rstrip(".") for value in values.tolist())
        columns.append([{"nan": "", "-0": "0"}.get(text, text) for text in texts])
    lines = [",".join(["time", *profile.columns]), *map(",".join, zip(*columns, strict=True))]
    return "\n".join(lines) + "\n"


def _sentences(table: Table, faults: Faults) -> list[str]:
    return [f"{table.label}, line {line}{text}" for line, text in sorted(faults)]


def _refuse(table: Table, faults: Faults) -> None:
    refuse(table.label, _sentences(table, faults))


def _merge(columns: dict[str, Floats], earlier: int, later: int, corrections: bool) -> None:
    """Let the later of two rows stand for both. Unless it is a correction, they must agree."""
    given = {name for name, values in columns.items() if not np.isnan(values[later])}
    for name, values in columns.items():
        if not corrections:
            values[later] = values[later] if values[later] == values[earlier] else np.nan
        elif name not in given and not (name in _ONE_READING and given & {"injection_kw", "kw"}):
            values[later] = values[earlier]


def _check_last_row(path: Path, rows: Sequence[Row], faults: Faults) -> set[int]:
    """The last row's line, if it seems cut off: it has no line end, and is unusually short."""
    last, others = rows[-1], rows[-200:-1]
    with path.open("rb") as file:
        workbook = file.read(2) == b"PK"
        file.seek(-2, os.SEEK_END)
        ending = file.read()
    if workbook or not others or b"\n" in ending or b"\r" in ending:
        return set()

    def length(row: Row) -> tuple[int, int]:
        decimals = re.search(r"[.,](\d*)$", row.cells[-1])
        return len(row.cells), len(decimals[1]) if decimals else 0

    if sum(length(row) > length(last) for row in others) < 0.8 * len(others):
        return set()
    faults.append((last.line, ": is only half written; finish it, and end it with a line break"))
    return {last.line}


def _key(cell: str) -> str:
    """`Demand (kW)` as `demand_kw`. A unit is never dropped unless it is the expected one."""
    key = re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", cell).lower()).strip("_")
    return re.sub(r"^(spot|up|down)_([a-z]{3}_)?(per_)?mwh$|^(\w+_(kw|kvar))_\5$", r"\1\4", key)


def _header_index(table: Table, wanted: Sequence[str]) -> int:
    names = {*wanted, *_TIME_NAMES}

    def score(index: int) -> int:
        cells = table.rows[index].cells
        if any(map(stamps.has_date, cells)):
            return 0
        return sum(2 * (_key(cell) in wanted) + (_key(cell) in names) for cell in cells)

    best = max(range(min(len(table.rows), 100)), key=score)
    if not score(best):
        raise InputError(
            f"{table.label}, line {table.rows[0].line}: no header names the columns; start the "
            f"file with the line time,{','.join(wanted)} or convert it with `lemd import`"
        )
    return best


def _columns(
    table: Table, top: int, required: Sequence[str], wanted: Sequence[str], faults: Faults
) -> tuple[list[int], dict[str, int]]:
    header, below = table.rows[top], table.rows[top + 1 : top + 50]
    keys = [_key(cell) for cell in header.cells]
    times = [keys.index(name) for name in _TIME_NAMES if name in keys]
    dated = [c for c in times if any(stamps.has_date(row.cell(c)) for row in below)]
    clocks = [c for c in times if any(stamps.is_clock(row.cell(c)) for row in below)]
    times = dated[:1] + clocks[:1] if dated else times[:1]
    places = {name: keys.index(name) for name in wanted if name in keys}
    absent = [name for name in wanted if name not in places] + ([] if times else ["time"])
    for column, key in enumerate(keys):
        where = f", column {quoted(header.cells[column])}"
        if key in ("time", *wanted) and keys.index(key) != column:
            faults.append((header.line, f"{where}: is there twice; remove one of them"))
        if not key or key in wanted or key in _TIME_NAMES:
            continue
        stems = [name for name in absent if key.split("_")[0] == name.split("_")[0]]
        # A column of notes does no harm, but numbers may be meant for a column that is absent.
        if close := stems or difflib.get_close_matches(key, absent, 1):
            absent.remove(close[0])
            faults.append((header.line, f"{where}: is unknown; did you mean {close[0]}?"))
        elif absent and any(numerals.is_number(row.cell(column)) for row in below):
            cure = f"rename it to one of {', '.join(absent)}, or remove it"
            faults.append((header.line, f"{where}: is unknown; {cure}"))
    for name in absent:
        if name == "time" or name in required:
            faults.append((header.line, f": the column {name} is missing; add it"))
    return times, places


def _data_rows(rows: Sequence[Row], times: Sequence[int], places: dict[str, int]) -> list[Row]:
    """All but units, comments, repeated headers and totals. A mistyped stamp is still data."""

    def is_data(row: Row) -> bool:
        stamp = row.cell(times[0]) if times else "0"
        if row.cells[0].startswith("#"):
            return False
        if stamp[:1].isdigit():
            return True
        if any(_SUMMARY.match(cell) for cell in row.cells):
            return stamps.has_date(stamp)
        return stamps.has_date(stamp) or any(
            numerals.is_number(row.cell(place)) for place in places.values()
        )

    return list(filter(is_data, rows))


def _check_widths(header: Row, rows: Sequence[Row], faults: Faults) -> set[int]:
    """The lines that have numbers beyond the last column."""
    width = len(header.cells)
    lines = {row.line for row in rows if any(map(numerals.is_number, row.cells[width:]))}
    cure = "name every column, and write 0.5 for 0,5 where commas part the cells"
    faults += [(line, f": has more cells than the header; {cure}") for line in lines]
    return lines


def _starts(
    table: Table,
    rows: list[Row],
    times: Sequence[int],
    places: dict[str, int],
    zone: ZoneInfo,
    faults: Faults,
) -> tuple[list[Row], Ints, Flags]:
    """The rows that count, the instant of each, and whether its stamp is sound."""
    cells = [row.cell(times[0]) for row in rows]
    day_first = stamps.day_comes_first(
        cells, f"{table.label}, line {rows[0].line}, column time", "write dates like 2024-01-31"
    )
    parsed = stamps.parse(cells, day_first)
    if len(times) > 1:
        parsed = parsed.at(stamps.parse([row.cell(times[1]) for row in rows]))
    valid = ~np.isnan(parsed.wall)
    for index in np.flatnonzero(~valid):
        text = " ".join(rows[index].cell(column) for column in times)
        cure = "write it like 2024-01-31T13:00:00+01:00"
        faults.append((rows[index].line, f", column time: {quoted(text)} is not a time; {cure}"))
    starts, skipped = np.zeros(len(rows), np.int64), np.zeros(len(rows), bool)
    starts[valid], skipped[valid] = local_time.localize(
        parsed.wall[valid].astype(np.int64), parsed.offsets[valid], zone
    )
    for index in np.flatnonzero(skipped):
        if not all(numerals.is_blank(rows[index].cell(place)) for place in places.values()):
            fault = f"{quoted(cells[index])} does not exist in {zone}, where the clocks skip it"
            faults.append((rows[index].line, f", column time: {fault}; remove the row"))
    kept = np.flatnonzero(~skipped)
    return [rows[index] for index in kept.tolist()], starts[kept], valid[kept]


def _values(
    table: Table, rows: list[Row], place: int, name: str, gaps: bool, limit: float, faults: Faults
) -> Floats:
    cells = [row.cell(place) for row in rows]
    values = table.numbers(cells)
    for index in np.flatnonzero(~(np.abs(values) <= limit)).tolist():
        cell = cells[index]
        if not np.isnan(values[index]):
            fault = f"{quoted(cell)} is too large to share (over {limit:g}); check its unit"
        elif gaps and numerals.is_blank(cell):
            continue
        elif not cell:
            fault = "is empty; enter a number"
        elif numerals.is_number(cell) and "e" not in cell.lower():
            fault = f"{quoted(cell)} has another decimal mark than the rest; use the same one"
        else:
            fault = f"{quoted(cell)} is not a number; enter one"
        faults.append((rows[index].line, f", column {name}: {fault}"))
        values[index] = np.nan
    return values
