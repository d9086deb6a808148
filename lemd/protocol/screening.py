"""Find the limits that a schedule breaks, and the steps, without opening any sum."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from lemd.clearing.exchange import Flags, Loads
from lemd.mpc.field import ELEMENT_BYTES, Vector
from lemd.mpc.fixed_point import ROW_BITS
from lemd.mpc.intervals import Arithmetic, is_within
from lemd.records.codec import Codec, converted, hexadecimal

_GAIN_BITS = 55
_LOAD_BITS = 12


def packed_flags(shape: tuple[int, ...]) -> Codec[Flags]:
    size = math.prod(shape)

    def read(text: str) -> Flags:
        bits = np.unpackbits(np.frombuffer(bytes.fromhex(text), np.uint8), count=size)
        return bits.reshape(shape).astype(bool)

    return converted(hexadecimal(-(-size // 8)), lambda f: np.packbits(f).tobytes().hex(), read)


def _parts(loads: Loads, dealt: Mapping[str, bytes]) -> list[int]:
    """Shares of the two parts of each load that is asked for."""
    width = loads.width * ELEMENT_BYTES
    rows = {
        node: [Vector.from_bytes(data[at : at + width]) for at in range(0, len(data), width)]
        for node, data in dealt.items()
    }
    gains, centres = np.ldexp(loads.gain, _GAIN_BITS), np.ldexp(loads.centre, ROW_BITS)
    parts: list[int] = []
    for test, gain, centre in zip(loads.apply(rows), gains, centres, strict=True):
        if gain.any():
            first, second = test[0].values(), test[1].values() if test[1:] else [0] * loads.width
            for step in np.flatnonzero(gain).tolist():
                factor = round(gain[step])
                parts += factor * (first[step] - round(centre[step])), factor * second[step]
    return parts


async def _at_most(mpc: Arithmetic, shares: Sequence[int], most: int, noise: int) -> list[bool]:
    """For values that are not negative, but for the `noise` of their rounding."""
    return await is_within(mpc, shares, -noise, most)


async def broken_steps(
    mpc: Arithmetic, threshold: int, loads: Loads, dealt: Mapping[str, bytes]
) -> Flags:
    """Whether each load is above 1. A test whose Σ load⁸ is below 1 needs no look at its steps."""
    asked, broken = loads.gain != 0, np.zeros(loads.gain.shape, bool)
    noise = threshold // 2 + 1
    # Squared loads keep so many bits that rounding moves a load by 0.8 % at most.
    kept, fraction = (64 * noise - 1).bit_length(), 2 * (ROW_BITS + _GAIN_BITS)
    parts = _parts(loads, dealt)
    squares = await mpc.truncate(
        await mpc.dots(parts, parts, 2), fraction - kept, fraction + 2 * _LOAD_BITS
    )
    fourths, counts = await mpc.dots(squares, squares, 1), asked.sum(axis=1)
    table = np.zeros(asked.shape, object)
    table[asked] = fourths
    rows = table[counts > 0].ravel().tolist()
    sum_bits = (8 * noise - 1).bit_length()
    sums = await mpc.truncate(
        await mpc.dots(rows, rows, loads.width),
        4 * kept - sum_bits,
        4 * kept + 8 * _LOAD_BITS + loads.width.bit_length(),
    )
    doubtful = np.zeros(len(asked), bool)
    doubtful[counts > 0] = np.logical_not(await _at_most(mpc, sums, 2**sum_bits - noise, noise))
    table[asked] = squares
    closer = asked & doubtful[:, None]
    broken[closer] = np.logical_not(await _at_most(mpc, table[closer].tolist(), 2**kept, noise))
    return broken
