"""Two-price imbalance on shares.

Its one step that is not linear is the sign of E. A node that knows its E deals the bits of it,
which the holders check in one batch; for any other node they run a secure comparison.
"""

from __future__ import annotations

import hashlib
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from lemd.market.outcome import Regulation
from lemd.market.public import MarketDay
from lemd.market.settlement import imbalance_prices
from lemd.mpc.field import ELEMENT_BYTES, ORDER, Vector
from lemd.mpc.session import Session
from lemd.protocol.amounts import (
    ALPHA_BITS,
    POWER_BITS,
    PRICE_BITS,
    Units,
    dot,
    money_weights,
)
from lemd.protocol.metering import Metered
from lemd.records.money import MONEY_BITS

# A comparison looks at E to this many bits below a typical node's power. Any smaller E may get
# the wrong one of its two prices.
_COMPARED_BITS = 18


def _deviation(metered: Sequence[int], schedule: Sequence[int], signal: Sequence[int]) -> list[int]:
    """E = metered - scheduled + α·Δ, with ALPHA_BITS more bits than a power."""
    steps = len(signal)
    return [
        ((metered[t] - schedule[t]) << ALPHA_BITS) + schedule[steps + t] * signal[t]
        for t in range(steps)
    ]


async def imbalances(
    session: Session,
    public: MarketDay,
    units: Units,
    state: Regulation,
    metered: Metered,
    schedules: Mapping[str, Sequence[int]],
    own_schedule: Sequence[int] | None,
    provers: Collection[str],
) -> dict[str, int]:
    """A holder's share of each node's I. `schedules` holds its shares of p and α."""
    market, steps = public.market, public.day.steps
    signal = units.power(state.signal_kw)
    bits = POWER_BITS + ALPHA_BITS + units.range_bits + 2
    mine: list[int] = []
    if session.me in provers:
        assert metered.own is not None and own_schedule is not None
        shifted = [e + (1 << bits) for e in _deviation(metered.own, own_schedule, signal)]
        mine = [value >> bit & 1 for bit in range(bits + 1) for value in shifted]
    dealt = await session.deal(mine, lambda node: steps * (bits + 1) * (node in provers))
    if not session.holds:
        return {}

    payers = [node for node in market.ids if node != market.substation]
    deviations = {
        node: _deviation(metered.shares[node], schedules[node], signal) for node in payers
    }
    long = await _proven_signs(session, dealt, deviations, bits)
    rest = [node for node in payers if node not in long]
    shift = POWER_BITS + ALPHA_BITS - _COMPARED_BITS
    # An island's total can be as large as all nodes together.
    wide = bits + len(market.nodes).bit_length()
    coarse = await session.mpc.truncate([e for n in rest for e in deviations[n]], shift, wide)
    short = await session.mpc.is_negative(coarse, wide - shift + 1)
    for number, node in enumerate(rest):
        long[node] = [1 - bit for bit in short[number * steps : (number + 1) * steps]]

    money = public.money_per_unit * units.kw / 2**ALPHA_BITS
    spot, buy, sell = (
        money_weights(prices * money)
        for prices in (public.prices.spot, *imbalance_prices(public.prices, state))
    )
    response = [-price * delta for price, delta in zip(spot, signal, strict=True)]
    sums = []
    for node in payers:
        prices = [b + (s - b) * bit for b, s, bit in zip(buy, sell, long[node], strict=True)]
        sums.append(dot(response, schedules[node][steps:]) + dot(prices, deviations[node]))
    found = await session.mpc.truncate(
        await session.mpc.reduce_degree(sums), PRICE_BITS, PRICE_BITS + MONEY_BITS
    )
    return dict(zip(payers, found, strict=True)) | {market.substation: -sum(found)}


async def _proven_signs(
    session: Session, dealt: Mapping[str, bytes], deviations: Mapping[str, list[int]], bits: int
) -> dict[str, list[int]]:
    """Shares of [E ≥ 0] for each node whose bits are bits, and add up to E + 2**bits.

    Both are tested at once, with weights that were drawn after the bits were dealt. The weight of
    a bit is that of its step times that of its place, so that whole rows can be scaled.
    """
    if not dealt:
        return {}
    steps = len(next(iter(deviations.values())))
    noise = hashlib.shake_128(await session.mpc.coin()).digest(8 * (2 * steps + bits + 1))
    weights = np.frombuffer(noise, "<u8").tolist()
    for_sum, for_step, for_place = weights[:steps], weights[steps : 2 * steps], weights[2 * steps :]
    for_bit = [step * place for place in for_place for step in for_step]
    linear = [
        (weight << place) - for_bit[place * steps + step]
        for place in range(bits + 1)
        for step, weight in enumerate(for_sum)
    ]
    tests, tops = [], {}
    for node, data in dealt.items():
        shares = Vector.from_bytes(data).raw_values()
        test = sum(b * (b * u + v) for b, u, v in zip(shares, for_bit, linear, strict=True))
        tests.append(int(test - dot(for_sum, (e + (1 << bits) for e in deviations[node]))) % ORDER)
        tops[node] = Vector.from_bytes(data[-steps * ELEMENT_BYTES :]).values()
    passed = await session.mpc.is_zero(await session.mpc.reduce_degree(tests))
    return {node: top for (node, top), good in zip(tops.items(), passed, strict=True) if good}
