"""Record a meter's messages as the mean power of each step."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from lemd.adapters.mqtt.counters import EnergyCounter, EnergySpan, PowerSamples
from lemd.adapters.mqtt.logbook import KEEP_SECONDS, Logbook, StepTimes
from lemd.adapters.mqtt.payloads import time_of, value_of
from lemd.formats.mqtt_table import ENERGY_UNITS, POWER_UNITS, MqttMeterTable, TopicValue
from lemd.market.public import Market

# A device's own time is believed if it is no further ahead than this, and no older.
_AHEAD_SECONDS = 120
_BEHIND_SECONDS = 86400
# After the clock was set back by more than this, the meter starts anew.
_SET_BACK_SECONDS = 3600


def measured_at(
    source: TopicValue, data: Any, retained: bool, market: Market, now: float
) -> float | None:
    """When a value was measured. A retained one may be of any age, unless it says."""
    stamp = time_of(source, data, market.zone, now)
    if stamp is not None and now - _BEHIND_SECONDS <= stamp <= now + _AHEAD_SECONDS:
        return stamp
    return None if retained else now


@dataclass(eq=False)
class _Register:
    """One value of the meter. `sign` is 1 if it counts what is fed in, and -1 if drawn."""

    source: TopicValue
    sign: int
    samples: EnergyCounter | PowerSamples
    billed: bool
    # What a value that is sent only when it changes still reads.
    standing: float | None = None
    heard_at: float | None = None
    latest: EnergySpan | None = None

    @property
    def name(self) -> str:
        return f"{self.source.topic} {self.source.key or ''}".strip()

    @property
    def identity(self) -> str:
        return f"{self.name} {self.source.unit} {self.sign}"


class MeterRecorder:
    """Counters are what is billed, and a power is billed only where there are none.

    `planned_kw` gives the node's scheduled injection at a time, which shapes a gap.
    """

    def __init__(
        self,
        table: MqttMeterTable,
        market: Market,
        node: str,
        book: Logbook,
        planned_kw: Callable[[float], float],
        now: float,
    ) -> None:
        self._table, self._market, self._book, self._planned_kw = table, market, book, planned_kw
        rated_kva = market.by_id[node].connection_kva or sum(
            line.limit_kva or math.inf
            for line in market.grid.lines
            if market.by_id[node].bus in (line.from_bus, line.to_bus)
        )
        limits = table.max_kw or 2 * min(rated_kva, 1e5) or 1e5, table.gap_seconds
        counters = [(source, -1) for source in table.drawn] + [(source, 1) for source in table.fed]
        self._registers = [_Register(s, sign, EnergyCounter(*limits), True) for s, sign in counters]
        self._registers += [
            _Register(source, -1, PowerSamples(*limits), not counters) for source in table.power
        ]
        self._billed = [register for register in self._registers if register.billed]
        # For each unfinished step: its kWh, the seconds that its registers cover, and if guessed.
        self._open: dict[StepTimes, list[float]] = {}
        self._started = self._heard_at = now
        self._previous: float | None = None
        self._restore(book.unfinished("meter"))

    @property
    def topics(self) -> set[str]:
        return {register.source.topic for register in self._registers}

    @property
    def state(self) -> dict[str, Any]:
        return {
            "registers": {r.identity: [r.samples.last, r.samples.doubted] for r in self._billed},
            "open": [[*step, *sums] for step, sums in self._open.items()],
        }

    def _restore(self, state: dict[str, Any] | None) -> None:
        if state and state["registers"].keys() == {r.identity for r in self._billed}:
            for register in self._billed:
                register.samples.last, register.samples.doubted = state["registers"][
                    register.identity
                ]
            self._open = {(start, end): sums for start, end, *sums in state["open"]}

    def disconnected(self) -> None:
        for register in self._registers:
            register.standing = None

    def hear(self, topic: str, data: Any, retained: bool, now: float) -> None:
        if any(
            r.samples.last and r.samples.last[0] > now + _SET_BACK_SECONDS for r in self._billed
        ):
            self._open.clear()
            for register in self._registers:
                register.samples.last, register.samples.doubted = None, []
        live = False
        for register in self._registers:
            if (source := register.source).topic != topic:
                continue
            value = register.standing = value_of(source, data)
            time = measured_at(source, data, retained, self._market, now)
            if value is not None and time is not None:
                self._read(register, time, value)
                register.heard_at, live = time, True
        if live and self._table.on_change:
            self._carry_on(now)
        self._finish()

    def _carry_on(self, now: float) -> None:
        """While one value keeps changing the meter is alive, so the silent ones stand still.

        They are taken to as far as the message before, since their own change may be on its way.
        """
        if self._previous is not None and now - self._previous <= self._table.gap_seconds:
            for register in self._registers:
                if register.standing is not None and not register.samples.doubted:
                    self._read(register, self._previous, register.standing)
                    register.heard_at = max(register.heard_at or 0, self._previous)
        self._previous = now

    def _read(self, register: _Register, time: float, value: float) -> None:
        unit = (ENERGY_UNITS | POWER_UNITS)[register.source.unit]
        for span in register.samples.read(time, value * unit):
            register.latest = span
            if register.billed and math.isfinite(span.kwh):
                self._spread(span, register.sign)

    def _spread(self, span: EnergySpan, sign: int) -> None:
        for step, seconds in self._book.pieces(span.start, span.end):
            sums = self._open.setdefault(step, [0.0, 0.0, False])
            sums[0] += sign * span.kw * seconds / 3600
            sums[1] += seconds
            # The count at a step's edge is known if a sample lies near it, or if it stood still.
            away = max(min(edge - span.start, span.end - edge) for edge in step)
            sums[2] = (
                sums[2] or span.guessed or (span.kwh != 0 and away > self._table.gap_seconds / 2)
            )

    def _finish(self) -> None:
        """Write the steps that every register has passed."""
        times = [r.samples.last[0] if r.samples.last else 0.0 for r in self._billed]
        passed, whole = max(min(times), max(times) - KEEP_SECONDS), {}
        for step in sorted(step for step in self._open if step[1] <= passed):
            kwh, seconds, guessed = self._open.pop(step)
            if seconds >= len(self._billed) * (step[1] - step[0]) - 1:
                whole[step] = 3600 * kwh / (step[1] - step[0]), bool(guessed)
        for guessed, group in groupby(whole, key=lambda step: whole[step][1]):
            steps = list(group)
            power_kw = [whole[step][0] for step in steps]
            if guessed:
                # The counters give a gap's energy, and the schedule is the best guess at its shape.
                shape_kw = [self._planned_kw(start) for start, _ in steps]
                rest_kw = (sum(power_kw) - sum(shape_kw)) / len(steps)
                power_kw = [kw + rest_kw for kw in shape_kw]
            for step, kw in zip(steps, power_kw, strict=True):
                self._book.put("injection_kw", step, kw)
                if guessed:
                    self._book.put("provisional", step, 1.0)

    def drawn_kw(self, now: float) -> tuple[float, float] | None:
        """The latest power drawn through the meter and when it was measured, if that is recent."""
        gap = self._table.gap_seconds
        powers = [r for r in self._registers if isinstance(r.samples, PowerSamples)]
        found = [
            r.samples.last for r in powers if r.samples.last and now - r.samples.last[0] <= gap
        ]
        if powers and len(found) == len(powers):
            return max(time for time, _ in found), sum(kw for _, kw in found)
        spans = [
            (r.latest, r.sign)
            for r in self._billed
            if r.latest and now - r.latest.end <= gap and r.latest.end - r.latest.start <= gap
        ]
        if len(spans) < len(self._billed):
            return None
        middle = max((span.start + span.end) / 2 for span, _ in spans)
        return middle, -sum(sign * span.kw for span, sign in spans)

    def alerts(self, now: float) -> list[str]:
        patience, found = max(2 * self._table.gap_seconds, 3900), []
        for register in self._billed:
            last = register.samples.last
            if now - (register.heard_at or self._started) > patience:
                found.append(
                    f"The meter sends no number on {register.name}. Check the device, and "
                    "[mqtt.meter] in the node's file. Until then your readings are estimated."
                )
            elif register.samples.doubted and now - (last[0] if last else self._started) > 900:
                found.append(
                    f"The meter's values on {register.name} cannot be right, and are not used. "
                    "Check the device, and the unit in [mqtt.meter]."
                )
        return found
