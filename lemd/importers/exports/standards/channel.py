"""Readings of a standard format, gathered one at a time and turned into series."""

from __future__ import annotations

from array import array
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo

import numpy as np

from lemd.errors import InputError
from lemd.formats import numerals
from lemd.formats.stamps import DAY, FIRST_YEAR, LAST_YEAR, Stamps
from lemd.formats.table import Table
from lemd.importers.exports.series import MAX_SERIES, Axis, Declared, Series

MAX_READINGS = 10_000_000

_SPAN = [datetime(year, 1, 1, tzinfo=UTC).timestamp() for year in (FIRST_YEAR, LAST_YEAR + 1)]

Moment = tuple[float, float]
"""Seconds since 1970 by the clock, and the clock's seconds ahead of UTC or NaN."""


@dataclass(frozen=True)
class MeterChannel:
    """One quantity at one place."""

    key: str
    column: str
    unit: str
    declared: Declared


def moment_of(time: datetime) -> Moment:
    offset = time.utcoffset()
    return time.replace(
        tzinfo=UTC
    ).timestamp(), np.nan if offset is None else offset.total_seconds()


def later(moment: Moment, seconds: float) -> Moment:
    return moment[0] + seconds, moment[1]


def issue_time(text: str) -> float:
    """When a delivery was made, or 0 if it does not say."""
    try:
        wall, offset = moment_of(datetime.fromisoformat(text))
    except ValueError:
        return 0.0
    return wall - float(np.nan_to_num(offset))


class Readings:
    """The channels of one file. `zone` is that of times with no offset."""

    def __init__(self, label: str, row_word: str, zone: tzinfo | None = None) -> None:
        self.table = Table(label, [], row_word=row_word)
        self.zone = zone
        self.count = 0
        self.columns: dict[MeterChannel, tuple[array[float], list[str]]] = {}
        self.faults: dict[MeterChannel | None, list[str]] = {}

    def add(
        self,
        channel: MeterChannel,
        span: tuple[Moment, Moment],
        value: str,
        line: int,
        provisional: bool = False,
        issued: float = 0,
    ) -> None:
        """A value with a decimal point, or an empty one for a gap."""
        start, end = span
        if not (_SPAN[0] <= start[0] < _SPAN[1] and _SPAN[0] <= end[0] < _SPAN[1]):
            self.fault(channel, line, f"its time is not between {FIRST_YEAR} and {LAST_YEAR}")
            return
        self.count += 1
        if self.count > MAX_READINGS or len(self.columns) > MAX_SERIES:
            raise InputError(
                f"{self.table.label}: has more than the limit of {MAX_READINGS:,} values or "
                f"{MAX_SERIES:,} series; ask for a shorter time or fewer metering points"
            )
        figures, cells = self.columns.get(channel) or self.columns.setdefault(
            channel, (array("d"), [])
        )
        figures.extend((*start, *end, line, provisional, issued))
        cells.append(value)

    def fault(self, channel: MeterChannel | None, line: int, text: str) -> None:
        """Something that is wrong with one channel, or with the file if that is None."""
        faults = self.faults.setdefault(channel, [])
        if len(faults) < 100:
            place = f"{self.table.label}, {self.table.row_word} {line}"
            faults.append(f"{place}: {text}; ask for the file again")

    def series(self) -> list[Series]:
        found = [self._series(channel) for channel in self.columns]
        found = [series for series in found if any(map(numerals.is_number, series.cells))]
        if not found:
            faults = [text for texts in self.faults.values() for text in texts][:5]
            raise InputError(*faults, f"{self.table.label}: holds no values; check the download")
        return found

    def _series(self, channel: MeterChannel) -> Series:
        figures, cells = self.columns[channel]
        start, offset, end, end_offset, lines, provisional, issued = (
            np.array(figures).reshape(-1, 7).T
        )
        starts = Stamps(start // DAY, start % DAY, offset)
        ends = None if (start == end).all() else Stamps(end // DAY, end % DAY, end_offset)
        # A channel with nothing but faults has no series, so its neighbours must tell of them.
        point = channel.declared.point
        faults = [
            text
            for other, texts in self.faults.items()
            if other in (None, channel)
            or (other and other not in self.columns and other.declared.point == point)
            for text in texts
        ]
        return Series(
            self.table,
            channel.column,
            Axis(starts, ends, "start" if ends else None, self.zone),
            cells,
            lines.astype(np.int64),
            keys=(("", channel.key),),
            unit_texts=(channel.unit,),
            declared=channel.declared,
            provisional=provisional > 0,
            issued=issued,
            faults=tuple(faults),
        )
