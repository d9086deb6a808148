"""Bring every node's metered injection onto shares, recovering the steps that are missing."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lemd.market.gaps import Coverage, Gaps, loss_factor
from lemd.market.openings import Opening
from lemd.market.outcome import Reading
from lemd.market.public import MarketDay
from lemd.mpc.field import Vector, signed
from lemd.mpc.session import Session
from lemd.protocol.amounts import ALPHA_BITS, Units

_DIVISION_BITS = 64

# An array of Python's integers, one for each step.
Whole = NDArray[Any]


def whole_array(values: Any) -> Whole:
    return np.array([int(value) for value in values], dtype=object)


@dataclass(frozen=True, eq=False)
class Sources:
    """Where the readings come from: what members report `now`, and else what was stored.

    `stored` is a holder's shares of the first settlement's readings, in the steps of `earlier`.
    """

    now: Mapping[str, Coverage]
    earlier: Mapping[str, NDArray[np.bool_]]
    stored: Mapping[str, Whole]

    def coverage(self, public: MarketDay) -> dict[str, Coverage]:
        nothing = Coverage.of(None, public.day.steps)
        return {
            node: Coverage(found.injection | self.earlier.get(node, False), found.flow)
            for node in public.market.ids
            for found in [self.now.get(node, nothing)]
        }


@dataclass(frozen=True, eq=False)
class Metered:
    """A holder's `shares` of each injection, and this node's `own`, None where it is withheld.

    Both have ALPHA_BITS more bits than a power. `readings` are the shares of what was reported.
    """

    shares: Mapping[str, Whole]
    own: list[int | None]
    readings: Mapping[str, Whole]


async def share_readings(
    session: Session,
    public: MarketDay,
    units: Units,
    sources: Sources,
    gaps: Gaps,
    reading: Reading | None,
    planned: Mapping[str, Whole],
) -> Metered:
    """Equation (8), gap by gap. A flow is shared only if a gap needs it."""
    steps, me, gauges = public.day.steps, session.me, gaps.gauges
    reports = {node for node, found in sources.now.items() if found.injection.any()}
    mine = units.power(np.nan_to_num(reading.injection_kw)) if reading else []
    flow = reading.flow_kw if reading and me in gauges else None
    dealt = await session.deal_values(
        mine + ([] if flow is None else units.power(np.nan_to_num(flow))),
        lambda node: steps * ((node in reports) + (node in gauges)),
    )
    readings, shares = {}, {}
    if session.holds:
        zero = whole_array([0] * steps)
        for node in public.market.ids:
            readings[node] = sources.stored.get(node, zero)
            if node in reports:
                fresh = whole_array(dealt[node][:steps])
                readings[node] = np.where(sources.now[node].injection, fresh, readings[node])
        flows = {node: whole_array(dealt[node][steps:]) for node in gauges}
        shares = await _recover(session, units, gaps, readings, flows, planned)

    def shown(node: str) -> list[int]:
        lacking = np.flatnonzero(~sources.now[node].injection).tolist()
        return sorted(set(lacking).difference(gaps.steps(node, withheld=True))) if lacking else []

    opened = await session.open(
        [(Opening.RECOVERED, len(shown(me)))],
        {n: Vector.of(shares[n][shown(n)]).to_bytes() for n in sources.now if shares and shown(n)},
    )
    own: list[int | None] = [
        mine[step] << ALPHA_BITS if known else None
        for step, known in enumerate(sources.now[me].injection)
    ]
    for step, value in zip(shown(me), opened, strict=True):
        own[step] = signed(value)
    return Metered(shares, own, readings)


async def _recover(
    session: Session,
    units: Units,
    gaps: Gaps,
    readings: Mapping[str, Whole],
    flows: Mapping[str, Whole],
    planned: Mapping[str, Whole],
) -> dict[str, Whole]:
    """`Gaps.fill` on shares."""
    market, divided = gaps.market, [gap for gap in gaps.gaps if gap.rule != "plan"]
    fine, fine_flows = (
        {node: row << ALPHA_BITS for node, row in rows.items()} for rows in (readings, flows)
    )
    inflows = [
        v for gap in divided if gap.models_losses for v in gap.inflow(market, readings, flows)
    ]
    squares = iter(await session.mpc.dots(inflows, inflows, 1))
    scaled = []
    for gap in divided:
        loss = loss_factor(market, gap.island) * units.kw / len(gap.island.silent)
        weight = round(math.ldexp(loss, ALPHA_BITS + _DIVISION_BITS))
        for part, divisor in zip(*gap.each(fine, fine_flows, planned), strict=True):
            lost = weight * next(squares) if gap.models_losses else 0
            scaled.append(part * (2**_DIVISION_BITS // divisor) + lost)
    each = iter(await session.mpc.truncate(scaled, _DIVISION_BITS, _DIVISION_BITS + units.sum_bits))
    for gap in gaps.gaps:
        parts = whole_array(0 if gap.rule == "plan" else next(each) for _ in gap.steps)
        for node in gap.island.silent:
            fine[node][gap.steps] = parts + planned[node][gap.steps] * int(gap.rule != "equal")
    return fine
