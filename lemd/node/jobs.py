"""Turn a node's inputs and stored state into the work of clearing and of settling a day."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import date

import structlog
from nacl.exceptions import CryptoError

from lemd.clearing.exchange import Progress
from lemd.errors import InputError
from lemd.market.public import Market
from lemd.mpc.session import Session
from lemd.node.attendance import Work
from lemd.node.evidence import Gathered, gather
from lemd.node.experience import with_experience
from lemd.node.exposure import memory_of, warn_of_limits, warn_of_members
from lemd.node.inputs import NodeInputs
from lemd.node.store import Store
from lemd.protocol.accounts import keeps_shares, stored_layout
from lemd.protocol.clearing import clear
from lemd.protocol.payoffs import commit_payoffs
from lemd.protocol.settlement import settle, settled_in_absence
from lemd.protocol.terms import clearing_terms, lack_of_homes, settlement_terms
from lemd.records.clearing import ClearedDay
from lemd.records.messages import Decided, Job, Start
from lemd.records.settlement import SettledDay
from lemd.transport.channel import Channel
from lemd.transport.identity import Identity

log = structlog.get_logger()


def _session(channel: Channel, market: Market, identity: Identity, start: Start) -> Session:
    """A node checks the quorum itself, since its own privacy rests on it."""
    present = set(start.members)
    members = [node for node in market.ids if node in present]
    holders = [node for node in market.holders if node in present and node not in start.named]
    if len(holders) < market.fewest_holders or market.substation not in members:
        raise InputError(f"{start.job.day}: the substation began a session without a quorum")
    if start.job.kind == "clearing" and (lack := lack_of_homes(market, members)):
        raise InputError(f"{start.job.day}: the substation began a session in which {lack}")
    for node in start.named:
        log.warning("a node broke the protocol, and is left out", day=str(start.job.day), peer=node)
    return Session(channel, members, holders, identity, start.attempt, careful=start.careful)


def _log_openings(session: Session, job: Job) -> None:
    seen = {opening.name.lower(): count for opening, count in session.seen.items()}
    log.info("opened to this node", day=str(job.day), phase=job.kind, openings=seen)


@dataclass(eq=False)
class Jobs:
    inputs: NodeInputs
    store: Store
    identity: Identity
    on_progress: Callable[[Progress], None]
    on_held_back: Callable[[str | None], None]
    # What the latest clearing cost this node.
    usage: dict[str, float] = field(default_factory=dict)

    def asking(self, day: date, detail: str = "") -> Work:
        """Learn how a day was cleared, without taking part."""

        def adopt(order: Decided) -> ClearedDay:
            assert order.clearing is not None
            return ClearedDay(order.attempt, order.clearing.public, order.clearing.record)

        return Work(Job(day=day, kind="clearing"), {}, None, adopt, detail=detail)

    def clearing(self, day: date) -> Work:
        notes: list[str] = []
        public = self.inputs.public(day)
        own = self.inputs.private(public.day, self.store.plan, notes)
        own = with_experience(self.store, public, own)

        async def run(channel: Channel, start: Start) -> ClearedDay:
            session = _session(channel, public.market, self.identity, start)
            began, cpu = time.perf_counter(), time.process_time()
            memory = memory_of(self.store, public)
            warn_of_members(session.me, public, session.members, memory.earlier)
            cleared = await clear(session, public, own, self.on_progress, memory)
            warn_of_limits(
                session.me, public, memory_of(self.store, public).earlier, cleared.summary
            )
            self.usage = {
                "seconds": time.perf_counter() - began,
                "cpu_seconds": time.process_time() - cpu,
                "iterations": cleared.summary.iterations,
                "bytes": channel.sent_bytes,
                "messages": channel.sent_messages,
                "rounds": channel.waits,
            }
            outcome = await commit_payoffs(session, public, self.identity, start.attempt, cleared)
            _log_openings(session, start.job)
            log.info("cost of clearing", day=str(day), **self.usage)
            assert outcome.own is not None
            return replace(outcome, own=replace(outcome.own, levels=own.levels, notes=tuple(notes)))

        return replace(self.asking(day, " ".join(notes)), terms=clearing_terms(public), run=run)

    def gather(self, cleared: ClearedDay, *, allow_trial: bool) -> Gathered:
        plan = self.store.plan(cleared.public.day.date)
        return gather(self.identity.node, self.inputs.ports, cleared, plan, allow_trial=allow_trial)

    def settlement(
        self, cleared: ClearedDay, first: SettledDay | None, *, allow_trial: bool
    ) -> Work:
        """With `first`, its revision."""
        market = cleared.public.market
        job = Job(cleared.public.day.date, "revision" if first else "settlement")

        async def run(channel: Channel, start: Start) -> SettledDay:
            session = _session(channel, market, self.identity, start)
            found, holders = self.gather(cleared, allow_trial=allow_trial), start.previous_holders
            stored = stored_layout(cleared, first)
            if session.threshold < stored.threshold:
                log.warning(
                    "this day of format 1 is settled at a lower threshold, as holders are away",
                    day=str(job.day),
                )
            if lost := [
                node for node in stored.holders if node in start.members and node not in holders
            ]:
                log.warning(
                    "the stored shares of some holders are left out", day=str(job.day), nodes=lost
                )
            self.on_held_back(found.held_back)
            settled = await settle(
                session, self.identity, start.attempt, cleared, holders, found.evidence, first
            )
            _log_openings(session, job)
            _log_findings(job, settled)
            assert settled.own is not None
            bill = settled.own.bill
            bill = replace(bill, estimated=tuple(sorted({*bill.estimated, *found.substitutes})))
            return replace(settled, own=replace(settled.own, bill=bill, notes=tuple(found.notes)))

        def adopt(order: Decided) -> SettledDay:
            assert order.settlement is not None
            own = None
            try:
                own = settled_in_absence(self.identity, cleared, order.settlement, first)
            except (CryptoError, ValueError):
                log.error("no amounts were left that this node's key opens", day=str(job.day))
            return SettledDay(order.attempt, order.settlement.record, own)

        keeps = keeps_shares(cleared, first)
        if not keeps and (first or cleared).shares is not None:
            log.error("this node's stored shares are damaged, and are not used", day=str(job.day))
        return Work(job, settlement_terms(cleared, first), run, adopt, keeps=keeps)


def _log_findings(job: Job, settled: SettledDay) -> None:
    for entry in settled.record.transcript.entries:
        if (claim := entry.claim) and not claim.passed:
            log.warning(
                "a node claimed another balance, and is settled from the stored shares",
                day=str(job.day),
                node=entry.node,
                failed_phases=[n for n, good in ((1, claim.phase1), (2, claim.phase2)) if not good],
            )
