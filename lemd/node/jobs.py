"""Turn a node's inputs and stored state into the work of clearing and of settling a day."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import date

import numpy as np
import structlog
from nacl.exceptions import CryptoError

from lemd.clearing.exchange import Progress
from lemd.errors import InputError
from lemd.market.public import Market
from lemd.mpc.session import Session
from lemd.node.attendance import Work
from lemd.node.experience import with_experience
from lemd.node.inputs import NodeInputs
from lemd.node.store import Store
from lemd.protocol.amounts import Units
from lemd.protocol.clearing import clear
from lemd.protocol.payoffs import commit_payoffs
from lemd.protocol.settlement import Evidence, settle, settled_in_absence
from lemd.protocol.terms import clearing_terms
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
            cleared = await clear(session, public, own, self.on_progress)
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

    def settlement(self, cleared: ClearedDay, *, allow_trial: bool) -> Work:
        market, job = cleared.public.market, Job(cleared.public.day.date, "settlement")
        if self.identity.node == market.substation:
            self._evidence(cleared, allow_trial, [])

        async def run(channel: Channel, start: Start) -> SettledDay:
            session, notes = _session(channel, market, self.identity, start), list[str]()
            evidence = self._evidence(cleared, allow_trial, notes)
            settled = await settle(
                session, self.identity, start.attempt, cleared, start.previous_holders, evidence
            )
            _log_openings(session, job)
            _log_findings(job, settled)
            assert settled.own is not None
            return replace(settled, own=replace(settled.own, notes=tuple(notes)))

        def adopt(order: Decided) -> SettledDay:
            assert order.settlement is not None
            own = None
            try:
                own = settled_in_absence(self.identity, cleared, order.settlement)
            except (CryptoError, ValueError):
                log.error("the statement was not sealed for this node's key", day=str(job.day))
            return SettledDay(order.attempt, order.settlement.record, own)

        terms = {"clearing": cleared.attempt}
        return Work(job, terms, run, adopt, keeps=cleared.shares is not None)

    def _evidence(self, cleared: ClearedDay, allow_trial: bool, notes: list[str]) -> Evidence:
        public, readings = cleared.public, self.inputs.ports.readings
        day, path = public.day, readings.label
        meter = readings.meter(notes)
        reading = meter.reading(day) if meter else None
        units = Units(cleared.record.power_kw, len(public.market.nodes))
        if (
            meter
            and reading
            and not units.fits(np.append(reading.injection_kw, meter.signal_kw(day)))
        ):
            notes.append(f"{path}: a value of {day.date} is far too large for this market; use kW.")
            reading = None
        if self.identity.node != public.market.substation:
            if reading is None:
                log.warning("no whole day of meter readings", day=str(day.date))
            return Evidence(reading)
        if meter and reading:
            return Evidence(reading, meter.signal_kw(day))
        if allow_trial and readings.absent:
            log.warning("there is no meter file, so the day settles as a trial", day=str(day.date))
            return Evidence(None, np.zeros(day.steps), trial=True)
        raise InputError(
            *notes,
            f"{path}: the substation needs a reading for every step of {day.date} to settle; "
            "add those rows",
        )


def _log_findings(job: Job, settled: SettledDay) -> None:
    for entry in settled.record.transcript.entries:
        if (claim := entry.claim) and not claim.passed:
            log.warning(
                "a node claimed another balance, and is settled from the stored shares",
                day=str(job.day),
                node=entry.node,
                failed_phases=[n for n, good in ((1, claim.phase1), (2, claim.phase2)) if not good],
            )
