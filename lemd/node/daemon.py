"""One node: its links, and its way through the clearing and the settlement of a day."""

from __future__ import annotations

import asyncio
import socket
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from datetime import date
from pathlib import Path
from typing import Any

import structlog

from lemd.clearing.exchange import Progress
from lemd.errors import InputError, LemdError
from lemd.formats.market_file import market_digest
from lemd.market.node_model import idle_schedule
from lemd.market.public import Deadlines, Market, MarketDay, Prices
from lemd.node.alerts import Alerts
from lemd.node.attendance import Attendance, DayFailedError, Work
from lemd.node.clock import Clock
from lemd.node.inputs import NodeInputs
from lemd.node.jobs import Jobs
from lemd.node.journal import Journal
from lemd.node.leader import Leader
from lemd.node.logs import describe_crash
from lemd.node.statements import own_statement
from lemd.node.store import Store, StoreError
from lemd.protocol.states import Event
from lemd.records.clearing import ClearedDay
from lemd.records.codec import MalformedError, Value
from lemd.records.messages import MESSAGE, Call, Job, Status, Topic
from lemd.records.plan import PLAN, Plan
from lemd.transport.identity import certificate_path, read_certificates, read_identity
from lemd.transport.mesh import Mesh, Topology
from lemd.transport.router import Router

log = structlog.get_logger()


class Daemon:
    """`folder` has the market's certificates, and `key` is the node's own."""

    def __init__(
        self,
        inputs: NodeInputs,
        store: Store,
        folder: Path,
        key: Path,
        *,
        clock: Clock | None = None,
        deadlines: Deadlines | None = None,
    ) -> None:
        self.market = market = inputs.market
        self.me, self.inputs, self.store, self.clock = inputs.node, inputs, store, clock or Clock()
        self.deadlines = deadlines or market.deadlines
        topology = Topology(self.me, market.ids, market.holders)
        # A node outside the committee deals with the committee and the substation alone.
        known = market.ids if self.me == market.substation else topology.peers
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
        self._jobs = Jobs(inputs, store, identity, lambda progress: self.on_progress(progress))
        self._attending: dict[Job, Attendance] = {}
        self._topics: dict[str, Callable[[str, Any], None]] = {}
        self.leader = None
        if self.me == market.substation:
            self.leader = Leader(self.router, self.journal, self.deadlines, self._over)

    @property
    def usage(self) -> Mapping[str, float]:
        return self._jobs.usage

    def _over(self, job: Job) -> bool:
        return job.kind == "clearing" and (
            self.store.status(job.day).closed or self.passed_by(job.day)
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
        try:
            yield
        finally:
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
                with suppress(StoreError):
                    self.leader.hear(sender, message)
        elif sender == self.market.substation:
            if attendance := self._attending.get(message.job):
                attendance.hear(message)
            elif isinstance(message, Call) and not self.leader:
                self.on_call(message.job)

    def _links_changed(self) -> None:
        for attendance in self._attending.values():
            attendance.links_changed()

    async def _attend(self, work: Work, market: Market, holders: tuple[str, ...] = ()) -> None:
        job, leader = work.job, self.leader
        attendance = Attendance(work, self.router, self.journal, market.substation, self.deadlines)
        self._attending[job] = attendance
        leading = None
        if leader:
            attendance.on_impasse = lambda reason: leader.give_up(job, reason)
            leading = asyncio.create_task(leader.lead(job, market, work.terms, holders))
        try:
            await attendance.attend()
        finally:
            del self._attending[job]
            if leader and leading:
                leader.give_up(job, f"{job.day}: the substation had to stop the {job.kind}.")
                with suppress(TimeoutError):
                    await asyncio.wait_for(leading, 1)

    async def run_day(self, day: date, until: str) -> None:
        """Take one day as far as `cleared` or `settled`, at once."""
        await self.clear(day)
        if until == "settled":
            await self.settle(day, allow_trial=True)

    async def clear(self, day: date, *, take_part: bool = True) -> None:
        """Clear a day, or learn how it was cleared. Either way the home gets a schedule."""
        job = Job(day=day, kind="clearing")
        try:
            if not self.store.is_final(job):
                if self.leader and (not take_part or self._over(job)):
                    raise DayFailedError(self._why_not(day), final=True)
                work = self._jobs.clearing(day) if take_part else self._jobs.asking(day)
                await self._attend(work, self.market)
        except LemdError as error:
            self._fail(job, error)
            with suppress(LemdError, OSError):
                self._plan(day, None)
            raise
        self._plan(day, self.store.cleared(day))

    def _why_not(self, day: date) -> str:
        return self.journal.status(day).detail or f"{day}: the substation missed the clearing."

    def _fail(self, job: Job, error: LemdError) -> None:
        if not self.store.is_final(job) and not self.journal.status(job.day).closed:
            self.journal.move(job, Event.FAIL, str(error))
        # An InputError may quote the node's own files, so it stays in the state.
        private = isinstance(error, InputError) and self.market.prices_file not in str(error)
        reason = (
            "one of this node's files is at fault; `lemd status` says why" if private else error
        )
        log.error(f"{job.kind} failed", day=str(job.day), reason=str(reason))

    def _plan(self, day: date, cleared: ClearedDay | None) -> None:
        """Store and hand out the schedule: the cleared one, or else the safe one."""
        plan, results = self.store.plan(day), self.inputs.ports.results
        steps = self.market.day(day)
        if cleared and (own := cleared.own):
            steps, won = cleared.public.day, own.award
            fresh = Plan(won.schedule, own.levels, own.notes, True, won.price_per_mwh)
        else:
            fresh = plan or self._safe_plan(day)
        if not plan or PLAN.write(fresh) != PLAN.write(plan) or not results.has_schedule(day):
            results.schedule(steps, fresh)
            self.store.set_plan(day, fresh)
            for limit in cleared.record.summary.relaxed if cleared else ():
                log.warning(
                    "a limit cannot be kept, and is relaxed at the value of lost load",
                    day=str(day),
                    limit=limit.limit,
                    when=steps.describe(limit.steps),
                    most_kw=round(max(limit.excess_kw), 3),
                )

    def _safe_plan(self, day: date) -> Plan:
        notes = ["The node is in no market on this day, so its assets are idle."]
        steps = self.market.day(day)
        own = self.inputs.private(steps, self.store.plan, notes, strict=False)
        # Idle assets do not look at prices, and there may be none.
        prices = Prices(*[own.forecast_kw * 0] * 5)
        schedule = idle_schedule(MarketDay(self.market, steps, prices, self.inputs.method), own)
        return Plan(schedule, own.levels, tuple(notes), False)

    async def settle(self, day: date, *, allow_trial: bool = False) -> None:
        """Settle a cleared day, or learn how it was settled, and hand out the statement."""
        job, cleared = Job(day, "settlement"), self.store.cleared(day)
        assert cleared is not None
        public, results = cleared.public, self.inputs.ports.results
        if self.me in public.market.by_id:
            if not self.store.is_final(job):
                try:
                    work = self._jobs.settlement(cleared, allow_trial=allow_trial)
                    await self._attend(work, public.market, cleared.record.holders)
                except LemdError as error:
                    self._fail(job, error)
                    raise
            settled = self.store.settled(day)
            assert settled is not None
            if settled.record.transcript.whole:
                results.transcript(public, settled.record.transcript)
            if found := own_statement(self.me, cleared, settled):
                results.statement(*found)
        self.journal.close(day)
