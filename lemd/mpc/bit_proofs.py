"""Dealing values with a proof that each is 0 or 1, which holders check with no product.

This is the fully linear proof of Boneh and others (CRYPTO 2019). The bits stand in L rows below a
random row, so each column is a polynomial f of degree L. The dealer also shares h = Σ ρ·f·(f - 1),
which is zero at 1 … L only if all are bits. Holders open f and h at one random point, where the
random row masks them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from operator import mul
from typing import TYPE_CHECKING

from lemd.mpc import dealing
from lemd.mpc.decoding import challenges
from lemd.mpc.field import ELEMENT_BYTES, ORDER, Vector, lagrange, recombine, total

if TYPE_CHECKING:
    from lemd.mpc.session import Session

# More rows cost the dealer more, and the holders open less.
_MOST_ROWS = 32


def _shape(size: int) -> tuple[int, int]:
    rows = min(_MOST_ROWS, math.isqrt(size))
    return rows, -(-size // rows)


def _squares(weights: Sequence[int], values: Sequence[int]) -> int:
    return int(sum(map(mul, weights, [value * (value - 1) for value in values])) % ORDER)


def _proof(table: Sequence[int], rows: int, width: int, seal: bytes) -> list[int]:
    """h at L + 1 … 2L + 1."""
    known = [Vector.of(table[start : start + width]) for start in range(0, len(table), width)]
    weights, points = challenges(seal, width), range(1, rows + 2)
    return [
        _squares(weights, recombine(points, known, at).values())
        for at in range(rows + 1, 2 * rows + 2)
    ]


async def deal_bits(
    session: Session, tag: Callable[[], int], bits: Sequence[int], sizes: Mapping[str, int]
) -> dict[str, bytes]:
    """A holder's shares of the bits of each dealer whose proof holds."""
    shapes = {node: _shape(size) for node, size in sizes.items()}
    table: list[int] = []
    if bits:
        rows, width = _shape(len(bits))
        table = [*bits, *[0] * (rows * width - len(bits)), *Vector.random(width).values()]
    dealt = await dealing.deal(
        session, tag(), table, {n: (r + 1) * w for n, (r, w) in shapes.items()}
    )
    proof = _proof(table, rows, width, dealt.seals[session.me]) if bits else []
    proofs = await dealing.deal(session, tag(), proof, {n: r + 1 for n, (r, _) in shapes.items()})
    if not dealt.shares:
        return {}

    at, asked = int.from_bytes(await session.mpc.coin()) % ORDER, []
    for node, (rows, width) in shapes.items():
        data, step = memoryview(dealt.shares[node]), width * ELEMENT_BYTES
        columns = total(
            Vector.from_bytes(data[row * step : (row + 1) * step]) * weight
            for row, weight in enumerate(lagrange(tuple(range(1, rows + 2)), at))
        )
        weights = lagrange(tuple(range(1, 2 * rows + 2)), at)[rows:]
        claimed = sum(map(mul, weights, Vector.from_bytes(proofs.shares[node]).values()))
        asked += [columns.to_bytes(), Vector.of([claimed]).to_bytes()]
    opened, start, proven = await session.mpc.open_bytes(b"".join(asked)), 0, {}
    for node, (_, width) in shapes.items():
        *values, claimed = opened[start : start + width + 1]
        start += width + 1
        shares = dealt.shares.pop(node)
        if _squares(challenges(dealt.seals[node], width), values) == claimed:
            proven[node] = shares[: sizes[node] * ELEMENT_BYTES]
    return proven
