"""Compute each node's payoff on shares, and have it commit to its balance."""

from __future__ import annotations

import math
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
from lemd.mpc.shared_commitments import commit_shares
from lemd.mpc.storage import keep, stored_threshold
from lemd.protocol.amounts import (
    ALPHA_BITS,
    PRICE_BITS,
    Account,
    Units,
    dot,
    money_weights,
)
from lemd.protocol.payoff_checks import check_own, check_reserve_price, check_sums
from lemd.protocol.rounds import rows_of
from lemd.protocol.transcript import Binding
from lemd.records.clearing import ClearedDay, ClearingRecord, OwnClearing
from lemd.records.codec import by_name
from lemd.records.money import MONEY_BITS, MONEY_UNITS
from lemd.records.transcript import SIGNED_COMMITMENT, SignedCommitment
from lemd.transport.identity import Identity

# The most bits that a value can have and still be masked within the field.
_MOST_BITS = 206


async def commit_payoffs(
    session: Session, public: MarketDay, identity: Identity, attempt: str, cleared: Cleared
) -> ClearedDay:
    """The payoff (6) on shares. Holders keep shares of each balance, and its owner commits."""
    steps, units = public.day.steps, Units(cleared.power_kw, len(public.market.nodes))
    mine = units.schedule(cleared.schedule)
    mine += fixed_point.whole(cleared.uncertainty_share, ALPHA_BITS, 1)
    dealt = await session.deal_values(mine, lambda _: 3 * steps)
    if cleared.carried and session.holds:
        # The substation bears the part of nodes that are gone, which a sum below one would show.
        root = public.market.substation
        others = zip(*(v[2 * steps :] for node, v in dealt.items() if node != root), strict=True)
        dealt[root] = [*dealt[root][: 2 * steps], *(2**ALPHA_BITS - sum(step) for step in others)]
    exact, shift = await _energy_payoffs(session, public, cleared, units, dealt)

    accounts: dict[str, Account] = {}
    shares: dict[str, bytes] = {}
    if session.holds:
        await check_sums(session, cleared, units, dealt)
        weights = money_weights(cleared.summary.reserve_price / 2**ALPHA_BITS)
        exact += [
            dot(weights, v[steps:]) - dot(weights, v[2 * steps :]) << shift - PRICE_BITS
            for v in dealt.values()
        ]
        rounded = await session.mpc.truncate(exact, shift, min(shift + MONEY_BITS, _MOST_BITS))
        energy, reserve = rounded[: len(dealt)], rounded[len(dealt) :]
        blindings = await session.mpc.random(len(dealt))
        for n, (node, values) in enumerate(dealt.items()):
            accounts[node] = Account(energy[n] + reserve[n], blindings[n], values[: 2 * steps])
            shares[node] = Vector.of([energy[n], reserve[n], blindings[n]]).to_bytes()
    *payoffs, blinding = await session.open([(Opening.PAYOFF, 3)], shares)
    energy_units, reserve_units = map(signed, payoffs)
    if public.method.payoffs != "duals":
        check_own(public, cleared, energy_units / MONEY_UNITS, session.threshold)
    balance = energy_units + reserve_units

    binding = Binding.of(public, attempt)
    commitment = Commitment.to(balance, blinding).hex()
    signature = identity.sign(binding.message("commitment", session.me, commitment))
    own_commitment = SignedCommitment(commitment, signature)
    commitments = await _exchange(session, public, identity, binding, own_commitment)
    parts = await commit_shares(session, [(a.balance, a.blinding) for a in accounts.values()])
    for node, found in zip(accounts, parts, strict=True):
        if Commitment.sum_of(found).hex() != commitments[node].commitment:
            raise FaultError(f"node {node} committed to another balance than its own", node)

    prices = cleared.dual_per_mwh if public.method.payoffs == "duals" else cleared.price_per_mwh
    won = Award(cleared.schedule, prices, energy_units / MONEY_UNITS, reserve_units / MONEY_UNITS)
    threshold, stored = stored_threshold(len(session.holders), public.market.fewest_holders), None
    if session.holds:
        values = [value for account in accounts.values() for value in account.values]
        stored = await keep(session, values, Account.size(steps), threshold)
    return ClearedDay(
        attempt,
        public,
        ClearingRecord(
            session.members,
            session.holders,
            cleared.power_kw,
            cleared.summary,
            commitments,
            threshold=threshold,
        ),
        OwnClearing(won, balance, blinding, cleared.trace),
        stored,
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
) -> tuple[list[int], int]:
    """Shares of Σλ·p·Δt in money units times 2**shift, and that shift.

    λ comes from the global multipliers, which stay on shares.
    """
    pricing, steps = cleared.pricing, public.day.steps
    if public.method.payoffs == "duals":
        zero = np.zeros(steps)
        own = award(public, cleared.schedule, cleared.dual_per_mwh, zero, zero).energy_payoff
        claimed = await session.deal_values([round(own * MONEY_UNITS)], lambda _: 1)
        return [share << PRICE_BITS for (share,) in claimed.values()], PRICE_BITS
    # The members scale their rows, which leaves the holders only a power of two to divide by.
    money = pricing.price_per_mwh * units.kw * public.money_per_unit * MONEY_UNITS
    (scale, exponent), linear = math.frexp(money), pricing.map
    dealt = await session.deal(
        fixed_point.plain_rows(pricing.rows * scale), lambda n: linear.inputs(n) * linear.width
    )
    fraction = fixed_point.ROW_BITS + linear.shift - exponent
    shift = max(fraction, PRICE_BITS)
    if not session.holds:
        return [], shift
    prices = linear.apply(rows_of(Vector, linear, dealt))
    await check_reserve_price(
        session, cleared, prices[public.market.substation][0].values()[steps:], scale
    )
    products = await session.mpc.dots(
        [price for node in schedules for price in prices[node][0].values()[:steps]],
        [power for own in schedules.values() for power in own[:steps]],
        steps,
    )
    return [product << shift - fraction for product in products], shift
