"""Turn the samples of one counter, or of one power, into energy over spans of time."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

# A time in seconds since the epoch, and the value then.
Sample = tuple[float, float]

# Some meters count in whole kWh, and some repeat one value for an hour.
_COARSEST_KWH = 1.001
_STILL_SECONDS = 3600
# Rounding can make a counter fall by this much.
_JITTER_KWH = 0.011
# A counter has a new start once this many samples agree on it. Zeros must also last this long.
_CONFIRMING = 3
_ZERO_SECONDS = 86400


@dataclass(frozen=True)
class EnergySpan:
    """`kwh` is NaN where it is not known. A `guessed` one was not measured."""

    start: float
    end: float
    kwh: float
    guessed: bool = False

    @property
    def kw(self) -> float:
        return 3600 * self.kwh / (self.end - self.start)


@dataclass(eq=False)
class EnergyCounter:
    """A count of kWh that only rises, and no faster than `max_kw`.

    A sample that breaks this is `doubted`. It is dropped if the count comes back, as after a false
    zero, and is a new start if later samples carry on from it, as after a reset or a new meter.
    """

    max_kw: float
    gap_seconds: float
    last: Sample | None = None
    doubted: list[Sample] = field(default_factory=list)
    _kw: float = 0.0

    def _follows(self, before: Sample, sample: Sample) -> bool:
        hours = (sample[0] - before[0] + _STILL_SECONDS) / 3600
        return -_JITTER_KWH <= sample[1] - before[1] <= self.max_kw * hours + _COARSEST_KWH

    def read(self, time: float, kwh: float) -> list[EnergySpan]:
        sample = time, kwh
        if kwh < 0 or any(time <= s[0] for s in (self.last, *self.doubted[-1:]) if s):
            return []
        if self.last is None:
            self.last = sample
            return []
        if self._follows(self.last, sample) and not self._leaves_zero(sample):
            self.doubted = []
            return [self._advance(sample)]
        if self.doubted and not self._follows(self.doubted[-1], sample):
            self.doubted = []
        if len(self.doubted) >= _CONFIRMING and self.doubted[-2][1] == kwh:
            self.doubted.pop()
        self.doubted.append(sample)
        moving = sum(value > 0 for _, value in self.doubted) >= _CONFIRMING
        if moving or time - self.doubted[0][0] >= _ZERO_SECONDS:
            return self._restart()
        return []

    def _leaves_zero(self, sample: Sample) -> bool:
        """Whether a count at zero, which may itself have been false, leaps."""
        assert self.last is not None
        most_kwh = self.max_kw * (sample[0] - self.last[0]) / 3600 + _COARSEST_KWH
        return self.last[1] == 0 and sample[1] > most_kwh

    def _advance(self, sample: Sample) -> EnergySpan:
        assert self.last is not None
        (start, before), (end, kwh) = self.last, sample
        self.last = end, max(kwh, before)
        span = EnergySpan(start, end, max(kwh - before, 0.0))
        self._kw = span.kw
        return span

    def _restart(self) -> list[EnergySpan]:
        """Nothing counted across the break. A short one is bridged at the power before it."""
        assert self.last is not None
        (first, *rest), start = self.doubted, self.last[0]
        seconds = first[0] - start
        kwh = self._kw * seconds / 3600 if seconds <= self.gap_seconds else math.nan
        self.last, self.doubted = first, []
        return [EnergySpan(start, first[0], kwh, guessed=True), *map(self._advance, rest)]


@dataclass(eq=False)
class PowerSamples:
    """A power in kW that holds until the next sample, unless that is over `gap_seconds` away."""

    max_kw: float
    gap_seconds: float
    last: Sample | None = None
    doubted: list[Sample] = field(default_factory=list)

    def read(self, time: float, kw: float) -> list[EnergySpan]:
        if abs(kw) > self.max_kw:
            self.doubted = [(time, kw)]
            return []
        if self.last and time <= self.last[0]:
            return []
        before, self.last, self.doubted = self.last, (time, kw), []
        if before is None:
            return []
        seconds = time - before[0]
        kwh = before[1] * seconds / 3600 if seconds <= self.gap_seconds else math.nan
        return [EnergySpan(before[0], time, kwh)]
