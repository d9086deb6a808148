"""A node's part in one job: report to the substation, run its sessions, store what is decided."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import structlog

from lemd.errors import ClearingError, LemdError, OwnProblemError, PeerError
from lemd.market.public import Deadlines
from lemd.node.journal import Journal
from lemd.node.logs import describe_crash
from lemd.node.store import Entry
from lemd.protocol.states import Event
from lemd.records.messages import Call, Decided, Failed, Job, Order, Start, Status, differences
from lemd.transport.channel import Channel
from lemd.transport.router import Router

log = structlog.get_logger()

_DEBOUNCE_SECONDS = 0.03


class DayFailedError(ClearingError):
    """A job ended without an outcome. If `final`, it never will have one."""

    def __init__(self, reason: str, final: bool = False) -> None:
        super().__init__(reason)
        self.final = final


@dataclass(frozen=True, eq=False)
class Work:
    """What a job is at this node.

    `run` plays a session; without it, the node only asks for the outcome. `adopt` makes an entry
    from a decision that was reached without this node.
    """

    job: Job
    terms: dict[str, str]
    run: Callable[[Channel, Start], Coroutine[Any, Any, Entry]] | None
    adopt: Callable[[Decided], Entry]
    keeps: bool = False
    detail: str = ""


class Follower:
    def __init__(
        self, work: Work, router: Router, journal: Journal, substation: str, deadlines: Deadlines
    ) -> None:
        self.work, self._router, self._journal = work, router, journal
        self._substation, self._deadlines = substation, deadlines
        self._status = Status(
            job=work.job,
            state="ready" if work.run else "asking",
            terms=work.terms,
            keeps=work.keeps,
        )
        self._prepared = journal.store.entry(work.job)
        self._orders: list[Order] = []
        self._wake = asyncio.Event()
        self._session: asyncio.Task[Entry] | None = None
        self._heard = time.monotonic()
        self._reported = self._since_call = 0.0
        self._relinked = False
        self._differs: list[str] = []
        # Told when the market itself cannot clear, which every member finds out at once.
        self.on_impasse: Callable[[str], None] = lambda _: None

    def hear(self, order: Order) -> None:
        self._heard = time.monotonic()
        self._orders.append(order)
        self._wake.set()

    def links_changed(self) -> None:
        if not self._relinked:
            self._relinked = True
            asyncio.get_running_loop().call_later(_DEBOUNCE_SECONDS, self._report_links)

    def _report_links(self) -> None:
        self._relinked = False
        if self._status.state in ("ready", "asking", "prepared"):
            self._report()

    def _report(self, **changes: Any) -> None:
        self._status = self._status.model_copy(update=changes)
        links = tuple(self._router.mesh.links) if self._status.state == "ready" else ()
        self._reported = time.monotonic()
        status = self._status.model_copy(update={"links": links})
        self._router.send(self._substation, status.model_dump(mode="json"))

    def _move(self, event: Event, waiting: tuple[str, ...] = ()) -> None:
        self._journal.move(self.work.job, event, self.work.detail, waiting)

    async def attend(self) -> Entry:
        """The job's final entry, or a LemdError."""
        tick = self._deadlines.silence_seconds / 5
        if self.work.run:
            self._move(Event.JOIN, (self._substation,))
        self._report()
        try:
            while True:
                with suppress(TimeoutError):
                    async with asyncio.timeout(min(tick, 0.25)):
                        await self._wake.wait()
                self._wake.clear()
                if self._session and self._session.done():
                    self._finish_session(self._session)
                while self._orders:
                    if entry := self._obey(self._orders.pop(0)):
                        return entry
                now = time.monotonic()
                if now - self._reported >= (tick if self._session else min(tick, 1)):
                    self._report()
                if not self._session and now - self._heard > self._patience:
                    raise DayFailedError(self._unreachable())
        finally:
            self._status = self._status.model_copy(update={"state": "done"})
            if self._session:
                self._session.cancel()

    @property
    def _patience(self) -> float:
        answered = self._status.attempt is not None
        return max(self._deadlines.join_seconds, answered * self._deadlines.silence_seconds)

    def _unreachable(self) -> str:
        mesh, job = self._router.mesh, self.work.job
        absent = [peer for peer in mesh.topology.peers if peer not in mesh.links]
        names = [
            f"{node} ({mesh.obstacles[node]})" if node in mesh.obstacles else node
            for node in dict.fromkeys([self._substation, *absent])
        ]
        return (
            f"{job.day}: {job.kind} failed at this node, as the substation does not answer. "
            f"Missing: {', '.join(names)}."
        )

    def _obey(self, order: Order) -> Entry | None:
        state, attempt = self._status.state, self._status.attempt
        match order:
            case Decided():
                return self._commit(order)
            case Failed():
                raise DayFailedError(order.reason, order.final)
            case Call() if self.work.run:
                self._answer(order)
            case Start() if self.work.run and self._router.me in order.members:
                if state == "ready" and attempt == order.attempt:
                    self._move(Event.START)
                    self._report(state="running")
                    self._session = asyncio.create_task(self._play(order))
                    self._session.add_done_callback(lambda _: self._wake.set())
                elif attempt != order.attempt:
                    # This process was restarted since the session began.
                    kept = self._prepared is not None and self._prepared.attempt == order.attempt
                    self._report(state="prepared" if kept else "broken", attempt=order.attempt)
        return None

    def _answer(self, call: Call) -> None:
        if self._session:
            self._session.cancel()
            self._session = None
        if call.attempt != self._status.attempt:
            self._report(state="ready", attempt=call.attempt, suspects=())
            self._since_call = time.monotonic()
        # A roll call that is over in a moment is not worth a write to disk.
        lasting = time.monotonic() - self._since_call > 0.5
        self._move(Event.JOIN, call.missing if lasting else (self._substation,))
        differs = differences(self.work.terms, call.terms)
        if differs and differs != self._differs:
            what = " and ".join(differs)
            log.warning(f"this node and the substation differ in: {what}", day=str(call.job.day))
            detail = f"This node and the substation differ in: {what}."
            self.work = replace(self.work, detail=detail)
        self._differs = differs

    async def _play(self, start: Start) -> Entry:
        assert self.work.run is not None
        with self._router.channel(start.attempt, start.members) as channel:
            # Holders wait for the true culprit and the others for holders, so holders speak first.
            holds = self._router.me in self._router.mesh.topology.holders
            patience = self._deadlines.silence_seconds * (2 if holds else 3)
            return await _guarded(self.work.run(channel, start), channel, patience)

    def _finish_session(self, session: asyncio.Task[Entry]) -> None:
        self._session, job = None, self.work.job
        try:
            entry = session.result()
            self._journal.keep(job, entry, self.work.detail, (self._substation,))
        except PeerError as error:
            log.warning("the session broke off", day=str(job.day), reason=str(error))
            self._move(Event.JOIN, error.peers)
            self._report(state="broken", suspects=error.peers)
        except LemdError as error:
            if isinstance(error, ClearingError) and not isinstance(error, OwnProblemError):
                self.on_impasse(str(error))
                return
            self._report(state="out")
            raise
        except Exception as error:
            # Most likely a peer's message of a shape that no honest one has.
            log.error("the session crashed", day=str(job.day), error=describe_crash(error))
            self._move(Event.JOIN)
            self._report(state="broken")
        else:
            self._prepared = entry
            self._report(state="prepared")

    def _commit(self, order: Decided) -> Entry | None:
        if self._prepared and self._prepared.attempt == order.attempt:
            entry = replace(self._prepared, final=True)
        elif order.record is not None:
            entry = self.work.adopt(order)
        else:
            self._report(state="asking")
            return None
        if not self._journal.store.is_final(order.job):
            absent = self._router.me not in entry.record["members"]
            detail = f"This node was left out of the {order.job.kind}. " * absent
            self._journal.keep(order.job, entry, (detail + self.work.detail).strip())
        self._report(state="done")
        return entry


async def _guarded(work: Awaitable[Entry], channel: Channel, patience: float) -> Entry:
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
