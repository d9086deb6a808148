"""Dates and clock times as files spell them, before a time zone gives them a meaning."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from functools import lru_cache

import numpy as np

from lemd.errors import InputError
from lemd.formats.text import quoted
from lemd.market.timeline import Floats

DAY = 86_400
FIRST_YEAR, LAST_YEAR = 1971, 2199

_EPOCH = date(1970, 1, 1).toordinal()
_MONTH_NAMES = (
    "jan jän ene gen|feb fév fev|mar mär mrz mrt maa|apr avr abr|may mai mei maj mag|jun juin giu|"
    "jul juil lug|aug aoû aou ago|sep set|oct okt ott|nov|dec dez déc dic"
)
_MONTHS = {n: m for m, names in enumerate(_MONTH_NAMES.split("|"), 1) for n in names.split()}
_ZONE_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "BST": 1, "WEST": 1, "CET": 1, "MEZ": 1}
_ZONE_HOURS |= {"CEST": 2, "MESZ": 2, "EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "CST": -6}
_ZONE_HOURS |= {"CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AEST": 10, "AEDT": 11}
_WORD = r"[^\W\d_]"
_DATE = re.compile(
    rf"(?:{_WORD}{{2,10}}\.?,? )??("
    r"\d{4}[-/.]\d\d?[-/.]\d\d?"
    rf"|\d\d?(?:[-/.]\d\d?[-/.]|\. \d\d?\. |\.?[- ]?{_WORD}{{3,9}}\.?[- ]?)(?:\d{{4}}|\d\d)"
    rf"|\d\d? de {_WORD}{{3,10}} de \d{{4}}"
    rf"|{_WORD}{{3,9}}\.? \d\d?,? \d{{4}}"
    r"|(?:19|20)\d\d[01]\d[0-3]\d(?=$|[T ]|\d{4}(?:\d\d)?$)"
    r")(?:[T_]|,? |[-;:,]|$|(?<=\d{8}))"
)
_CLOCK = re.compile(
    r"(\d\d?(?=[:.h ])|\d\d)(?:[:.h]?(\d\d)(?:[:.]?(\d\d)([.,]\d+)?)?)? ?([AP]\.?M\.?|Uhr|h)?"
    r" ?\(?([A-Z]{1,4})? ?(?:([-+])(\d\d?)(?::?(\d\d))?)?\)?(?:\[[\w/+-]+\])?",
    re.I,
)
_RANGE = re.compile(r" (?:-|to|bis|à|tot) | ?[–—] ?|(?<=[\dZ])/(?=\d{4}-)|(?<=:\d\d) -(?=\d\d\.)")
_TIGHT_RANGE = re.compile(r"((?:.* )?(\d\d?):(\d\d)) ?- ?((\d\d?):(\d\d))")
_AT = r"(?:kl(?:okken|o)?\.?|um|at|à|om|ore|godz\.?) ?"
_HOURS = re.compile(
    rf"(?:(.*\d)(?:,? |T))?(?:{_AT})?(\d\d?) ?h? ?(?:[-–—]|to|bis) ?(\d\d?) ?(?:h|Uhr)?", re.I
)
_SPELT_CLOCK = r"(\d\d?)(?:[:.h](\d\d)|(?= ?[AP]M))( ?[AP]M)?"
_SPELT_RANGE = re.compile(
    rf"(?:(?:von|from|van|de|{_AT}) ?)?{_SPELT_CLOCK} ?(?:[-–—]|to|bis|à|tot) ?{_SPELT_CLOCK}"
    r"(?: ?Uhr)?",
    re.I,
)
_BEFORE_CLOCK = re.compile(rf"^{_AT}(?=\d)", re.I)


@dataclass(frozen=True, eq=False)
class Stamps:
    """A column of stamps. Each part is NaN where a cell lacks it; all are, if it is no stamp."""

    days: Floats
    """Since 1970."""
    seconds: Floats
    """Since midnight, by the clock."""
    offsets: Floats
    """Seconds ahead of UTC."""

    @property
    def wall(self) -> Floats:
        """Seconds since 1970 by the clock. Excel leaves out the time at midnight."""
        return self.days * DAY + np.nan_to_num(self.seconds)

    def at(self, clock: Stamps) -> Stamps:
        """These dates at the clock times of another column."""
        days = np.where(np.isnan(clock.seconds), np.nan, self.days)
        return Stamps(days, clock.seconds, clock.offsets)


def has_date(cell: str) -> bool:
    parts = _parts(split_range(cell)[0])
    return parts is not None and any(_day(parts[0], first) is not None for first in (True, False))


def is_clock(cell: str) -> bool:
    """Whether the cell is a time of day, or a range of two, with no date."""
    first = split_range(cell)[0]
    return ":" in first and clock(first) is not None


def is_epoch(cell: str) -> bool:
    """Whether the cell may count seconds or milliseconds since 1970."""
    return bool(re.fullmatch(r"[12]\d{9}(\d{3})?([.,]0+)?", cell))


def split_range(cell: str) -> tuple[str, str]:
    """The start and the end of `00:00 - 00:15`. The end of a single stamp is empty."""
    if len(cell) > 100:
        return cell, ""
    if ":" not in cell and (hours := _hour_range(cell)):
        return hours
    if not cell[:5].replace(":", "", 1).isdigit() and (spelt := _spelt_range(cell)):
        return spelt
    if match := _RANGE.search(cell):
        start, end = cell[: match.start()], cell[match.end() :]
        return (start, end) if ":" in start else (f"{start} {end}", "")
    if (match := _TIGHT_RANGE.fullmatch(cell)) and ":" in cell[-3:]:
        minutes = (int(match[5]) - int(match[2])) * 60 + int(match[6]) - int(match[3])
        if match[1] == cell[:5].rstrip(" -") or 0 < minutes % 1440 <= 60:
            return match[1], match[4]
    return cell, ""


def _hour_range(cell: str) -> tuple[str, str] | None:
    """`00-01` or `2024-01-31 Kl. 23-24` as a start and an end."""
    match = _HOURS.fullmatch(cell)
    if not match or (match[1] and not _DATE.fullmatch(match[1])):
        return None
    start, end = int(match[2]), int(match[3])
    # Where the clocks change, an hour runs from 01 to 03, or from 02 to 02.
    changing = 0 < start <= 3 and end - start in (0, 2) and len(match[2]) == 2
    if start > 23 or end > 24 or not ((end - start) % 24 == 1 or changing):
        return None
    return f"{match[1] or ''} {start:02}:00".lstrip(), f"{end:02}:00"


def _spelt_range(cell: str) -> tuple[str, str] | None:
    """`von 13:00 bis 14:00`, `13.00-14.00 Uhr`, `13h00 à 14h00` or `1 PM - 2 PM`."""
    if not (match := _SPELT_RANGE.fullmatch(cell)):
        return None
    start, end = (f"{match[n]}:{match[n + 1] or '00'}{match[n + 2] or ''}" for n in (1, 4))
    first, last = clock(start), clock(end)
    # 01.02 - 15.02 is a span of dates, and 0.10-0.20 one of prices.
    is_step = first and last and (last[0] - first[0]) % DAY in (300, 900, 1800, 3600, 7200)
    return (start, end) if is_step and first and not first[0] % 300 else None


def dates_in(text: str) -> list[tuple[str, str]]:
    """The dates in a line of prose, each with the text between it and the date before."""
    found, done = [], 0
    for word in re.finditer(r"(?<![\w./])\w", text):
        match = _DATE.match(re.sub(r"[)\]]|\.$", " ", text[word.start() :]))
        if word.start() >= done and match and has_date(match[1]):
            found.append((text[done : word.start() + match.start(1)], match[1]))
            done = word.start() + match.end(1)
    return found


def parse(cells: Sequence[str], day_first: bool = True) -> Stamps:
    """Stamps, dates, clock times or seconds since 1970. `day_first` settles 01/02/2024."""
    nothing = (np.nan, np.nan, np.nan)

    # Most dates have ten letters, and a long file repeats each date and each clock time.
    days: dict[str, int] = {}
    times: dict[str, tuple[float, float]] = {}

    def one(cell: str) -> tuple[float, float, float]:
        head, tail = cell[:10], cell[10:]
        if head in days and tail in times:
            return (days[head], *times[tail])
        if parts := _parts(cell):
            day = _day(parts[0], day_first)
            if day is not None and parts[0] == head:
                days[head], times[tail] = day, parts[1]
            return nothing if day is None else (day, *parts[1])
        if is_epoch(cell):
            return (*divmod(int(cell[:10]), DAY), 0)
        time = clock(cell) if ":" in cell else None
        return (np.nan, *time) if time else nothing

    table: Floats = np.fromiter(map(one, cells), (np.float64, 3), len(cells))
    return Stamps(table[:, 0], table[:, 1], table[:, 2])


def day_comes_first(cells: Iterable[str], place: str, cure: str, hint: date | None = None) -> bool:
    """The order of day and month in these stamps.

    The order wins that makes more dates valid, then that which keeps the days together, then
    that which holds the day `hint`. If none does, the error starts with `place`.
    """
    heads = dict.fromkeys(
        cell[:10] if cell[10:11] == "T" or cell.find(" ") == 10 else cell for cell in cells
    )
    texts = list(dict.fromkeys(match[1] for head in heads if (match := _DATE.match(head))))
    first, second = ({_day(text, order) for text in texts} - {None} for order in (True, False))
    if first == second or len(first) != len(second):
        return len(first) >= len(second)
    spans = [np.ptp(np.array(list(days))) for days in (first, second)]
    if spans[0] != spans[1]:
        return bool(spans[0] < spans[1])
    wanted = hint.toordinal() - _EPOCH if hint else -1
    if (wanted in first) != (wanted in second):
        return wanted in first
    raise InputError(f"{place}: {quoted(texts[0])} may have its day or its month first; {cure}")


def _parts(cell: str) -> tuple[str, tuple[float, float]] | None:
    match = _DATE.match(cell)
    if not match:
        return None
    rest = cell[match.end() :].lstrip()
    time = clock(rest) if rest else (np.nan, np.nan)
    return (match[1], time) if time else None


@lru_cache(maxsize=4096)
def _day(text: str, day_first: bool) -> int | None:
    parts = re.findall(rf"\d+|{_WORD}+", text.lower().replace(" de ", " "))
    if len(parts) == 1:
        year, month, day = text[:4], text[4:6], text[6:]
    elif len(parts) != 3:
        return None
    elif parts[0].isalpha():
        month, day, year = parts
    elif len(parts[0]) == 4:
        year, month, day = parts
    elif day_first or "." in text or parts[1].isalpha():
        day, month, year = parts
    else:
        month, day, year = parts
    try:
        number = _MONTHS.get(month[:4]) or _MONTHS.get(month[:3]) or int(month)
        found = date(int(year) + (2000 if len(year) == 2 else 0), number, int(day))
    except ValueError:
        return None
    return found.toordinal() - _EPOCH if FIRST_YEAR <= found.year <= LAST_YEAR else None


@lru_cache(maxsize=8192)
def clock(text: str) -> tuple[float, float] | None:
    """Seconds since midnight and the offset from UTC, which is NaN where none is given."""
    # 2A:00 and 2B:00 are the two passes of the autumn hour, which their order tells apart too.
    match = _CLOCK.fullmatch(re.sub(r"^(0?[23])[AB]:", r"\1:", _BEFORE_CLOCK.sub("", text)))
    if not match:
        return None
    hour, minute, second = (int(part or 0) for part in match.group(1, 2, 3))
    fraction, half, name, sign, hours, minutes = match.group(4, 5, 6, 7, 8, 9)
    if half and half[0] in "AaPp":
        if hour > 12:
            return None
        hour = hour % 12 + (12 if half[0] in "Pp" else 0)
    seconds = 3600 * hour + 60 * minute + second + bool(fraction and fraction[1] >= "5")
    if sign and match[2] is None and not name:
        return None  # 04-08 is a span of hours, not four o'clock at eight hours behind UTC.
    if minute > 59 or second > 59 or seconds > DAY or (name and name.upper() not in _ZONE_HOURS):
        return None
    if sign:
        offset = int(sign + "1") * (3600 * int(hours) + 60 * int(minutes or 0))
        return (seconds, offset) if abs(offset) <= 14 * 3600 else None
    return seconds, 3600 * _ZONE_HOURS[name.upper()] if name else np.nan
