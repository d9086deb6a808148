"""One node: its links, and its way through the clearing and the settlement of a day."""

from __future__ import annotations

import asyncio
import os
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Iterator, Mapping
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import replace
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any

import structlog

from lemd.clearing.exchange import Progress
from lemd.errors import InputError, LemdError, PriceError
from lemd.formats.market_file import market_digest
from lemd.market.public import Deadlines, Market
from lemd.node.alerts import Alerts
from lemd.node.attendance import Attendance, DayFailedError, Work
from lemd.node.clock import Clock
from lemd.node.former import under, with_former
from lemd.node.inputs import NodeInputs
from lemd.node.jobs import Jobs
from lemd.node.journal import Journal
from lemd.node.leader import Leader
from lemd.node.logs import describe_crash
from lemd.node.price_offers import PriceOffers
from lemd.node.restore import Restorer
from lemd.node.schedules import hand_out_plan
from lemd.node.statements import own_statement
from lemd.node.store import Store, StoreError
from lemd.protocol.states import Event, State
from lemd.records.clearing import ClearedDay, uncleared
from lemd.records.codec import MalformedError, Value
from lemd.records.messages import MESSAGE, Call, Job, Status, Topic, is_of_market
from lemd.transport.identity import certificate_path, read_certificates, read_identity
from lemd.transport.mesh import Mesh, Topology
from lemd.transport.router import Router

log = structlog.get_logger()

_UNTRUSTED = "You have not consented to this day's committee, so your readings were not used."


class Daemon:
    """`folder` has the market's certificates, and `key` is the node's own.

    The `awaited` nodes have no certificate yet, and so no link.
    """

    def __init__(
        self,
        inputs: NodeInputs,
        store: Store,
        folder: Path,
        key: Path,
        *,
        clock: Clock | None = None,
        deadlines: Deadlines | None = None,
        awaited: Collection[str] = (),
    ) -> None:
        self.market = market = inputs.market
        self.me, self.inputs, self.store, self.clock = inputs.node, inputs, store, clock or Clock()
        self.deadlines = deadlines or market.deadlines
        earlier = store.markets(self.deadlines.keep_shares_days)
        self._names = tuple(sorted({known.name for known in (market, *earlier)}))
        # The market with its former members and holders, which says who links with whom.
        self.linking = with_former(market, earlier, lambda n: certificate_path(folder, n).is_file())
        ids, holders = (
            tuple(node for node in nodes if node not in awaited)
            for nodes in (self.linking.ids, self.linking.holders)
        )
        topology = Topology(self.me, ids, holders)
        # A node outside the committee deals with the committee and the substation alone.
        known = topology.nodes if self.me == market.substation else topology.peers
        certificates = read_certificates(
            folder, dict.fromkeys([self.me, market.substation, *known])
        )
        identity = read_identity(self.me, key, certificates)
        key_files = certificate_path(folder, self.me), key
        self.mesh = Mesh(
            identity, key_files, topology, market_digest(market), self.deadlines.silence_seconds
        )
        self.router = Router(self.mesh)
        self.router.on_message, self.router.on_change = self._hear, self._links_changed
        self.journal = Journal(store, self.clock.now)
        self.alerts = Alerts()
        self.on_progress: Callable[[Progress], None] = lambda _: None
        # Told of a roll call for a job that this node is not attending.
        self.on_call: Callable[[Job], None] = lambda _: None
        # Whether the clock has passed a day by, so that its clearing will never be tried.
        self.passed_by: Callable[[date], bool] = lambda _: False
        # The market that a past day was under, and whether the owner accepts a market's holders.
        self.market_on: Callable[[date], Market] = lambda _: market
        self.trusts: Callable[[Market], bool] = lambda _: True
        # Each is awaited before a day's clearing, to fetch what that day still lacks.
        self.preparations: list[Callable[[date], Awaitable[object]]] = []
        self._topics: dict[str, Callable[[str, Any], None]] = {}
        self._offers = PriceOffers(self, inputs.ports.prices)
        self.inputs = inputs = replace(inputs, ports=replace(inputs.ports, prices=self._offers))
        self._jobs = Jobs(
            inputs, store, identity, lambda progress: self.on_progress(progress), self._held_back
        )
        self._attending: dict[Job, Attendance] = {}
        self.leader = None
        if self.me == market.substation:
            self.leader = Leader(self.router, self.journal, self.deadlines, self._over, self._names)
        # Told of each day that a node with no state learns of.
        self.on_restored: Callable[[date], None] = lambda _: None
        self.restorer = Restorer(self)
        self.restorer.on_day = self._restored

    @property
    def usage(self) -> Mapping[str, float]:
        return self._jobs.usage

    @property
    def in_session(self) -> bool:
        busy = (State.CLEARING, State.CONFIRMING, State.SETTLING, State.CLOSING)
        # A day stays `settled` all through its revision.
        return any(
            job.kind == "revision" or self.journal.status(job.day).state in busy
            for job in self._attending
        )

    def _over(self, job: Job) -> bool:
        return job.kind == "clearing" and (
            self.store.status(job.day).closed
            or (self.passed_by(job.day) and self.restorer.restored.is_set())
        )

    @asynccontextmanager
    async def linked(
        self, listener: socket.socket | None, addresses: Mapping[str, tuple[str, int]]
    ) -> AsyncIterator[None]:
        def report(_: Any, context: dict[str, Any]) -> None:
            error = context.get("exception")
            if isinstance(error, Exception) and not isinstance(error, OSError):
                log.error("unexpected error", error=describe_crash(error))

        asyncio.get_running_loop().set_exception_handler(report)
        self.mesh.start(listener, addresses)
        restoring = asyncio.create_task(self.restorer.run())
        try:
            yield
        finally:
            restoring.cancel()
            await self.mesh.stop()

    def listen(self, topic: Topic[Value], hear: Callable[[str, Value], None]) -> None:
        """Pass each well-formed message of `topic` to `hear`, with its sender."""
        self._topics[topic.name] = lambda sender, data: hear(sender, topic.codec.read(data))

    def send(self, node: str, topic: Topic[Value], value: Value) -> None:
        self.router.send(node, [topic.name, topic.codec.write(value)])

    def _hear(self, sender: str, body: Any) -> None:
        try:
            match body:
                case [str(name), data]:
                    if name in self._topics:
                        self._topics[name](sender, data)
                    return
            message = MESSAGE.read(body)
        except MalformedError:
            self.mesh.complain("it sent a malformed message", peer=sender)
            return
        if isinstance(message, Status):
            if self.leader:
                self._offers.answer(sender, message)
                with suppress(StoreError):
                    self.leader.hear(sender, message)
        elif not is_of_market(message, self._names):
            self.mesh.complain("it sent the outcome of another market", peer=sender)
        elif sender == self.market.substation:
            if attendance := self._attending.get(message.job):
                attendance.hear(message)
            elif isinstance(message, Call) and not self.leader:
                self.on_call(message.job)

    def _links_changed(self) -> None:
        for attendance in self._attending.values():
            attendance.links_changed()

    async def _attend(self, work: Work, market: Market, *, forgo: bool = False) -> None:
        """With `forgo`, a market that cannot clear is settled without one."""
        job, leader = work.job, self.leader
        attendance = Attendance(work, self.router, self.journal, market.substation, self.deadlines)
        self._attending[job] = attendance
        leading = None
        if leader:
            attendance.on_impasse = (
                partial(self._forgo, job.day) if forgo else partial(leader.give_up, job)
            )
            leading = asyncio.create_task(leader.lead(job, market, work.terms))
        try:
            await attendance.attend()
        finally:
            del self._attending[job]
            if leader and leading:
                leader.give_up(job, f"{job.day}: the substation had to stop the {job.kind}.")
                with suppress(TimeoutError):
                    async with asyncio.timeout(1):
                        await leading

    async def run_day(self, day: date, until: str) -> None:
        """Take one day as far as `cleared`, `settled` or `final`, at once."""
        # Where the substation has readings, the day is over, and is billed even with no market.
        over = bool(self.leader) and until != "cleared" and self._has_readings(day)
        failed = over and self.journal.status(day).state == State.FAILED
        await self.clear(day, take_part=not failed, forgo=over)
        if until != "cleared":
            await self.settle(day, allow_trial=True)
        if until == "final":
            await self.settle(day, revise=True, allow_trial=True)

    def _has_readings(self, day: date) -> bool:
        meter = self.inputs.ports.readings.meter([])
        return bool(meter and meter.reading(self.market.day(day)))

    async def clear(self, day: date, *, take_part: bool = True, forgo: bool = False) -> None:
        """Clear a day, or learn how it was cleared. Either way the home gets a schedule."""
        job = Job(day, "clearing")
        try:
            for prepare in () if self.store.is_final(job) else self.preparations:
                await prepare(day)
            if self.leader and not take_part and not self.store.is_final(job):
                await self._give_up_clearing(job)
            elif not self.store.is_final(job):
                if self.leader and self._over(job):
                    raise DayFailedError(self._why_not(day), final=True)
                if take_part:
                    with self._excusing(job, "the substation has no prices yet", PriceError):
                        bid = partial(self._bid, day, forgo)
                        await self._offers.agree(self.market.day(day), bid)
                else:
                    await self._attend(self._jobs.asking(day), self.market, forgo=forgo)
        except LemdError as error:
            self._fail(job, error)
            with suppress(LemdError, OSError):
                hand_out_plan(self.inputs, self.store, day, None)
            raise
        hand_out_plan(self.inputs, self.store, day, self.store.cleared(day))

    async def _bid(self, day: date, forgo: bool, priced: bool, note: str) -> None:
        """A node without prices asks for the outcome, until the substation sends it some."""
        work = self._jobs.clearing(day) if priced else self._jobs.asking(day)
        work = replace(work, detail=f"{work.detail} {note}".strip())
        await self._attend(work, self.market, forgo=forgo)

    async def _give_up_clearing(self, job: Job) -> None:
        # The holders may know of a clearing that a lost disk has made the substation forget.
        with suppress(TimeoutError):
            async with asyncio.timeout(self.deadlines.join_seconds):
                await self.restorer.restored.wait()
        if self.store.is_final(job):
            return
        if self.journal.status(job.day).closed or not self.restorer.restored.is_set():
            raise DayFailedError(self._why_not(job.day), self.journal.status(job.day).closed)
        with self._excusing(job, "the substation has no prices to settle the day at"):
            self._forgo(job.day, self._why_not(job.day))

    def _forgo(self, day: date, reason: str) -> None:
        assert self.leader is not None
        job, placeholder = Job(day, "clearing"), under(self.market_on(day), self.inputs.public(day))
        self.journal.keep(job, uncleared(os.urandom(8).hex(), placeholder, reason))
        log.error("no market was held; the day settles at the grid's prices", reason=reason)
        self.leader.conclude(job)

    @contextmanager
    def _excusing(
        self, job: Job, cause: str, fault: type[InputError] = InputError
    ) -> Iterator[None]:
        """If the substation's own inputs fail, tell the nodes that ask why the job waits."""
        try:
            yield
        except fault:
            if self.leader:
                reason = f"{job.day}: the {job.kind} waits, as {cause}."
                self.leader.excuses[job] = reason, set()
            raise

    def _restored(self, day: date) -> None:
        for job in self._attending:
            if self.leader and job.day == day and self.store.is_final(job):
                self.leader.conclude(job)
        self.on_restored(day)

    def _why_not(self, day: date) -> str:
        """Only a reason that names the day is public; any other may quote the node's files."""
        detail = self.journal.status(day).detail
        return (
            detail
            if detail.startswith(f"{day}: ")
            else f"{day}: the substation missed the clearing."
        )

    def _fail(self, job: Job, error: LemdError) -> None:
        if not self.store.is_final(job) and not self.journal.status(job.day).closed:
            self.journal.move(job, Event.FAIL, str(error))
        # An InputError may quote the node's own files, so it stays in the state.
        private = isinstance(error, InputError) and not isinstance(error, PriceError)
        reason = (
            "one of this node's files is at fault; `lemd status` says why" if private else error
        )
        log.error(f"{job.kind} failed", day=str(job.day), reason=str(reason))

    def _held_back(self, fault: str | None) -> None:
        self.alerts.set("readings", fault) if fault else self.alerts.clear("readings")

    async def settle(self, day: date, *, revise: bool = False, allow_trial: bool = False) -> None:
        """Settle or revise a day, or learn how that was done, and hand out the statement."""
        job, cleared = Job(day, "revision" if revise else "settlement"), self.store.cleared(day)
        assert cleared is not None
        if self.me not in cleared.public.market.by_id:
            self.journal.close(day)
            return
        first = self.store.settled(day) if revise else None
        if first and first.record.transcript.header.is_final:
            log.warning("the day is final already, as final_after_days is 0", day=str(day))
            return
        if not self.store.is_final(job):
            try:
                if self.leader:
                    with self._excusing(job, "the substation lacks its own meter's readings"):
                        self._jobs.gather(cleared, allow_trial=allow_trial)
                work = self._jobs.settlement(cleared, first, allow_trial=allow_trial)
                if not (self.leader or cleared.own or self.trusts(cleared.public.market)):
                    # Its readings would go as shares to holders that its owner has not accepted.
                    log.warning("the day's holders lack consent", day=str(day))
                    work = replace(work, run=None, detail=_UNTRUSTED)
                await self._attend(work, cleared.public.market)
            except LemdError as error:
                self._fail(job, error)
                raise
        self._hand_out_statement(cleared)

    def _hand_out_statement(self, cleared: ClearedDay) -> None:
        day, results = cleared.public.day.date, self.inputs.ports.results
        settled = self.store.latest(day)
        assert settled is not None
        transcript = settled.record.transcript
        if transcript.whole:
            results.transcript(cleared.public, transcript)
        if found := own_statement(self.me, cleared, settled, self.store.settled(day)):
            results.statement(*found)
        if transcript.header.is_final:
            self.journal.close(day)
