"""Settle a day in a new session, from what clearing left on disk."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lemd.errors import PeerError
from lemd.market.openings import Opening
from lemd.market.outcome import Bill, Reading, Regulation
from lemd.market.public import MarketDay
from lemd.market.recovery import Recovery
from lemd.market.settlement import regulation
from lemd.market.timeline import Floats
from lemd.mpc.commitment import Commitment
from lemd.mpc.field import Vector, recombine, signed
from lemd.mpc.session import Session
from lemd.protocol.amounts import MONEY_UNITS, Account, Outcome, Units
from lemd.protocol.imbalance import imbalances
from lemd.protocol.metering import share_readings
from lemd.protocol.transcript import Binding, money_text
from lemd.protocol.verification import Claim, check_claims, commit_shares, seal_transcript
from lemd.records.stored import award_from, plain, regulation_from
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
    session: Session, public: MarketDay, units: Units, cleared: Outcome, evidence: Evidence
) -> _MeterStatus:
    market, steps, reading = public.market, public.day.steps, evidence.reading
    schedule = award_from(cleared.private["award"]).schedule if cleared.private else None
    as_scheduled = Reading(schedule.injection_kw if schedule else np.zeros(steps))
    if reading and not units.fits(reading.injection_kw):
        reading = None
    if reading and reading.flow_kw is not None and not units.fits(reading.flow_kw):
        reading = Reading(reading.injection_kw)
    mine: dict[str, Any] = {
        "meter": reading is not None,
        "flow": reading is not None and reading.flow_kw is not None,
        "claim": schedule is not None,
    }
    if session.me == market.substation:
        assert schedule is not None and evidence.signal_kw is not None
        metered_kw = (reading or as_scheduled).injection_kw
        state = regulation(
            evidence.signal_kw, metered_kw, schedule.injection_kw, schedule.participation
        )
        mine |= {"regulation": plain(state), "trial": evidence.trial}
    said = await session.publish(Opening.METER_STATES, mine)
    trial = bool(said[market.substation]["trial"])

    def those(key: str) -> list[str]:
        return [n for n in session.members if isinstance(said.get(n), dict) and said[n].get(key)]

    reporting = set(session.members if trial else those("meter"))
    return _MeterStatus(
        regulation_from(said[market.substation]["regulation"]),
        trial,
        Recovery.of(market, reporting, reporting.intersection(those("flow"))),
        reporting,
        [node for node in those("claim") if node in cleared.record["members"]],
        reading or (as_scheduled if trial else None),
    )


async def settle(
    session: Session,
    public: MarketDay,
    identity: Identity,
    attempt: str,
    cleared: Outcome,
    previous_holders: Collection[str],
    evidence: Evidence,
) -> Outcome:
    """`cleared` is the stored outcome of the clearing `attempt`.

    Every balance is taken from the stored shares. A claim that passes equals it, and one that
    fails, or is never made, changes nothing but the node's entry in the transcript.
    """
    market, steps, me = public.market, public.day.steps, session.me
    traded, commitments = cleared.record["members"], cleared.record["commitments"]
    units, binding = (
        Units(cleared.record["power_kw"], len(market.nodes)),
        Binding.of(public, attempt),
    )
    stored = await session.reshare(
        cleared.shares,
        len(traded) * Account.size(steps),
        cleared.record["holders"],
        previous_holders,
    )
    nothing = Account(0, 0, [0] * 2 * steps)
    accounts = dict.fromkeys(market.ids, nothing) | Account.split(stored, traded, steps)

    meters = await _meter_status(session, public, units, cleared, evidence)
    claim, own_schedule = None, nothing.schedule
    if me in meters.claimants:
        claim = Claim(cleared.private["balance"], cleared.private["blinding"])
        own_schedule = units.schedule(award_from(cleared.private["award"]).schedule)
    claims = await check_claims(
        session, identity, binding, claim, meters.claimants, accounts, commitments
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

    finals, transcript = await _close_books(
        session, public, identity, binding, accounts, money, commitments, claims
    )
    present = {node: shares for node, shares in finals.items() if node in session.members}
    opened = await session.open([(Opening.FINAL_BALANCE, 3)], present)
    sealed = await _seal_for_absent(session, identity, market.substation, finals)
    record = {
        "members": list(session.members),
        "holders": list(session.holders),
        "regulation": plain(meters.state),
        "trial": meters.trial,
        "islands": meters.recovery.groups,
        "transcript": await _hand_out(session, market.substation, transcript),
    }
    metered_kw = None if metered.own is None else np.array(metered.own, dtype=float) * units.kw
    if meters.reading:
        metered_kw = meters.reading.injection_kw
    return Outcome(record, _private(me, record, cleared, opened, metered_kw), None, sealed)


async def _close_books(
    session: Session,
    public: MarketDay,
    identity: Identity,
    binding: Binding,
    accounts: Mapping[str, Account],
    money: Mapping[str, int],
    commitments: Mapping[str, Any],
    claims: Mapping[str, Any],
) -> tuple[dict[str, bytes], dict[str, Any] | None]:
    """For the holders: shares of each node's (B, I, blinding of B + I), and the transcript."""
    nodes = public.market.ids if session.holds else ()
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
    try:
        entries: list[dict[str, Any]] = [
            {
                "node": node,
                "clearing": commitments.get(node),
                "claim": claims.get(node),
                "balance": used[node],
                "imbalance": added[node],
                "final": Commitment.sum_of(used[node] + added[node]).hex(),
            }
            for node in nodes
        ]
    except ValueError:
        raise PeerError("a holder sent a malformed commitment") from None
    transcript = await seal_transcript(
        session, identity, binding, public.market, entries, (signed(rent), blinding)
    )
    if entries and Commitment.sum_of(e["final"] for e in entries) != Commitment.to(-rent, blinding):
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
    told = await session.show(Opening.SEALED, mine, session.leading, [substation])
    sealed: dict[str, dict[str, str]] = {}
    for holder, boxes in told.items():
        for node, box in boxes.items():
            sealed.setdefault(node, {})[holder] = box
    return sealed


async def _hand_out(session: Session, substation: str, transcript: Any) -> Any:
    """The substation gets the whole transcript, and another node outside the committee its part."""
    others = [node for node in session.members if node not in session.point]
    parts = {}
    if session.me == session.relay:
        entries = {entry["node"]: entry for entry in transcript["entries"]}
        header = {key: transcript[key] for key in transcript if key not in ("digests", "entries")}
        parts = {
            node: transcript if node == substation else header | {"entries": [entries[node]]}
            for node in others
        }
    told = await session.show_each(Opening.CHECKS, parts, [session.relay], others)
    return transcript or told[session.relay]


def settled_in_absence(
    identity: Identity, cleared: Outcome, record: Mapping[str, Any], sealed: Mapping[str, str]
) -> dict[str, Any]:
    """What a node that missed its settlement can read from the shares that were left for it."""
    points = [record["holders"].index(holder) + 1 for holder in sealed]
    shares = [Vector.from_bytes(identity.unseal(box)) for box in sealed.values()]
    return _private(identity.node, record, cleared, recombine(points, shares).values(), None)


def _private(
    me: str,
    record: Mapping[str, Any],
    cleared: Outcome,
    opened: Sequence[int],
    metered_kw: Floats | None,
) -> dict[str, Any]:
    balance, imbalance, blinding = signed(opened[0]), signed(opened[1]), opened[2]
    (entry,) = (entry for entry in record["transcript"]["entries"] if entry["node"] == me)
    if Commitment.to(balance + imbalance, blinding).hex() != entry["final"]:
        raise PeerError(
            "the final balance that the holders opened is not the one they committed to"
        )
    claim = entry["claim"]
    reserve = cleared.private["award"]["reserve_payoff"] if cleared.private else 0.0
    bill = Bill(
        round(balance / MONEY_UNITS - reserve, 9),
        reserve,
        imbalance / MONEY_UNITS,
        (balance + imbalance) / MONEY_UNITS,
        metered_kw,
        recovered=any(me in island for island in record["islands"]),
        verified=bool(claim and claim["phase1"] and claim["phase2"]),
    )
    opening = {"final_balance": money_text(balance + imbalance), "blinding": f"{blinding:064x}"}
    return {"bill": plain(bill), "opening": opening}
