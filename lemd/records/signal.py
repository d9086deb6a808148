"""The reserve signal, as the substation sends it."""

from __future__ import annotations

from dataclasses import dataclass

from lemd.records.codec import NUMBER, record
from lemd.records.messages import Topic


@dataclass(frozen=True)
class LiveSignal:
    """Δ, and when it was sent by the substation's clock, in seconds since the epoch."""

    time: float
    signal_kw: float


SIGNAL: Topic[LiveSignal] = Topic("signal", record(LiveSignal, time=NUMBER, signal_kw=NUMBER))
