"""Cumulative counters: telling them from energy per step, and taking their differences."""

from __future__ import annotations

import numpy as np

from lemd.errors import InputError
from lemd.formats.local_time import Flags
from lemd.formats.stamps import DAY
from lemd.formats.text import quoted
from lemd.importers.exports import words
from lemd.importers.exports.grid import describe
from lemd.importers.exports.instants import instants_of
from lemd.importers.exports.intervals import Intervals, flags_of, regularized, zone_note
from lemd.importers.exports.options import STEPS_MINUTES, Options
from lemd.importers.exports.series import Series
from lemd.market.timeline import Floats

# A counter that stands this high, and has hardly moved by comparison, cannot be a step's energy.
_HIGH_KWH = 20


def is_counter(series: Series, kwh: Floats, beside_counter: bool = False) -> bool | None:
    """Whether the values are readings of a counter; None where they could be either."""
    declared = series.declared.counter if series.declared else None
    if declared is False or (not declared and words.says(words.EACH_STEP, series.column)):
        return False
    wall = series.axis.stamps.wall
    known = np.flatnonzero(~np.isnan(kwh))
    if len(known) < 2:
        return bool(declared)
    values = kwh[known[::-1] if wall[0] > wall[-1] else known]
    if np.mean(np.diff(wall) < 0) > 0.1 and np.mean(np.diff(wall) > 0) > 0.1:
        values = kwh[known[np.argsort(wall[known], kind="stable")]]
    changes = np.diff(values)
    rises, falls = int((changes > 0).sum()), int((changes < 0).sum())
    if falls > rises / 5 or values.min() < 0:
        # Some feeds declare a counter and hold the energy of each step.
        return None if declared else False
    if declared or beside_counter or words.says(words.COUNTER, series.name):
        return True
    level = float(np.median(values))
    if rises and level > max(_HIGH_KWH, 10 * float(np.median(changes[changes > 0]))):
        return True
    # A counter that falls starts again from nothing.
    no_restart = falls and rises and values.min() > 2 * np.median(changes[changes > 0])
    if series.axis.ends or words.says(words.PER_STEP, series.name) or rises < 6 or no_restart:
        return None if level > _HIGH_KWH else False
    return True if not falls and np.ptp(wall) > DAY else None


def undecided(series: Series) -> InputError:
    declared = series.declared and series.declared.counter
    sign = "is declared cumulative but often falls" if declared else "hardly ever falls"
    return InputError(
        f"{series.table.label}: {quoted(series.name)} {sign}, so it may be a counter "
        "or the energy of each step; say which with --counter or --no-counter"
    )


def differences(series: Series, kwh: Floats, options: Options, notes: list[str]) -> Intervals:
    """The energy between each reading and the next."""
    instants, rows = instants_of(series, kwh, options, notes, ends=series.axis.ends is None)
    if series.axis.ends is not None and options.stamps != "start":
        # A row that spans a step carries the reading at its end.
        instants = instants + int(
            np.median((series.axis.ends.wall - series.axis.stamps.wall) % DAY)
        )
    instants, rows, step, _ = regularized(series, instants, rows, options)
    sound = ~np.isnan(kwh[rows])
    sound[sound] = ~_dropouts(kwh[rows][sound])
    instants, readings = instants[sound], kwh[rows][sound]
    label = series.table.label
    if len(instants) < 2:
        raise InputError(f"{label}: a counter needs two readings or more; export a longer time")
    starts, ends, energy = instants[:-1], instants[1:], np.diff(readings)
    if (fell := energy < 0).any():
        where = describe(starts[fell], ends[fell], options.zone)
        notes.append(f"{label}: the counter runs backwards, which leaves a gap, at {where}")
        energy[fell] = np.nan
    if not options.fill:
        energy[(ends - starts > DAY) & (energy > 0)] = np.nan
    spread = (ends - starts > max(1.5 * step, 60)) & (energy > 0)
    if spread.any():
        where = describe(starts[spread], ends[spread], options.zone)
        notes.append(f"{label}: gap between readings, their difference spread evenly, at {where}")
    minutes = max((m for m in STEPS_MINUTES if 60 * m <= step), default=1)
    how = f"stamps at each reading{zone_note(series, options)}"
    flags = flags_of(series, rows[sound])
    provisional = None if flags is None else flags[:-1] | flags[1:] | spread
    return Intervals(starts, ends, energy, minutes, how, provisional)


def _dropouts(readings: Floats) -> Flags:
    """Runs of one low value after which the counter goes on as before, as after a restart."""
    if len(readings) < 3:
        return np.zeros(len(readings), bool)
    firsts = np.flatnonzero(np.diff(readings, prepend=np.nan) != 0)
    levels = readings[firsts]
    dips = np.zeros(len(levels), bool)
    dips[1:-1] = (levels[1:-1] < levels[:-2]) & (levels[2:] >= levels[:-2])
    return np.repeat(dips, np.diff(firsts, append=len(readings)))
