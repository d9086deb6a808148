"""Operators send a day again when they correct it; the latest value of each step counts."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import UTC

import numpy as np

from lemd.formats import local_time, numerals
from lemd.importers.exports.series import Series
from lemd.market.timeline import Floats


def latest(found: Sequence[Series], notes: list[str]) -> dict[Series, Series]:
    """Each series without the rows that another delivery replaces; none if nothing is left.

    Of two deliveries that are equally new, a measured value goes before a provisional one. Values
    that remain level are kept, and must agree.
    """
    kept = {series: series for series in found}
    groups: dict[str, list[Series]] = {}
    for series in found:
        if series.issued is not None:
            groups.setdefault(series.name, []).append(series)
    for group in groups.values():
        ranks = np.concatenate([_ranks(series) for series in group], axis=1)
        order = np.lexsort(ranks[::-1])
        ordered = ranks[:, order]
        lasts = np.flatnonzero(np.diff(ordered[0], append=np.inf))
        best = np.repeat(lasts, np.diff(lasts, prepend=-1))
        current = np.empty(len(order), bool)
        current[order] = (ordered == ordered[:, best]).all(axis=0)
        if current.all():
            continue
        count = int((~current).sum())
        notes.append(f"{group[0].table.label}: {count} values give way to a later delivery")
        sizes = np.cumsum([len(series.cells) for series in group])[:-1]
        for series, own in zip(group, np.split(current, sizes), strict=True):
            if own.any():
                kept[series] = series.take(np.flatnonzero(own))
            else:
                del kept[series]
    return kept


def _ranks(series: Series) -> Floats:
    """For each row its instant, and then what makes it the better one."""
    stamps = series.axis.stamps
    wall, zone = stamps.wall.astype(np.int64), series.axis.zone or UTC
    instants = local_time.localize(wall, stamps.offsets, zone)[0]
    present = [not numerals.is_blank(cell) for cell in series.cells]
    measured = np.ones(len(present)) if series.provisional is None else ~series.provisional
    return np.array([instants, present, series.issued, measured], float)
