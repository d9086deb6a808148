"""Real numbers as field elements."""

from __future__ import annotations

import os

import numpy as np

from lemd.errors import LemdError
from lemd.market.timeline import Floats
from lemd.mpc.words import LIMBS

# Plain sums keep this many bits after the point, enough for squares of tiny residuals.
SUM_BITS = 110
# Inputs to a linear map keep this many, with DITHER_BITS random ones below them. The product with
# a rounded public matrix would otherwise show other sums of the inputs in its low bits.
ROW_BITS = 34
DITHER_BITS = 96
_ROW_RANGE_BITS = 27


class RangeError(LemdError):
    """A value would wrap around in the field."""


def _rounded(values: Floats, fraction_bits: int, range_bits: int) -> Floats:
    if not np.all(abs(values) < 2.0**range_bits):
        raise RangeError("a value is too large to share, or is not a number")
    return np.asarray(np.rint(np.ldexp(values, fraction_bits)).ravel())


def whole(values: Floats, fraction_bits: int, range_bits: int) -> list[int]:
    """Each value times 2**fraction_bits, rounded. Its size must be below 2**range_bits."""
    return list(map(int, _rounded(values, fraction_bits, range_bits).tolist()))


def exact(values: Floats) -> list[int]:
    return whole(values, SUM_BITS, 120)


def plain_rows(values: Floats) -> list[int]:
    """For a map whose result stays on shares."""
    return whole(values, ROW_BITS, _ROW_RANGE_BITS)


def dithered_rows(values: Floats) -> bytes:
    """Words for a map whose result is opened, with ROW_BITS + DITHER_BITS after the point."""
    rounded, low = _rounded(values, ROW_BITS, _ROW_RANGE_BITS).astype(np.int64), DITHER_BITS // 32
    limbs = np.empty((len(rounded), LIMBS), "<u4")
    limbs[:, :low] = np.frombuffer(os.urandom(4 * low * len(rounded)), "<u4").reshape(-1, low)
    # The dither has a sign, so that its mean is zero, and a negative one borrows from the value.
    rounded -= limbs[:, low - 1] >> 31
    limbs[:, low], limbs[:, low + 1] = rounded & 0xFFFFFFFF, (rounded >> 32) & 0xFFFFFFFF
    limbs[:, low + 2 :] = ((rounded >> 63) & 0xFFFFFFFF)[:, None]
    return limbs.tobytes()


def real(words: bytes, fraction_bits: int) -> Floats:
    """Signed words as the real numbers that they stand for, alike to the bit on any machine."""
    limbs = np.frombuffer(words, "<u4").reshape(-1, LIMBS)
    negative = limbs[:, -1] >> 31
    size = np.zeros(len(limbs))
    for limb in (limbs ^ (negative * np.uint32(0xFFFFFFFF))[:, None]).T[::-1]:
        size = size * 2.0**32 + limb
    return np.asarray(np.ldexp(np.where(negative, -size - 1, size), -fraction_bits))
