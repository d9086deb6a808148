"""Find the limits that a schedule breaks, and the steps, without opening any sum."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from lemd.clearing.exchange import Flags, Loads, Screen
from lemd.market.timeline import Floats
from lemd.mpc.checked import CheckedHolder
from lemd.mpc.field import ELEMENT_BYTES, Vector
from lemd.mpc.intervals import Arithmetic, is_within
from lemd.mpc.masks import rough_bits
from lemd.records.codec import Codec, converted, hexadecimal

# Loads keep 70 bits after the point: those of the members' rows, and those of the gains.
ROW_BITS = 19
_GAIN_BITS = 51
_LOAD_BITS = 12
# The most bits that a value may have for a rough and for a tight rounding. Only a load above 2**6
# passes them, and then takes up part of its mask's margin.
_ROUGH_BITS, _TIGHT_BITS = 210, 206


def packed_flags(shape: tuple[int, ...]) -> Codec[Flags]:
    size = math.prod(shape)

    def read(text: str) -> Flags:
        bits = np.unpackbits(np.frombuffer(bytes.fromhex(text), np.uint8), count=size)
        return bits.reshape(shape).astype(bool)

    return converted(hexadecimal(-(-size // 8)), lambda f: np.packbits(f).tobytes().hex(), read)


def part_of_room(request: Screen, gain: Floats, members: Sequence[str], me: str, whole: int) -> int:
    """The most of any limit's room that this node's rows take in any step, in parts of `whole`.

    By the triangle inequality, no load is above 1 if all nodes' parts sum to `whole` at most.
    """
    loads = request.loads
    rows = {node: [np.zeros(loads.width)] * loads.inputs(node) for node in members}
    sizes = [np.linalg.norm(test, axis=0) for test in loads.apply(rows | {me: list(request.rows)})]
    room = 1 - abs(gain * loads.centre)
    if np.any(room <= 0):
        return whole + 1
    return math.ceil(min(np.max(gain * sizes / room) * whole, whole + 1))


def _parts(loads: Loads, gain: Floats, dealt: Mapping[str, bytes]) -> list[int]:
    """Shares of the two parts of each load that is asked for."""
    width = loads.width * ELEMENT_BYTES
    rows = {
        node: [Vector.from_bytes(data[at : at + width]) for at in range(0, len(data), width)]
        for node, data in dealt.items()
    }
    gains, centres = np.ldexp(gain, _GAIN_BITS), np.ldexp(loads.centre, ROW_BITS)
    parts: list[int] = []
    for test, factors, centre in zip(loads.apply(rows), gains, centres, strict=True):
        if factors.any():
            first, second = test[0].values(), test[1].values() if test[1:] else [0] * loads.width
            for step in np.flatnonzero(factors).tolist():
                factor = round(factors[step])
                parts += factor * (first[step] - round(centre[step])), factor * second[step]
    return parts


async def broken_steps(
    mpc: Arithmetic, threshold: int, loads: Loads, gain: Floats, dealt: Mapping[str, bytes]
) -> Flags:
    """Whether each load is above 1. A test whose Σ load⁸ is below 1 needs no look at its steps."""
    asked, broken = gain != 0, np.zeros(gain.shape, bool)
    tested, noise = asked.any(axis=1), threshold // 2 + 1
    # With so many bits after its point, rounding a squared load moves the load by 0.8 % at most.
    kept = fraction = (64 * noise - 1).bit_length()
    parts, full = _parts(loads, gain, dealt), 2 * (ROW_BITS + _GAIN_BITS)
    squares = await mpc.dots(parts, parts, 2)
    if isinstance(mpc, CheckedHolder):
        # Tight rounding would cost a hundred times more. Spare bits make up for the rough one.
        fraction = rough_bits(threshold) + 10
        most = _ROUGH_BITS - rough_bits(threshold)
        rounded = await mpc.truncate_roughly(squares, full - fraction, most)
        fourths = await mpc.truncate_roughly(await mpc.dots(rounded, rounded, 1), fraction, most)
    else:
        rounded = await mpc.truncate(squares, full - fraction, full + 2 * _LOAD_BITS)
        fourths, fraction = await mpc.dots(rounded, rounded, 1), 2 * fraction

    table = np.zeros(asked.shape, object)
    table[asked] = fourths
    rows, sum_bits = table[tested].ravel().tolist(), (8 * noise - 1).bit_length()
    sums = await mpc.truncate(
        await mpc.dots(rows, rows, loads.width),
        2 * fraction - sum_bits,
        min(2 * fraction + 8 * _LOAD_BITS + loads.width.bit_length(), _TIGHT_BITS),
    )
    doubtful = np.zeros(len(asked), bool)
    doubtful[tested] = np.logical_not(await is_within(mpc, sums, -noise, 2**sum_bits - noise))

    closer = asked & doubtful[:, None]
    table[asked] = rounded
    values = table[closer].tolist()
    if isinstance(mpc, CheckedHolder):
        values = await mpc.truncate(values, fraction - kept, fraction + 2 * _LOAD_BITS)
    broken[closer] = np.logical_not(await is_within(mpc, values, -noise, 2**kept))
    return broken
