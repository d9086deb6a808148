"""Agree on a day's prices during its roll call.

The substation sends its own, signed, to each node that answers with others or with none. The node
takes them, unless its own file says otherwise by more than a rounding.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import structlog

from lemd.errors import PriceError
from lemd.formats.market_file import market_digest
from lemd.formats.text import printable
from lemd.market.public import Prices
from lemd.market.timeline import Day
from lemd.node.ports import PricePort
from lemd.protocol.terms import differences
from lemd.records.market import PRICES
from lemd.records.messages import Status
from lemd.records.offers import PRICE_DISPUTE, PRICE_OFFER, PriceDispute, PriceOffer
from lemd.records.transcript import digest
from lemd.transport.tasks import end_tasks

if TYPE_CHECKING:
    from lemd.node.daemon import Daemon

log = structlog.get_logger()

# A rounding is up to this part of a typical price, or a cent for each MWh if that is more.
_ROUNDING = 1e-3
_LEAST_ROUNDING_PER_MWH = 0.01
# Regulation prices are known only after the day, and the substation's are the ones that count.
_COMPARED = ("spot", "import_tariff", "export_tariff")


def price_difference(ours: Prices, theirs: Prices, day: Day) -> tuple[tuple[int, ...], str]:
    """The steps that differ by more than a rounding, and a sentence about them."""
    mine, other = (np.array([getattr(side, name) for name in _COMPARED]) for side in (ours, theirs))
    far = abs(mine - other) > max(_ROUNDING * ours.scale, _LEAST_ROUNDING_PER_MWH)
    steps = tuple(np.flatnonzero(far.any(axis=0)).tolist())
    if not steps:
        return (), ""
    first = int(far[:, steps[0]].argmax()), steps[0]
    return steps, (
        f"on {day.date} {day.describe(steps)}; at {day.times[steps[0]]:%H:%M}, "
        f"{_COMPARED[first[0]]} is {mine[first]:g} here and {other[first]:g} there"
    )


def _digest(offer: PriceOffer | None) -> str:
    return digest(PRICES.write(offer.prices)) if offer else ""


@dataclass(eq=False)
class _Round:
    """One try at a clearing. The node bids with the prices `in_use`."""

    day: Day
    own: PriceOffer | None
    in_use: PriceOffer | None
    changed: asyncio.Event = field(default_factory=asyncio.Event)
    disputed_by: set[str] = field(default_factory=set)
    dispute: str = ""


class PriceOffers:
    """The node's price port as its clearings see it: `own`, or what the substation offered."""

    def __init__(self, daemon: Daemon, own: PricePort) -> None:
        self._daemon, self._own = daemon, own
        self._rounds: dict[date, _Round] = {}
        daemon.listen(PRICE_OFFER, self._offered)
        daemon.listen(PRICE_DISPUTE, self._disputed)

    @cached_property
    def _market_digest(self) -> str:
        return market_digest(self._daemon.market)

    def prices(self, day: Day, notes: list[str] | None = None) -> Prices:
        found = self._rounds.get(day.date)
        return found.in_use.prices if found and found.in_use else self._own.prices(day, notes)

    async def agree(
        self, day: Day, attend: Callable[[bool, str], Coroutine[Any, Any, None]]
    ) -> None:
        """Run `attend`, and anew when the prices change.

        It is told whether the node has prices, and what the owner should know about them.
        """
        daemon, notes, own = self._daemon, list[str](), None
        try:
            own = PriceOffer(day.date, self._own.prices(day, notes), tuple(notes))
        except PriceError:
            if daemon.leader:
                raise
        found = self._rounds[day.date] = _Round(day, own, own)
        daemon.alerts.clear("other prices")
        if daemon.leader and own:
            for node, link in daemon.mesh.links.items():
                if link.same_market:
                    daemon.send(node, PRICE_OFFER, own)
        try:
            while True:
                found.changed.clear()
                told = [*(found.in_use.notes if found.in_use else ()), found.dispute]
                work = asyncio.create_task(attend(bool(found.in_use), " ".join(told).strip()))
                change = asyncio.create_task(found.changed.wait())
                try:
                    await asyncio.wait([work, change], return_when=asyncio.FIRST_COMPLETED)
                    if work.done():
                        return work.result()
                finally:
                    await end_tasks([work, change])
        finally:
            del self._rounds[day.date]

    def answer(self, node: str, status: Status) -> None:
        """At the substation: offer the prices to a node that answers the call without them."""
        found = self._rounds.get(status.job.day) if status.job.kind == "clearing" else None
        waits = status.state in ("ready", "asking")
        if found and found.own and waits:
            ours = {"market file": self._market_digest, "prices": _digest(found.own)}
            if not status.terms or differences(ours, status.terms) == ["prices"]:
                self._daemon.send(node, PRICE_OFFER, found.own)

    def _offered(self, sender: str, offer: PriceOffer) -> None:
        daemon, found = self._daemon, self._rounds.get(offer.day)
        if sender != daemon.market.substation or found is None:
            return
        lengths = {len(values) for values in PRICES.write(offer.prices).values()}
        if lengths != {found.day.steps} or (offer.prices.buy < offer.prices.sell).any():
            return
        steps, where = price_difference((found.own or offer).prices, offer.prices, found.day)
        if steps:
            daemon.send(sender, PRICE_DISPUTE, PriceDispute(offer.day, steps))
            self._keep_own(found, where)
        elif _digest(offer) != _digest(found.in_use):
            notes = tuple(printable(note, 300) for note in offer.notes[:5])
            found.in_use, found.dispute = PriceOffer(offer.day, offer.prices, notes), ""
            log.info("took the substation's prices", day=str(offer.day))
            found.changed.set()

    def _keep_own(self, found: _Round, where: str) -> None:
        dispute = (
            f"This node's prices differ from the substation's {where}. Correct "
            f"{self._daemon.market.prices_file}, or remove that day's rows to take theirs."
        )
        if not found.dispute:
            found.dispute = dispute
            log.warning("the substation's prices differ", day=str(found.day.date), where=where)
            self._daemon.alerts.set("other prices", dispute)
            found.changed.set()

    def _disputed(self, sender: str, dispute: PriceDispute) -> None:
        found = self._rounds.get(dispute.day)
        if found and self._daemon.leader and sender not in found.disputed_by:
            found.disputed_by.add(sender)
            when = found.day.describe(n for n in dispute.steps if 0 <= n < found.day.steps)
            log.warning("a peer's prices differ", peer=sender, day=str(dispute.day), when=when)
