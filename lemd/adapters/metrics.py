"""Prometheus's metrics. They tell how the protocol runs, and nothing private."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from lemd.node.daemon import Daemon
from lemd.node.store import StoreError
from lemd.protocol.states import State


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
        # Prometheus renames `job`, which is a label of its own, so `kind` repeats it.
        events = CounterMetricFamily(
            "lemd_day_events", "Steps of the daily state machine.", labels=["job", "kind", "event"]
        )
        for (kind, event), count in daemon.journal.events.items():
            events.add_metric([kind, kind, event], count)
        yield events
        days = GaugeMetricFamily("lemd_open_days", "Days that are not finished.", labels=["state"])
        with suppress(StoreError):
            states = [status.state for status in daemon.store.open_days()]
            for state in State:
                days.add_metric([state], states.count(state))
        yield days


def registry(daemon: Daemon) -> CollectorRegistry:
    found = CollectorRegistry()
    found.register(_Metrics(daemon))
    ProcessCollector(registry=found)
    return found
