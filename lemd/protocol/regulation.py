"""The substation says when the feeder was short and at what price, and proves it on shares.

Both follow from the members' metered total M and scheduled total P, which the substation alone
may see. So it deals the bits of each value whose sign matters, and the holders check those.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lemd.errors import CheckError, FaultError
from lemd.market.openings import Opening
from lemd.market.outcome import Award, Regulation, Schedule
from lemd.market.public import MarketDay
from lemd.market.settlement import CANCELLED, opens_total, premiums, price_at_root, regulation
from lemd.market.timeline import Floats
from lemd.mpc.bit_proofs import deal_bits
from lemd.mpc.field import Vector, signed
from lemd.mpc.session import Session
from lemd.mpc.signs import proven_signs
from lemd.protocol.amounts import ALPHA_BITS, Units
from lemd.protocol.metering import Metered, Whole, whole_array
from lemd.records.clearing import ClearedDay
from lemd.records.market import regulation_codec

# The netted price is checked to so many bits of the day's largest price, less two.
_PRICE_BITS = 24
# What rounding can move a total by, in the units of shared readings.
_ROUNDING = 2 << ALPHA_BITS
_CANCELLED_INVERSE = round(1 / CANCELLED)


async def price_regulation(
    session: Session,
    units: Units,
    cleared: ClearedDay,
    reported: Regulation,
    metered: Metered,
    schedules: Mapping[str, Sequence[int]],
) -> Regulation:
    """`reported`, with when the feeder was short and, under the netted rule, the price."""
    public, root = cleared.public, cleared.public.market.substation
    steps, netted = public.day.steps, public.market.settlement.imbalance == "netted"
    if cleared.record.failure is not None:
        return regulation(public, None, np.zeros(steps), reported)
    # The holders have shares of these, the substation the values, and other members zeros.
    total, schedule = whole_array([0] * steps), whole_array([0] * 2 * steps)
    if session.holds:
        members = sum((row for node, row in metered.shares.items() if node != root), total)
        total = members if opens_total(public.market) else -metered.shares[root]
        schedule = whole_array(schedules[root])
    proof, mine = _Proof(session, root, units.sum_bits + 1), None
    own_total = await proof.show(total, Opening.MEMBERS_TOTAL)
    own_schedule = await proof.show(schedule, Opening.OWN_SCHEDULE)
    signal = whole_array(units.power(reported.signal_kw))
    if session.me == root:
        award = _award(cleared, units, own_schedule.astype(float))
        rounded = replace(reported, signal_kw=signal.astype(float) * units.kw)
        mine = regulation(public, award, own_total.astype(float) * units.fine_kw, rounded)
    told = (await session.publish(Opening.REGULATION, regulation_codec(steps), mine, [root]))[root]
    state = replace(reported, short=told.short, netted_per_mwh=told.netted_per_mwh)
    if (state.netted_per_mwh is not None) != netted:
        raise proof.failure()

    scheduled = -schedule[:steps] << ALPHA_BITS
    left = total - scheduled + (0 if netted else (2**ALPHA_BITS - schedule[steps:]) * signal)
    await proof.require(np.where(state.short, -left, left) + _ROUNDING)
    if netted:
        own = [own_total, -own_schedule[:steps] << ALPHA_BITS] if session.me == root else []
        await _check_netted(proof, public, state, total, scheduled, own, signal << ALPHA_BITS)
    return state


def _award(cleared: ClearedDay, units: Units, shared: Floats) -> Award:
    """The substation's schedule as the holders have it, so that a lost disk makes no difference.

    Its own price is needed only where it trades nothing. Elsewhere the schedule implies it.
    """
    power, alpha = shared.reshape(2, -1)
    schedule = Schedule(power * units.kw, alpha / 2**ALPHA_BITS)
    price = price_at_root(cleared.public, schedule.injection_kw)
    if cleared.own:
        idle = abs(power) <= CANCELLED * np.max(abs(power))
        price = np.where(idle, cleared.own.award.price_per_mwh, price)
    return Award(schedule, price, 0, 0)


@dataclass(frozen=True, eq=False)
class _Proof:
    """What the substation proves of shared values that it may see, of about `bits` bits.

    All members call each method. Only a holder's arguments and results mean anything.
    """

    session: Session
    root: str
    bits: int

    def failure(self) -> FaultError:
        return FaultError(f"node {self.root} gave a false price of imbalance", self.root)

    async def show(self, shares: Whole, opening: Opening) -> Whole:
        session = self.session
        opened = await session.open(
            [(opening, len(shares) * (session.me == self.root))],
            {self.root: Vector.of(shares).to_bytes()} if session.holds else {},
        )
        return whole_array(map(signed, opened))

    async def signs(self, shares: Whole, more_bits: int = 0) -> Whole:
        """Shares of 1 where a value is zero or more."""
        session, bits = self.session, self.bits + more_bits
        own = await self.show(shares, Opening.MEMBERS_TOTAL)
        if any(abs(value) >> bits for value in own):
            raise CheckError("a reading that a node shared is far too large")
        found = await proven_signs(session, [*own], {self.root: [*shares]}, [self.root], bits)
        if session.holds and not found:
            raise self.failure()
        return whole_array(found[self.root]) if found else 0 * shares

    async def require(self, shares: Whole, more_bits: int = 0) -> None:
        """No value may be negative."""
        await self._require_sum(await self.signs(shares, more_bits), len(shares))

    async def _require_sum(self, bits: Whole, expected: int) -> None:
        if self.session.holds and await self.session.mpc.open([sum(bits)]) != [expected]:
            raise self.failure()

    async def times(self, left: Whole, right: Whole) -> Whole:
        if not self.session.holds:
            return 0 * left
        return whole_array(await self.session.mpc.dots([*left], [*right], 1))

    async def one_of(self, shares: Whole, place: int | None) -> int:
        """A share of the value at the `place` that the substation chooses, and keeps to itself."""
        session, size = self.session, len(shares)
        mine = [] if place is None else [int(n == place) for n in range(size)]
        sizes = session.sizes(lambda node: size * (node == self.root))
        dealt = await deal_bits(session, session.tag, mine, sizes)
        if not session.holds:
            return 0
        if not dealt:
            raise self.failure()
        choice = Vector.from_bytes(dealt[self.root]).values()
        await self._require_sum(whole_array(choice), 1)
        return (await session.mpc.dots(choice, [*shares], size))[0]


async def _check_netted(
    proof: _Proof,
    public: MarketDay,
    state: Regulation,
    total: Whole,
    scheduled: Whole,
    own: Sequence[Whole],
    signal: Whole,
) -> None:
    """The rule of `market.settlement`, as inequalities. `own` is M and P at the substation."""
    both = np.append(total, scheduled)
    positive = await proof.times(await proof.signs(both), both)
    sizes = np.append(2 * positive - both, whole_array([max(abs(signal))]))
    place = int(np.argmax([*abs(np.concatenate(own)), max(abs(signal))])) if own else None
    largest = await proof.one_of(sizes, place)
    await proof.require(largest - sizes)
    change = total - scheduled
    size = np.where(state.short, -change, change)
    cancelled = await proof.signs(largest - _CANCELLED_INVERSE * size, 11)

    # Where deviations do not cancel, (c - premium)·(M - P) is G(M) - G(P).
    prices, price = public.traded_prices, state.netted_per_mwh
    assert price is not None
    cost = price - np.where(state.short, *premiums(prices, state))
    unit = (np.max(np.abs([prices.buy, prices.sell, cost, price])) or 1.0) / 2**_PRICE_BITS
    above, spread = (
        whole_array(np.rint(v / unit)) for v in (cost - prices.buy, prices.buy - prices.sell)
    )
    exports = positive.reshape(2, -1)
    miss = above * change + spread * (exports[0] - exports[1])
    priced = np.append(2 * size + miss, 2 * size - miss)

    # Where they do, c is the buying price if P is an import, and the selling price if an export.
    inside = (prices.sell <= price) & (price <= prices.buy)
    room, traded = largest + _ROUNDING, _CANCELLED_INVERSE * scheduled
    ahead = np.append(
        np.where(inside, np.where(price < prices.buy, room + traded, 0), -1),
        np.where(price > prices.sell, room - traded, 0),
    )
    chosen = priced + await proof.times(np.tile(cancelled, 2), ahead - priced)
    await proof.require(chosen, _PRICE_BITS + 4)
