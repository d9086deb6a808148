"""Whether shared whole numbers lie in a short interval, without taking them apart into bits."""

from __future__ import annotations

import math
from collections.abc import Awaitable, Sequence
from typing import Protocol

from lemd.mpc.field import ORDER, Vector, total


class Arithmetic(Protocol):
    """What holders can do together, with or without checks."""

    def dots(self, left: Sequence[int], right: Sequence[int], length: int) -> Awaitable[list[int]]:
        """Shares of the inner product of each `length` shares in a row."""

    def truncate(self, shares: Sequence[int], shift: int, bits: int) -> Awaitable[list[int]]:
        """Shares of values below 2**bits in size over 2**shift, to within t/2 + 1."""

    def is_zero(self, shares: Sequence[int]) -> Awaitable[list[bool]]:
        """Open whether each value is zero, and nothing else."""

    def is_negative(self, shares: Sequence[int], bits: int) -> Awaitable[list[int]]:
        """Shares of 1 where a value, which must be below 2**bits in size, is negative."""


async def product(mpc: Arithmetic, factors: Sequence[Sequence[int]]) -> list[int]:
    """Shares of the product of some rows of shares, element by element."""
    rows, size = list(factors), len(factors[0])
    while half := len(rows) // 2:
        left, right = ([v for row in part for v in row] for part in (rows[:half], rows[-half:]))
        found = await mpc.dots(left, right, 1)
        rows = [found[n * size : (n + 1) * size] for n in range(half)] + rows[half:-half]
    return list(rows[0])


async def is_within(mpc: Arithmetic, shares: Sequence[int], low: int, high: int) -> list[bool]:
    """Open whether low ≤ x ≤ high, for values of any size, and nothing else.

    With y = (2x - low - high)², this tests Π(y - k²) for zero. Groups of factors are polynomials
    in y, so n numbers take about √(2n) products (Paterson and Stockmeyer).
    """
    if not (size := len(shares)):
        return []
    roots = [k * k for k in range(high - low, -1, -2)]
    degree = math.isqrt(len(roots))
    centred = [2 * share - low - high for share in shares]
    powers = await mpc.dots(centred, centred, 1)
    while (known := len(powers) // size) < degree:
        more = min(known, degree - known)
        powers += await mpc.dots(powers[: more * size], powers[-size:] * more, 1)
    terms = [Vector.of([1] * size)]
    terms += [Vector.of(powers[start : start + size]) for start in range(0, len(powers), size)]
    groups = []
    for start in range(0, len(roots), degree):
        weights = [1]
        for root in roots[start : start + degree]:
            pairs = zip([0, *weights], [*weights, 0], strict=True)
            weights = [(lower - root * same) % ORDER for lower, same in pairs]
        groups.append(total(t * w for t, w in zip(terms, weights, strict=False)).values())
    return await mpc.is_zero(await product(mpc, groups))
