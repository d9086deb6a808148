"""One node: its links, and its way through the clearing and the settlement of a day."""

from __future__ import annotations

import asyncio
import socket
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from datetime import date
from typing import Any

import structlog
from pydantic import ValidationError

from lemd.adapters import outbox
from lemd.adapters.inputs import Home
from lemd.clearing.exchange import Progress
from lemd.errors import InputError, LemdError
from lemd.formats.market_file import market_digest
from lemd.market.node_model import idle_schedule
from lemd.market.public import Deadlines, Market, MarketDay, Prices
from lemd.node.clock import Clock
from lemd.node.follower import DayFailedError, Follower, Work
from lemd.node.jobs import Jobs, day_market
from lemd.node.journal import Journal
from lemd.node.leader import Leader
from lemd.node.logs import describe_crash
from lemd.node.store import Entry, Store, StoreError
from lemd.protocol.states import Event
from lemd.records.messages import MESSAGE, Call, Job, Status
from lemd.records.stored import plain, summary_from
from lemd.transport.identity import certificate_path, read_certificates, read_identity
from lemd.transport.mesh import Mesh, Topology
from lemd.transport.router import Router

log = structlog.get_logger()


class Daemon:
    def __init__(
        self,
        home: Home,
        store: Store,
        *,
        clock: Clock | None = None,
        deadlines: Deadlines | None = None,
        page: outbox.Page | None = None,
    ) -> None:
        market, self.me = home.market, home.own.id
        self.home, self.store, self.clock, self._page = home, store, clock or Clock(), page
        self.deadlines = deadlines or market.deadlines
        topology = Topology(self.me, market.ids, market.holders)
        # A node outside the committee deals with the committee and the substation alone.
        known = market.ids if self.me == market.substation else topology.peers
        certificates = read_certificates(
            home.folder, dict.fromkeys([self.me, market.substation, *known])
        )
        identity = read_identity(self.me, home.own.key, certificates)
        key_files = certificate_path(home.folder, self.me), home.own.key
        self.mesh = Mesh(
            identity, key_files, topology, market_digest(market), self.deadlines.silence_seconds
        )
        self.router = Router(self.mesh)
        self.router.on_message, self.router.on_change = self._hear, self._links_changed
        self.journal = Journal(store, self.clock.now)
        self.on_progress: Callable[[Progress], None] = lambda _: None
        # Told of a roll call for a job that this node is not attending.
        self.on_call: Callable[[Job], None] = lambda _: None
        # Whether the clock has passed a day by, so that its clearing will never be tried.
        self.passed_by: Callable[[date], bool] = lambda _: False
        self._jobs = Jobs(home, store, identity, lambda progress: self.on_progress(progress))
        self._followers: dict[Job, Follower] = {}
        self.leader = None
        if self.me == market.substation:
            self.leader = Leader(self.router, self.journal, self.deadlines, self._over)

    @property
    def usage(self) -> Mapping[str, float]:
        return self._jobs.usage

    def rehome(self, home: Home) -> None:
        self.home = self._jobs.home = home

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

    def _hear(self, sender: str, body: Any) -> None:
        try:
            message = MESSAGE.validate_python(body)
        except ValidationError:
            log.warning("a malformed message was dropped", peer=sender)
            return
        if isinstance(message, Status):
            if self.leader:
                with suppress(StoreError):
                    self.leader.hear(sender, message)
        elif sender == self.home.market.substation:
            if follower := self._followers.get(message.job):
                follower.hear(message)
            elif isinstance(message, Call) and not self.leader:
                self.on_call(message.job)

    def _links_changed(self) -> None:
        for follower in self._followers.values():
            follower.links_changed()

    async def _attend(self, work: Work, market: Market, holders: tuple[str, ...] = ()) -> Entry:
        job, leader = work.job, self.leader
        follower = Follower(work, self.router, self.journal, market.substation, self.deadlines)
        self._followers[job] = follower
        leading = None
        if leader:
            follower.on_impasse = lambda reason: leader.give_up(job, reason)
            leading = asyncio.create_task(leader.lead(job, market, work.terms, holders))
        try:
            return await follower.attend()
        finally:
            del self._followers[job]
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
                await self._attend(work, self.home.market)
        except LemdError as error:
            self._fail(job, error)
            with suppress(LemdError, OSError):
                self._plan(day, None)
            raise
        self._plan(day, self.store.entry(job))

    def _why_not(self, day: date) -> str:
        return self.journal.status(day).detail or f"{day}: the substation missed the clearing."

    def _fail(self, job: Job, error: LemdError) -> None:
        if not self.store.is_final(job) and not self.journal.status(job.day).closed:
            self.journal.move(job, Event.FAIL, str(error))
        # An InputError may quote the node's own files, so it stays in the state.
        private = isinstance(error, InputError) and self.home.market.prices_file not in str(error)
        reason = (
            "one of this node's files is at fault; `lemd status` says why" if private else error
        )
        log.error(f"{job.kind} failed", day=str(job.day), reason=str(reason))

    def _plan(self, day: date, entry: Entry | None) -> None:
        """Store and write the schedule: the cleared one, or else the safe one."""
        plan, steps = self.store.plan(day), self.home.market.day(day)
        if entry and entry.private:
            steps, won = day_market(entry).day, entry.private["award"]
            fresh = {key: entry.private[key] for key in ("levels", "notes")}
            fresh |= {"cleared": True} | {key: won[key] for key in ("schedule", "price_per_mwh")}
        else:
            fresh = plan or self._safe_plan(day)
        if fresh != plan or not (self.store.folder / "out" / str(day) / "schedule.json").exists():
            outbox.write_schedule(self.store.folder, self.me, steps, fresh)
            self.store.set_plan(day, fresh)
            for limit in summary_from(entry.record["summary"]).relaxed if entry else ():
                log.warning(
                    "a limit cannot be kept, and is relaxed at the value of lost load",
                    day=str(day),
                    limit=limit.limit,
                    when=steps.describe(limit.steps),
                    most_kw=round(max(limit.excess_kw), 3),
                )

    def _safe_plan(self, day: date) -> dict[str, Any]:
        notes = ["The node is in no market on this day, so its assets are idle."]
        market, steps = self.home.market, self.home.market.day(day)
        own = self.home.private(steps, self.store.plan, notes, strict=False)
        # Idle assets do not look at prices, and there may be none.
        prices = Prices(*[own.forecast_kw * 0] * 5)
        schedule = idle_schedule(MarketDay(market, steps, prices, self.home.method), own)
        return {
            "levels": dict(own.levels),
            "notes": notes,
            "cleared": False,
            "schedule": plain(schedule),
        }

    async def settle(self, day: date, *, allow_trial: bool = False) -> None:
        """Settle a cleared day, or learn how it was settled, and write the statement."""
        job, cleared = (
            Job(day=day, kind="settlement"),
            self.store.entry(Job(day=day, kind="clearing")),
        )
        assert cleared is not None
        public = day_market(cleared)
        if self.me in public.market.by_id:
            settled = self.store.entry(job)
            if settled is None or not settled.final:
                try:
                    work = self._jobs.settlement(public, cleared, allow_trial=allow_trial)
                    settled = await self._attend(
                        work, public.market, tuple(cleared.record["holders"])
                    )
                except LemdError as error:
                    self._fail(job, error)
                    raise
            outbox.write_statement(self.store.folder, self.me, public, cleared, settled, self._page)
        self.journal.close(day)
