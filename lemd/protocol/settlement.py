"""Settle a day in a new session, from what clearing left on disk."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lemd.errors import PeerError
from lemd.market.openings import Opening
from lemd.market.outcome import Bill, Reading, Regulation
from lemd.market.recovery import Recovery
from lemd.market.settlement import regulation
from lemd.market.timeline import Floats
from lemd.mpc.commitment import Commitment
from lemd.mpc.field import Vector, recombine, signed
from lemd.mpc.session import Session
from lemd.protocol.amounts import Account, Units
from lemd.protocol.imbalance import imbalances
from lemd.protocol.metering import share_readings
from lemd.protocol.transcript import Binding
from lemd.protocol.verification import check_claims, commit_shares, seal_transcript, sum_of_parts
from lemd.records.clearing import ClearedDay
from lemd.records.messages import SettlementNews
from lemd.records.money import MONEY_UNITS
from lemd.records.payloads import SEALED_SHARES, MeterState, meter_state_codec
from lemd.records.settlement import BalanceOpening, OwnSettlement, SettledDay, SettlementRecord
from lemd.records.transcript import (
    FORMAT,
    TRANSCRIPT,
    CheckedClaim,
    Transcript,
    TranscriptEntry,
    TranscriptHeader,
)
from lemd.transport.identity import Identity


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a node brings to settlement beyond its stored outcome.

    The substation alone has `signal_kw`. It sets `trial` if it has no meter at all; every node
    without a reading then reports its schedule.
    """

    reading: Reading | None
    signal_kw: Floats | None = None
    trial: bool = False


@dataclass(frozen=True, eq=False)
class _MeterStatus:
    """What the members said of their meters, and this node's own reading."""

    state: Regulation
    trial: bool
    recovery: Recovery
    reporting: Collection[str]
    claimants: Sequence[str]
    reading: Reading | None


async def _meter_status(
    session: Session, units: Units, cleared: ClearedDay, evidence: Evidence
) -> _MeterStatus:
    market, steps, reading = cleared.public.market, cleared.public.day.steps, evidence.reading
    schedule = cleared.own.award.schedule if cleared.own else None
    as_scheduled = Reading(schedule.injection_kw if schedule else np.zeros(steps))
    if reading and not units.fits(reading.injection_kw):
        reading = None
    if reading and reading.flow_kw is not None and not units.fits(reading.flow_kw):
        reading = Reading(reading.injection_kw)
    has_flow = reading is not None and reading.flow_kw is not None
    mine = MeterState(reading is not None, has_flow, schedule is not None)
    if session.me == market.substation:
        assert schedule is not None and evidence.signal_kw is not None
        metered_kw = (reading or as_scheduled).injection_kw
        state = regulation(
            evidence.signal_kw, metered_kw, schedule.injection_kw, schedule.participation
        )
        mine = replace(mine, regulation=state, trial=evidence.trial)
    codec = meter_state_codec(steps)
    said = await session.publish(Opening.METER_STATES, codec, mine, session.members)
    root = said[market.substation]
    if root.regulation is None or not units.fits(root.regulation.signal_kw):
        raise PeerError(f"node {market.substation} sent a malformed message", market.substation)
    reporting = {node for node in session.members if root.trial or said[node].meter}
    return _MeterStatus(
        root.regulation,
        root.trial,
        Recovery.of(market, reporting, {node for node in reporting if said[node].flow}),
        reporting,
        [node for node in session.members if said[node].claim and node in cleared.record.members],
        reading or (as_scheduled if root.trial else None),
    )


async def settle(
    session: Session,
    identity: Identity,
    attempt: str,
    cleared: ClearedDay,
    previous_holders: Collection[str],
    evidence: Evidence,
) -> SettledDay:
    """Every balance is taken from the stored shares.

    A claim that passes equals it, and one that fails, or is never made, changes nothing but the
    node's entry in the transcript.
    """
    public, traded = cleared.public, cleared.record.members
    market, steps, me = public.market, public.day.steps, session.me
    units, binding = Units(cleared.record.power_kw, len(market.nodes)), _binding(cleared)
    stored = await session.reshare(
        cleared.shares, len(traded) * Account.size(steps), cleared.record.holders, previous_holders
    )
    nothing = Account(0, 0, [0] * 2 * steps)
    accounts = dict.fromkeys(market.ids, nothing) | Account.split(stored, traded, steps)
    meters = await _meter_status(session, units, cleared, evidence)

    claim, own_schedule = None, nothing.schedule
    if cleared.own and me in meters.claimants:
        claim = BalanceOpening(cleared.own.balance, cleared.own.blinding)
        own_schedule = units.schedule(cleared.own.award.schedule)
    claims = await check_claims(
        session, identity, binding, claim, meters.claimants, accounts, cleared.record.commitments
    )
    metered = await share_readings(session, public, units, meters.recovery, meters.reading)
    knowing = {*meters.reporting, *meters.recovery.shown}.intersection(session.members)
    lost = set(traded).difference(meters.claimants)
    money = await imbalances(
        session,
        public,
        units,
        meters.state,
        metered,
        {node: account.schedule for node, account in accounts.items()},
        own_schedule,
        knowing - lost - {market.substation},
    )

    finals, transcript = await _close_books(session, identity, cleared, accounts, money, claims)
    present = {node: shares for node, shares in finals.items() if node in session.members}
    opened = await session.open([(Opening.FINAL_BALANCE, 3)], present)
    sealed = await _seal_for_absent(session, identity, market.substation, finals)
    record = SettlementRecord(
        session.members,
        session.holders,
        meters.state,
        meters.trial,
        tuple(map(tuple, meters.recovery.groups)),
        await _hand_out(session, market.substation, transcript),
    )
    metered_kw = None if metered.own is None else np.array(metered.own, dtype=float) * units.kw
    if meters.reading:
        metered_kw = meters.reading.injection_kw
    return SettledDay(attempt, record, _own(me, record, cleared, opened, metered_kw), sealed)


def _binding(cleared: ClearedDay) -> Binding:
    return Binding.of(cleared.public, cleared.attempt)


async def _close_books(
    session: Session,
    identity: Identity,
    cleared: ClearedDay,
    accounts: Mapping[str, Account],
    money: Mapping[str, int],
    claims: Mapping[str, CheckedClaim],
) -> tuple[dict[str, bytes], Transcript | None]:
    """For the holders: shares of each node's (B, I, blinding of B + I), and the transcript."""
    market, binding = cleared.public.market, _binding(cleared)
    nodes = market.ids if session.holds else ()
    fresh = dict(zip(nodes, await session.mpc.random(len(nodes)) if nodes else (), strict=True))
    used = await commit_shares(
        session, {n: (accounts[n].balance, accounts[n].blinding) for n in nodes}
    )
    added = await commit_shares(session, {n: (money[n], fresh[n]) for n in nodes})
    blindings = {node: accounts[node].blinding + fresh[node] for node in nodes}
    sums = Vector.of([-sum(accounts[node].balance for node in nodes), sum(blindings.values())])
    rent, blinding = await session.open(
        [(Opening.RENT, 2 * session.holds)], dict.fromkeys(session.holders, sums.to_bytes())
    ) or (0, 0)
    entries = [
        TranscriptEntry(
            node,
            cleared.record.commitments.get(node),
            claims.get(node),
            used[node],
            added[node],
            sum_of_parts(session, used[node], added[node]).hex(),
        )
        for node in nodes
    ]
    header = TranscriptHeader(
        FORMAT,
        market.name,
        binding.market,
        market.currency,
        binding.day,
        binding.clearing,
        session.holders,
        signed(rent),
        blinding,
    )
    transcript = await seal_transcript(session, identity, binding, header, entries)
    if entries and Commitment.sum_of(e.final for e in entries) != Commitment.to(-rent, blinding):
        raise PeerError("the holders' shares do not add up")
    finals = {n: Vector.of([accounts[n].balance, money[n], blindings[n]]).to_bytes() for n in nodes}
    return finals, transcript


async def _seal_for_absent(
    session: Session, identity: Identity, substation: str, finals: Mapping[str, bytes]
) -> dict[str, dict[str, str]]:
    """Leave an absent node's shares with the substation, encrypted for that node alone."""
    mine = {
        node: identity.certificates[node].seal(shares)
        for node, shares in finals.items()
        if node not in session.members and node in identity.certificates
    }
    told = await session.show(Opening.SEALED, SEALED_SHARES, mine, session.leading, [substation])
    sealed: dict[str, dict[str, str]] = {}
    for holder, boxes in told.items():
        for node, box in boxes.items():
            sealed.setdefault(node, {})[holder] = box
    return sealed


async def _hand_out(session: Session, substation: str, transcript: Transcript | None) -> Transcript:
    """The substation gets the whole transcript, and another node outside the committee its part."""
    others = [node for node in session.members if node not in session.point]
    parts = {}
    if transcript and session.me == session.relay:
        parts = {entry.node: transcript.excerpt(entry) for entry in transcript.entries}
        parts[substation] = transcript
    told = await session.show_each(Opening.CHECKS, TRANSCRIPT, parts, [session.relay], others)
    found = transcript or told[session.relay]
    if found.entry(session.me) is None:
        raise PeerError(f"node {session.relay} sent a malformed message", session.relay)
    return found


def settled_in_absence(
    identity: Identity, cleared: ClearedDay, news: SettlementNews
) -> OwnSettlement:
    """What a node that missed its settlement can read from the shares that were left for it."""
    points = [news.record.holders.index(holder) + 1 for holder in news.sealed]
    shares = [Vector.from_bytes(identity.unseal(box)) for box in news.sealed.values()]
    return _own(identity.node, news.record, cleared, recombine(points, shares).values(), None)


def _own(
    me: str,
    record: SettlementRecord,
    cleared: ClearedDay,
    opened: Sequence[int],
    metered_kw: Floats | None,
) -> OwnSettlement:
    balance, imbalance, blinding = signed(opened[0]), signed(opened[1]), opened[2]
    entry = record.transcript.entry(me)
    if entry is None or Commitment.to(balance + imbalance, blinding).hex() != entry.final:
        raise PeerError(
            "the final balance that the holders opened is not the one they committed to"
        )
    reserve = cleared.own.award.reserve_payoff if cleared.own else 0.0
    bill = Bill(
        round(balance / MONEY_UNITS - reserve, 9),
        reserve,
        imbalance / MONEY_UNITS,
        (balance + imbalance) / MONEY_UNITS,
        metered_kw,
        recovered=any(me in island for island in record.islands),
        verified=bool(entry.claim and entry.claim.passed),
    )
    return OwnSettlement(bill, BalanceOpening(balance + imbalance, blinding))
