"""Whole numbers modulo 2**256, in which a linear round adds its shares and masks.

A linear round needs no division, and wrapping around costs far less than reducing by a prime.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

import gmpy2
import numpy as np
from gmpy2 import mpz

WORD_BYTES = 32
LIMBS = WORD_BYTES // 4
_BITS = 8 * WORD_BYTES
_MODULUS = 2**_BITS
_LANE = 2 * _BITS


def to_words(values: Iterable[int]) -> bytes:
    return b"".join([(value % _MODULUS).to_bytes(WORD_BYTES, "little") for value in values])


def from_words(data: bytes) -> list[int]:
    """The numbers of least magnitude that the words stand for."""
    return [
        int.from_bytes(data[start : start + WORD_BYTES], "little", signed=True)
        for start in range(0, len(data), WORD_BYTES)
    ]


def add_words(plus: Sequence[bytes], minus: Sequence[bytes] = ()) -> bytes:
    """The sum of `plus` less that of `minus`, word by word."""
    limbs = np.frombuffer(b"".join(plus), "<u4").reshape(len(plus), -1).sum(0, np.int64)
    if minus:
        limbs -= np.frombuffer(b"".join(minus), "<u4").reshape(len(minus), -1).sum(0, np.int64)
    columns = limbs.reshape(-1, LIMBS).T
    for place in range(1, len(columns)):
        columns[place] += columns[place - 1] >> 32
    return bytes(limbs.astype("<u4").tobytes())


@lru_cache(maxsize=16)
def _repeated(value: int, size: int) -> Any:
    return mpz.from_bytes(value.to_bytes(_LANE // 8, "little") * size, "little")


class Words:
    """A row of words in one large integer, so that adding or scaling it is a single GMP call."""

    __slots__ = ("_bits", "_lanes", "size")

    def __init__(self, lanes: Any, size: int, bits: int) -> None:
        self._lanes, self.size, self._bits = lanes, size, bits

    @classmethod
    def of(cls, values: Iterable[int]) -> Words:
        words = [value % _MODULUS for value in values]
        return cls(gmpy2.pack(words, _LANE), len(words), _BITS)

    @classmethod
    def from_bytes(cls, data: bytes | memoryview) -> Words:
        lanes = np.zeros((len(data) // WORD_BYTES, 2), "V32")
        lanes[:, 0] = np.frombuffer(data, "V32")
        return cls(mpz.from_bytes(lanes.tobytes(), "little"), len(lanes), _BITS)

    def to_bytes(self) -> bytes:
        lanes = self._lanes.to_bytes(self.size * _LANE // 8, "little")
        return np.frombuffer(lanes, "V32")[::2].tobytes()

    def values(self) -> list[int]:
        return from_words(self.to_bytes())

    def _within(self, bits: int) -> Words:
        if self._bits <= bits:
            return self
        return Words(self._lanes & _repeated(_MODULUS - 1, self.size), self.size, _BITS)

    def __add__(self, other: Words) -> Words:
        left, right = self._within(_LANE - 1), other._within(_LANE - 1)
        return Words(left._lanes + right._lanes, self.size, max(left._bits, right._bits) + 1)

    def __neg__(self) -> Words:
        lanes = _repeated(_MODULUS, self.size) - self._within(_BITS)._lanes
        return Words(lanes, self.size, _BITS + 1)

    def __sub__(self, other: Words) -> Words:
        return self + -other

    def __mul__(self, factor: int) -> Words:
        size = abs(factor) % _MODULUS
        row = (-self if factor < 0 else self)._within(_LANE - size.bit_length())
        return Words(row._lanes * size, self.size, max(row._bits + size.bit_length(), _BITS))
