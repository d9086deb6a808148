"""Vectors over the prime field of Ed25519's order, and Shamir sharing of them.

A vector is one large integer with a 512-bit lane for each element, so that adding or scaling it
is a single GMP call. Parties and points are as in MPyC: holder i has the value at i + 1.
"""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import accumulate
from operator import mul
from typing import Any

import gmpy2
import numpy as np
from gmpy2 import mpz
from nacl.bindings import randombytes_buf_deterministic

from lemd.errors import PeerError

_EXCESS = 27742317777372353535851937790883648493
ORDER = 2**252 + _EXCESS
ELEMENT_BYTES = SEED_BYTES = 32
_LANE = 512
_ROOT_OF_MINUS_ONE = pow(2, (ORDER - 1) // 4, ORDER)
# A mask is this many bits longer than what it hides.
MASK_BITS = 40
# For so few elements, Python's integers are quicker than a Vector.
FEW_ELEMENTS = 48


@lru_cache(maxsize=48)
def _repeated(value: int, size: int) -> Any:
    return mpz.from_bytes(value.to_bytes(_LANE // 8, "little") * size, "little")


def _cover(bits: int) -> int:
    """A multiple of the order above every number of `bits` bits, to keep differences positive."""
    return ORDER << max(0, -(-(bits - 252) // 32) * 32)


def expand(seed: bytes, length: int) -> bytes:
    """`length` bytes of ChaCha20's stream."""
    return randombytes_buf_deterministic(length, seed)


def random_share(seed: bytes, size: int) -> bytes:
    """`size` elements of 252 bits from a seed's stream."""
    stream = np.frombuffer(bytearray(expand(seed, size * ELEMENT_BYTES)), np.uint8)
    stream[ELEMENT_BYTES - 1 :: ELEMENT_BYTES] &= 15
    return stream.tobytes()


def elements(data: bytes | memoryview) -> list[int]:
    """As `Vector.from_bytes(data).values()`, but not reduced."""
    starts = range(0, len(data), ELEMENT_BYTES)
    return [int.from_bytes(data[start : start + ELEMENT_BYTES], "little") for start in starts]


def signed(value: int) -> int:
    """A field element as the integer of least magnitude."""
    value = int(value) % ORDER
    return value - ORDER if value > ORDER // 2 else value


class Vector:
    """Field elements, reduced only when a lane would overflow or the vector is read."""

    __slots__ = ("_bits", "_lanes", "size")

    def __init__(self, lanes: Any, size: int, bits: int) -> None:
        self._lanes, self.size, self._bits = lanes, size, bits

    @classmethod
    def of(cls, values: Iterable[int]) -> Vector:
        reduced = [value % ORDER for value in values]
        return cls(gmpy2.pack(reduced, _LANE), len(reduced), 253)

    @classmethod
    def from_bytes(cls, data: bytes | memoryview) -> Vector:
        size = len(data) // ELEMENT_BYTES
        lanes = np.zeros((size, 2), "V32")
        lanes[:, 0] = np.frombuffer(data, "V32")
        return cls(mpz.from_bytes(lanes.tobytes(), "little"), size, 256)

    @classmethod
    def random(cls, size: int, bits: int = 252) -> Vector:
        """Bits from a fresh seed in each lane. With 252, that is within 2**-127 of uniform."""
        lanes = cls.from_bytes(random_share(os.urandom(SEED_BYTES), size))._lanes
        return cls(lanes & _repeated(2**bits - 1, size), size, bits)

    def _fold(self) -> Vector:
        """Use 2**252 ≡ -excess to take some 127 bits off each lane."""
        low = self._lanes & _repeated(2**252 - 1, self.size)
        high = (self._lanes >> 252) & _repeated(2**260 - 1, self.size)
        cover = _cover(self._bits - 127)
        lanes = low + _repeated(cover, self.size) - high * _EXCESS
        return Vector(lanes, self.size, cover.bit_length() + 1)

    def _within(self, bits: int) -> Vector:
        vector = self
        while vector._bits > bits:
            vector = vector._fold()
        return vector

    def _canonical(self) -> Any:
        lanes = self._within(379)._fold()._lanes  # now below twice the order
        over = (lanes + _repeated(2**254 - ORDER, self.size)) >> 254
        return lanes - (over & _repeated(1, self.size)) * ORDER

    def to_bytes(self) -> bytes:
        lanes = self._canonical().to_bytes(self.size * _LANE // 8, "little")
        return np.frombuffer(lanes, "V32")[::2].tobytes()

    def _unpacked(self, lanes: Any) -> list[Any]:
        # GMP leaves out leading zeros, so a one is put above the last lane.
        found: list[Any] = gmpy2.unpack(gmpy2.bit_set(lanes, self.size * _LANE), _LANE)
        return found[:-1]

    def values(self) -> list[int]:
        return list(map(int, self._unpacked(self._canonical())))

    def is_zero(self) -> bool:
        return not self._canonical()

    def raw_values(self) -> list[Any]:
        """The elements as GMP's integers, perhaps not reduced."""
        return self._unpacked(self._lanes)

    def __add__(self, other: Vector) -> Vector:
        bits = max(self._bits, other._bits) + 1
        if bits > _LANE:
            return self._within(_LANE - 1) + other._within(_LANE - 1)
        return Vector(self._lanes + other._lanes, self.size, bits)

    def __neg__(self) -> Vector:
        vector = self._within(476)
        cover = _cover(vector._bits)
        return Vector(_repeated(cover, self.size) - vector._lanes, self.size, cover.bit_length())

    def __sub__(self, other: Vector) -> Vector:
        return self + -other

    def __mul__(self, factor: int) -> Vector:
        factor = signed(factor)
        vector = (-self if factor < 0 else self)._within(_LANE - factor.bit_length())
        return Vector(vector._lanes * abs(factor), self.size, vector._bits + factor.bit_length())


def dots(left: Sequence[int], right: Sequence[int], length: int) -> list[int]:
    """The inner product of each `length` numbers in a row."""
    products = list(map(mul, left, right))
    if length == 1:
        return products
    return [sum(products[start : start + length]) for start in range(0, len(products), length)]


def root_bits(shares: Sequence[int], squares: Sequence[int]) -> list[int]:
    """Shares of random bits, as r/√(r²), from shares of random values r and their open squares."""
    # The order is 5 modulo 8, so this power is 1/√s up to a factor of √-1.
    roots = gmpy2.powmod_base_list(squares, (ORDER - 5) // 8, ORDER)
    bits = []
    for share, square, root in zip(shares, squares, roots, strict=True):
        exact = root if root * root * square % ORDER == 1 else root * _ROOT_OF_MINUS_ONE
        bits.append(int((share * exact + 1) * (ORDER // 2 + 1) % ORDER))
    return bits


def check_size(node: str, data: bytes, size: int) -> None:
    if len(data) != size * ELEMENT_BYTES:
        raise PeerError(f"node {node} sent shares of the wrong size", node)


def split(secret: Vector, threshold: int, points: Sequence[int]) -> list[bytes]:
    """Shamir shares at `points`: any `threshold` of them say nothing, and one more says all.

    The first `threshold` shares are random, which with the secret fixes the polynomial.
    """
    free = {at: random_share(os.urandom(SEED_BYTES), secret.size) for at in points[:threshold]}
    return [*free.values(), *complete(secret, free, points[threshold:])]


def complete(secret: Vector, free: Mapping[int, bytes], points: Iterable[int]) -> list[bytes]:
    """The shares at `points` of the polynomial through the secret and the shares in `free`."""
    if secret.size <= FEW_ELEMENTS // 8:
        columns = list(zip(secret.values(), *map(elements, free.values()), strict=True))
        return [
            b"".join(
                (sum(map(mul, weights, column)) % ORDER).to_bytes(ELEMENT_BYTES, "little")
                for column in columns
            )
            for weights in (lagrange((0, *free), at) for at in points)
        ]
    known = [secret, *map(Vector.from_bytes, free.values())]
    return [recombine((0, *free), known, at).to_bytes() for at in points]


@lru_cache(maxsize=256)
def _inverse_gaps(points: tuple[int, ...]) -> list[int]:
    gaps = (math.prod(other - point for other in points if other != point) for point in points)
    return [int(gmpy2.invert(gap, ORDER)) for gap in gaps]


@lru_cache(maxsize=1024)
def lagrange(points: tuple[int, ...], at: int = 0) -> tuple[int, ...]:
    """The weights that give a polynomial's value `at` a point from its values at `points`."""
    before, after = (
        list(accumulate((k - at for k in side), lambda a, b: a * b % ORDER, initial=1))
        for side in (points[:-1], points[:0:-1])
    )
    factors = zip(before, reversed(after), _inverse_gaps(points), strict=True)
    return tuple(signed(math.prod(each)) for each in factors)


def total(vectors: Iterable[Vector]) -> Vector:
    first, *others = vectors
    lanes, bits = first._within(480)._lanes, min(first._bits, 480)
    for vector in others:
        vector = vector._within(480)
        lanes, bits = lanes + vector._lanes, max(bits, vector._bits)
    return Vector(lanes, first.size, bits + len(others).bit_length())


def recombine(points: Sequence[int], shares: Sequence[Vector], at: int = 0) -> Vector:
    weights = lagrange(tuple(points), at)
    if len(shares) > 16:
        return total(share * weight for share, weight in zip(shares, weights, strict=True))
    # Sixteen products of 256 and 252 bits fit in a lane, so these run on the bare integers.
    sums = [mpz(0), mpz(0)]
    for share, weight in zip(shares, weights, strict=True):
        sums[weight < 0] += share._within(256)._lanes * abs(weight)
    bits = 256 + sum(map(abs, weights)).bit_length()
    return Vector(sums[0], shares[0].size, bits) - Vector(sums[1], shares[0].size, bits)
