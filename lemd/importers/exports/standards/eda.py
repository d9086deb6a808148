"""Austria's EDA: the portal's report for an energy community, and the messages behind it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from lemd.errors import InputError
from lemd.formats import numerals, stamps
from lemd.formats.table import Row, Table
from lemd.formats.text import quoted
from lemd.importers.exports import words
from lemd.importers.exports.series import Axis, Declared, Flow, Series
from lemd.importers.exports.standards import obis
from lemd.importers.exports.standards.channel import Readings, issue_time, moment_of
from lemd.importers.exports.xml_documents import children, text_at

_ZONE = ZoneInfo("Europe/Vienna")
_FLOWS: dict[str, Flow] = {"consumption": "drawn", "generation": "fed in", "production": "fed in"}
# What the meter measured. The other columns divide that among the community.
_METERED = r"^gesamtverbrauch|^gesamte gemeinschaftliche erzeugung|^gesamterzeugung|g\.01\b"
_SHARE = "a share that the community works out"
_POINT, _CODE, _DIRECTION = "meteringpointid", "metercode", "energydirection"
# L1 is measured, L2 a reliable substitute and L3 an unreliable one; L0 is no value.
_MEASURED, _NO_VALUE = "L1", "L0"


def _head(table: Table) -> dict[str, Row]:
    return {words.squashed(row.cell(0)): row for row in table.rows[:40]}


def holds(table: Table) -> bool:
    return {_POINT, _CODE} <= _head(table).keys()


def read(table: Table) -> list[Series]:
    head = _head(table)
    below = max(head[_POINT].line, head[_CODE].line)
    rows = [row for row in table.rows if row.line > below and row.cell(0)[:1].isdigit()]
    cells = [row.cell(0) for row in rows]
    cure = "write the dates like 31.01.2024"
    times = stamps.parse(cells, stamps.day_comes_first(cells, table.label, cure) if rows else True)
    whole = Axis(
        times, replace(times, seconds=np.nan_to_num(times.seconds) + _step(times)), "start", _ZONE
    )
    faults = tuple(
        f"{table.label}, line {rows[n].line}: {quoted(cells[n])} is not a time; correct it"
        for n in np.flatnonzero(np.isnan(times.wall))[:100].tolist()
    )
    axis, rows = whole.take(whole.valid), [rows[n] for n in whole.valid.tolist()]
    found = [
        replace(series, faults=faults)
        for column in range(1, len(head[_CODE].cells))
        if (series := _column(table, head, axis, rows, column))
    ]
    if not found:
        raise InputError(f"{table.label}: is an EDA report with no values; export it again")
    return found


def _step(times: stamps.Stamps) -> int:
    """A quarter of an hour, unless a report of many rows shows that it has hours or days."""
    walls = times.wall[np.isfinite(times.wall)].astype(np.int64)
    longer = [n for n in (stamps.DAY, 3600) if len(walls) > 1 and not (walls % n).any()]
    shown = longer and np.median(np.abs(np.diff(walls))) == longer[0]
    return longer[0] if shown else 900


def _column(
    table: Table, head: dict[str, Row], axis: Axis, rows: Sequence[Row], column: int
) -> Series | None:
    def stated(name: str) -> str:
        """Merged cells leave their text in the first column alone."""
        cells = head[name].cells[1 : column + 1] if name in head else ()
        return next((cell for cell in reversed(cells) if cell and cell != "MM"), "")

    name, point = head[_CODE].cell(column), stated(_POINT)
    if name in ("", "MM") or head[_POINT].cell(column) == "MM":
        return None
    cells = [row.cell(column) for row in rows]
    provisional = None
    if head[_CODE].cell(column + 1) in ("", "MM"):
        flags = [row.cell(column + 1).upper() for row in rows]
        if any(flags) or head[_POINT].cell(column + 1) == "MM":
            provisional = np.array([flag != _MEASURED for flag in flags], bool)
            # Where a meter has sent nothing, reports hold a zero with no flag.
            cells = [
                "" if flag == _NO_VALUE or (not flag and re.fullmatch("[0.,]+", cell)) else cell
                for cell, flag in zip(cells, flags, strict=True)
            ]
    if not any(map(numerals.is_number, cells)):
        return None
    total = point.upper() == "TOTAL"
    metered = re.search(_METERED, words.fold(name))
    declared = Declared(
        "" if total else point,
        _FLOWS.get(stated(_DIRECTION).lower(), _flow_by_name(name)),
        counter=False,
        aside="the sum of all members" if total else "" if metered else _SHARE,
    )
    return Series(
        table,
        name,
        axis,
        cells,
        np.array([row.line for row in rows]),
        keys=(("", point),),
        facts=(("name", stated("name")), ("name", stated(_DIRECTION))),
        unit_texts=("kWh",),
        number=column + 1,
        declared=declared,
        provisional=provisional,
        # Billing programs repeat the doubtful rows, with their flags, on a sheet of their own.
        issued=np.full(len(rows), float(provisional is not None)),
    )


def _flow_by_name(name: str) -> Flow:
    if words.says("verbrauch|^anteil|^eigendeckung", name):
        return "drawn"
    return "fed in" if words.says("erzeugung|uberschuss", name) else "open"


def read_message(root: Any, label: str) -> list[Series]:
    """A ConsumptionRecord of ebUtilities."""
    readings = Readings(label, "entry", _ZONE)
    header = children(root, "MarketParticipantDirectory", "RoutingHeader")
    issued = issue_time(text_at(header, "DocumentCreationDateTime"))
    number = 0
    for process in children(root, "ProcessDirectory"):
        point = text_at(process, "MeteringPoint")
        for data in children(process, "Energy", "EnergyData"):
            code = text_at(data, "MeterCode")
            # In a community, G.01 is metered in the point's own direction, and P.01 is a surplus.
            shared = bool(re.search(r"G\.0(?!1$)|P\.01T", code))
            shared = shared or ("P.01" in code and _has_community_codes(process))
            channel = obis.channel(point, code, text_at(data, "UOM"), _SHARE if shared else "")
            for entry in children(data, "EP"):
                number += 1
                try:
                    start, end = (
                        moment_of(datetime.fromisoformat(text_at(entry, edge)))
                        for edge in ("DTF", "DTT")
                    )
                except ValueError:
                    readings.fault(channel, number, "has no sound start and end")
                    continue
                provisional = text_at(entry, "MM") not in ("", _MEASURED, "01", "02", "03")
                value = text_at(entry, "BQ").replace(",", ".")
                readings.add(channel, (start, end), value, number, provisional, issued)
    return readings.series()


def _has_community_codes(process: Any) -> bool:
    return any("G.0" in text_at(d, "MeterCode") for d in children(process, "Energy", "EnergyData"))
