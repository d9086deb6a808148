"""Settle a day, or revise its settlement, in a new session from what is on disk."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lemd.errors import CheckError, FaultError
from lemd.market.gaps import Gaps
from lemd.market.openings import Opening
from lemd.market.outcome import Bill
from lemd.market.rent import rent_parts
from lemd.market.timeline import Floats
from lemd.mpc.commitment import Commitment
from lemd.mpc.field import ORDER, Vector, signed
from lemd.mpc.session import Session
from lemd.mpc.shared_commitments import commit_shares
from lemd.protocol.accounts import keep_for_revision, restore_accounts, threshold_after
from lemd.protocol.amounts import Account, Units
from lemd.protocol.imbalance import Charges, charges, plan_of
from lemd.protocol.meter_status import Evidence, meter_status
from lemd.protocol.metering import Sources, share_readings
from lemd.protocol.regulation import price_regulation
from lemd.protocol.sealing import seal_shares, unsealed
from lemd.protocol.transcript import Binding, is_sealed
from lemd.protocol.verification import check_claims, seal_transcript
from lemd.records.clearing import ClearedDay
from lemd.records.messages import SettlementNews
from lemd.records.money import MONEY_UNITS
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

# A node is shown its balance at clearing, its imbalance, its blinding, its fee and its rent.
_OPENED = 5


async def settle(
    session: Session,
    identity: Identity,
    attempt: str,
    cleared: ClearedDay,
    previous_holders: Collection[str],
    evidence: Evidence,
    first: SettledDay | None = None,
) -> SettledDay:
    """With `first`, this revises it. A reading that is not reported again then stands.

    Every balance is taken from the stored shares. A claim that passes equals it, and one that
    fails, or is never made, changes nothing but the node's entry in the transcript.
    """
    public, traded = cleared.public, cleared.record.members
    market, steps, me = public.market, public.day.steps, session.me
    units, binding = Units(cleared.record.power_kw, len(market.nodes)), _binding(cleared)
    accounts, stored = await restore_accounts(session, cleared, first, previous_holders)
    status = await meter_status(session, units, cleared, evidence)

    claim, own_schedule = None, [0] * 2 * steps
    if cleared.own and me in status.claimants:
        claim = BalanceOpening(cleared.own.balance, cleared.own.blinding)
        own_schedule = units.schedule(cleared.own.award.schedule)
    claims = await check_claims(
        session, identity, binding, claim, status.claimants, accounts, cleared.record.commitments
    )

    earlier = {
        node: ~np.isin(np.arange(steps), first.record.recovered.get(node, ()))
        for node in market.ids
        if first
    }
    sources = Sources(status.coverage, earlier, stored)
    gaps = Gaps.of(market, sources.coverage(public), steps)
    schedules = {node: account.schedule for node, account in accounts.items() if session.holds}
    signal = units.power(status.reported.signal_kw)
    planned = {node: plan_of(schedule, signal) for node, schedule in schedules.items()}
    metered = await share_readings(session, public, units, sources, gaps, status.reading, planned)
    state = await price_regulation(session, units, cleared, status.reported, metered, schedules)
    unknowing = set(traded).difference(status.claimants)
    unknowing.update(node for gap in gaps.gaps if gap.withheld for node in gap.island.silent)
    provers = set(session.members) - unknowing - {market.substation}
    money = await charges(session, public, units, state, metered, schedules, own_schedule, provers)

    header = _header(session, cleared, first)
    finals, transcript = await _close_books(
        session, identity, cleared, header, accounts, money, claims
    )
    present = {node: shares for node, shares in finals.items() if node in session.members}
    opened = await session.open([(Opening.FINAL_BALANCE, _OPENED)], present)
    sealed = await seal_shares(session, identity, market.substation, finals)
    threshold = threshold_after(cleared, len(session.holders))
    record = SettlementRecord(
        session.members,
        session.holders,
        state,
        status.trial,
        tuple(map(tuple, gaps.groups)),
        await _hand_out(session, market.substation, transcript),
        {node: tuple(gaps.steps(node)) for group in gaps.groups for node in group},
        threshold,
    )
    metered_kw = np.array(metered.own, dtype=float) * units.fine_kw
    if status.reading:
        given = status.reading.injection_kw
        metered_kw = np.where(np.isnan(given), metered_kw, given)
    shares = None
    if session.holds and not header.is_final:
        shares = await keep_for_revision(session, threshold, accounts, metered.readings)
    return SettledDay(
        attempt, record, _own(me, record, cleared, opened, metered_kw), sealed, shares
    )


def _binding(cleared: ClearedDay) -> Binding:
    return Binding.of(cleared.public, cleared.attempt)


def _header(session: Session, cleared: ClearedDay, first: SettledDay | None) -> TranscriptHeader:
    """The header but for its amounts and its digests."""
    market, binding = cleared.public.market, _binding(cleared)
    names = market.name, binding.market, market.currency, binding.day, binding.clearing
    header = TranscriptHeader(FORMAT, *names, session.holders, 0, 0)
    if first:
        return replace(header, revision=1, final=True, previous=first.record.transcript.name)
    return (
        replace(header, revision=0, final=False) if market.settlement.final_after_days else header
    )


async def _close_books(
    session: Session,
    identity: Identity,
    cleared: ClearedDay,
    header: TranscriptHeader,
    accounts: Mapping[str, Account],
    money: Mapping[str, Charges],
    claims: Mapping[str, CheckedClaim],
) -> tuple[dict[str, bytes], Transcript | None]:
    """For the holders: shares of what each node is shown, and the transcript."""
    market = cleared.public.market
    nodes = market.ids if session.holds else ()
    fresh = dict(zip(nodes, await session.mpc.random(len(nodes)) if nodes else (), strict=True))
    blindings = {node: accounts[node].blinding + fresh[node] for node in nodes}
    sums = Vector.of([-sum(accounts[node].balance for node in nodes), sum(blindings.values())])
    rent, blinding = await session.open(
        [(Opening.RENT, 2 * session.holds)], dict.fromkeys(session.holders, sums.to_bytes())
    ) or (0, 0)
    # The rent is public, so each part is its own share.
    parts = rent_parts(market, cleared.record.members, signed(rent))
    money = {node: replace(money[node], rent=parts.get(node, 0)) for node in nodes}
    kept = signed(rent) - sum(parts.values())
    pairs = [(accounts[node].balance, accounts[node].blinding) for node in nodes]
    found = await commit_shares(session, pairs + [(money[n].total, fresh[n]) for n in nodes])
    entries = [
        _entry(identity, node, cleared, claims.get(node), used, added)
        for node, used, added in zip(nodes, found, found[len(nodes) :], strict=False)
    ]
    returned = sum(parts.values()) if market.settlement.rent == "members" else None
    header = replace(header, rent_units=kept, blinding_sum=blinding, returned_units=returned)
    transcript = await seal_transcript(session, identity, _binding(cleared), header, entries)
    if entries and Commitment.sum_of(e.final for e in entries) != Commitment.to(-kept, blinding):
        raise CheckError("the holders' shares do not add up")
    finals = {
        n: Vector.of([accounts[n].balance, c.imbalance, blindings[n], c.fee, c.rent]).to_bytes()
        for n, c in money.items()
    }
    return finals, transcript


def _entry(
    identity: Identity,
    node: str,
    cleared: ClearedDay,
    claim: CheckedClaim | None,
    used: tuple[str, ...],
    added: tuple[str, ...],
) -> TranscriptEntry:
    committed, balance = cleared.record.commitments.get(node), Commitment.sum_of(used)
    if balance.hex() != (committed.commitment if committed else Commitment.to(0, 0).hex()):
        certificate, me = identity.certificates.get(node), identity.node
        if (
            committed
            and certificate
            and not _binding(cleared).commitment_holds(certificate, node, committed)
        ):
            raise FaultError(f"node {me}'s copy of node {node}'s commitment is damaged", me)
        raise CheckError(f"the stored shares of node {node}'s balance do not fit its commitment")
    final = balance + Commitment.sum_of(added)
    return TranscriptEntry(node, committed, claim, used, added, final.hex())


async def _hand_out(session: Session, substation: str, transcript: Transcript | None) -> Transcript:
    """The substation gets the whole transcript, and another node outside the committee its part."""
    others = [node for node in session.members if node not in session.point]
    parts = {}
    if transcript:
        parts = {entry.node: transcript.excerpt(entry) for entry in transcript.entries}
        parts[substation] = transcript
    told = await session.tell_each(Opening.CHECKS, TRANSCRIPT, parts, others)
    found = transcript or told
    assert found is not None
    return found


def settled_in_absence(
    identity: Identity, cleared: ClearedDay, news: SettlementNews, first: SettledDay | None = None
) -> OwnSettlement:
    """What a node that missed its settlement can read from the shares that were left for it.

    The substation passes all of this on, so it counts only under the holders' seals.
    """
    me, record = identity.node, news.record
    market, certificates = cleared.public.market, identity.certificates
    if not is_sealed(record.transcript, me, _binding(cleared), market, certificates):
        raise ValueError("the holders have not sealed this node's entry")
    metered_kw = np.full(cleared.public.day.steps, np.nan)
    if first and first.own and first.own.bill.metered_kw is not None:
        metered_kw = first.own.bill.metered_kw.copy()
        metered_kw[list(record.recovered.get(me, ()))] = np.nan
    for opened in unsealed(identity, record.transcript.header.holders, news.sealed):
        with suppress(CheckError):
            return _own(me, record, cleared, opened, metered_kw)
    raise ValueError("too few holders have left sound shares for this node")


def _own(
    me: str, record: SettlementRecord, cleared: ClearedDay, opened: Sequence[int], kw: Floats
) -> OwnSettlement:
    # Shares that format 1 sealed end after the blinding.
    balance, imbalance, blinding, fee, rent = map(signed, [*opened, 0, 0, 0, 0][:_OPENED])
    opening = BalanceOpening(balance + imbalance + fee + rent, blinding % ORDER)
    entry = record.transcript.entry(me)
    if entry is None or Commitment.to(opening.units, opening.blinding).hex() != entry.final:
        raise CheckError(
            "the final balance that the holders opened is not the one they committed to"
        )
    reserve = cleared.own.award.reserve_payoff if cleared.own else 0.0
    recovered = any(me in island for island in record.islands)
    bill = Bill(
        round(balance / MONEY_UNITS - reserve, 9),
        reserve,
        imbalance / MONEY_UNITS,
        opening.units / MONEY_UNITS,
        None if np.isnan(kw).all() else kw,
        recovered,
        bool(entry.claim and entry.claim.passed),
        fee / MONEY_UNITS,
        rent / MONEY_UNITS,
        record.recovered.get(me, tuple(range(len(kw) * recovered))),
    )
    return OwnSettlement(bill, opening)
