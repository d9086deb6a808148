"""The market's clock: when a day is due to clear and to settle."""

from __future__ import annotations

import os
import time
from dataclasses import dataclass
from datetime import date, datetime, timedelta

from lemd.errors import InputError
from lemd.market.public import Market
from lemd.market.timeline import midnight


@dataclass(frozen=True)
class Clock:
    """Real time, or for a test one that read `start` at the real time `since` and runs faster."""

    start: float = 0.0
    since: float = 0.0
    speed: float = 1.0

    @classmethod
    def from_environment(cls) -> Clock:
        setting = os.environ.get("LEMD_CLOCK")
        if not setting:
            return cls()
        try:
            start, since, speed = setting.split(",")
            return cls(datetime.fromisoformat(start).timestamp(), float(since), float(speed))
        except ValueError:
            raise InputError(
                f"LEMD_CLOCK ({setting}): write ISO_TIME,UNIX_TIME,SPEED, or unset it"
            ) from None

    def now(self) -> float:
        return self.start + (time.time() - self.since) * self.speed


@dataclass(frozen=True)
class Calendar:
    """Times are seconds since the epoch."""

    market: Market

    def today(self, now: float) -> date:
        return datetime.fromtimestamp(now, self.market.zone).date()

    def clearing_opens(self, day: date) -> float:
        when = self.market.deadlines.clearing
        return datetime.combine(day - timedelta(days=1), when, self.market.zone).timestamp()

    def clearing_closes(self, day: date) -> float:
        return midnight(day, self.market.zone)

    def settlement_opens(self, day: date) -> float:
        when = self.market.deadlines.settlement
        return datetime.combine(day + timedelta(days=1), when, self.market.zone).timestamp()

    def revision_opens(self, day: date, final_after_days: int) -> float:
        return self.settlement_opens(day + timedelta(days=final_after_days))
