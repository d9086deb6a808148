"""The I/O around a follower: its messages, its sessions, and what it stores."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import structlog

from lemd.errors import ClearingError, FaultError, LemdError, OwnProblemError, PeerError
from lemd.market.public import Deadlines
from lemd.node.journal import Journal
from lemd.node.logs import describe_crash
from lemd.node.store import Outcome
from lemd.protocol.follower import (
    Abandon,
    Commit,
    Differ,
    Effect,
    Follower,
    GiveUp,
    Move,
    Report,
    RunSession,
    pace_seconds,
)
from lemd.records.messages import MESSAGE, Decided, Job, Order, Start, Status, Terms
from lemd.transport.channel import Channel
from lemd.transport.router import Router

log = structlog.get_logger()

# Changes of links are reported together, after this part of the pace.
_DEBOUNCE = 0.03


class DayFailedError(ClearingError):
    """A job ended without an outcome. If `final`, it never will have one."""

    def __init__(self, reason: str, final: bool = False) -> None:
        super().__init__(reason)
        self.final = final


@dataclass(frozen=True, eq=False)
class Work:
    """What a job is at this node.

    `run` is its side of a session; without it, the node only asks for the outcome. `adopt` makes
    an outcome from the news of a decision that was reached without this node.
    """

    job: Job
    terms: Terms
    run: Callable[[Channel, Start], Coroutine[Any, Any, Outcome]] | None
    adopt: Callable[[Decided], Outcome]
    keeps: bool = False
    detail: str = ""


class Attendance:
    def __init__(
        self, work: Work, router: Router, journal: Journal, substation: str, deadlines: Deadlines
    ) -> None:
        self._work, self._router, self._journal = work, router, journal
        self._substation, self._deadlines = substation, deadlines
        self._prepared = journal.store.outcome(work.job)
        self._pace = pace_seconds(len(router.mesh.topology.nodes))
        first = Status(work.job, "ready" if work.run else "asking", None, work.terms)
        self._follower = Follower(
            router.me,
            substation,
            replace(first, keeps=work.keeps),
            deadlines,
            self._prepared.attempt if self._prepared else None,
            time.monotonic(),
            self._pace,
        )
        self._orders: list[Order] = []
        self._wake = asyncio.Event()
        self._session: asyncio.Task[Outcome] | None = None
        self._final = False
        self._relinking: asyncio.TimerHandle | None = None
        # Told when the market itself cannot clear, which every member finds out at once.
        self.on_impasse: Callable[[str], None] = lambda _: None

    def hear(self, order: Order) -> None:
        self._orders.append(order)
        self._wake.set()

    def links_changed(self) -> None:
        def report() -> None:
            self._relinking = None
            self._do(self._follower.relinked(time.monotonic()))

        if not self._relinking:
            self._relinking = asyncio.get_running_loop().call_later(_DEBOUNCE * self._pace, report)

    async def attend(self) -> None:
        """Go on until the job's final outcome is stored, or raise a LemdError."""
        follower = self._follower
        try:
            self._do(follower.begin(time.monotonic()))
            while not self._final:
                with suppress(TimeoutError):
                    async with asyncio.timeout(min(self._deadlines.silence_seconds / 5, 0.25)):
                        await self._wake.wait()
                self._wake.clear()
                if self._session and self._session.done():
                    self._finish_session(self._session)
                while self._orders:
                    self._do(follower.hear(self._orders.pop(0), time.monotonic()))
                self._do(follower.poll(time.monotonic()))
        finally:
            for pending in (self._session, self._relinking):
                if pending:
                    pending.cancel()

    def _do(self, effects: Iterable[Effect]) -> None:
        job = self._work.job
        for effect in effects:
            match effect:
                case Report(status):
                    links = tuple(self._router.mesh.links) if status.state == "ready" else ()
                    self._router.send(self._substation, MESSAGE.write(replace(status, links=links)))
                case Move(event, waiting):
                    self._journal.move(job, event, self._work.detail, waiting)
                case RunSession(start):
                    self._session = asyncio.create_task(self._run(start))
                    self._session.add_done_callback(lambda _: self._wake.set())
                case Abandon() if self._session:
                    self._session.cancel()
                    self._session = None
                case Differ(names):
                    what = " and ".join(names)
                    log.warning(f"this node and the substation differ in: {what}", day=str(job.day))
                    detail = f"This node and the substation differ in: {what}."
                    if detail not in self._work.detail:
                        detail = f"{detail} {self._work.detail}".strip()
                        self._work = replace(self._work, detail=detail)
                case Commit(decision, prepared):
                    self._commit(self._prepared if prepared else self._work.adopt(decision))
                case GiveUp(None):
                    raise DayFailedError(self._unreachable())
                case GiveUp(failure) if failure:
                    raise DayFailedError(failure.reason, failure.final)

    def _unreachable(self) -> str:
        mesh, job = self._router.mesh, self._work.job
        absent = [peer for peer in mesh.topology.peers if peer not in mesh.links]
        names = [
            f"{node} ({mesh.obstacles[node]})" if node in mesh.obstacles else node
            for node in dict.fromkeys([self._substation, *absent])
        ]
        return (
            f"{job.day}: {job.kind} failed at this node, as the substation does not answer. "
            f"Missing: {', '.join(names)}."
        )

    async def _run(self, start: Start) -> Outcome:
        assert self._work.run is not None
        with self._router.channel(start.attempt, start.members) as channel:
            # Holders wait for the true culprit and the others for holders, so holders speak first.
            holds = self._router.me in self._router.mesh.topology.holders
            patience = self._deadlines.silence_seconds * (2 if holds else 3)
            return await _guarded(self._work.run(channel, start), channel, patience)

    def _finish_session(self, session: asyncio.Task[Outcome]) -> None:
        self._session, job, follower = None, self._work.job, self._follower
        try:
            outcome = session.result()
            self._journal.keep(job, outcome, self._work.detail, (self._substation,))
        except PeerError as error:
            log.warning("the session broke off", day=str(job.day), reason=str(error))
            seen = isinstance(error, FaultError)
            self._do(follower.broke(error.peers, time.monotonic(), seen=seen))
        except LemdError as error:
            if isinstance(error, ClearingError) and not isinstance(error, OwnProblemError):
                self.on_impasse(str(error))
                follower.stalled(time.monotonic())
                return
            self._do(follower.withdrew(time.monotonic()))
            raise
        except Exception as error:
            # Peers' messages are checked as they arrive, so this is the node's own fault.
            log.error("the session crashed", day=str(job.day), error=describe_crash(error))
            self._do(follower.broke((self._router.me,), time.monotonic()))
        else:
            self._prepared = outcome
            self._do(follower.prepared(time.monotonic()))

    def _commit(self, outcome: Outcome | None) -> None:
        assert outcome is not None
        job, outcome = self._work.job, replace(outcome, final=True)
        if not self._journal.store.is_final(job):
            absent = self._router.me not in outcome.record.members
            detail = f"This node was left out of the {job.kind}. " * absent
            notes = outcome.own.notes if outcome.own and job.kind != "clearing" else ()
            detail = " ".join([detail + self._work.detail, *notes])
            self._journal.keep(job, outcome, detail.strip())
        self._final = True


async def _guarded(work: Awaitable[Outcome], channel: Channel, patience: float) -> Outcome:
    """Run a session until it ends, its channel fails, or no message comes for `patience`."""
    task = asyncio.ensure_future(work)
    try:
        delivered, quiet = -1, 0
        while quiet < 4:
            waits: list[asyncio.Future[Any]] = [task, channel.failure]
            await asyncio.wait(waits, timeout=patience / 4, return_when=asyncio.FIRST_COMPLETED)
            if task.done():
                return task.result()
            if channel.failure.done():
                raise channel.failure.result()
            delivered, quiet = channel.delivered, (quiet + 1) * (channel.delivered == delivered)
        late = channel.awaited
        raise PeerError(f"no message came from node {', '.join(late)} for {patience:g} s", *late)
    finally:
        task.cancel()
