"""Send the reserve signal from the substation, and receive it at a home."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import date

import numpy as np

from lemd.adapters.mqtt.logbook import HeldMean, Logbook
from lemd.adapters.mqtt.meter import MeterRecorder
from lemd.adapters.mqtt.pace import LivePace
from lemd.adapters.mqtt.plans import PlanShelf, PlanStep
from lemd.adapters.mqtt.recorded import CommonAxis
from lemd.adapters.wiring import Wiring
from lemd.errors import InputError
from lemd.formats.outsiders_file import read_outsiders
from lemd.market.forecast import forecast_day
from lemd.market.outsiders import LOAD, outsiders_on
from lemd.market.reserve_loop import RAMP_SECONDS, ReserveLoop
from lemd.market.timeline import Day, Floats, Profile
from lemd.node.daemon import Daemon
from lemd.records.signal import SIGNAL, LiveSignal

# Δ stays within this many standard deviations of the members' total error.
LIMIT_SIGMAS = 3.0
# Every member sees Δ, so it is no finer than the reserve needs.
RESOLUTION_KW = 0.01
# A signal counts only if the two clocks agree this well, so that an old one cannot be replayed.
_SKEW_SECONDS = 120
# What the substation's meter would have read if the members' assets had not answered, less its
# schedule: the outsiders, the losses, and the members' errors.
_BESIDE = "beside_kw"


@dataclass(frozen=True, eq=False)
class _Expectation:
    """For each step: what the feeder draws beside the members' schedule, and the bound on |Δ|."""

    beside_kw: Floats
    limit_kw: Floats


class SignalSender:
    def __init__(
        self, wiring: Wiring, book: Logbook, meter: MeterRecorder, plans: PlanShelf
    ) -> None:
        self._wiring, self._book, self._meter, self._plans = wiring, book, meter, plans
        self._pace, self._loop = LivePace(wiring.clock.speed), ReserveLoop()
        self.sent = HeldMean(book, "signal_kw")
        self.beside = HeldMean(book, _BESIDE, least=0.9)
        self.signal_kw = 0.0
        self._expected: dict[date, _Expectation | None] = {}
        self._until = 0.0

    def tick(self, daemon: Daemon, now: float) -> None:
        present, measured = self._plans.at(now), self._meter.drawn_kw(now)
        then = self._plans.at(measured[0]) if measured else None
        until, signal_kw = now + self._pace.signal_seconds, None
        if measured and then and then.plan.cleared:
            (time, drawn_kw), schedule = measured, then.plan.schedule
            beside_kw = drawn_kw - float(schedule.injection_kw[then.step])
            answer_kw = (1 - float(schedule.participation[then.step])) * self.signal_kw
            self.beside.hold(now, beside_kw - answer_kw, until)
            if present and present.plan.cleared:
                signal_kw = self._follow(present, then, time, beside_kw)
        else:
            self.beside.hold(now, 0.0, now)
        if signal_kw is None:
            self._loop = ReserveLoop()
        self.signal_kw = signal_kw or 0.0
        # One last zero withdraws a signal that would still hold.
        if signal_kw is not None or now < self._until:
            for node in daemon.market.ids:
                if node != daemon.me:
                    daemon.send(node, SIGNAL, LiveSignal(now, self.signal_kw))
        self._until = now if signal_kw is None else until
        self.sent.hold(now, self.signal_kw, until)

    def _follow(
        self, present: PlanStep, then: PlanStep, time: float, beside_kw: float
    ) -> float | None:
        """Δ, or None where no home holds reserve or nothing is known of the outsiders."""
        expected, measured = self._expectation(present.day), self._expectation(then.day)
        if (
            not expected
            or not measured
            or present.plan.schedule.participation[present.step] > 0.999
        ):
            return None
        limit_kw = float(expected.limit_kw[present.step])
        if time - then.day.edges[then.step] < RAMP_SECONDS:
            self._loop.hold(time, limit_kw)
        else:
            surplus_kw = float(measured.beside_kw[then.step]) - beside_kw
            own_part = float(then.plan.schedule.participation[then.step])
            self._loop.update(time, surplus_kw, own_part, limit_kw)
        return round(int(self._loop.signal_kw / RESOLUTION_KW) * RESOLUTION_KW, 6)

    def _expectation(self, day: Day) -> _Expectation | None:
        if day.date not in self._expected:
            self._expected = dict(list(self._expected.items())[-1:])
            self._expected[day.date] = self._expect(day)
        return self._expected[day.date]

    def _expect(self, day: Day) -> _Expectation | None:
        cleared, beside_kw = self._wiring.store.cleared(day.date), self._beside_kw(day)
        sigma_kw = cleared.record.summary.sigma_kw if cleared else None
        if not cleared or not cleared.own or sigma_kw is None or beside_kw is None:
            return None
        capped_kw = cleared.own.award.schedule.signal_limit_kw
        limit_kw = np.minimum(LIMIT_SIGMAS * sigma_kw, np.inf if capped_kw is None else capped_kw)
        return _Expectation(beside_kw, limit_kw)

    def _beside_kw(self, day: Day) -> Floats | None:
        """The outsiders' forecast, if any, plus what earlier days have shown beyond it."""
        market, path = self._wiring.market, self._wiring.own.outsiders
        seen, given_kw = self._book.column(_BESIDE), None
        with suppress(InputError):
            given = read_outsiders(path, market, skipped=[]) if path else None
            outsiders = outsiders_on(market.grid, given, day)
            if given and outsiders and np.isfinite(outsiders.load_kw).all():
                given_kw, axis = outsiders.load_kw.sum(axis=0), CommonAxis([seen, given])
                loads_kw = sum(axis.values(given, bus + LOAD) for bus in outsiders.buses)
                seen = axis.profile({_BESIDE: axis.values(seen, _BESIDE) - loads_kw})
        learnt_kw = _learnt_kw(seen, day)
        if given_kw is None and learnt_kw is None:
            return None if market.grid.outsiders else np.zeros(day.steps)
        return sum((kw for kw in (given_kw, learnt_kw) if kw is not None), np.zeros(day.steps))


def _learnt_kw(seen: Profile, day: Day) -> Floats | None:
    try:
        made = forecast_day(seen, _BESIDE, day)
    except InputError:
        return None
    return made["demand_kw"] - made["generation_kw"]


class SignalReceiver:
    """The substation's latest Δ, which is zero once it has not been renewed."""

    def __init__(self, substation: str, now: Callable[[], float], pace: LivePace) -> None:
        self._substation, self._now, self._life = substation, now, pace.signal_seconds
        self._latest, self._heard_at = LiveSignal(0.0, 0.0), 0.0
        self._skewed = False
        self.on_change: Callable[[], None] = lambda: None

    def hear(self, sender: str, signal: LiveSignal) -> None:
        now, skew = self._now(), max(_SKEW_SECONDS, self._life)
        if sender != self._substation:
            return
        self._skewed = abs(signal.time - now) > skew
        if not self._skewed and not signal.time <= self._latest.time <= now + skew:
            changed = signal.signal_kw != self.signal_kw(now)
            self._latest, self._heard_at = signal, now
            if changed:
                self.on_change()

    def signal_kw(self, now: float) -> float:
        return self._latest.signal_kw if 0 <= now - self._heard_at <= self._life else 0.0

    def alerts(self) -> list[str]:
        text = (
            "This machine's clock and the substation's differ by over two minutes, so the reserve "
            "signal is not followed. Set the clock."
        )
        return [text] if self._skewed else []
