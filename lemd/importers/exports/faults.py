"""Faulty rows, which refuse a whole import but cost one day or a history only those rows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lemd.formats.local_time import Ints
from lemd.formats.text import refuse
from lemd.importers.exports.options import Options
from lemd.market.timeline import Day

_NOTED = 5


def report(
    label: str,
    problems: Sequence[str],
    options: Options,
    notes: list[str],
    moments: Ints | None = None,
) -> None:
    """Refuse the file, or note the problems so that the caller can leave their rows out.

    `moments` are instants within the faulty rows. A fault whose time is not known does not refuse
    a `--day`: if it lies on that day, the gap that it leaves does.
    """
    if not options.tolerant:
        refuse(label, problems)
    if options.day and moments is not None and not options.skip_faults:
        first, last = Day(options.day, options.zone, 60).edges[[0, -1]]
        on_day = np.flatnonzero((moments >= first) & (moments < last))
        refuse(label, [problems[index] for index in on_day.tolist()])
    notes += [f"Left out: {problem}" for problem in problems[:_NOTED]]
    if len(problems) > _NOTED:
        notes.append(f"{label}: {len(problems) - _NOTED} more faulty rows are left out")
