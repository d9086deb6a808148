"""Compute each node's payoff on shares, and have it commit to its balance."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from lemd.clearing.exchange import Cleared
from lemd.errors import FaultError
from lemd.market.openings import Opening
from lemd.market.outcome import Award
from lemd.market.public import MarketDay
from lemd.market.settlement import award
from lemd.mpc import fixed_point
from lemd.mpc.commitment import Commitment
from lemd.mpc.field import Vector, signed
from lemd.mpc.session import Session
from lemd.protocol.amounts import (
    ALPHA_BITS,
    PRICE_BITS,
    Account,
    Units,
    dot,
    money_weights,
)
from lemd.protocol.rounds import rows_of
from lemd.protocol.transcript import Binding
from lemd.records.clearing import ClearedDay, ClearingRecord, OwnClearing
from lemd.records.codec import by_name
from lemd.records.money import MONEY_BITS, MONEY_UNITS
from lemd.records.transcript import SIGNED_COMMITMENT, SignedCommitment
from lemd.transport.identity import Identity

# Σλ·p keeps this many bits after the point between its two roundings, and has at most this many
# before it.
_KEPT_BITS = 8
_PRODUCT_BITS = 72


async def commit_payoffs(
    session: Session, public: MarketDay, identity: Identity, attempt: str, cleared: Cleared
) -> ClearedDay:
    """The payoff (6) on shares. Holders keep shares of each balance, and its owner commits."""
    steps, units = public.day.steps, Units(cleared.power_kw, len(public.market.nodes))
    mine = units.schedule(cleared.schedule)
    mine += fixed_point.whole(cleared.uncertainty_share, ALPHA_BITS, 1)
    dealt = await session.deal_values(mine, lambda _: 3 * steps)
    if public.method.payoffs == "duals":
        zero = np.zeros(steps)
        own = award(public, cleared.schedule, cleared.dual_per_mwh, zero, zero).energy_payoff
        claimed = await session.deal_values([round(own * MONEY_UNITS)], lambda _: 1)
        energy = [share for (share,) in claimed.values()]
    else:
        energy = await _energy_payoffs(session, public, cleared, units, dealt)

    accounts: dict[str, Account] = {}
    shares: dict[str, bytes] = {}
    if session.holds:
        weights = money_weights(cleared.summary.reserve_price / 2**ALPHA_BITS)
        reserve = await session.mpc.truncate(
            [dot(weights, v[steps:]) - dot(weights, v[2 * steps :]) for v in dealt.values()],
            PRICE_BITS,
            PRICE_BITS + MONEY_BITS,
        )
        blindings = await session.mpc.random(len(dealt))
        for n, (node, values) in enumerate(dealt.items()):
            accounts[node] = Account(energy[n] + reserve[n], blindings[n], values[: 2 * steps])
            shares[node] = Vector.of([energy[n], reserve[n], blindings[n]]).to_bytes()
    *payoffs, blinding = await session.open([(Opening.PAYOFF, 3)], shares)
    energy_units, reserve_units = map(signed, payoffs)
    balance = energy_units + reserve_units

    binding = Binding.of(public, attempt)
    commitment = Commitment.to(balance, blinding).hex()
    signature = identity.sign(binding.message("commitment", session.me, commitment))
    own_commitment = SignedCommitment(commitment, signature)
    commitments = await _exchange(session, public, identity, binding, own_commitment)

    prices = cleared.dual_per_mwh if public.method.payoffs == "duals" else cleared.price_per_mwh
    won = Award(cleared.schedule, prices, energy_units / MONEY_UNITS, reserve_units / MONEY_UNITS)
    stored = Vector.of(value for account in accounts.values() for value in account.values)
    return ClearedDay(
        attempt,
        public,
        ClearingRecord(
            session.members, session.holders, cleared.power_kw, cleared.summary, commitments
        ),
        OwnClearing(won, balance, blinding, cleared.trace),
        stored.to_bytes() if accounts else None,
    )


async def _exchange(
    session: Session, public: MarketDay, identity: Identity, binding: Binding, own: SignedCommitment
) -> Mapping[str, SignedCommitment]:
    """The holders and the substation get every member's commitment; the others keep their own."""
    told = await session.declare(Opening.COMMITMENTS, SIGNED_COMMITMENT, own, session.members)
    for node, signed_commitment in told.items():
        if not binding.commitment_holds(identity.certificates[node], node, signed_commitment):
            raise FaultError(f"node {node}'s commitment is not validly signed", node)
    # One of the market's holders that is none today may be one again at settlement.
    keepers = {public.market.substation, *public.market.holders}.difference(session.holders)
    others = [node for node in session.members if node in keepers]
    passed = await session.tell_each(
        Opening.COMMITMENTS, by_name(SIGNED_COMMITMENT), dict.fromkeys(others, told), others
    )
    return told or passed or {session.me: own}


async def _energy_payoffs(
    session: Session,
    public: MarketDay,
    cleared: Cleared,
    units: Units,
    schedules: Mapping[str, Sequence[int]],
) -> list[int]:
    """Shares of Σλ·p·Δt, with λ from the global multipliers, which stay on shares."""
    pricing, steps = cleared.pricing, public.day.steps
    linear = pricing.map
    dealt = await session.deal(
        fixed_point.plain_rows(pricing.rows), lambda node: linear.inputs(node) * linear.width
    )
    if not session.holds:
        return []
    prices = linear.apply(rows_of(Vector, linear, dealt))
    products = await session.mpc.dots(
        [price for node in schedules for price in prices[node][0].values()[:steps]],
        [power for own in schedules.values() for power in own[:steps]],
        steps,
    )
    fraction = fixed_point.ROW_BITS + linear.shift
    sums = await session.mpc.truncate(products, fraction - _KEPT_BITS, fraction + _PRODUCT_BITS)
    money = pricing.price_per_mwh * units.kw * public.money_per_unit
    (weight,) = money_weights([money / 2**_KEPT_BITS])
    return await session.mpc.truncate(
        [value * weight for value in sums], PRICE_BITS, PRICE_BITS + MONEY_BITS
    )
