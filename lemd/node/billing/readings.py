"""Whether a run of one day is the last of its month, as far as a node's meter tells."""

from __future__ import annotations

from contextlib import suppress
from datetime import date

import numpy as np

from lemd.errors import LemdError
from lemd.market.month import Month
from lemd.node.daemon import Daemon
from lemd.records.messages import Job


def has_later_readings(daemon: Daemon, day: date) -> bool:
    """Whether a later day of the month has readings here, and is not settled yet."""
    later = [
        each
        for each in Month.of(day).days
        if each > day and not daemon.store.is_final(Job(each, "settlement"))
    ]
    with suppress(LemdError):
        meter = daemon.inputs.ports.readings.meter([]) if later else None
        for each in later if meter else ():
            reading = meter and meter.reading(daemon.market.day(each))
            # A file often ends with a row at midnight, which is no day to come.
            if reading and np.isfinite(reading.injection_kw).mean() > 0.5:
                return True
    return False
