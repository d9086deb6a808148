"""Clear a day on shares: answer a distributed method's requests inside SMPC.

A first session takes the quick way, and is audited once at its end. If anything is amiss it breaks
off and blames nobody. The next is careful: it checks each round as it goes, and so finds the cause.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from lemd.clearing.drop_outs import Memory
from lemd.clearing.exchange import (
    LARGEST_TERM,
    AllAgree,
    Announce,
    Cleared,
    Combine,
    Flags,
    Progress,
    Request,
    Result,
    Screen,
    Slice,
    Steps,
    SumCovers,
)
from lemd.clearing.methods import method_for
from lemd.errors import CheckError, ClearingError, FaultError, OwnProblemError, PeerError
from lemd.market.openings import Opening
from lemd.market.private import NodeDay
from lemd.market.public import MarketDay
from lemd.market.timeline import Floats
from lemd.mpc import fixed_point
from lemd.mpc.field import Vector, total
from lemd.mpc.intervals import Arithmetic, is_within
from lemd.mpc.seeds import Seeds
from lemd.mpc.session import Session
from lemd.protocol import screening
from lemd.protocol.rounds import Exchanged, audit, combine_checked, combine_quickly
from lemd.records.codec import FLAG, checked

# Each round of these kinds replaces the one before, so an error in any but the last one heals.
_REPEATED = (Opening.MULTIPLIERS, Opening.NEIGHBOUR_AVERAGES, Opening.LIMIT_TOTALS)
# Each member goes through the whole feeder for the test of ample room, so large markets skip it.
_MOST_FOR_AMPLE = 64
# These outlive a session that breaks off, and such a session is never audited.
_KEPT = {Opening.TOTALS, Opening.CARRIED_SUMS}


async def clear(
    session: Session,
    public: MarketDay,
    own: NodeDay,
    watch: Callable[[Progress], None],
    memory: Memory | None = None,
) -> Cleared:
    method = method_for(public, session.members, secure=True, memory=memory)
    return await answer_all(session, method(own), watch)


async def answer_all(
    session: Session, steps: Steps[Result], watch: Callable[[Progress], None]
) -> Result:
    if session.careful:
        return await _Careful(session, session.mpc, watch).run(steps)
    seeds = await Seeds.exchange(session)
    with ExitStack() as stack:
        mpc: Arithmetic = session.mpc
        if session.holds:
            from lemd.mpc.runtime import quick_holder  # only holders run MPyC, or even import it

            mpc = stack.enter_context(quick_holder(session, seeds))
        try:
            return await _Quick(session, mpc, watch, seeds).run(steps)
        except FaultError as error:
            # A node that was misled earlier on may be sending this in good faith.
            raise CheckError("a message did not fit the clearing") from error


class _Careful:
    """Answers to a method's requests, each checked before it is given."""

    confirmed = True

    def __init__(
        self, session: Session, mpc: Arithmetic, watch: Callable[[Progress], None]
    ) -> None:
        self._session, self._mpc, self._watch = session, mpc, watch
        # Whether the feeder has had ample room at every screen so far.
        self._ample = len(session.members) <= _MOST_FOR_AMPLE

    async def run(self, steps: Steps[Result]) -> Result:
        answer = None
        while True:
            try:
                request = steps.send(answer)
            except StopIteration as stop:
                result: Result = stop.value
                return result
            answer = await self._answer(request)

    async def _answer(self, request: Request) -> Any:
        match request:
            case Combine():
                return await self._combine(request)
            case Screen():
                return await self._screen(request)
            case Announce():
                return await self._session.publish(
                    request.opening,
                    checked(request.shape),
                    request.value or None,
                    request.speakers,
                    confirmed=self.confirmed,
                )
            case Progress():
                return self._watch(request)
        return await self._test(request)

    async def _combine(self, request: Combine) -> Slice:
        return (await combine_checked(self._session, request)).answer

    async def _deal(self, values: Sequence[int], sizes: Callable[[str], int]) -> dict[str, bytes]:
        return await self._session.deal(values, sizes)

    async def _test(self, request: AllAgree | SumCovers) -> bool:
        session, verdict = self._session, None
        term = int(not request.bit) if isinstance(request, AllAgree) else request.term
        dealt = await self._deal([term], lambda _: 1)
        if session.holds:
            value = total(map(Vector.from_bytes, dealt.values())).values()
            if isinstance(request, SumCovers):
                bits = (LARGEST_TERM * len(session.members)).bit_length()
                value = await self._mpc.is_negative(value, bits)
            (verdict,) = await self._mpc.is_zero(value)
        told = await session.tell(request.opening, FLAG, verdict, confirmed=self.confirmed)
        if told and isinstance(request, AllAgree) and not request.bit:
            raise CheckError("the holders say that all agree, but this node does not")
        return told

    async def _screen(self, request: Screen, gain: Floats | None = None) -> Flags:
        session, loads, broken = self._session, request.loads, None
        gain = loads.gain if gain is None else gain
        self._ample = self._ample and bool(gain.all()) and await self._is_ample(request, gain)
        if self._ample or not gain.any():
            return np.zeros(gain.shape, bool)
        dealt = await self._deal(
            fixed_point.whole(request.rows, screening.ROW_BITS, 27),
            lambda node: loads.inputs(node) * loads.width,
        )
        if session.holds:
            broken = await screening.broken_steps(self._mpc, session.threshold, loads, gain, dealt)
        codec = screening.packed_flags(gain.shape)
        return await session.tell(Opening.LIMIT_STATES, codec, broken, confirmed=self.confirmed)

    async def _is_ample(self, request: Screen, gain: Floats) -> bool:
        """One comparison that clears every limit of a feeder with room to spare."""
        session, whole, ample = self._session, 4 * len(self._session.members), None
        own = screening.part_of_room(request, gain, session.members, session.me, whole)
        dealt = await self._deal([own], lambda _: 1)
        if session.holds:
            used = total(map(Vector.from_bytes, dealt.values())).values()
            (ample,) = await is_within(self._mpc, used, 0, whole)
        return await session.tell(Opening.LIMIT_STATES, FLAG, ample, confirmed=self.confirmed)


class _Quick(_Careful):
    """Answers that are not checked until the method has ended."""

    confirmed = False

    def __init__(
        self, session: Session, mpc: Arithmetic, watch: Callable[[Progress], None], seeds: Seeds
    ) -> None:
        super().__init__(session, mpc, watch)
        self._seeds = seeds
        self._audited: dict[object, Exchanged] = {}
        self._screened: tuple[Screen, Flags] | None = None

    async def run(self, steps: Steps[Result]) -> Result:
        try:
            result = await super().run(steps)
        except PeerError:
            raise
        except Exception as error:
            # One wrong share can make a sound problem look infeasible, or overflow its solver.
            if isinstance(error, OwnProblemError) or not isinstance(error, ClearingError):
                raise CheckError("this node cannot go on with what it was given") from error
            await self._audit()
            raise
        await self._audit()
        return result

    async def _audit(self) -> None:
        await audit(self._session, list(self._audited.values()))
        if self._screened:
            # A load that passed is below 1.01, and so passes for certain with a smaller gain.
            request, broken = self._screened
            careful = _Careful(self._session, self._session.mpc, self._watch)
            careful._ample = self._ample
            if (await careful._screen(request, 0.98 * request.loads.gain * ~broken)).any():
                raise CheckError("a broken limit was hidden from the clearing")

    async def _screen(self, request: Screen, gain: Floats | None = None) -> Flags:
        self._screened = request, await super()._screen(request, gain)
        return self._screened[1].copy()

    async def _combine(self, request: Combine) -> Slice:
        if {request.sum_opening, request.map and request.map.opening} & _KEPT:
            return await super()._combine(request)
        done = await combine_quickly(self._seeds, request)
        repeated = request.map is not None and request.map.opening in _REPEATED
        self._audited[request.map.opening if request.map and repeated else done] = done
        return done.answer

    async def _deal(self, values: Sequence[int], sizes: Callable[[str], int]) -> dict[str, bytes]:
        session, expected = self._session, self._session.sizes(sizes)
        secret = Vector.of(values) if values else None
        return dict(
            zip(expected, await self._seeds.deal(session.tag(), secret, expected), strict=True)
        )
