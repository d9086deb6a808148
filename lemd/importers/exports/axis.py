"""The times of a table's rows, from whichever columns hold them."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, timedelta, timezone, tzinfo
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np

from lemd.errors import InputError
from lemd.formats import local_time, stamps
from lemd.formats.stamps import DAY, Stamps
from lemd.importers.exports import words
from lemd.importers.exports.header import HeadedTable, is_excel_serial
from lemd.importers.exports.options import Options
from lemd.importers.exports.series import Axis
from lemd.market.timeline import Floats

_EXCEL_1970, _DAYS_1900_TO_1904 = 25_569, 1_462
_HOUR_RANGE = re.compile(r"(\d\d?) ?[-–] ?\d\d?")
_NAMED_ZONES = {r"cet|mez|mesz|cest": "Europe/Brussels", r"eet|eest": "Europe/Athens"}
_NAMED_ZONES |= {r"wet|west": "Europe/Lisbon", r"bst": "Europe/London"}


@dataclass(frozen=True, eq=False)
class _Candidate:
    """One column, or a date and a time column, that gives each row a time."""

    name: str
    axis: Axis

    @property
    def absolute(self) -> bool:
        fixed = isinstance(self.axis.zone, timezone)
        return fixed or bool(np.isfinite(self.axis.stamps.offsets).mean() > 0.5)


def find_axis(frame: HeadedTable, options: Options) -> tuple[Axis, set[int]]:
    """The rows' times, and all columns that hold times of any kind."""
    dated = columns_of(frame, stamps.has_date)
    clocks = columns_of(frame, stamps.is_clock)
    timely = f"{words.TIME}|{words.START}|{words.END}|{words.HOUR}|utc"
    named = [c for c, name in enumerate(frame.names) if words.says(timely, name)]
    epochs = columns_of(frame, stamps.is_epoch)
    dated += [c for c in epochs if c in named] or ([] if dated or clocks else epochs[:1])
    beside = [cell for column in dated for cell in frame.samples[column]]
    parsed = {c: parse_column(frame, frame.column(c), options, beside) for c in dated + clocks}
    if not dated:
        dated = [c for c in columns_of(frame, is_excel_serial) if c in named]
        parsed |= {column: _from_excel(frame, column) for column in dated}
    if not dated:
        parsed |= _parted_dates(frame)
    whole_days = [c for c in parsed if c not in clocks and _is_whole_days(parsed[c].stamps)]
    found = [_Candidate(frame.names[c], parsed[c]) for c in dated if c not in whole_days]
    used = set(parsed)
    if whole_days:
        found += [_joined(frame, parsed, whole_days, column) for column in clocks]
    if whole_days and not found:
        axis, columns = _by_number(frame, parsed[whole_days[0]].stamps.days, options)
        return axis, used | columns
    if not found:
        cure = "give their date with --day" if clocks else "name the column of times `time`"
        raise InputError(f"{frame.place()}: has no dates; {cure}")
    axis = _best([_with_header(candidate, frame.title) for candidate in found])
    zones = [c for c in columns_of(frame, _is_offset) if words.says(words.ZONE, frame.names[c])]
    return _with_offsets(frame, axis, zones), used | set(zones)


def _with_offsets(frame: HeadedTable, axis: Axis, columns: list[int]) -> Axis:
    """Offsets from columns of their own. A constant `CET` names a zone, summer time and all."""
    for column in columns if axis.zone is not UTC else ():
        cells = frame.samples[column]
        if len(cells) == 1 and zone_in(cells[0]):
            return replace(axis, zone=zone_in(cells[0]))
        offsets = stamps.parse([f"00:00 {cell}" for cell in frame.column(column)]).offsets
        if axis.ends and marks(frame.names[column]) == "end":
            axis = replace(axis, ends=replace(axis.ends, offsets=offsets))
        elif np.isnan(axis.stamps.offsets).all():
            axis = replace(axis, stamps=replace(axis.stamps, offsets=offsets))
    return axis


def closing_midnights(axis: Axis) -> Axis:
    """A 00:00 that follows the last hour of the same date is that day's end."""
    days, seconds = axis.stamps.days, axis.stamps.seconds
    beside_late = np.zeros(len(days), bool)
    beside_late[1:] |= (days[1:] == days[:-1]) & (seconds[:-1] >= DAY - 3600)
    beside_late[:-1] |= (days[1:] == days[:-1]) & (seconds[1:] >= DAY - 3600)
    in_order = np.mean(np.abs(np.diff(seconds)) <= 3600) > 0.8 if len(days) > 1 else False
    closing = beside_late & (seconds == 0) & in_order & (axis.ends is None)
    return replace(axis, stamps=replace(axis.stamps, days=days + closing))


def columns_of(frame: HeadedTable, test: Callable[[str], object]) -> list[int]:
    """The columns in which most cells pass the test."""
    samples = enumerate(frame.samples)
    return [c for c, cells in samples if 2 * sum(bool(test(cell)) for cell in cells) > len(cells)]


def parse_column(
    frame: HeadedTable, cells: list[str], options: Options, beside: Sequence[str] = ()
) -> Axis:
    """Where the cells leave the order of day and month open, the dates `beside` them may tell."""
    ends = None
    if any(stamps.split_range(cell)[1] for cell in cells[:20]):
        cells, ends = map(list, zip(*map(stamps.split_range, cells), strict=True))
    day_first = options.dates != "mdy"
    if not options.dates:
        cure = "say which with --dates dmy or --dates mdy"
        own = cells + (ends or [])
        try:
            day_first = stamps.day_comes_first(own, frame.place(), cure, options.day)
        except InputError:
            day_first = stamps.day_comes_first([*own, *beside], frame.place(), cure)
    starts = stamps.parse(cells, day_first)
    if ends is None:
        return Axis(starts)
    until = stamps.parse(ends, day_first)
    return Axis(
        starts, replace(until, days=np.where(np.isnan(until.days), starts.days, until.days))
    )


def _is_offset(cell: str) -> bool:
    clock = stamps.clock(f"00:00 {cell}")
    return clock is not None and not np.isnan(clock[1])


def _is_whole_days(column: Stamps) -> bool:
    return not np.nan_to_num(column.seconds).any()


def from_wall(wall: Floats) -> Stamps:
    return Stamps(wall // DAY, wall % DAY, np.full(len(wall), np.nan))


def _from_excel(frame: HeadedTable, column: int) -> Axis:
    days = frame.table.numbers(frame.column(column)) - _EXCEL_1970
    days += _DAYS_1900_TO_1904 * frame.table.from_1904
    days[~((days > 400) & (days < 80_000))] = np.nan
    return Axis(from_wall(np.round(days * 1440) * 60))


def _parted_dates(frame: HeadedTable) -> dict[int, Axis]:
    """Dates from three columns."""
    parts = [
        next((c for c, name in enumerate(frame.names) if words.says(f"^({part})$", name)), -1)
        for part in ("year|jahr", "month|monat", "day|tag")
    ]
    if min(parts) >= 0:
        cells = ["-".join(row.cell(column) for column in parts) for row in frame.rows]
        return dict.fromkeys(parts, Axis(stamps.parse(cells)))
    return {}


def marks(name: str) -> Literal["start", "end"] | None:
    start, end = words.says(words.START, name), words.says(words.END, name)
    return None if start == end else "start" if start else "end"


def _joined(
    frame: HeadedTable, parsed: dict[int, Axis], dates: list[int], column: int
) -> _Candidate:
    """A column of clock times with the date column that belongs to it."""
    name = frame.names[column]
    own = min(dates, key=lambda c: (marks(frame.names[c]) != marks(name), abs(c - column + 0.5)))
    days, clock = parsed[own].stamps, parsed[column]
    # Spreadsheets merge the cells of a day, which leaves its date in the first row alone.
    written = np.array([bool(cell) for cell in frame.column(own)])
    above = np.maximum.accumulate(np.where(written, np.arange(len(written)), 0))
    days = replace(days, days=days.days[above])
    return _Candidate(name, Axis(days.at(clock.stamps), clock.ends and days.at(clock.ends)))


def _with_header(candidate: _Candidate, title: str) -> _Candidate:
    stated = re.search(r"(?i)(?:time ?zone|zeitzone)\W{1,3}(\S+)", title)
    zone = zone_in(candidate.name) or (zone_in(stated[1]) if stated else None)
    side = "start" if candidate.axis.ends else marks(candidate.name)
    return _Candidate(candidate.name, replace(candidate.axis, marks=side, zone=zone))


def zone_in(text: str) -> tzinfo | None:
    """The zone that a header such as `MTU (CET/CEST)` or `time UTC+1` names."""
    if match := re.search(r"\b(?:Europe|America|Australia|Asia|Africa|Pacific)/[A-Za-z_]+", text):
        try:
            return ZoneInfo(match[0])
        except (KeyError, OSError):
            return None
    for pattern, name in _NAMED_ZONES.items():
        if words.says(rf"\b({pattern})\b", text):
            return ZoneInfo(name)
    match = re.search(
        r"\b(?:utc|gmt) ?(?:([-+])(\d\d?)(?::?(\d\d))?)?(?![a-z])", words.spaced(text)
    )
    if not match or int(match[2] or 0) > 14:
        return None
    offset = timedelta(hours=int(match[2] or 0), minutes=int(match[3] or 0))
    return timezone(-offset if match[1] == "-" else offset) if offset else UTC


def _best(found: list[_Candidate]) -> Axis:
    """The times that vary most and need no zone, with the end column that fits them."""
    found = [c for c in found if not words.says(words.BOOKKEEPING, c.name)] or found
    variety = {c: len(local_time.distinct(c.axis.stamps.wall)) for c in found}
    found = [c for c in found if variety[c] >= 0.8 * max(variety.values())]
    best = min(found, key=lambda c: (not c.absolute, c.axis.marks == "end", not c.axis.ends))
    if best.axis.ends or best.axis.marks == "end":
        return best.axis
    for other in found:
        if other is best or other.absolute != best.absolute:
            continue
        if other.axis.marks == "end":
            return replace(best.axis, ends=other.axis.stamps, marks="start")
    return best.axis


def _by_number(frame: HeadedTable, days: Floats, options: Options) -> tuple[Axis, set[int]]:
    """Times from a date and the number of an hour or a period."""
    counted = columns_of(frame, lambda cell: re.fullmatch(r"H?\d{1,4}|\d\d? ?[-–] ?\d\d?", cell))
    numbers = {
        column: np.array([step_number(cell) for cell in frame.column(column)])
        for column in counted
        if words.says(f"{words.HOUR}|{words.PERIOD}|^minute?$", frame.names[column])
        or _HOUR_RANGE.fullmatch(frame.samples[column][0])
    }
    minutes = [column for column in numbers if words.says("^minute?$", frame.names[column])]
    steps = [column for column in numbers if column not in minutes]
    if not steps or (len(steps) > 1 and np.nanmax(numbers[steps[1]]) <= 4):
        raise InputError(
            f"{frame.place()}: has a date but no time of day; "
            "export values for steps of 60 minutes or less, each with its time"
        )
    if minutes:
        seconds = 3600 * numbers[steps[0]] + 60 * numbers[minutes[0]]
        return Axis(from_wall(days * DAY + seconds)), set(numbers)
    zone = zone_in(frame.names[steps[0]]) or zone_in(" CET" * frame.title.startswith("OMIE"))
    own = replace(options, file_zone=options.file_zone or zone)
    return replace(numbered_steps(days, numbers[steps[0]], own), zone=zone), set(numbers)


def step_number(cell: str) -> float:
    match = re.match(r"\D{0,12}(\d{1,4})(?!\d)", cell)
    return float(match[1]) if match else np.nan


def numbered_steps(days: Floats, numbers: Floats, options: Options, count: int = 0) -> Axis:
    """The starts of steps that are numbered through each day, of which a plain day has `count`.

    Where a day has exactly as many numbers as its 23 or 25 hours have steps, they count elapsed
    time. Otherwise they follow the clock.
    """
    valid = np.isfinite(days + numbers)
    if not valid.any():
        return Axis(from_wall(days + numbers))
    index = numbers - (1 if numbers[valid].min() > 0 else 0)
    count = count or int(index[valid].max()) + 1
    step = DAY // next((n for n in (24, 48, 96, 144, 288) if count <= n * 25 // 24), 1440)
    distinct, which = np.unique(days[valid].astype(np.int64), return_inverse=True)
    zone = options.file_zone or options.zone
    start, end = (local_time.both_readings((distinct + n) * DAY, zone)[0] for n in (0, 1))
    highest = np.zeros(len(distinct))
    np.maximum.at(highest, which, index[valid])
    elapsed = ((highest + 1) * step == end - start)[which]
    offsets = np.full(len(days), np.nan)
    offsets[valid] = np.where(elapsed, (distinct * DAY - start)[which], np.nan)
    return Axis(Stamps(days, index * step, offsets), marks="start")
