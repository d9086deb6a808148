"""Commitments to values that only the holders together have, checked against their shares."""

from __future__ import annotations

from collections.abc import Sequence

from lemd.errors import CheckError, FaultError
from lemd.market.openings import Opening
from lemd.mpc import receipts
from lemd.mpc.commitment import Commitment, times
from lemd.mpc.decoding import challenges
from lemd.mpc.field import Vector, lagrange
from lemd.mpc.session import Session
from lemd.records.codec import hexadecimal, listed

# A holder's shares of a value and of its blinding.
Pair = tuple[int, int]


def _combined(weights: Sequence[int], parts: Sequence[Sequence[str]]) -> Commitment | None:
    """The weighted sum of commitments, each in parts, or None if one is no pair of points."""
    found = Commitment.to(0, 0)
    for weight, texts in zip(weights, parts, strict=True):
        try:
            each = Commitment.sum_of(texts)
        except ValueError:
            return None
        found += Commitment(times(weight, each.first), times(weight, each.second))
    return found


async def commit_shares(session: Session, pairs: Sequence[Pair]) -> list[tuple[str, ...]]:
    """For the holders: the parts of a commitment to each shared pair, one from each leading holder.

    A part commits to its holder's Lagrange-weighted shares, so the parts add up to a commitment to
    the pair. One random combination, masked by a random pair, is opened to check them all.
    """
    mine = None
    if session.holds:
        value, blinding = await session.mpc.random(2)
        pairs = [*pairs, (value, blinding)]
    factors = lagrange(tuple(session.point[node] for node in session.leading))
    if session.me in session.leading:
        factor = factors[session.leading.index(session.me)]
        mine = tuple(Commitment.to(factor * v, factor * r).hex() for v, r in pairs)
    codec = listed(hexadecimal(64), len(pairs))
    told = await session.declare(Opening.CHECKS, codec, mine, session.leading)
    if not session.holds:
        return []

    await session.mpc.check()
    weights = challenges(await session.mpc.coin(), len(pairs))
    own = (sum(w * pair[n] for w, pair in zip(weights, pairs, strict=True)) for n in (0, 1))
    shares = await receipts.exchange(session, Vector.of(own).to_bytes())
    parts = list(zip(*told.values(), strict=True))
    if Commitment.to(*session.reconstruct(shares, 2)) == _combined(weights, parts):
        return parts[:-1]
    wrong = [
        node
        for node, factor in zip(session.leading, factors, strict=True)
        if Commitment.to(*(Vector.from_bytes(shares[node]) * factor).values())
        != _combined(weights, [[part] for part in told[node]])
    ]
    if not wrong:
        raise CheckError("the holders' commitments do not fit their shares")
    raise FaultError(f"node {', '.join(wrong)} committed to a wrong share", *wrong)
