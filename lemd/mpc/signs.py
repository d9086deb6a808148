"""The signs of shared values from members that know them, which spares a comparison."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

from lemd.mpc.bit_proofs import deal_bits
from lemd.mpc.decoding import fingerprint
from lemd.mpc.field import ELEMENT_BYTES, Vector, total
from lemd.mpc.session import Session


async def proven_signs(
    session: Session,
    own: Sequence[int],
    shares: Mapping[str, Sequence[int]],
    provers: Collection[str],
    bits: int,
) -> dict[str, list[int]]:
    """A holder's shares of 1 where a value is zero or more, for each prover whose proof holds.

    A prover deals the bits of its `own` values plus 2**bits, whose highest is the sign. They must
    be bits, and add up to what the holders have `shares` of.
    """
    shifted = [value + (1 << bits) for value in own]
    mine = [value >> bit & 1 for bit in range(bits + 1) for value in shifted]
    sizes = session.sizes(lambda node: len(shares[node]) * (bits + 1) if node in provers else 0)
    dealt = await deal_bits(session, session.tag, mine, sizes)
    if not dealt:
        return {}
    seed, tests, signs = await session.mpc.coin(), [], {}
    for node, data in dealt.items():
        step = len(data) // (bits + 1)
        rows = [Vector.from_bytes(data[at : at + step]) for at in range(0, len(data), step)]
        whole = total(row * 2**bit for bit, row in enumerate(rows))
        gaps = whole - Vector.of(share + (1 << bits) for share in shares[node])
        tests.append(fingerprint(seed, gaps.to_bytes() + bytes(ELEMENT_BYTES)))
        signs[node] = rows[-1].values()
    passed = await session.mpc.is_zero(tests)
    return {node: top for (node, top), good in zip(signs.items(), passed, strict=True) if good}
