"""Real numbers as field elements."""

from __future__ import annotations

import os

import numpy as np

from lemd.errors import LemdError
from lemd.market.timeline import Floats

# Plain sums keep this many bits after the point, enough for squares of tiny residuals.
SUM_BITS = 110
# Inputs to a linear map keep this many, with DITHER_BITS random ones below them. The product with
# a rounded public matrix would otherwise show other sums of the inputs in its low bits.
ROW_BITS = 34
DITHER_BITS = 96
_ROW_RANGE_BITS = 27


class RangeError(LemdError):
    """A value would wrap around in the field."""


def whole(values: Floats, fraction_bits: int, range_bits: int) -> list[int]:
    """Each value times 2**fraction_bits, rounded. Its size must be below 2**range_bits."""
    if not np.all(abs(values) < 2.0**range_bits):
        raise RangeError("a value is too large to share, or is not a number")
    return list(map(int, np.rint(np.ldexp(values, fraction_bits)).ravel().tolist()))


def exact(values: Floats) -> list[int]:
    return whole(values, SUM_BITS, 120)


def plain_rows(values: Floats) -> list[int]:
    """For a map whose result stays on shares."""
    return whole(values, ROW_BITS, _ROW_RANGE_BITS)


def dithered_rows(values: Floats) -> list[int]:
    """For a map whose result is opened. These have ROW_BITS + DITHER_BITS after the point."""
    width = DITHER_BITS // 8
    noise, half = os.urandom(width * values.size), 1 << DITHER_BITS - 1
    return [
        (value << DITHER_BITS) - half + int.from_bytes(noise[start : start + width])
        for value, start in zip(plain_rows(values), range(0, len(noise), width), strict=True)
    ]


def real(values: list[int], fraction_bits: int) -> Floats:
    """Signed whole numbers as the real ones that they stand for."""
    return np.asarray(np.ldexp(list(map(float, values)), -fraction_bits), dtype=float)
