"""Bring every node's metered injection onto shares, recovering the silent ones."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from lemd.market.openings import Opening
from lemd.market.outcome import Reading
from lemd.market.public import MarketDay
from lemd.market.recovery import Recovery
from lemd.mpc.field import Vector, signed
from lemd.mpc.session import Session
from lemd.protocol.amounts import POWER_BITS, Units

_DIVISION_BITS = 60


@dataclass(frozen=True, eq=False)
class Metered:
    """A holder's `shares` of each injection, and this node's `own` if it may know it."""

    shares: Mapping[str, list[int]]
    own: list[int] | None


async def share_readings(
    session: Session,
    public: MarketDay,
    units: Units,
    recovery: Recovery,
    reading: Reading | None,
) -> Metered:
    """Equation (8), island by island. A flow is shared only if an island needs it."""
    steps, me = public.day.steps, session.me
    silent = {node for island in recovery.islands for node in island.silent}
    gauges = {node for island in recovery.islands for node in (island.inflow, *island.outflows)}
    own = units.power(reading.injection_kw) if reading else None
    flow = reading.flow_kw if reading and me in gauges else None
    dealt = await session.deal_values(
        (own or []) + ([] if flow is None else units.power(flow)),
        lambda node: steps * ((node not in silent) + (node in gauges)),
    )
    shares = {node: values[:steps] for node, values in dealt.items()}
    if session.holds and silent:
        injections = {node: Vector.of(values) for node, values in shares.items()}
        flows = {
            node: Vector.of(values[steps:]) for node, values in dealt.items() if node in gauges
        }
        scaled: list[int] = []
        for island in recovery.islands:
            part = 2**_DIVISION_BITS // len(island.silent)
            scaled += (island.unexplained(injections, flows) * part).values()
        bits = _DIVISION_BITS + POWER_BITS + 2 * units.range_bits
        each = await session.mpc.truncate(scaled, _DIVISION_BITS, bits)
        for number, island in enumerate(recovery.islands):
            shares |= dict.fromkeys(island.silent, each[number * steps : (number + 1) * steps])
    shown = [node for node in recovery.shown if node in session.members]
    opened = await session.open(
        [(Opening.RECOVERED, steps * (me in shown))],
        {node: Vector.of(shares[node]).to_bytes() for node in shown if session.holds},
    )
    return Metered(shares, own or [signed(value) for value in opened] or None)
