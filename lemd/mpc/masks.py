"""Shared random numbers of a given size, with proof that no holder made its part larger."""

from __future__ import annotations

import hashlib
import secrets
from collections.abc import Sequence
from itertools import compress
from operator import add, lt
from typing import TYPE_CHECKING

import numpy as np

from lemd.errors import FaultError
from lemd.mpc.bit_proofs import deal_bits
from lemd.mpc.field import ELEMENT_BYTES, MASK_BITS, Vector, total

if TYPE_CHECKING:
    from lemd.mpc.session import Session

_BATCH_BITS = 10


def _too_large(dealers: Sequence[str]) -> FaultError:
    return FaultError(f"node {', '.join(dealers)} dealt a mask that is too large", *dealers)


def rough_bits(threshold: int) -> int:
    """By how many bits a rough mask can be too large without being found out."""
    return _BATCH_BITS + MASK_BITS + 1 + threshold.bit_length()


def shifted(masked: int, shift: int, bits: int, threshold: int) -> int:
    """An opened x + 2**bits + mask, over 2**shift and without the 2**bits.

    The low parts of t + 1 dealers' masks add t/2 on average, which is taken off before rounding.
    """
    return (masked - (1 << bits) - (threshold << shift >> 1)) >> shift


async def tight_masks(session: Session, count: int, *widths: int) -> list[list[int]]:
    """For each width, shares of sums of t + 1 holders' random numbers of so many bits."""
    size = count * sum(widths)
    dealers = dict.fromkeys(session.leading, size)
    noise = secrets.token_bytes(size * (session.me in dealers))
    proven = await deal_bits(session, session.holders_tag, [b & 1 for b in noise], dealers)
    if wrong := [node for node in dealers if node not in proven]:
        raise _too_large(wrong)
    step = count * ELEMENT_BYTES
    rows = (
        total(Vector.from_bytes(data[start : start + step]) for data in proven.values())
        for start in range(0, size * ELEMENT_BYTES, step)
    )
    return [total(next(rows) * 2**bit for bit in range(width)).values() for width in widths]


async def rough_masks(session: Session, count: int, *widths: int) -> list[list[int]]:
    """As `tight_masks`. Random subsets of a dealer's numbers must have small sums, each hidden by
    one more number. A far larger number would show in every second sum."""
    starts = range(0, count, 2**_BATCH_BITS)
    tests, own = len(starts) * MASK_BITS, []
    for width in widths:
        own += Vector.random(count, width).values()
        own += Vector.random(tests, width + _BATCH_BITS + MASK_BITS).values()
    dealt = await session.mpc.deal(own, session.leading)
    noise = hashlib.shake_128(await session.mpc.coin()).digest(MASK_BITS << _BATCH_BITS)
    subsets = (np.frombuffer(noise, np.uint8) & 1).reshape(MASK_BITS, -1).tolist()

    async def small(values: list[int], dealers: int) -> bool:
        sums, bounds = list[int](), list[int]()
        for number, width in enumerate(widths):
            part = values[number * (count + tests) :][: count + tests]
            batches = (part[start : min(start + 2**_BATCH_BITS, count)] for start in starts)
            found = (sum(compress(batch, subset)) for batch in batches for subset in subsets)
            sums += map(add, found, part[count:])
            bounds += [dealers << width + _BATCH_BITS + MASK_BITS + 1] * tests
        return all(map(lt, await session.mpc.open(sums), bounds))

    masks = total(map(Vector.from_bytes, dealt.values())).values()
    if not await small(masks, len(dealt)):
        wrong = [n for n in dealt if not await small(Vector.from_bytes(dealt[n]).values(), 1)]
        raise _too_large(wrong)
    return [masks[n * (count + tests) :][:count] for n in range(len(widths))]
