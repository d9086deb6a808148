"""The substation's I/O around its coordinators, and its answers about days already decided."""

from __future__ import annotations

import asyncio
import os
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace

import structlog

from lemd.market.public import Deadlines, Market
from lemd.mpc.storage import ShareLayout
from lemd.node.journal import Journal
from lemd.node.store import StoreError
from lemd.protocol.accounts import stored_layout
from lemd.protocol.coordinator import Coordinator
from lemd.protocol.terms import differences
from lemd.records.clearing import ClearedDay
from lemd.records.messages import (
    MESSAGE,
    Call,
    ClearingNews,
    Decided,
    Failed,
    Job,
    Order,
    SettlementNews,
    Start,
    Status,
    Terms,
)
from lemd.records.settlement import SettledDay
from lemd.transport.router import Router

log = structlog.get_logger()


class Leader:
    """`over` says whether a job can no longer be tried. `names` are the market's, old and new."""

    def __init__(
        self,
        router: Router,
        journal: Journal,
        deadlines: Deadlines,
        over: Callable[[Job], bool],
        names: tuple[str, ...],
    ) -> None:
        self._router, self._journal, self._deadlines, self._over = router, journal, deadlines, over
        self._names = names
        self._active: dict[Job, tuple[Coordinator, asyncio.Event]] = {}
        self._warned: set[tuple[Job, str]] = set()
        # The nodes that have not yet said that they hold the latest decision, and those that were
        # there when it was taken.
        self.untold: set[str] = set()
        self.listening: set[str] = set()
        self._latest: Job | None = None
        # Why the substation cannot begin a job yet, and who has been told.
        self.excuses: dict[Job, tuple[str, set[str]]] = {}

    def await_word(self, job: Job, untold: Iterable[str], listening: Iterable[str]) -> None:
        self._latest, self.listening = job, set(listening)
        self.untold = set(untold) - {self._router.me}

    def hear(self, node: str, status: Status) -> None:
        job = status.job
        if status.state == "done":
            if job == self._latest:
                self.untold.discard(node)
        elif job in self._active:
            coordinator, wake = self._active[job]
            coordinator.hear(node, status, time.monotonic())
            wake.set()
            self._tell(node, coordinator.order)
            differs = status.state == "ready" and differences(coordinator.terms, status.terms)
            if differs and (job, node) not in self._warned:
                self._warned.add((job, node))
                what = " and ".join(differs)
                log.warning(f"a peer differs in: {what}", peer=node, day=str(job.day))
        elif order := self._recall(node, status):
            if self._latest and job.day == self._latest.day and node != self._router.me:
                self.untold.add(node)
            self._tell(node, order)

    def _recall(self, node: str, status: Status) -> Order | None:
        job = status.job
        match self._journal.store.outcome(job):
            case ClearedDay(final=True) as cleared:
                return Decided(job, cleared.attempt, ClearingNews(cleared.public, cleared.record))
            case SettledDay(final=True) as settled:
                news = SettlementNews(settled.record, settled.sealed.get(node, {}))
                return Decided(job, settled.attempt, settlement=news)
        if job in self.excuses:
            reason, told = self.excuses[job]
            told.add(node)
            return Failed(job, reason, status.attempt)
        if self._over(job):
            reason = self._journal.status(job.day).detail
            known = reason.startswith(f"{job.day}: ")
            return Failed(
                job=job, reason=reason if known else f"{job.day}: no market was held.", final=True
            )
        return None

    def _tell(self, node: str, order: Order) -> None:
        if isinstance(order, Decided | Failed):
            order = replace(order, market=self._names)
        self._router.send(node, MESSAGE.write(order))

    def give_up(self, job: Job, reason: str) -> None:
        if job in self._active and not self._journal.store.is_final(job):
            coordinator, wake = self._active[job]
            coordinator.give_up(reason)
            wake.set()

    def conclude(self, job: Job) -> None:
        """End a job whose outcome the store has from elsewhere."""
        self.excuses.pop(job, None)
        if job in self._active and (outcome := self._journal.store.outcome(job)):
            coordinator, wake = self._active[job]
            coordinator.order = Decided(job, outcome.attempt)
            wake.set()

    async def lead(self, job: Job, market: Market, terms: Terms) -> None:
        """Run a job's attempts until one is decided or it fails, and tell everyone."""
        coordinator = Coordinator(
            job,
            market,
            self._deadlines,
            terms,
            lambda: os.urandom(8).hex(),
            time.monotonic(),
            self._stored(job),
            self._router.mesh.obstacles,
        )
        wake = asyncio.Event()
        self._active[job] = coordinator, wake
        self.excuses.pop(job, None)
        told: tuple[type, str | None] | None = None
        try:
            while True:
                order = coordinator.poll(time.monotonic())
                if isinstance(order, Decided):
                    order = self._decide(order)
                    self.await_word(job, market.ids, coordinator.present)
                step = (type(order), order.attempt)
                if step != told:
                    told = step
                    if isinstance(order, Start):
                        members = set(order.members)
                        if absent := [node for node in market.ids if node not in members]:
                            log.warning(
                                f"{job.kind} starts without", day=str(job.day), nodes=absent
                            )
                    for node in market.ids:
                        self._tell(node, order)
                if not isinstance(order, Call | Start):
                    return
                with suppress(TimeoutError):
                    async with asyncio.timeout(0.1):
                        await wake.wait()
                wake.clear()
                await asyncio.sleep(len(market.nodes) / 5000)  # take many statuses at a time
        finally:
            del self._active[job]
            self._warned = {key for key in self._warned if key[0] != job}

    def _stored(self, job: Job) -> ShareLayout | None:
        store = self._journal.store
        if job.kind == "clearing" or (cleared := store.cleared(job.day)) is None:
            return None
        first = store.settled(job.day) if job.kind == "revision" else None
        return stored_layout(cleared, first)

    def _decide(self, order: Decided) -> Order:
        """The commit point: nobody hears of a decision before it is on the substation's disk."""
        try:
            outcome = self._journal.store.outcome(order.job)
            assert outcome is not None and outcome.attempt == order.attempt
            detail = " ".join(outcome.own.notes if outcome.own else ())
            if not outcome.final:
                self._journal.keep(order.job, replace(outcome, final=True), detail)
        except StoreError as error:
            log.error("the decision cannot be stored", reason=str(error))
            reason = f"{order.job.day}: the substation could not store the {order.job.kind}."
            return Failed(order.job, reason, order.attempt)
        return order
