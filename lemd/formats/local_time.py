"""From clock times to instants and steps, across the changes of daylight saving time."""

from __future__ import annotations

from collections.abc import Callable
from datetime import datetime, timedelta, tzinfo

import numpy as np
from numpy.typing import NDArray

from lemd.formats.stamps import DAY
from lemd.market.timeline import Floats

Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
HOUR = 3600


def _offsets(seconds: Ints, offset_at: Callable[[int], timedelta | None]) -> Ints:
    """Ask the zone twice a day, and for each stamp only on the days of a change."""

    def ask(moments: Ints) -> Ints:
        found = ((offset_at(moment) or timedelta()).total_seconds() for moment in moments.tolist())
        return np.fromiter(found, np.int64, len(moments))

    days, index = np.unique(seconds // DAY, return_inverse=True)
    before, after = ask(days * DAY), ask(days * DAY + DAY)
    offsets = before[index]
    changing = (before != after)[index]
    offsets[changing] = ask(seconds[changing])
    return offsets


def utc_offsets(instants: Ints, zone: tzinfo) -> Ints:
    return _offsets(instants, lambda moment: datetime.fromtimestamp(moment, zone).utcoffset())


def local_days(instants: Ints, zone: tzinfo) -> Ints:
    """The local day of each instant, counted from 1970."""
    return (instants + utc_offsets(instants, zone)) // DAY


def both_readings(wall: Ints, zone: tzinfo) -> tuple[Ints, Ints]:
    """The instant of each clock time by the offset before a change, and by the one after it."""

    def reading(fold: int) -> Ints:
        origin = datetime(1970, 1, 1)
        return wall - _offsets(
            wall, lambda s: zone.utcoffset((origin + timedelta(seconds=s)).replace(fold=fold))
        )

    return reading(0), reading(1)


def localize(wall: Ints, offsets: Floats, zone: tzinfo, ends: bool = False) -> tuple[Ints, Flags]:
    """The instants of one series' stamps in file order, and which of them never were.

    The order of the rows tells the two passes of the autumn hour apart. The end of a step
    (`ends`) may be given by the clock that ran until then.
    """
    stated = ~np.isnan(offsets)
    given = wall - np.nan_to_num(offsets).astype(np.int64)
    if stated.all():
        return given, ~stated
    early, late = both_readings(wall, zone)
    skipped = early > late
    if ends:
        before, after = both_readings(wall - 1, zone)
        skipped &= before > after
        edge = np.flatnonzero((before < after) & (early == late))
        _, index, counts = np.unique(wall[edge], return_inverse=True, return_counts=True)
        twice = edge[counts[index] > 1]
        early[twice] = before[twice] + 1
    doubled = np.flatnonzero((early < late) & ~stated)
    if np.sign(np.diff(wall)).sum() < 0:
        doubled = doubled[::-1]
    nights = (wall[doubled] + DAY // 2) // DAY
    for night in np.unique(nights):
        rows = doubled[nights == night]
        second = _second_pass(wall[rows])
        early[rows[second]] = late[rows[second]]
    return np.where(stated, given, early), skipped & ~stated


def _second_pass(wall: Ints) -> Flags:
    setbacks = np.flatnonzero(np.diff(wall) < 0)
    if len(setbacks) == 1:
        return np.arange(len(wall)) > int(setbacks[0])
    # Sorted by the clock, the two passes alternate.
    second = np.ones(len(wall), bool)
    second[np.unique(wall, return_index=True)[1]] = False
    return second


def distinct(values: Floats) -> Floats:
    """The sorted finite values, each once. For stamps, which come sorted, this beats hashing."""
    ordered = np.sort(values[np.isfinite(values)])
    return ordered[np.diff(ordered, prepend=-np.inf) > 0]


def commonest(values: Ints) -> int:
    found, counts = np.unique(values, return_counts=True)
    return int(found[counts.argmax()])


def step_lengths(instants: Ints, days: Ints, fallback: int) -> Ints:
    """The seconds that each of these sorted, distinct stamps stands for.

    That is the usual distance between stamps, so a missing row leaves a hole. A well-filled day
    has its own, because markets and meters change their step.
    """
    distances = np.diff(instants)
    if not len(distances):
        return np.full(len(instants), fallback)
    lengths = np.full(len(instants), min(commonest(distances), max(HOUR, fallback)))
    firsts = np.unique(days, return_index=True)[1]
    for rows in np.split(np.arange(len(instants)), np.sort(firsts)[1:]):
        if len(rows) >= 20:
            lengths[rows] = min(commonest(distances[rows[:-1]]), HOUR)
    lengths[:-1] = np.minimum(lengths[:-1], distances)
    return lengths


def iso_stamps(instants: Ints, zone: tzinfo) -> list[str]:
    offsets = utc_offsets(instants, zone)
    found, firsts = np.unique(offsets, return_index=True)
    tails = {
        offset: datetime.fromtimestamp(moment, zone).isoformat()[19:]
        for offset, moment in zip(found.tolist(), instants[firsts].tolist(), strict=True)
    }
    clocks = (instants + offsets).astype("datetime64[s]").astype("U19").tolist()
    return [clock + tails[offset] for clock, offset in zip(clocks, offsets.tolist(), strict=True)]
