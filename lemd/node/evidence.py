"""What a node brings to a settlement: its plausible readings, and at the substation the prices."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import structlog

from lemd.errors import InputError
from lemd.market.outcome import Reading
from lemd.market.plausibility import Expectation, screened
from lemd.market.public import Prices
from lemd.market.settlement import opens_total, reported
from lemd.market.timeline import Floats
from lemd.node.ports import Ports
from lemd.protocol.amounts import Units
from lemd.protocol.meter_status import Evidence
from lemd.records.clearing import ClearedDay
from lemd.records.plan import Plan

log = structlog.get_logger()


@dataclass(eq=False)
class Gathered:
    """`notes` are for the owner. `substitutes` are steps whose value no meter has measured."""

    evidence: Evidence = field(default_factory=lambda: Evidence(None))
    notes: list[str] = field(default_factory=list)
    substitutes: Sequence[int] = ()
    held_back: str | None = None


def gather(
    node: str, ports: Ports, cleared: ClearedDay, plan: Plan | None, *, allow_trial: bool
) -> Gathered:
    """An InputError means that the substation lacks what the day cannot settle without."""
    public, found = cleared.public, Gathered()
    market, day, label = public.market, public.day, ports.readings.label
    meter = ports.readings.meter(found.notes)
    reading = meter.reading(day) if meter else None
    if meter and (reading is None or np.isnan(reading.injection_kw).any()):
        found.notes += meter.skipped[-3:]
    expected_kw = plan.schedule.injection_kw if plan else None
    if expected_kw is not None and len(expected_kw) != day.steps:
        expected_kw = None
    if meter and reading:
        reading = _plausible(node, reading, cleared, expected_kw, label, found)
        found.substitutes = meter.substitutes(day)
    missing = np.flatnonzero(np.isnan(reading.injection_kw)) if reading else np.arange(day.steps)
    if len(missing):
        log.warning("meter readings are missing", day=str(day.date), steps=len(missing))

    if node != market.substation:
        unscheduled = cleared.own is None and expected_kw is not None
        by_plan = market.grid.outsiders or market.settlement.recovery == "scheduled"
        if len(missing) and unscheduled and by_plan and node not in cleared.record.members:
            # The holders have no schedule of this node's to recover it from.
            assert expected_kw is not None
            given = reading.injection_kw if reading else expected_kw
            reading = Reading(np.where(np.isnan(given), expected_kw, given))
            found.substitutes = sorted({*found.substitutes, *missing.tolist()})
        found.evidence = Evidence(reading)
        return found

    trial = allow_trial and ports.readings.absent and cleared.record.failure is None
    signal_kw = meter.signal_kw(day) if meter else np.zeros(day.steps)
    if not Units(cleared.record.power_kw, len(market.nodes)).fits(signal_kw):
        raise InputError(f"{label}: signal_kw of {day.date} is far too large; give it in kW")
    if trial:
        log.warning("there is no meter file, so the day settles as a trial", day=str(day.date))
    elif reading is None or (len(missing) and not opens_total(market)):
        raise InputError(
            *found.notes,
            f"{label}: the substation needs its readings of {day.date} {day.describe(missing)} "
            "to settle; add those rows",
        )
    award, later = cleared.own.award if cleared.own else None, _later(ports, cleared, found)
    found.evidence = Evidence(reading, reported(award, signal_kw, later), trial)
    return found


def _plausible(
    node: str,
    reading: Reading,
    cleared: ClearedDay,
    expected_kw: Floats | None,
    label: str,
    found: Gathered,
) -> Reading | None:
    market, day, typical_kw = cleared.public.market, cleared.public.day, cleared.record.power_kw
    if node == market.substation:
        typical_kw *= len(market.nodes)
        # Its schedule is the members' alone, so it says little of a meter that has outsiders.
        if market.grid.outsiders or cleared.own is None:
            expected_kw = None
    kept, fault = screened(reading, Expectation(market.by_id[node], expected_kw, typical_kw), day)
    if kept and not Units(cleared.record.power_kw, len(market.nodes)).fits(kept.injection_kw):
        kept, fault = None, f"a value of {day.date} is far too large for this market; use kW"
    if fault:
        found.held_back = f"{label}: {fault}. They were held back."
        found.notes.append(found.held_back)
        log.warning(
            "implausible readings were held back; `lemd status` says why", day=str(day.date)
        )
    return kept


def _later(ports: Ports, cleared: ClearedDay, found: Gathered) -> Prices | None:
    """The day's prices as they are now, in a market that waits for regulation prices."""
    public = cleared.public
    with suppress(InputError):
        now = ports.prices.prices(public.day)
        # A regulation price that is not given follows the spot price, and is no news.
        up, down = (
            np.where(
                getattr(now, side) == now.spot, getattr(public.prices, side), getattr(now, side)
            )
            for side in ("up", "down")
        )
        if np.array_equal(up, public.prices.up) and np.array_equal(down, public.prices.down):
            return None
        if public.market.settlement.final_after_days:
            return Prices(now.spot, up, down, now.import_tariff, now.export_tariff)
        found.notes.append(
            "Regulation prices have changed since the day cleared, and do not count; "
            "final_after_days in market.toml lets a day settle with them."
        )
        log.warning("regulation prices changed after clearing", day=str(public.day.date))
    return None
