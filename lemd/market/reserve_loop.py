"""The reserve signal Δ, worked out live from the substation's meter.

The meter shows the members' error ω less what their assets have answered so far. The substation
should be left with its own part α₀·Δ, so Δ integrates what it is left with beyond that:

    dΔ/dt = (surplus - α₀·Δ) / τ.

If all homes answer, surplus = ω - (1 - α₀)·Δ, and Δ settles at ω. If they answer after a delay D,
the loop is stable for D < τ·π/2, and does not overshoot for D < τ/e. Absent homes lower the gain,
so Δ grows until the others make up for them, or until it reaches its bound. If most homes are
slower still, Δ swings; each wide swing doubles τ, until the loop is stable for them too.
"""

from __future__ import annotations

from dataclasses import dataclass

TIME_CONSTANT_SECONDS = 90.0
# However rarely the meter reports, one report moves Δ by no more than this part of the error.
# That is stable while homes answer within four reports.
LARGEST_GAIN = 0.3
# Devices take a while to reach a new step's schedule, and that is no error of any forecast.
RAMP_SECONDS = 30.0
# Swings lengthen τ by this factor at most, and half of it wears off in this time.
_MOST_CAUTION = 16.0
_CALMING_SECONDS = 12 * 3600


@dataclass(eq=False)
class ReserveLoop:
    signal_kw: float = 0.0
    _time: float | None = None
    _caution: float = 1.0
    # The direction of the last wide swing, and the furthest that Δ has gone in it.
    _direction: float = 0.0
    _furthest_kw: float = 0.0

    def update(self, time: float, surplus_kw: float, own_part: float, limit_kw: float) -> None:
        """Take in how much less than expected the feeder drew at `time`. `own_part` is α₀."""
        seconds = 0.0 if self._time is None else max(time - self._time, 0.0)
        gain = min(seconds / TIME_CONSTANT_SECONDS, LARGEST_GAIN) / self._caution
        self.signal_kw += gain * (surplus_kw - own_part * self.signal_kw)
        self.hold(time, limit_kw)
        self._caution = max(self._caution * 0.5 ** (seconds / _CALMING_SECONDS), 1.0)
        moved_kw = self.signal_kw - self._furthest_kw
        if moved_kw * self._direction > 0:
            self._furthest_kw = self.signal_kw
        elif abs(moved_kw) > limit_kw / 2 > 0:
            if self._direction:
                self._caution = min(2 * self._caution, _MOST_CAUTION)
            self._direction, self._furthest_kw = moved_kw, self.signal_kw

    def hold(self, time: float, limit_kw: float) -> None:
        self._time, self.signal_kw = time, min(max(self.signal_kw, -limit_kw), limit_kw)
