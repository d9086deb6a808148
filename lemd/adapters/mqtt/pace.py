"""How often the live values are renewed, and for how long each holds."""

from __future__ import annotations

from dataclasses import dataclass

_TICK_SECONDS = 5.0
_FASTEST_REAL_SECONDS = 0.02


@dataclass(frozen=True)
class LivePace:
    """Seconds of the market's clock, which runs at `speed`. On a fast one, ticks are longer."""

    speed: float

    @property
    def tick_seconds(self) -> float:
        return max(_TICK_SECONDS, _FASTEST_REAL_SECONDS * self.speed)

    @property
    def signal_seconds(self) -> float:
        return 6 * self.tick_seconds

    @property
    def setpoint_seconds(self) -> float:
        return 12 * self.tick_seconds
