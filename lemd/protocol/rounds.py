"""A clearing's linear rounds on shares: quick ones with their audit, and checked ones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from lemd.clearing.exchange import Combine, LinearMap, Slice
from lemd.errors import CheckError
from lemd.market.openings import Opening
from lemd.mpc import dealing, fixed_point
from lemd.mpc.decoding import fingerprint
from lemd.mpc.field import ELEMENT_BYTES, Vector, signed, total
from lemd.mpc.seeds import LinearRound, Seeds
from lemd.mpc.session import Session
from lemd.mpc.words import WORD_BYTES, Words, from_words, to_words
from lemd.records.codec import FLAG

_Row = TypeVar("_Row", Vector, Words)


@dataclass(frozen=True, eq=False)
class Exchanged:
    """The words that a member gave to a round, and those that it got."""

    request: Combine
    given: bytes
    opened: bytes

    @property
    def answer(self) -> Slice:
        linear, size = self.request.map, len(self.opened) - len(self.request.summed) * WORD_BYTES
        rows = np.zeros((0, 0))
        if linear:
            bits = fixed_point.ROW_BITS + fixed_point.DITHER_BITS + linear.shift
            rows = fixed_point.real(self.opened[:size], bits).reshape(-1, linear.width)
        return Slice(rows, fixed_point.real(self.opened[size:], fixed_point.SUM_BITS))


def _given(request: Combine) -> bytes:
    return fixed_point.dithered_rows(request.rows) + to_words(fixed_point.exact(request.summed))


def _inputs(request: Combine, node: str) -> int:
    return request.map.inputs(node) * request.map.width if request.map else 0


def _outputs(request: Combine, node: str) -> int:
    return request.map.outputs(node) * request.map.width if request.map else 0


def rows_of(
    kind: type[_Row], linear: LinearMap, dealt: Mapping[str, bytes]
) -> dict[str, list[_Row]]:
    """The rows at the start of what each member dealt."""
    width = linear.width * ELEMENT_BYTES
    return {
        node: [
            kind.from_bytes(data[row * width : (row + 1) * width])
            for row in range(linear.inputs(node))
        ]
        for node, data in dealt.items()
    }


def _mapped(kind: type[_Row], request: Combine, dealt: Mapping[str, bytes]) -> dict[str, bytes]:
    slices = request.map.apply(rows_of(kind, request.map, dealt)) if request.map else {}
    # Nodes with the same prices get the same row, which is written out only once.
    rows = {id(row): row for found in slices.values() for row in found}
    written = {key: row.to_bytes() for key, row in rows.items()}
    return {node: b"".join([written[id(row)] for row in found]) for node, found in slices.items()}


def _results(session: Session, request: Combine, dealt: Mapping[str, bytes]) -> dict[str, bytes]:
    """A holder's Shamir shares of what each member is to get."""
    tail, slices = len(request.summed) * ELEMENT_BYTES, _mapped(Vector, request, dealt)
    sums = total(Vector.from_bytes(d[-tail:]) for d in dealt.values()).to_bytes() if tail else b""
    return {node: slices.get(node, b"") + sums for node in session.members}


async def combine_quickly(seeds: Seeds, request: Combine) -> Exchanged:
    linear = LinearRound(
        lambda node: _inputs(request, node),
        lambda node: _outputs(request, node),
        lambda dealt: _mapped(Words, request, dealt),
        request.map.opening if request.map else None,
        len(request.summed),
        request.sum_opening,
    )
    given = _given(request)
    return Exchanged(request, given, await seeds.combine(given, linear))


async def combine_checked(session: Session, request: Combine) -> Exchanged:
    given, summed = _given(request), len(request.summed)
    dealt = await session.deal(from_words(given), lambda node: _inputs(request, node) + summed)
    parts = [(request.map.opening, _outputs(request, session.me))] if request.map else []
    parts += [(request.sum_opening, summed)] if request.sum_opening else []
    opened = await session.open(parts, _results(session, request, dealt) if dealt else {})
    return Exchanged(request, given, to_words(map(signed, opened)))


async def audit(session: Session, rounds: Sequence[Exchanged]) -> None:
    """Check that quick rounds gave each member its due, and that all heard the same from the relay.

    Members deal again, verifiably, what they gave and got. The holders repeat the rounds on these
    shares, and open one random combination of the differences, which depends on errors alone.
    """

    def sizes(node: str) -> list[int]:
        return [
            size(done.request, node) + len(done.request.summed)
            for done in rounds
            for size in (_inputs, _outputs)
        ]

    mine = [int.from_bytes(session.hearsay.digest()[:31])]
    mine += [value for done in rounds for value in from_words(done.given + done.opened)]
    expected = session.sizes(lambda node: 1 + sum(sizes(node)))
    dealt, sound = await dealing.deal(session, session.tag(), mine, expected), None
    if session.holds:
        pieces = {node: _cut(data, [1, *sizes(node)]) for node, data in dealt.shares.items()}
        due, got = [pieces[session.relay][0]] * len(pieces), [own[0] for own in pieces.values()]
        for number, done in enumerate(rounds):
            given = {
                node: own[2 * number + 1] for node, own in pieces.items() if own[2 * number + 1]
            }
            due += _results(session, done.request, given).values()
            got += [own[2 * number + 2] for own in pieces.values()]
        left, right = (fingerprint(dealt.seed, b"".join([*side, bytes(32)])) for side in (due, got))
        sound = await session.mpc.open([left - right]) == [0]
    if not await session.tell(Opening.AUDIT, FLAG, sound):
        raise CheckError("a value was changed on its way through the clearing")


def _cut(data: bytes, sizes: Sequence[int]) -> list[bytes]:
    pieces, start = [], 0
    for size in sizes:
        pieces.append(data[start : start + size * ELEMENT_BYTES])
        start += size * ELEMENT_BYTES
    return pieces
