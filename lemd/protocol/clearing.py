"""Clear a day on shares: answer a distributed method's requests inside SMPC."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from lemd.clearing.exchange import (
    LARGEST_TERM,
    AllAgree,
    Announce,
    Cleared,
    Combine,
    LinearMap,
    Progress,
    Request,
    Slice,
    SumCovers,
)
from lemd.clearing.methods import method_for
from lemd.market.private import NodeDay
from lemd.market.public import MarketDay
from lemd.mpc import fixed_point
from lemd.mpc.field import ELEMENT_BYTES, Vector, total
from lemd.mpc.session import Session
from lemd.records.codec import FLAG, checked


async def clear(
    session: Session, public: MarketDay, own: NodeDay, watch: Callable[[Progress], None]
) -> Cleared:
    steps = method_for(public, session.members, secure=True)(own)
    answer = None
    while True:
        try:
            request = steps.send(answer)
        except StopIteration as stop:
            cleared: Cleared = stop.value
            return cleared
        answer = await _answer(session, request, watch)


async def _answer(session: Session, request: Request, watch: Callable[[Progress], None]) -> Any:
    match request:
        case Combine():
            return await _combine(session, request)
        case Announce():
            value, codec = request.value or None, checked(request.shape)
            return await session.publish(request.opening, codec, value, request.speakers)
        case Progress():
            return watch(request)
    term = int(not request.bit) if isinstance(request, AllAgree) else request.term
    dealt = await session.deal_values([term], lambda _: 1)
    verdict = None
    if session.holds:
        value = sum(share for (share,) in dealt.values())
        if isinstance(request, SumCovers):
            bits = (LARGEST_TERM * len(session.members)).bit_length()
            (value,) = await session.mpc.is_negative([value], bits)
        (verdict,) = await session.mpc.is_zero([value])
    return await session.tell(request.opening, FLAG, verdict)


def rows_of(linear: LinearMap, dealt: Mapping[str, bytes]) -> dict[str, list[Vector]]:
    """The rows at the start of what each member dealt."""
    width = linear.width * ELEMENT_BYTES
    return {
        node: [
            Vector.from_bytes(data[row * width : (row + 1) * width])
            for row in range(linear.inputs(node))
        ]
        for node, data in dealt.items()
    }


async def _combine(session: Session, request: Combine) -> Slice:
    """One message from each member to each holder of the reconstruction set, and one back."""
    linear, summed, reconstruction_set = (
        request.map,
        len(request.summed),
        session.next_reconstruction_set(),
    )
    values = fixed_point.dithered_rows(request.rows) + fixed_point.exact(request.summed)
    dealt = await session.deal(
        values,
        lambda node: (linear.inputs(node) * linear.width if linear else 0) + summed,
        reconstruction_set,
    )
    shares = {}
    if dealt:
        tail = summed * ELEMENT_BYTES
        sums = (
            total(Vector.from_bytes(d[-tail:]) for d in dealt.values()).to_bytes() if tail else b""
        )
        slices = linear.apply(rows_of(linear, dealt)) if linear else {}
        # Nodes with the same prices get the same row, which is written out only once.
        rows = {id(row): row for found in slices.values() for row in found}
        written = {key: row.to_bytes() for key, row in rows.items()}
        shares = {
            node: b"".join([*(written[id(row)] for row in slices.get(node, ())), sums])
            for node in session.members
        }
    size = linear.outputs(session.me) * linear.width if linear else 0
    parts = [(linear.opening, size)] if linear else []
    parts += [(request.sum_opening, summed)] if request.sum_opening else []
    opened = await session.open(parts, shares, reconstruction_set)
    sliced = np.zeros((0, 0))
    if linear:
        bits = fixed_point.ROW_BITS + fixed_point.DITHER_BITS + linear.shift
        sliced = fixed_point.real(opened[:size], bits).reshape(-1, linear.width)
    return Slice(sliced, fixed_point.real(opened[size:], fixed_point.SUM_BITS))
