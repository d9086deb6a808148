"""Whether a stamp marks the start or the end of its step."""

from __future__ import annotations

from datetime import tzinfo
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np

from lemd.errors import InputError
from lemd.formats import local_time
from lemd.formats.local_time import HOUR, Ints
from lemd.formats.stamps import DAY
from lemd.importers.exports.options import Options
from lemd.importers.exports.series import Series

Side = Literal["start", "end"]

# Europe's auctions sell the days of Central European Time, in Lisbon and Helsinki too.
_AUCTION_ZONE = ZoneInfo("Europe/Brussels")


def zone_of(series: Series, options: Options) -> tzinfo:
    """The zone of the stamps that have no offset."""
    return options.file_zone or series.axis.zone or options.zone


def side_of(series: Series, options: Options, prices: bool) -> tuple[Side, str]:
    """The side, and a remark on how it is known.

    Exports cover whole days, so the first and the last stamp show what stamps mark. But whose
    days? If the file's own clock and the market's give different answers, the user must say.
    """
    if side := options.stamps or series.axis.marks or series.source.stamps:
        return side, ""
    stamps = (series.table_axis or series.axis).stamps
    wall = stamps.wall.astype(np.int64)
    order = np.unique(wall, return_index=True)[1]
    step = max(float(np.median(np.diff(wall[order]))), 1) if len(order) > 1 else HOUR
    if step > 1.1 * HOUR:
        return "start", ""
    edges = order[[0, -1]]
    instants = local_time.localize(wall[edges], stamps.offsets[edges], zone_of(series, options))[0]
    clocks = [wall[edges], instants + local_time.utc_offsets(instants, options.zone)]
    verdicts = dict(filter(None, (_verdict(clock, step) for clock in clocks)))
    if "end" in verdicts and not np.isnan(stamps.offsets[edges]).any():
        # A service may have been asked for days of UTC. Prices are seldom stamped at the end, so
        # for them one edge raises the doubt. A daemon that reads a history has nobody to ask.
        whole_days = not ((instants + np.array([0, round(step)])) % DAY).any()
        if prices or (whole_days and not options.skip_faults):
            verdicts |= dict(filter(None, [_verdict(instants, step)]))
    auction = _verdict(instants + local_time.utc_offsets(instants, _AUCTION_ZONE), step)
    if prices and auction and auction[0] == "start":
        verdicts.setdefault(*auction)
    if len(verdicts) == 1:
        side, reason = verdicts.popitem()
        return side, f" ({reason})"
    if prices and not verdicts:
        return "start", " (as is usual)"
    if options.skip_faults and not verdicts and (first := round(wall[edges[0]] % DAY / step)) <= 1:
        # A history is still growing, so only its beginning can tell.
        return ("start", "end")[first], " (by the first stamp)"
    raise InputError(
        f"{series.table.label}: does not say whether a stamp marks the start or the end of its "
        "step; give --stamps start or --stamps end"
    )


def _verdict(edges: Ints, step: float) -> tuple[Side, str] | None:
    count = max(round(DAY / step), 1)
    first, last = (round(int(edge) % DAY / step) % count for edge in edges)
    if first == 1 and last == 0:
        return "end", "the last is at midnight"
    if first == 0 and last != 0:
        return "start", "the first is at midnight"
    if first != 1 and last == count - 1:
        return "start", "the last is a step before midnight"
    return None
