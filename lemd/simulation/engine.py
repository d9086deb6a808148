"""What a simulation needs of a solver, and the two solvers that run in one process."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from lemd.market.outcome import Clearing
from lemd.market.private import NodeDay
from lemd.market.public import MarketDay
from lemd.market.settlement import Settlement, settle
from lemd.simulation.physics import Operation


@dataclass(frozen=True)
class News:
    """Progress, for whoever watches a simulation."""

    phase: str
    iteration: int | None = None
    residual: float | None = None


Watcher = Callable[[News], None]


@dataclass(frozen=True, eq=False)
class Settled:
    """`statements` and `transcript` are what a secure day's nodes wrote."""

    settlement: Settlement
    transcript: Mapping[str, Any] | None = None
    statements: Mapping[str, Any] = field(default_factory=dict)


class Engine(Protocol):
    def clear(self, public: MarketDay, nodes: Mapping[str, NodeDay]) -> tuple[Clearing, float]:
        """The day's outcome, and the seconds that clearing took."""

    def settle(
        self, public: MarketDay, clearing: Clearing, operation: Operation, until: str = "settled"
    ) -> Settled:
        """Settle the day, or with `until` as `final` revise it."""


class InProcess:
    """`central` and `admm`, which keep nothing secret."""

    def __init__(self, central: bool, watcher: Watcher) -> None:
        self._central, self._watcher = central, watcher

    def clear(self, public: MarketDay, nodes: Mapping[str, NodeDay]) -> tuple[Clearing, float]:
        from lemd.clearing.central import clear_central
        from lemd.clearing.clear import clear_admm

        began = time.perf_counter()
        if self._central:
            clearing = clear_central(public, nodes)
        else:
            clearing = clear_admm(
                public, nodes, lambda at: self._watcher(News("clearing", at.iteration, at.residual))
            )
        return clearing, time.perf_counter() - began

    def settle(
        self, public: MarketDay, clearing: Clearing, operation: Operation, until: str = "settled"
    ) -> Settled:
        return Settled(settle(public, clearing.awards, operation.readings, operation.signal_kw))
