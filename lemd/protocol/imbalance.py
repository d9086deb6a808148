"""Imbalance and the local fee on shares.

Netted imbalance is linear. Two-price imbalance needs the sign of each deviation, and the fee that
of each reading. A node that knows these values deals their bits, which the holders check in one
batch; for any other node they run secure comparisons.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from lemd.market.outcome import Regulation
from lemd.market.public import MarketDay
from lemd.market.settlement import imbalance_prices, response_price
from lemd.mpc.session import Session
from lemd.mpc.signs import proven_signs
from lemd.protocol.amounts import (
    ALPHA_BITS,
    POWER_BITS,
    PRICE_BITS,
    Units,
    dot,
    money_weights,
)
from lemd.protocol.metering import Metered, Whole, whole_array
from lemd.records.money import MONEY_BITS

# A comparison looks at a value to this many bits below a typical node's power. Any smaller one
# may get the wrong sign.
_COMPARED_BITS = 18


def plan_of(schedule: Sequence[int], signal: Sequence[int]) -> Whole:
    """p - α·Δ, from p and α in a row, with ALPHA_BITS more bits than a power."""
    steps = len(signal)
    return whole_array(
        (schedule[t] << ALPHA_BITS) - schedule[steps + t] * signal[t] for t in range(steps)
    )


@dataclass(frozen=True)
class Charges:
    """What settlement adds to a node's balance, in money units or as shares of them."""

    imbalance: int
    fee: int
    rent: int = 0

    @property
    def total(self) -> int:
        return self.imbalance + self.fee + self.rent


async def charges(
    session: Session,
    public: MarketDay,
    units: Units,
    state: Regulation,
    metered: Metered,
    schedules: Mapping[str, Sequence[int]],
    own_schedule: Sequence[int] | None,
    provers: Collection[str],
) -> dict[str, Charges]:
    """A holder's shares for each node. `schedules` holds its shares of p and α."""
    market, steps = public.market, public.day.steps
    signal = units.power(state.signal_kw)
    two_price, has_fee = state.netted_per_mwh is None, market.local_fee_per_mwh > 0

    def kinked(injection: Whole, schedule: Sequence[int]) -> list[int]:
        """The values whose sign sets their price: the deviation E, then the injection."""
        deviation = injection - plan_of(schedule, signal)
        return [*deviation] * two_price + [*injection] * has_fee

    own: list[int] = []
    if session.me in provers:
        assert own_schedule is not None
        own = kinked(whole_array(metered.own), own_schedule)
    payers = [node for node in market.ids if node != market.substation] if session.holds else []
    values = {node: kinked(metered.shares[node], schedules[node]) for node in payers}
    size = steps * (two_price + has_fee)
    positive = await _signs(session, units, values, own, provers, size) if size else {}
    if not session.holds:
        return {}

    money = public.money_per_unit * units.fine_kw
    called, buy, sell, fee = (
        money_weights(prices * money)
        for prices in (
            response_price(public, state),
            *imbalance_prices(public, state),
            public.local_fee_per_mwh,
        )
    )
    response = [-price * delta for price, delta in zip(called, signal, strict=True)]
    # Each amount is linear at the prices of negative values, plus what positive ones change.
    changes = [s - b for b, s in zip(buy, sell, strict=True)] * two_price
    changes += [-price for price in fee] * has_fee
    weights = [c * bit for n in positive for c, bit in zip(changes, positive[n], strict=True)]
    kinks = iter(await session.mpc.dots(weights, [v for n in positive for v in values[n]], steps))
    sums = []
    for node in payers:
        deviation = metered.shares[node] - plan_of(schedules[node], signal)
        linear = dot(response, schedules[node][steps:]) + dot(buy, deviation)
        sums.append(linear + (next(kinks) if two_price else 0))
        sums += [dot(fee, metered.shares[node]) + next(kinks)] if has_fee else []
    amounts = iter(await session.mpc.truncate(sums, PRICE_BITS, PRICE_BITS + MONEY_BITS))
    found = {node: Charges(next(amounts), next(amounts) if has_fee else 0) for node in payers}
    imbalance, fees = sum(c.imbalance for c in found.values()), sum(c.fee for c in found.values())
    return found | {market.substation: Charges(-imbalance, -fees)}


async def _signs(
    session: Session,
    units: Units,
    values: Mapping[str, list[int]],
    own: Sequence[int],
    provers: Collection[str],
    size: int,
) -> dict[str, list[int]]:
    """Shares of 1 where a value is zero or more, in the order of `values`."""
    found = await proven_signs(session, own, values, provers, units.fine_bits)
    if not session.holds:
        return {}
    rest = [node for node in values if node not in found]
    shift, wide = POWER_BITS + ALPHA_BITS - _COMPARED_BITS, units.sum_bits
    coarse = await session.mpc.truncate([v for node in rest for v in values[node]], shift, wide)
    negative = await session.mpc.is_negative(coarse, wide - shift + 1)
    for number, node in enumerate(rest):
        found[node] = [1 - bit for bit in negative[number * size : (number + 1) * size]]
    return {node: found[node] for node in values}
