"""Join a node to its home's broker."""

from __future__ import annotations

import asyncio
import time
from contextlib import closing, suppress
from dataclasses import replace

from lemd.adapters.mqtt.broker import Broker
from lemd.adapters.mqtt.devices import DevicePublisher
from lemd.adapters.mqtt.levels import LevelRecorder
from lemd.adapters.mqtt.logbook import HeldMean, Logbook
from lemd.adapters.mqtt.meter import MeterRecorder
from lemd.adapters.mqtt.pace import LivePace
from lemd.adapters.mqtt.payloads import decoded
from lemd.adapters.mqtt.plans import PlanShelf
from lemd.adapters.mqtt.recorded import DISPATCH, RecordedForecast, RecordedMeter
from lemd.adapters.mqtt.reserve import SignalReceiver, SignalSender
from lemd.adapters.mqtt.wishes import Wishes
from lemd.adapters.wiring import Wiring
from lemd.formats.mqtt_table import MqttTable
from lemd.node.daemon import Daemon
from lemd.node.store import StoreError
from lemd.records.signal import SIGNAL

# In real time, which is what wears a memory card. A finished step is saved at once.
_SAVE_SECONDS = 60


def connect_mqtt(wiring: Wiring, table: MqttTable) -> None:
    """A run of one day uses what was recorded, and leaves the broker alone."""
    market, own, ports = wiring.market, wiring.own, wiring.ports
    book = wiring.cleanup.enter_context(closing(Logbook(wiring.store.folder, market)))
    wishes = Wishes(ports.assets, market, wiring.store, wiring.clock.now)
    readings, forecasts = RecordedMeter(ports.readings, book, own), ports.forecasts
    if table.meter and own.id != market.substation:
        forecasts = RecordedForecast(
            forecasts, readings, book, market, own, lambda: bool(wishes.described)
        )
    wiring.ports = replace(ports, assets=wishes, forecasts=forecasts, readings=readings)
    if not wiring.one_day:
        home = LiveHome(wiring, table, book, wishes)
        wiring.services += [home.run, lambda _: home.broker.run()]


class LiveHome:
    """Hands messages to the recorders, and renews the signal and the setpoints at each tick."""

    def __init__(self, wiring: Wiring, table: MqttTable, book: Logbook, wishes: Wishes) -> None:
        market, node, self._now = wiring.market, wiring.own.id, wiring.clock.now
        self._book, self._wishes, self._pace = book, wishes, LivePace(wiring.clock.speed)
        self.broker = broker = Broker(table, wiring.clock.speed)
        plans = PlanShelf(market, wiring.store)
        self._levels = LevelRecorder(table.levels, lambda: wishes.described, market, book)
        self._receiver = SignalReceiver(market.substation, self._now, self._pace)
        self._devices = DevicePublisher(
            table, node, broker, plans, wishes, self._levels, self._pace
        )
        self._dispatch = HeldMean(book, DISPATCH, least=0.9)
        self._meter = self._sender = None
        if table.meter:
            self._meter = MeterRecorder(
                table.meter, market, node, book, plans.injection_kw, self._now()
            )
            broker.on_loss = self._meter.disconnected
            if node == market.substation:
                self._sender = SignalSender(wiring, book, self._meter, plans)
        for topic in self._levels.topics | (self._meter.topics if self._meter else set()):
            broker.subscribe(topic, self._measured)
        broker.subscribe(f"{table.prefix}/assets/+/+/set", self._commanded)
        if table.discovery:
            broker.subscribe(f"{table.discovery_prefix}/status", self._assistant_started)
        self._changed = asyncio.Event()
        self._receiver.on_change = self._changed.set
        self._saved_at, self._disk_fault = time.monotonic(), list[str]()

    def _measured(self, topic: str, payload: bytes, retained: bool) -> None:
        data, now = decoded(payload), self._now()
        self._levels.hear(topic, data, retained, now)
        if self._meter and topic in self._meter.topics:
            self._meter.hear(topic, data, retained, now)

    def _commanded(self, topic: str, payload: bytes, retained: bool) -> None:
        # A retained command would be obeyed again at every connection.
        if not retained:
            *_, name, what, _ = topic.split("/")
            self._wishes.command(name, what, decoded(payload))
            self._changed.set()

    def _assistant_started(self, _: str, payload: bytes, retained: bool) -> None:
        if payload == b"online" and not retained:
            self.broker.repeat()

    async def run(self, daemon: Daemon) -> None:
        daemon.listen(SIGNAL, self._receiver.hear)
        pace, ticked = self._pace, 0.0
        try:
            while True:
                now = self._now()
                due = not 0 <= now - ticked < pace.tick_seconds / 2
                if due or self._changed.is_set():
                    self._changed.clear()
                    ticked = now if due else ticked
                    self._tick(daemon, now, due)
                # A new step's setpoints go out as it begins.
                seconds = min(pace.tick_seconds, self._book.step_at(now)[1] - now + 0.01)
                with suppress(TimeoutError):
                    async with asyncio.timeout(seconds / pace.speed):
                        await self._changed.wait()
                if self._now() >= self._book.step_at(now)[1]:
                    ticked = 0.0
        finally:
            self._dispatch.hold(self._now(), 0.0, 0.0)
            self._save()

    def _tick(self, daemon: Daemon, now: float, due: bool) -> None:
        if self._sender and due:
            self._sender.tick(daemon, now)
        signal_kw = self._sender.signal_kw if self._sender else self._receiver.signal_kw(now)
        total_kw = self._devices.publish(now, signal_kw)
        steered = self.broker.connected and total_kw is not None
        self._dispatch.hold(now, total_kw or 0.0, now + steered * self._pace.setpoint_seconds)
        self._levels.advance(now)
        for cause, texts in self._alerts(now).items():
            if texts:
                daemon.alerts.set(cause, " ".join(texts))
            else:
                daemon.alerts.clear(cause)
        if self._book.changed or time.monotonic() - self._saved_at > _SAVE_SECONDS:
            self._save()

    def _save(self) -> None:
        means = [
            self._dispatch,
            *([self._sender.sent, self._sender.beside] if self._sender else []),
        ]
        unfinished: dict[str, object] = {mean.column: mean.state for mean in means}
        if self._meter:
            unfinished["meter"] = self._meter.state
        self._saved_at, self._disk_fault = time.monotonic(), []
        try:
            self._book.save(unfinished, self._now())
        except StoreError as error:
            self._disk_fault = [f"Readings cannot be saved. {error}."]

    def _alerts(self, now: float) -> dict[str, list[str]]:
        # Without a broker the meter is silent too, and there is one thing to mend.
        return {
            "mqtt": self.broker.alerts() or (self._meter.alerts(now) if self._meter else []),
            "mqtt levels": self._levels.alerts(),
            "mqtt command": self._wishes.alerts(now),
            "mqtt signal": self._receiver.alerts(),
            "mqtt disk": self._disk_fault,
        }
