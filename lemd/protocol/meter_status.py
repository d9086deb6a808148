"""What the members say of their meters, and the substation of the day's regulation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lemd.errors import FaultError
from lemd.market.gaps import Coverage
from lemd.market.openings import Opening
from lemd.market.outcome import Reading, Regulation
from lemd.market.settlement import reported
from lemd.mpc.session import Session
from lemd.protocol.amounts import Units
from lemd.records.clearing import ClearedDay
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
        raise FaultError(f"node {root} sent a malformed message", root)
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
