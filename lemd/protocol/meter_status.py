"""What the members say of their meters, and the substation of the day's regulation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lemd.errors import PeerError
from lemd.market.gaps import Coverage
from lemd.market.openings import Opening
from lemd.market.outcome import Award, Reading, Regulation, Schedule
from lemd.market.settlement import netted_range, opens_total, price_at_root, regulation, reported
from lemd.mpc.field import Vector, signed
from lemd.mpc.session import Session
from lemd.protocol.amounts import ALPHA_BITS, Units
from lemd.protocol.metering import Metered
from lemd.records.clearing import ClearedDay
from lemd.records.market import regulation_codec
from lemd.records.payloads import MeterState, meter_state_codec


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a node brings to settlement beyond its stored outcome.

    The substation alone has `regulation`. It sets `trial` if it has no meter at all; every node
    then reports its schedule where it has no reading.
    """

    reading: Reading | None
    regulation: Regulation | None = None
    trial: bool = False


@dataclass(frozen=True, eq=False)
class MeterStatus:
    """What the members said, and this node's own reading."""

    reported: Regulation
    trial: bool
    coverage: Mapping[str, Coverage]
    claimants: Sequence[str]
    reading: Reading | None


def _shareable(reading: Reading | None, units: Units) -> Reading | None:
    if reading is None or np.isnan(reading.injection_kw).all():
        return None
    if reading.flow_kw is not None and not units.fits(reading.flow_kw):
        reading = Reading(reading.injection_kw)
    return reading if units.fits(reading.injection_kw) else None


async def meter_status(
    session: Session, units: Units, cleared: ClearedDay, evidence: Evidence
) -> MeterStatus:
    root, steps = cleared.public.market.substation, cleared.public.day.steps
    reading, own = _shareable(evidence.reading, units), cleared.own
    mine = MeterState(
        Coverage.of(reading, steps), own is not None, evidence.regulation, evidence.trial
    )
    codec = meter_state_codec(steps)
    said = await session.publish(Opening.METER_STATES, codec, mine, session.members)
    after, trial = said[root].regulation, said[root].trial
    if after is None or not units.fits(after.signal_kw):
        raise PeerError(f"node {root} sent a malformed message", root)
    coverage = {node: said[node].coverage for node in session.members}
    if trial:
        coverage = dict.fromkeys(coverage, Coverage.of(Reading(np.zeros(steps)), steps))
        kw = own.award.schedule.injection_kw if own else np.zeros(steps)
        given = reading.injection_kw if reading else kw
        reading = Reading(np.where(np.isnan(given), kw, given))
    claimants = [n for n in session.members if said[n].claim and n in cleared.record.members]
    if cleared.record.failure is not None:
        after = reported(None, 0 * after.signal_kw)
    return MeterStatus(after, trial, coverage, claimants, reading)


async def _lost_award(
    session: Session, units: Units, cleared: ClearedDay, schedules: Mapping[str, Sequence[int]]
) -> Award | None:
    """For a substation that lost its state: its schedule, and the price that this implies."""
    public, root = cleared.public, cleared.public.market.substation
    opened = await session.open(
        [(Opening.OWN_SCHEDULE, 2 * public.day.steps * (session.me == root))],
        {root: Vector.of(schedules[root]).to_bytes()} if session.holds else {},
    )
    if not opened:
        return None
    power, alpha = np.array([signed(value) for value in opened], dtype=float).reshape(2, -1)
    schedule = Schedule(power * units.kw, alpha / 2**ALPHA_BITS)
    return Award(schedule, price_at_root(public, schedule.injection_kw), 0, 0)


async def price_regulation(
    session: Session,
    units: Units,
    cleared: ClearedDay,
    status: MeterStatus,
    metered: Metered,
    schedules: Mapping[str, Sequence[int]],
) -> Regulation:
    """The substation says when the feeder was short and, under the netted rule, at what price."""
    public, root = cleared.public, cleared.public.market.substation
    steps, mine = public.day.steps, None
    if cleared.record.failure is not None:
        return regulation(public, None, np.zeros(steps), status.reported)
    members_kw = -status.reading.injection_kw if status.reading else np.zeros(steps)
    if opens_total(public.market):
        total = sum(row for node, row in metered.shares.items() if node != root)
        opened = await session.open(
            [(Opening.MEMBERS_TOTAL, steps * (session.me == root))],
            {root: Vector.of(np.ravel(total)).to_bytes()} if session.holds else {},
        )
        members_kw = np.array([signed(value) for value in opened], dtype=float) * units.fine_kw
    award = cleared.own.award if cleared.own else None
    if root not in status.claimants:
        award = await _lost_award(session, units, cleared, schedules)
    if session.me == root:
        mine = regulation(public, award, members_kw, status.reported)
    told = (await session.publish(Opening.REGULATION, regulation_codec(steps), mine, [root]))[root]
    netted = told.netted_per_mwh
    low, high = netted_range(public, status.reported)
    if (netted is None) == (public.market.settlement.imbalance == "netted") or (
        netted is not None and not np.all((low <= netted) & (netted <= high))
    ):
        raise PeerError(f"node {root} gave a price of imbalance that cannot be right", root)
    return replace(status.reported, short=told.short, netted_per_mwh=netted)
