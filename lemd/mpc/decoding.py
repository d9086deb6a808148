"""Whether shares lie on one polynomial, and if they do not, which of them are wrong."""

from __future__ import annotations

import hashlib
import math
import secrets
from collections.abc import Sequence
from functools import lru_cache
from operator import mul

from lemd.mpc.field import ELEMENT_BYTES, FEW_ELEMENTS, ORDER, Vector, elements, total


def challenges(seed: bytes, count: int) -> list[int]:
    """Weights of 128 bits, which every party derives alike from a public seed."""
    stream = hashlib.shake_128(seed).digest(16 * count)
    return [int.from_bytes(stream[start : start + 16]) for start in range(0, len(stream), 16)]


def fingerprint(seed: bytes, data: bytes) -> int:
    """A random linear combination of the elements in `data`. The last one has the weight 1.

    Each other weight is that of a row times that of a column, so that whole rows can be scaled.
    """
    body, last = memoryview(data)[:-ELEMENT_BYTES], int.from_bytes(data[-ELEMENT_BYTES:], "little")
    size = len(body) // ELEMENT_BYTES
    if size <= FEW_ELEMENTS:
        return (last + sum(map(mul, elements(body), challenges(seed, size)))) % ORDER
    width = min(size, 4 * math.isqrt(size))
    starts = range(0, len(body), width * ELEMENT_BYTES)
    weights = challenges(seed, len(starts) + width)
    folded = total(
        Vector.from_bytes(body[start : start + width * ELEMENT_BYTES]) * weight
        for start, weight in zip(starts, weights[width:], strict=True)
    )
    return int((last + sum(map(mul, folded.raw_values(), weights))) % ORDER)


@lru_cache(maxsize=64)
def _multipliers(points: tuple[int, ...]) -> list[int]:
    """Weights under which the values of any polynomial of degree below m - 1 sum to zero."""
    gaps = [math.prod(point - other for other in points if other != point) for point in points]
    common = math.lcm(*gaps)
    return [common // gap for gap in gaps]


@lru_cache(maxsize=64)
def _parity_check(points: tuple[int, ...], degree: int) -> list[int]:
    """Secret weights under which the values of a polynomial of `degree` sum to zero.

    Other values do with a chance of 2**-64, and a refusal tells nothing of use about the weights.
    """
    terms = [secrets.randbits(64) for _ in range(len(points) - degree - 1)]
    return [
        multiplier * sum(term * point**power for power, term in enumerate(terms))
        for point, multiplier in zip(points, _multipliers(points), strict=True)
    ]


def consistent(points: Sequence[int], shares: Sequence[Vector], degree: int) -> bool:
    """Whether the shares of every element lie on a polynomial of `degree`."""
    weights = _parity_check(tuple(points), degree)
    return total(share * weight for share, weight in zip(shares, weights, strict=True)).is_zero()


def _syndromes(points: Sequence[int], values: Sequence[int], degree: int) -> list[int]:
    terms, found = list(map(mul, _multipliers(tuple(points)), values)), []
    for _ in range(len(points) - degree - 1):
        found.append(sum(terms) % ORDER)
        terms = list(map(mul, terms, points))
    return found


def on_polynomial(points: Sequence[int], values: Sequence[int], degree: int) -> bool:
    return not sum(map(mul, _parity_check(tuple(points), degree), values)) % ORDER


def wrong_points(points: Sequence[int], values: Sequence[int], degree: int) -> list[int] | None:
    """The points whose values are off the polynomial, by Berlekamp and Massey's algorithm.

    It finds up to (m - degree - 1)/2 of them. None means that more are wrong.
    """
    syndromes = _syndromes(points, values, degree)
    locator, earlier, errors, gap, scale = [1], [1], 0, 1, 1
    for place in range(len(syndromes)):
        miss = sum(map(mul, locator, syndromes[place::-1])) % ORDER
        if miss:
            factor, before = miss * pow(scale, -1, ORDER), locator
            locator = locator + [0] * (len(earlier) + gap - len(locator))
            for power, term in enumerate(earlier, gap):
                locator[power] = (locator[power] - factor * term) % ORDER
            if 2 * errors <= place:
                earlier, errors, gap, scale = before, place + 1 - errors, 0, miss
        gap += 1
    wrong = [
        point
        for point in points
        if not sum(term * point ** (errors - n) for n, term in enumerate(locator[: errors + 1]))
        % ORDER
    ]
    return wrong if len(wrong) == errors and 2 * errors <= len(syndromes) else None
