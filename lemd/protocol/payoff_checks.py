"""Checks that the values which nodes give for their payoffs are those that they cleared with."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from lemd.clearing.exchange import Cleared
from lemd.errors import CheckError
from lemd.market.openings import Opening
from lemd.market.public import MarketDay
from lemd.mpc import fixed_point
from lemd.mpc.decoding import challenges
from lemd.mpc.field import signed
from lemd.mpc.session import Session
from lemd.protocol.amounts import ALPHA_BITS, Units, dot
from lemd.records.money import MONEY_UNITS

# How far a payoff on shares may be from its owner's own figure, as a part of the owner's turnover.
_TOLERANCE = 1e-5
# The reserve price must fit its shares to so many bits, in each of some random combinations.
_RESERVE_BITS, _WEIGHT_BITS, _COMBINATIONS = 20, 16, 4


async def check_sums(
    session: Session, cleared: Cleared, units: Units, dealt: Mapping[str, Sequence[int]]
) -> None:
    """Power balances, and participations and shares of σ each sum to one. So no single node can be
    paid for other values than those that it cleared with."""
    sums = [sum(column) for column in zip(*dealt.values(), strict=True)]
    opened = list(map(signed, await session.mpc.open(sums, Opening.SUMS)))
    steps, rounding = len(opened) // 3, len(dealt)
    if max(map(abs, opened[:steps])) > cleared.surplus_kw / units.kw + rounding:
        raise CheckError("the schedules that the nodes gave for their payoffs do not balance")
    if any(abs(value - 2**ALPHA_BITS) > rounding for value in opened[steps:]):
        raise CheckError("the parts in reserve that the nodes gave do not sum to one")


def check_own(public: MarketDay, cleared: Cleared, payoff: float, threshold: int) -> None:
    """A false price row, from any node, gives this one another price than it cleared at."""
    power_kw, prices = cleared.schedule.injection_kw, cleared.price_per_mwh
    typical = abs(cleared.pricing.price_per_mwh)
    turnover = (abs(prices) + typical) @ (abs(power_kw) + cleared.power_kw) * public.money_per_unit
    gap = abs(payoff - prices @ power_kw * public.money_per_unit)
    if gap > _TOLERANCE * turnover + (threshold + 2) / MONEY_UNITS:
        raise CheckError("the payoff on shares is not at the prices that this node cleared at")


async def check_reserve_price(
    session: Session, cleared: Cleared, shares: Sequence[int], scale: float
) -> None:
    """The price that the substation announced is the one in `shares`, which are times `scale`."""
    per_unit, price = cleared.pricing.reserve_per_unit, cleared.summary.reserve_price
    if per_unit is None:
        return
    failure = CheckError("the reserve price that was announced is not the market's")
    priced = per_unit != 0
    if not np.all(abs(price) <= abs(per_unit) * 2**24):
        raise failure
    fraction = fixed_point.ROW_BITS + cleared.pricing.map.shift
    told = fixed_point.whole(scale * price[priced] / per_unit[priced], fraction, 25)
    gaps = [
        shares[step] - value
        for step, value in zip(np.flatnonzero(priced).tolist(), told, strict=True)
    ]
    drawn = challenges(await session.mpc.coin(), _COMBINATIONS * len(gaps))
    weights = [value % 2**_WEIGHT_BITS - 2 ** (_WEIGHT_BITS - 1) for value in drawn]
    sums = [dot(weights[n::_COMBINATIONS], gaps) for n in range(_COMBINATIONS)]
    # Rounding hides the low bits, which depend on the nodes' rows. Four more stay, for its noise.
    shift = fraction + _WEIGHT_BITS - _RESERVE_BITS - 4
    rounded = await session.mpc.truncate(sums, shift, fraction + _WEIGHT_BITS + 36)
    await session.mpc.check()
    opened = await session.mpc.open(rounded, Opening.SUMS)
    if max(abs(signed(value)) for value in opened) > 2**4 + session.threshold:
        raise failure
