"""The instant of each row, across changes of the clocks and with each time only once."""

from __future__ import annotations

from datetime import timedelta, timezone, tzinfo

import numpy as np

from lemd.errors import InputError
from lemd.formats import local_time
from lemd.formats.local_time import HOUR, Flags, Ints
from lemd.formats.stamps import DAY
from lemd.formats.text import quoted
from lemd.importers.exports import faults
from lemd.importers.exports.options import Options
from lemd.importers.exports.series import Series
from lemd.importers.exports.sides import zone_of
from lemd.market.timeline import Floats


def instants_of(
    series: Series, values: Floats, options: Options, notes: list[str], ends: bool = False
) -> tuple[Ints, Ints]:
    """The sorted, distinct instants of the stamps, and the row of each."""
    stamps, zone = series.axis.stamps, zone_of(series, options)
    instants, skipped = local_time.localize(
        stamps.wall.astype(np.int64), stamps.offsets, zone, ends
    )
    if skipped.any():
        instants, skipped = _skipped_hour(series, values, instants, skipped, options, notes)
    if options.day and not options.file_zone and not series.axis.zone:
        notes += [note for note in _single_autumn_hour(series, options) if note not in notes]
    rows = np.flatnonzero(~skipped)
    # Of two rows for one time, one with a value goes first and is kept.
    rows = rows[np.lexsort((np.isnan(values[rows]), instants[rows]))]
    again = np.flatnonzero(np.diff(instants[rows]) == 0)
    clashes = again[np.abs(values[rows[again]] - values[rows[again + 1]]) > 0]
    clashing = instants[rows[clashes]]
    cure = _clash_cure(series, rows[clashes], options)
    problems = [
        f"{series.place(rows[i + 1])}: has the time of {series.table.row_word} "
        f"{series.lines[rows[i]]} but another value for {quoted(series.name)}; {cure}"
        for i in clashes.tolist()
    ]
    faults.report(series.table.label, problems, options, notes, clashing - ends)
    rows = np.delete(rows, again + 1)
    rows = rows[~np.isin(instants[rows], clashing)]
    if not len(rows):
        nothing = f"{series.place(0)}: its time does not exist in {zone}; check --timezone"
        raise InputError(*problems[:5] or [nothing])
    return instants[rows], rows


def _single_autumn_hour(series: Series, options: Options) -> list[str]:
    """With `--day`, no gap shows that the file passes the autumn hour only once on another day."""
    stamps = (series.table_axis or series.axis).stamps
    wall = stamps.wall[np.isnan(stamps.offsets)].astype(np.int64)
    if not len(wall):
        return []
    early, late = local_time.both_readings(wall, options.zone)
    twice = (early < late) & (local_time.utc_offsets(early, options.zone) == wall - early)
    twice &= local_time.utc_offsets(late, options.zone) == wall - late
    if not twice.any() or wall[twice].max() == wall.max():
        return []
    counts = np.unique(wall, return_counts=True)[1]
    that_day = np.datetime64(options.day, "D").astype(int) in wall[twice] // DAY
    if that_day or np.unique(wall[twice], return_counts=True)[1].max() > np.median(counts):
        return []
    cure = fixed_time_cure(options.zone, int(late[twice][0]))
    return [f"{series.table.label}: the hour that the clocks repeat is there only once; {cure}"]


def _clash_cure(series: Series, rows: Ints, options: Options) -> str:
    early, late = local_time.both_readings(
        series.axis.stamps.wall[rows].astype(np.int64), options.zone
    )
    if (early < late).all() and zone_of(series, options) != options.zone:
        return f"if the file follows summer time, give --file-timezone {options.zone}"
    return "remove one of them, or check --timezone if the clocks change then"


def fixed_time_cure(zone: tzinfo, before_summer: int) -> str:
    """Advice for a file that ignores summer time. `before_summer` is an instant of winter time."""
    offset = int(local_time.utc_offsets(np.array([before_summer]), zone)[0])
    cure = "if the file keeps UTC, give --file-timezone UTC"
    if not offset:
        return cure
    name = str(timezone(timedelta(seconds=offset))).replace(":00", "").replace("+0", "+")
    return f"{cure}; if it keeps winter time all year, --file-timezone {name.replace('-0', '-')}"


def _skipped_hour(
    series: Series,
    values: Floats,
    instants: Ints,
    skipped: Flags,
    options: Options,
    notes: list[str],
) -> tuple[Ints, Flags]:
    """Rows at a time that the clocks skip are padding, or mislabelled, or show another zone."""
    zone, wall = zone_of(series, options), series.axis.stamps.wall.astype(np.int64)
    early, late = local_time.both_readings(wall, zone)
    valued = skipped & (np.nan_to_num(values) != 0)
    doubled = wall[early < late]
    follows_clocks = len(np.unique(doubled)) < len(doubled)
    cure = fixed_time_cure(zone, int(late[skipped][0]) - 3 * HOUR)
    if not valued.any():
        if (values[skipped] == 0).any() and not follows_clocks and not options.file_zone:
            place = series.place(int(np.flatnonzero(skipped)[0]))
            notes.append(f"{place}: zeros in the hour that {zone} skips are left out; {cure}")
        return instants, skipped
    written = skipped & ~np.isnan(values)
    taken = instants[~skipped & ~np.isnan(values)]
    for reading in (early, late):
        # The hour beside them has no rows, so they are that hour by the other clock.
        within = len(taken) and taken.min() < reading[written].min() <= taken.max()
        if within and not np.isin(reading[written], taken).any():
            return np.where(written, reading, instants), skipped & ~written
    step = local_time.commonest(np.diff(np.unique(wall)).astype(np.int64)) if np.ptp(wall) else HOUR
    whole_hour = (skipped.sum() + (step < HOUR)) * step >= HOUR
    rows = np.flatnonzero(valued)
    fault = f"its time does not exist in {zone}, where the clocks skip it"
    if whole_hour and not follows_clocks and not options.file_zone and not options.skip_faults:
        # That puts every row of summer in doubt, so no other day is safe either.
        raise InputError(
            f"{series.place(int(rows[0]))}: {fault}; {cure}; if it follows summer time and only "
            f"pads that hour, --file-timezone {zone}"
        )
    problems = [f"{series.place(row)}: {fault}; remove the row" for row in rows.tolist()]
    if options.file_zone:
        notes.append(f"Left out: {problems[0]}")
    else:
        faults.report(series.table.label, problems, options, notes, early[rows])
    return instants, skipped
