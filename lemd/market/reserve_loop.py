"""The reserve signal Δ, worked out live from the substation's meter.

The meter shows the members' error ω less what their assets have answered so far. The substation
should be left with its own part α₀·Δ, so Δ integrates what it is left with beyond that:

    dΔ/dt = (surplus - α₀·Δ) / τ.

If all homes answer, surplus = ω - (1 - α₀)·Δ, and Δ settles at ω. If they answer after a delay D,
the loop is stable for D < τ·π/2, and does not overshoot for D < τ/e. Absent homes lower the gain,
so Δ grows until the others make up for them, or until it reaches its bound.
"""

from __future__ import annotations

from dataclasses import dataclass

TIME_CONSTANT_SECONDS = 90.0
# However rarely the meter reports, one report moves Δ by no more than this part of the error.
# That is stable while homes answer within four reports.
LARGEST_GAIN = 0.3
# Devices take a while to reach a new step's schedule, and that is no error of any forecast.
RAMP_SECONDS = 30.0


@dataclass(eq=False)
class ReserveLoop:
    signal_kw: float = 0.0
    _time: float | None = None

    def update(self, time: float, surplus_kw: float, own_part: float, limit_kw: float) -> None:
        """Take in how much less than expected the feeder drew at `time`. `own_part` is α₀."""
        seconds = 0.0 if self._time is None else max(time - self._time, 0.0)
        gain = min(seconds / TIME_CONSTANT_SECONDS, LARGEST_GAIN)
        self.signal_kw += gain * (surplus_kw - own_part * self.signal_kw)
        self.hold(time, limit_kw)

    def hold(self, time: float, limit_kw: float) -> None:
        self._time, self.signal_kw = time, min(max(self.signal_kw, -limit_kw), limit_kw)
