"""`/healthz` and Prometheus's `/metrics`. Both tell how the protocol runs, and nothing private."""

from __future__ import annotations

import asyncio
import socket
from collections.abc import Iterator
from contextlib import suppress

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from lemd.node.daemon import Daemon
from lemd.node.store import StoreError
from lemd.protocol.states import State

_PATIENCE_SECONDS = 5
_MOST_CLIENTS = 32


class _Metrics(Collector):
    def __init__(self, daemon: Daemon) -> None:
        self._daemon = daemon

    def collect(self) -> Iterator[Metric]:
        daemon, mesh = self._daemon, self._daemon.mesh
        gauges = {
            "lemd_peers_linked": ("Peers with a live link.", len(mesh.links)),
            "lemd_peers_expected": ("Peers that this node links with.", len(mesh.topology.peers)),
            "lemd_store_healthy": ("Whether the last write succeeded.", daemon.journal.healthy),
            "lemd_clearing_iterations": (
                "Of the latest clearing.",
                daemon.usage.get("iterations", 0),
            ),
            "lemd_clearing_seconds": ("Of the latest clearing.", daemon.usage.get("seconds", 0)),
        }
        for name, (words, value) in gauges.items():
            yield GaugeMetricFamily(name, words, value=float(value))
        yield CounterMetricFamily(
            "lemd_connections_dropped", "Connections that were refused or cut.", value=mesh.dropped
        )
        events = CounterMetricFamily(
            "lemd_day_events", "Steps of the daily state machine.", labels=["job", "event"]
        )
        for labels, count in daemon.journal.events.items():
            events.add_metric(labels, count)
        yield events
        days = GaugeMetricFamily("lemd_open_days", "Days that are not finished.", labels=["state"])
        with suppress(StoreError):
            states = [status.state for status in daemon.store.open_days()]
            for state in State:
                days.add_metric([state], states.count(state))
        yield days


async def serve_monitor(daemon: Daemon, listener: socket.socket) -> asyncio.Server:
    registry = CollectorRegistry()
    registry.register(_Metrics(daemon))
    ProcessCollector(registry=registry)
    clients: set[asyncio.StreamWriter] = set()

    def page(request: bytes) -> tuple[str, bytes]:
        method, target, *_ = [*request.split(maxsplit=2), b"", b""]
        if method not in (b"GET", b"HEAD"):
            return "405 Method Not Allowed", b"use GET\n"
        match target.partition(b"?")[0]:
            case b"/metrics":
                return "200 OK", generate_latest(registry)
            case b"/healthz" if daemon.journal.healthy:
                return "200 OK", b"ok\n"
            case b"/healthz":
                return "503 Service Unavailable", b"the state cannot be written\n"
        return "404 Not Found", b"try /healthz or /metrics\n"

    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        clients.add(writer)
        try:
            if len(clients) <= _MOST_CLIENTS:
                async with asyncio.timeout(_PATIENCE_SECONDS):
                    request = await reader.readuntil(b"\r\n\r\n")
                    status, body = page(request)
                    head = (
                        f"HTTP/1.1 {status}\r\nContent-Length: {len(body)}\r\nConnection: close\r\n"
                        "Content-Type: text/plain; version=0.0.4; charset=utf-8\r\n\r\n"
                    )
                    writer.write(head.encode() + body * (not request.startswith(b"HEAD")))
                    await writer.drain()
        except (OSError, EOFError, asyncio.LimitOverrunError):
            pass
        finally:
            clients.discard(writer)
            writer.close()

    return await asyncio.start_server(answer, sock=listener, limit=8192)
