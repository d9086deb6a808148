"""Get a node's days back after it has lost its state.

A node that starts with nothing asks which days there are. A household then fetches each from the
substation, like any outcome that it missed. The substation takes each from the holders, once more
of them agree on it than may collude.
"""

from __future__ import annotations

import asyncio
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date
from typing import TYPE_CHECKING

import structlog
from nacl.exceptions import CryptoError

from lemd.errors import PeerError
from lemd.formats.market_file import market_digest
from lemd.mpc.session import threshold_of
from lemd.node.store import StoreError
from lemd.protocol.follower import pace_seconds
from lemd.protocol.settlement import settled_in_absence
from lemd.records.clearing import CLEARING_RECORD, ClearedDay
from lemd.records.market import MARKET_DAY
from lemd.records.messages import Job, Kind, SettlementNews
from lemd.records.restoring import ASK, DAYS, KEPT_DAY, KeptDay, KeptSettlement
from lemd.records.settlement import SETTLEMENT_RECORD, SettledDay
from lemd.records.transcript import digest

if TYPE_CHECKING:
    from lemd.node.daemon import Daemon

log = structlog.get_logger()

# As far back as a month's invoice can reach, beyond the days that are still open.
_RECENT_DAYS = 70
_AT_ONCE = 4
_KINDS: tuple[Kind, ...] = ("settlement", "revision")


def _fingerprints(kept: KeptDay) -> list[str]:
    """One for each decision, in order. Addresses and waits may differ between nodes."""
    public = MARKET_DAY.write(kept.public) | {"market": market_digest(kept.public.market)}
    first = digest([kept.attempt, public, CLEARING_RECORD.write(kept.record)])
    return [
        first,
        *(digest([s.attempt, SETTLEMENT_RECORD.write(s.record)]) for s in kept.settlements),
    ]


class Restorer:
    def __init__(self, daemon: Daemon) -> None:
        self._daemon, self._store, market = daemon, daemon.store, daemon.market
        self._leads = daemon.me == market.substation
        others = [node for node in market.holders if node != daemon.me]
        self._sources = others if self._leads else [market.substation]
        self._witnesses = threshold_of(len(market.holders)) + 1 if self._leads else 1
        self._lists: dict[str, set[date]] = {}
        self._copies: dict[date, dict[str, KeptDay]] = defaultdict(dict)
        self._taken: set[date] = set()
        self.restored = asyncio.Event()
        self.on_day: Callable[[date], None] = lambda _: None
        with suppress(StoreError):
            if self._store.fact("restored") is None:
                self._store.set_fact("restored", bool(self._store.decided_days(1)))
        if self._store.fact("restored"):
            self.restored.set()
        daemon.listen(ASK, self._answer)
        daemon.listen(DAYS, self._hear_days)
        daemon.listen(KEPT_DAY, self._hear_day)

    async def run(self) -> None:
        """Ask until enough have answered. A message may be lost, so the questions are repeated."""
        pace = pace_seconds(len(self._daemon.market.nodes))
        pause = pace / 10
        while not self.restored.is_set():
            for node in self._sources:
                if node not in self._lists:
                    self._daemon.send(node, ASK, None)
                    continue
                wanted = [d for d in self._lists[node] - self._taken if node not in self._copies[d]]
                for day in sorted(wanted, reverse=True)[:_AT_ONCE]:
                    self._daemon.send(node, ASK, day)
            with suppress(TimeoutError):
                async with asyncio.timeout(pause):
                    await self.restored.wait()
            pause = min(1.5 * pause, pace)

    def _answer(self, sender: str, day: date | None) -> None:
        if self._daemon.market.substation not in (sender, self._daemon.me):
            return
        with suppress(StoreError):
            if day is not None:
                if not self._leads and (kept := self._kept(day)):
                    self._daemon.send(sender, KEPT_DAY, kept)
            elif self.restored.is_set() or not self._leads:
                days = self._store.decided_days(_RECENT_DAYS, sender)
                self._daemon.send(sender, DAYS, tuple(days))

    def _kept(self, day: date) -> KeptDay | None:
        cleared, me = self._store.cleared(day), self._daemon.me
        if not cleared or not cleared.final:
            return None
        settlements = []
        for kind in _KINDS:
            settled = self._store.settled(day, kind)
            if not settled or not settled.final:
                break
            boxes = {node: by[me] for node, by in settled.sealed.items() if me in by}
            settlements.append(KeptSettlement(settled.attempt, settled.record, boxes))
        return KeptDay(cleared.attempt, cleared.public, cleared.record, tuple(settlements))

    def _hear_days(self, sender: str, days: Sequence[date]) -> None:
        if self.restored.is_set() or sender not in self._sources:
            return
        self._lists[sender] = set(days)
        if not self._leads:
            self._taken.update(days)
            for day in days:
                self.on_day(day)
        self._conclude()

    def _hear_day(self, sender: str, kept: KeptDay) -> None:
        day = kept.public.day.date
        if self._leads and not self.restored.is_set() and day in self._lists.get(sender, ()):
            self._copies[day][sender] = kept
            with suppress(StoreError):
                self._take(day)
            self._conclude()

    def _take(self, day: date) -> None:
        """Store each decision of the day that enough holders agree on."""
        prints = {node: _fingerprints(kept) for node, kept in self._copies[day].items()}

        def agreeing(length: int) -> dict[str, KeptDay]:
            groups: dict[tuple[str, ...], list[str]] = defaultdict(list)
            for node, found in prints.items():
                if len(found) >= length:
                    groups[tuple(found[:length])].append(node)
            nodes = max(groups.values(), key=len, default=[])
            return {n: self._copies[day][n] for n in nodes if len(nodes) >= self._witnesses}

        agreed = [agreeing(length) for length in (1, 2, 3)]
        # A decision that only some have told of yet must not be made a second time.
        told = max(map(len, prints.values()))
        everyone = all(
            node in prints or day not in self._lists.get(node, {day}) for node in self._sources
        )
        if not agreed[0] or not (everyone or agreed[min(told, 3) - 1]) or day in self._taken:
            return
        kept, journal = next(iter(agreed[0].values())), self._daemon.journal
        cleared = ClearedDay(kept.attempt, kept.public, kept.record, final=True)
        if not self._store.is_final(Job(day, "clearing")):
            journal.keep(Job(day, "clearing"), cleared, "The holders gave this day back.")
            log.warning("a lost day was restored from the holders", day=str(day))
        for number, kind in enumerate(_KINDS):
            if agreed[number + 1] and not self._store.is_final(Job(day, kind)):
                copies = {n: copy.settlements[number] for n, copy in agreed[number + 1].items()}
                journal.keep(Job(day, kind), self._merged(cleared, copies))
        self._taken.add(day)
        self.on_day(day)

    def _merged(self, cleared: ClearedDay, copies: dict[str, KeptSettlement]) -> SettledDay:
        sealed: dict[str, dict[str, str]] = defaultdict(dict)
        for holder, copy in copies.items():
            for node, box in copy.sealed.items():
                sealed[node][holder] = box
        first, identity = next(iter(copies.values())), self._daemon.mesh.identity
        settled = SettledDay(first.attempt, first.record, None, dict(sealed), final=True)
        with suppress(CryptoError, ValueError, PeerError):
            news = SettlementNews(first.record, sealed.get(identity.node, {}))
            return replace(settled, own=settled_in_absence(identity, cleared, news))
        return settled

    def _conclude(self) -> None:
        """It is over once every day that a holder named is stored, or cannot be."""
        if len(self._lists) < min(self._witnesses, len(self._sources)):
            return
        everyone = len(self._lists) == len(self._sources)
        for day in set().union(*self._lists.values()) - self._taken:
            naming = {node for node, days in self._lists.items() if day in days}
            if not everyone or not naming <= self._copies[day].keys():
                return
        with suppress(StoreError):
            self._store.set_fact("restored", True)
        self._copies.clear()
        self.restored.set()
