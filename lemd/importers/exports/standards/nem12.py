"""Australia's NEM12 (AEMO's Meter Data File Format): a record for each channel and day."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta, timezone

import numpy as np

from lemd.errors import InputError
from lemd.formats import numerals
from lemd.formats.table import Row, Table
from lemd.formats.text import quoted
from lemd.importers.exports.options import STEPS_MINUTES
from lemd.importers.exports.series import Declared, Series
from lemd.importers.exports.standards.channel import MeterChannel, Readings, later, moment_of
from lemd.importers.exports.standards.obis import unit_of
from lemd.importers.exports.words import Direction

# The market keeps Brisbane's time in every state, with no summer time.
_MARKET_TIME = timezone(timedelta(hours=10))
# Suffixes are named from the grid's side: E is its export, which a home draws.
_FLOWS: dict[str, Direction] = dict.fromkeys("DEFN", "drawn")
_FLOWS.update(A="fed in", B="fed in", C="fed in")
_ASIDE = dict.fromkeys("CF", "a check meter") | dict.fromkeys("AD", "a mean of two meters")
_ASIDE |= {"N": "the balance of both directions"}
_QUALITY = re.compile(r"[AEFNSV]\d{0,2}")


@dataclass
class _ChannelBlock:
    """A 200 record, and the days that follow it."""

    channel: MeterChannel
    suffix: str
    fitted: set[str]
    """The suffixes that the metering point has at the time."""
    minutes: int
    spans: list[tuple[int, int]] = field(default_factory=list)
    """For each day, the start of its first value and the end of its last."""


def holds(table: Table) -> bool:
    """Portals leave out the 100 record, so a channel followed by a day is sign enough."""
    head = table.rows[:30]
    if head[0].cell(0) == "100" and head[0].cell(1).upper() in ("NEM12", "NEM13"):
        return True
    kinds = "".join(f"{row.cell(0)}," for row in head if len(row.cells) > 7)
    return "200,300," in kinds or kinds.startswith("250,250,")


def read(table: Table) -> list[Series]:
    if table.rows[0].cell(1).upper() == "NEM13" or table.rows[0].cell(0) == "250":
        raise InputError(
            f"{table.label}: is NEM13, which holds a reading every few months and which lemd does "
            "not read; ask for interval data in NEM12"
        )
    readings = Readings(table.label, "line", _MARKET_TIME)
    blocks: list[_ChannelBlock] = []
    block = None
    for index, row in enumerate(table.rows):
        if row.cell(0) == "200":
            block = _block(row, readings)
            blocks += [block] if block else []
        elif row.cell(0) == "300" and block:
            end = index + 1
            while end < len(table.rows) and table.rows[end].cell(0) == "400":
                end += 1
            _day(block, row, table.rows[index + 1 : end], readings)
        elif row.cell(0) == "300":
            readings.fault(None, row.line, "no sound 200 record says whose values these are")
        elif row.cell(0) not in ("100", "400", "500", "900") and len(row.cells) > 7 and blocks:
            # This may have been a 200 record, so what follows may be another channel's.
            readings.fault(None, row.line, f"{quoted(row.cell(0))} is no kind of record")
            block = block if all(map(numerals.is_number, row.cells[:8])) else None
    _zero_where_not_fitted(blocks, readings)
    return readings.series()


def _block(row: Row, readings: Readings) -> _ChannelBlock | None:
    point, suffix, unit_code = row.cell(1), (row.cell(4) or row.cell(3)).upper(), row.cell(7)
    if not point or not suffix or row.cell(8).lstrip("0") not in map(str, STEPS_MINUTES):
        readings.fault(None, row.line, "the 200 record lacks its NMI, suffix or interval length")
        return None
    unit, flow = unit_of(unit_code), _FLOWS.get(suffix[0])
    foreign = "" if flow and (unit or not unit_code) else f"a quantity in {unit_code or '?'}"
    aside = _ASIDE.get(suffix[0], "")
    declared = Declared(point, flow, False, f"element {suffix[1:]}", aside, foreign)
    fitted = set(re.findall("..", row.cell(2).upper()))
    column = "power" if unit.endswith("W") else "energy"
    channel = MeterChannel(f"{point} {suffix}", column, unit, declared)
    return _ChannelBlock(channel, suffix, fitted, int(row.cell(8)))


def _day(block: _ChannelBlock, row: Row, events: Sequence[Row], readings: Readings) -> None:
    count = 1440 // block.minutes
    values, quality = row.cells[2 : 2 + count], row.cell(2 + count).upper()
    try:
        midnight = moment_of(datetime.strptime(row.cell(1)[:8].ljust(8), "%Y%m%d"))
    except ValueError:
        readings.fault(block.channel, row.line, f"{quoted(row.cell(1))} is no date like 20240131")
        return
    unflagged = not quality and len(values) == count and numerals.is_number(values[-1])
    if not _QUALITY.fullmatch(quality) and not (unflagged and not any(row.cells[2 + count :][:3])):
        fault = f"has not the {count} values and the quality flag of {block.minutes}-minute steps"
        readings.fault(block.channel, row.line, fault)
        return
    # V leaves the flags to the 400 records; a step that none of them covers is in doubt.
    flags = [quality[:1] or "A"] * count
    for event in events:
        first, last = (
            int(c) if re.fullmatch(r"[0-9]{1,4}", c) else 0 for c in map(event.cell, (1, 2))
        )
        if 0 < first <= last <= count and _QUALITY.fullmatch(event.cell(3).upper()):
            flags[first - 1 : last] = event.cell(3)[0].upper() * (last - first + 1)
        else:
            readings.fault(block.channel, event.line, "the 400 record does not fit its day")
            return
    updated = row.cell(5 + count)
    issued = float(updated.ljust(14, "0")) if re.fullmatch(r"[0-9]{8,14}", updated) else 0
    step = 60 * block.minutes
    if valued := [int(midnight[0]) + n * step for n, flag in enumerate(flags) if flag != "N"]:
        block.spans.append((valued[0], valued[-1] + step))
    for number, (value, flag) in enumerate(zip(values, flags, strict=True)):
        span = later(midnight, number * step), later(midnight, (number + 1) * step)
        # N stands for no data, though the specification has a zero written.
        cell = "" if flag == "N" else value.replace(",", ".")
        readings.add(block.channel, span, cell, row.line, flag != "A", issued)


def _zero_where_not_fitted(blocks: Sequence[_ChannelBlock], readings: Readings) -> None:
    """A register that a day's configuration lacks, as before panels were fitted, measures none."""
    by_point: dict[str, list[_ChannelBlock]] = {}
    for block in blocks:
        if not block.channel.declared.foreign:
            by_point.setdefault(block.channel.declared.point, []).append(block)
    for own in by_point.values():
        for suffix, sample in {block.suffix: block for block in own}.items():
            without = [b for b in own if b.suffix in b.fitted and suffix not in b.fitted]
            if not without:
                continue
            step = 60 * sample.minutes
            absent = _starts(without, step)
            # Some portals name only a block's own suffix, which then says nothing of the others.
            measured = _starts([block for block in own if block.suffix == suffix], step)
            if measured and not absent & measured:
                for start in sorted(absent):
                    span = (start, np.nan), (start + step, np.nan)
                    readings.add(sample.channel, span, "0", 1, issued=-1)


def _starts(blocks: Sequence[_ChannelBlock], step: int) -> set[int]:
    spans = (span for block in blocks for span in block.spans)
    return {start for first, end in spans for start in range(first + -first % step, end, step)}
