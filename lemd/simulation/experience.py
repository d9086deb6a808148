"""What simulated nodes have seen of their own errors, as each daemon keeps it for itself."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Mapping

from lemd.market.learning import WINDOW_DAYS, PastDay, learnt, past_day
from lemd.market.private import NodeDay
from lemd.market.public import MarketDay
from lemd.market.result import DayResult


class Experience:
    def __init__(self) -> None:
        self._past: dict[str, deque[PastDay]] = defaultdict(lambda: deque(maxlen=WINDOW_DAYS))

    def bids(self, public: MarketDay, nodes: Mapping[str, NodeDay]) -> dict[str, NodeDay]:
        """Each node's side of a day, corrected by the days before."""
        return {node: learnt(public, own, self._past[node]) for node, own in nodes.items()}

    def note(self, result: DayResult) -> DayResult:
        """Remember a settled day, and hand it on."""
        for node, found in result.nodes.items():
            self._past[node].append(
                past_day(
                    result.public.day,
                    found.inputs.series,
                    found.award.schedule,
                    found.bill.metered_kw,
                    result.regulation.signal_kw,
                    found.bill.estimated,
                )
            )
        return result
