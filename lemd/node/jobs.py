"""Turn a node's files and stored state into the work of clearing and of settling a day."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any

import numpy as np
import structlog
from nacl.exceptions import CryptoError

from lemd.adapters.inputs import Home
from lemd.clearing.exchange import Progress
from lemd.errors import InputError
from lemd.market.public import Market, MarketDay
from lemd.mpc.session import Session
from lemd.node.follower import Work
from lemd.node.store import Entry, Store
from lemd.protocol.amounts import Outcome, Units
from lemd.protocol.clearing import clear
from lemd.protocol.payoffs import commit_payoffs
from lemd.protocol.settlement import Evidence, settle, settled_in_absence
from lemd.records.messages import Decided, Job, Start, clearing_terms
from lemd.records.stored import public_data, public_from
from lemd.transport.channel import Channel
from lemd.transport.identity import Identity

log = structlog.get_logger()


def _session(channel: Channel, market: Market, start: Start) -> Session:
    """A node checks the quorum itself, since its own privacy rests on it."""
    members = [node for node in market.ids if node in set(start.members)]
    holders = [node for node in market.holders if node in set(members)]
    if len(holders) < market.fewest_holders or market.substation not in members:
        raise InputError(f"{start.job.day}: the substation began a session without a quorum")
    return Session(channel, members, holders)


def _log_openings(session: Session, job: Job) -> None:
    seen = {opening.name.lower(): count for opening, count in session.seen.items()}
    log.info("opened to this node", day=str(job.day), phase=job.kind, openings=seen)


@dataclass(eq=False)
class Jobs:
    home: Home
    store: Store
    identity: Identity
    on_progress: Callable[[Progress], None]
    # What the latest clearing cost this node.
    usage: dict[str, float] = field(default_factory=dict)

    def asking(self, day: date, detail: str = "") -> Work:
        """Learn how a day was cleared, without taking part."""

        def adopt(order: Decided) -> Entry:
            assert order.record is not None
            return Entry(order.attempt, True, order.public, Outcome(order.record, {}))

        return Work(Job(day=day, kind="clearing"), {}, None, adopt, detail=detail)

    def clearing(self, day: date) -> Work:
        notes: list[str] = []
        public = self.home.public(day)
        own = self.home.private(public.day, self.store.plan, notes)

        async def run(channel: Channel, start: Start) -> Entry:
            session = _session(channel, public.market, start)
            began, cpu = time.perf_counter(), time.process_time()
            with session.running():
                cleared = await clear(session, public, own, self.on_progress)
                self.usage = {
                    "seconds": time.perf_counter() - began,
                    "cpu_seconds": time.process_time() - cpu,
                    "iterations": cleared.summary.iterations,
                    "bytes": channel.sent_bytes,
                    "messages": channel.sent_messages,
                    "rounds": channel.waits,
                }
                outcome = await commit_payoffs(
                    session, public, self.identity, start.attempt, cleared
                )
            _log_openings(session, start.job)
            log.info("cost of clearing", day=str(day), **self.usage)
            private = {**outcome.private, "levels": dict(own.levels), "notes": notes}
            return Entry(
                start.attempt, False, public_data(public), replace(outcome, private=private)
            )

        return replace(self.asking(day, " ".join(notes)), terms=clearing_terms(public), run=run)

    def settlement(self, public: MarketDay, cleared: Entry, *, allow_trial: bool) -> Work:
        notes: list[str] = []
        job = Job(day=public.day.date, kind="settlement")
        if self.identity.node == public.market.substation:
            self._evidence(public, cleared, allow_trial, [])

        async def run(channel: Channel, start: Start) -> Entry:
            session = _session(channel, public.market, start)
            notes.clear()
            evidence = self._evidence(public, cleared, allow_trial, notes)
            with session.running():
                outcome = await settle(
                    session,
                    public,
                    self.identity,
                    cleared.attempt,
                    cleared.outcome,
                    start.previous_holders,
                    evidence,
                )
            _log_openings(session, job)
            _log_findings(job, outcome)
            private = {**outcome.private, "notes": notes}
            return Entry(start.attempt, False, None, replace(outcome, private=private))

        def adopt(order: Decided) -> Entry:
            assert order.record is not None
            private: dict[str, Any] = {}
            try:
                private = settled_in_absence(
                    self.identity, cleared.outcome, order.record, order.sealed
                )
            except (CryptoError, ValueError):
                log.error("the statement was not sealed for this node's key", day=str(job.day))
            return Entry(order.attempt, True, None, Outcome(order.record, private))

        terms = {"clearing": cleared.attempt}
        return Work(job, terms, run, adopt, keeps=cleared.outcome.shares is not None)

    def _evidence(
        self, public: MarketDay, cleared: Entry, allow_trial: bool, notes: list[str]
    ) -> Evidence:
        day, path = public.day, self.home.own.meter
        meter = self.home.meter(notes)
        reading = meter.reading(day) if meter else None
        units = Units(cleared.record["power_kw"], len(public.market.nodes))
        if (
            meter
            and reading
            and not units.fits(np.append(reading.injection_kw, meter.signal_kw(day)))
        ):
            notes.append(f"{path}: a value of {day.date} is far too large for this market; use kW.")
            reading = None
        if self.identity.node != public.market.substation:
            if reading is None:
                log.warning("no whole day of meter readings", day=str(day.date), file=path.name)
            return Evidence(reading)
        if meter and reading:
            return Evidence(reading, meter.signal_kw(day))
        if allow_trial and self.home.has_no_meter:
            log.warning("there is no meter file, so the day settles as a trial", day=str(day.date))
            return Evidence(None, np.zeros(day.steps), trial=True)
        raise InputError(
            *notes,
            f"{path}: the substation needs a reading for every step of {day.date} to settle; "
            "add those rows",
        )


def _log_findings(job: Job, outcome: Outcome) -> None:
    for entry in outcome.record["transcript"]["entries"]:
        claim = entry["claim"]
        if claim and not (claim["phase1"] and claim["phase2"]):
            log.warning(
                "a node claimed another balance, and is settled from the stored shares",
                day=str(job.day),
                node=entry["node"],
                failed_phases=[n for n in (1, 2) if not claim[f"phase{n}"]],
            )


def day_market(entry: Entry) -> MarketDay:
    assert entry.public is not None
    return public_from(entry.public)
