"""Whether a run of one day is the last of its month, as far as a node's files tell."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from datetime import date

import numpy as np

from lemd.errors import LemdError
from lemd.market.month import Month
from lemd.market.timeline import Day, Floats
from lemd.node.daemon import Daemon
from lemd.records.messages import Job

# A day's spot prices in the market's file, with NaN where it has none.
SpotPrices = Callable[[Day], Floats]


def _mostly_known(values: Floats) -> bool:
    """A file often ends with a row at midnight, which is no day to come."""
    return bool(np.isfinite(values).mean() > 0.5)


def has_more_days(daemon: Daemon, after: date, spot: SpotPrices | None = None) -> bool:
    """Whether a later day of the month is not settled yet, and has prices or readings here."""
    later = [
        daemon.market.day(day)
        for day in Month.of(after).days
        if day > after and not daemon.store.is_final(Job(day, "settlement"))
    ]
    with suppress(LemdError):
        if spot and any(_mostly_known(spot(day)) for day in later):
            return True
    with suppress(LemdError):
        if later and (meter := daemon.inputs.ports.readings.meter([])):
            readings = filter(None, map(meter.reading, later))
            return any(_mostly_known(reading.injection_kw) for reading in readings)
    return False
