"""Record the levels that batteries, cars and houses report."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from datetime import datetime
from typing import Any

from lemd.adapters.mqtt.logbook import Logbook, StepTimes
from lemd.adapters.mqtt.meter import measured_at
from lemd.adapters.mqtt.payloads import value_of
from lemd.formats.mqtt_table import TopicValue, level_units
from lemd.market.assets.base import Asset
from lemd.market.assets.car import Car
from lemd.market.assets.windows import stays
from lemd.market.meter import level_column
from lemd.market.public import Market

# Devices report zero when they know nothing, so only a store that was this low can be empty.
_NEARLY_EMPTY = 0.15
_FRESH_SECONDS = 3600


class LevelRecorder:
    """A step's level is the last that was heard in it, or at its very end."""

    def __init__(
        self,
        sources: Mapping[str, TopicValue],
        assets: Callable[[], Mapping[str, Asset]],
        market: Market,
        book: Logbook,
    ) -> None:
        self._sources, self._assets, self._market, self._book = sources, assets, market, book
        self._latest: dict[str, tuple[float, float]] = {}
        self._open: dict[str, StepTimes] = {}
        self._refused: set[str] = set()

    @property
    def topics(self) -> set[str]:
        return {source.topic for source in self._sources.values()}

    def level(self, name: str, now: float) -> float | None:
        time, level = self._latest.get(name, (0.0, 0.0))
        return level if now - time <= _FRESH_SECONDS else None

    def hear(self, topic: str, data: Any, retained: bool, now: float) -> None:
        for name, source in self._sources.items():
            if source.topic != topic or not (asset := self._assets().get(name)):
                continue
            value = value_of(source, data)
            time = measured_at(source, data, retained, self._market, now)
            before = self._latest.get(name)
            if value is None or time is None or (before and time < before[0] <= now):
                continue
            level = value * level_units(asset).get(source.unit, 1.0)
            full = getattr(asset, "capacity_kwh", None) or getattr(asset, "energy_kwh", None)
            if not (0 <= level <= 1.05 * full if full else -50 <= level <= 150):
                self._refused.add(name)
            elif level or (full and before and before[1] <= _NEARLY_EMPTY * full):
                self._refused.discard(name)
                self._close(name, time - 1)
                self._latest[name] = time, min(level, full or level)
                self._open[name] = self._book.step_at(time - 1)

    def advance(self, now: float) -> None:
        for name in list(self._open):
            self._close(name, now)

    def _close(self, name: str, now: float) -> None:
        if name in self._open and self._open[name][1] <= now:
            step = self._open.pop(name)
            if self._at_home(self._assets().get(name), step):
                self._book.put(level_column(name), step, self._latest[name][1])

    def _at_home(self, asset: Asset | None, step: StepTimes) -> bool:
        """A plan takes a trip off as the car returns, so a level from the road counts it twice."""
        if not isinstance(asset, Car):
            return True
        day = self._market.day(datetime.fromtimestamp(step[0], self._market.zone).date())
        place = int(day.edges.searchsorted(step[0]))
        return any(stay.share[place] for stay in stays(asset.plugged_in, day, join=True))

    def alerts(self) -> list[str]:
        return [
            f"The level that {name} reports is out of its range, and is not used. "
            f"Check the unit in [mqtt.levels] and the size of {name} in the node's file."
            for name in sorted(self._refused)
        ]
