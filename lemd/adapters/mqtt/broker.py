"""The connection to the home's broker, which is made again whenever it is lost."""

from __future__ import annotations

import asyncio
import hashlib
import logging
import math
import socket
import ssl
import time
from collections.abc import Callable
from contextlib import suppress

import aiomqtt
import structlog
from aiomqtt.exceptions import MqttConnectError
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from lemd.errors import InputError
from lemd.formats.mqtt_table import MqttTable
from lemd.node.logs import describe_crash
from lemd.transport.tasks import end_tasks

log = structlog.get_logger()

_KEEPALIVE_SECONDS = 20
_LONGEST_PAUSE_SECONDS = 30
_MOST_WAITING = 10_000
# The codes with which a broker refuses MQTT 5, and a login.
_OLD_BROKER = (1, 132)
_BAD_LOGIN = (4, 5, 134, 135)

# Takes a topic, its payload, and whether the broker had kept it from before.
Hearer = Callable[[str, bytes, bool], None]


def _password(table: MqttTable) -> str | None:
    try:
        path = table.password_file
        return path.read_text("utf-8-sig").rstrip("\r\n") if path else None
    except (OSError, UnicodeError):
        raise InputError(
            f"{table.password_file}: cannot be read; put the broker's password there, as text"
        ) from None


def _tls(table: MqttTable) -> ssl.SSLContext | None:
    try:
        return ssl.create_default_context(cafile=table.ca_file) if table.secure else None
    except OSError:
        raise InputError(
            f"{table.ca_file}: cannot be read; put the broker's certificate authority there, as PEM"
        ) from None


class Broker:
    """Everything that the node publishes is retained, and sent again on each new connection."""

    def __init__(self, table: MqttTable, speed: float = 1.0) -> None:
        self._table, self._speed = table, speed
        self._password, self._tls = _password(table), _tls(table)
        self.status_topic = f"{table.prefix}/status"
        self.connected = False
        self.on_loss: Callable[[], None] = lambda: None
        self._hearers: dict[str, list[Hearer]] = {}
        # Each topic's payload, and the monotonic time at which it expires.
        self._retained: dict[str, tuple[str, float]] = {}
        self._unsent: dict[str, None] = {}
        self._wake = asyncio.Event()
        self._protocol = aiomqtt.ProtocolVersion.V5
        self._fault: str | None = None

    def subscribe(self, pattern: str, hear: Hearer) -> None:
        self._hearers.setdefault(pattern, []).append(hear)

    def publish(self, topic: str, payload: str, life_seconds: float = math.inf) -> None:
        """The broker forgets it after `life_seconds` of real time. An empty payload deletes."""
        entry = payload, time.monotonic() + life_seconds
        if self._retained.get(topic) != entry:
            self._retained[topic], self._unsent[topic] = entry, None
            self._wake.set()

    def repeat(self) -> None:
        self._unsent = dict.fromkeys(self._retained)
        self._wake.set()

    def alerts(self) -> list[str]:
        if self._fault is None:
            return []
        return [
            f"The MQTT broker at {self._table.url} {self._fault}. "
            "Until then no readings come in, and your devices run by themselves."
        ]

    def _client(self) -> aiomqtt.Client:
        table = self._table
        return aiomqtt.Client(
            *table.address,
            username=table.username,
            password=self._password,
            tls_context=self._tls,
            # With the same name, a new connection ends a dead one before that can leave its will.
            identifier="lemd" + hashlib.sha256(table.prefix.encode()).hexdigest()[:16],
            protocol=self._protocol,
            will=aiomqtt.Will(self.status_topic, "offline", qos=1, retain=True),
            keepalive=_KEEPALIVE_SECONDS,
            max_queued_incoming_messages=_MOST_WAITING,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            # The library's log may quote a payload.
            logger=logging.Logger("lemd.mqtt", logging.CRITICAL + 1),
        )

    async def run(self) -> None:
        pause = 1.0
        while True:
            try:
                async with self._client() as client:
                    began = time.monotonic()
                    try:
                        await self._session(client)
                    finally:
                        self.connected = False
                        self.on_loss()
                        pause = 1.0 if time.monotonic() - began > _KEEPALIVE_SECONDS else pause
            except aiomqtt.MqttError as error:
                self._failed(error)
            await asyncio.sleep(max(pause / self._speed, 0.1))
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)

    def _failed(self, error: aiomqtt.MqttError) -> None:
        # The library gives its own faults numbers too, which overlap with those of a refusal.
        code = error.rc if isinstance(error, MqttConnectError) else None
        if code in _OLD_BROKER:
            self._protocol = aiomqtt.ProtocolVersion.V311
        if code in _BAD_LOGIN:
            fault = "refuses the login; check username and password_file in [mqtt]"
        elif "CERTIFICATE_VERIFY_FAILED" in str(error):
            fault = "has a certificate that cannot be verified; check url and ca_file in [mqtt]"
        else:
            fault = "does not answer; check that it runs, and url in [mqtt]"
        if fault != self._fault:
            log.warning(f"the MQTT broker {fault}")
        self._fault = fault

    async def _session(self, client: aiomqtt.Client) -> None:
        if self._hearers:
            await client.subscribe([(pattern, 0) for pattern in self._hearers])
        self.connected, self._fault = True, None
        log.info("connected to the MQTT broker")
        self._retained[self.status_topic] = "online", math.inf
        self.repeat()
        tasks = [asyncio.create_task(work(client)) for work in (self._receive, self._send)]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        except asyncio.CancelledError:
            tasks[1].cancel()
            with suppress(aiomqtt.MqttError, TimeoutError):
                async with asyncio.timeout(2):
                    await self._leave(client)
            raise
        finally:
            await end_tasks(tasks)

    async def _leave(self, client: aiomqtt.Client) -> None:
        """A clean end leaves no will, so the node withdraws what would expire, and says so."""
        for topic, (_, expires) in list(self._retained.items()):
            if math.isfinite(expires):
                await client.publish(topic, "", retain=True)
        await client.publish(self.status_topic, "offline", qos=1, retain=True)

    async def _receive(self, client: aiomqtt.Client) -> None:
        async for message in client.messages:
            hearers = self._hearers.get(message.topic.value) or [
                hear
                for pattern, found in self._hearers.items()
                if message.topic.matches(pattern)
                for hear in found
            ]
            for hear in hearers:
                try:
                    hear(message.topic.value, bytes(message.payload), bool(message.retain))
                except Exception as error:
                    log.error("unexpected error", error=describe_crash(error))

    async def _send(self, client: aiomqtt.Client) -> None:
        while True:
            await self._wake.wait()
            self._wake.clear()
            while self._unsent:
                del self._unsent[topic := next(iter(self._unsent))]
                payload, expires = self._retained[topic]
                left, properties = expires - time.monotonic(), None
                if left <= 0:
                    payload = ""
                elif math.isfinite(left) and self._protocol == aiomqtt.ProtocolVersion.V5:
                    properties = Properties(PacketTypes.PUBLISH)
                    properties.MessageExpiryInterval = math.ceil(left)
                await client.publish(topic, payload, retain=True, properties=properties)
