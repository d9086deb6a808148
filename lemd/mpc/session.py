"""One run of the protocol among its members: dealing shares, and opening them by name.

Members deal their inputs to the holders, who compute. Whatever reaches another party and is no
share is noted under the `Opening` that it serves.
"""

from __future__ import annotations

import hashlib
import os
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence

from lemd.errors import CheckError, FaultError
from lemd.market.openings import Opening
from lemd.mpc import dealing, receipts, relaying
from lemd.mpc.checked import CheckedHolder
from lemd.mpc.decoding import consistent, fingerprint, wrong_points
from lemd.mpc.field import ELEMENT_BYTES, Vector, recombine
from lemd.records.codec import Codec, Value
from lemd.transport.channel import Channel
from lemd.transport.identity import Identity

_FIRST_HOLDERS_TAG = 2**40


def threshold_of(holders: int) -> int:
    """The most holders that can pool their shares and learn nothing: any minority."""
    return (holders - 1) // 2


class Session:
    """All members call the same methods in the same order. Only holders use `mpc`.

    `attempt` names the session in every signature. A `careful` one checks every round as it goes.
    """

    def __init__(
        self,
        channel: Channel,
        members: Sequence[str],
        holders: Sequence[str],
        identity: Identity,
        attempt: str,
        *,
        careful: bool = False,
    ) -> None:
        self.channel, self.me, self.identity = channel, channel.me, identity
        self.members, self.holders = tuple(members), tuple(holders)
        self.context, self.careful = bytes.fromhex(attempt), careful
        self.threshold = threshold_of(len(holders))
        self.point = {node: place for place, node in enumerate(holders, 1)}
        self.holds = self.me in self.point
        self.relay = self.holders[0]
        # The first t + 1 holders: as few as can open a value, and at least one of them honest.
        self.leading = self.holders[: self.threshold + 1]
        # How many values of each opening this party was shown.
        self.seen: Counter[Opening] = Counter()
        # A hash of all that was relayed unconfirmed, which members must compare before they act.
        self.hearsay = hashlib.sha256()
        self.unconfirmed: list[receipts.Unconfirmed] = []
        self.mpc = CheckedHolder(self)
        self._round, self._holders_round = 0, _FIRST_HOLDERS_TAG

    def tag(self) -> int:
        """The label of the next round of all members."""
        self._round += 1
        return self._round

    def holders_tag(self) -> int:
        """The label of the next round among the holders alone."""
        self._holders_round += 1
        return self._holders_round

    def note(self, opening: Opening | None, count: int) -> None:
        if opening and count:
            self.seen[opening] += count

    def seeded_by(self, dealer: str) -> tuple[str, ...]:
        """The t holders whose shares `dealer` expands from seeds. A holder sends itself its own."""
        start = self.point.get(dealer) or sum(dealer.encode()) % len(self.holders)
        return (self.holders * 2)[start : start + self.threshold]

    def sizes(self, size_of: Callable[[str], int]) -> dict[str, int]:
        """For a holder: the members that deal anything, with how much."""
        return {n: size for n in self.members if (size := size_of(n))} if self.holds else {}

    async def deal(self, values: Sequence[int], sizes: Callable[[str], int]) -> dict[str, bytes]:
        """Share this member's `values` verifiably. A holder gets its shares of each member's."""
        return (await dealing.deal(self, self.tag(), values, self.sizes(sizes))).shares

    async def deal_values(
        self, values: Sequence[int], sizes: Callable[[str], int]
    ) -> dict[str, list[int]]:
        dealt = await self.deal(values, sizes)
        return {node: Vector.from_bytes(data).values() for node, data in dealt.items()}

    def reconstruct(self, received: Mapping[str, bytes], size: int) -> list[int]:
        """The values behind all holders' shares. Wrong ones are named, and never just corrected:
        a minority can make an honest holder's share look like the wrong one."""
        for node, data in received.items():
            if len(data) != size * ELEMENT_BYTES:
                raise FaultError(f"node {node} sent shares of the wrong size", node)
        points, count = [self.point[node] for node in received], self.threshold + 1
        shares = list(map(Vector.from_bytes, received.values()))
        if consistent(points, shares, self.threshold):
            return recombine(points[:count], shares[:count]).values()
        seed = os.urandom(32)
        combined = [fingerprint(seed, data) for data in received.values()]
        if wrong := wrong_points(points, combined, self.threshold):
            nodes = [self.holders[point - 1] for point in wrong]
            raise FaultError(f"node {', '.join(nodes)} gave a wrong share", *nodes)
        raise CheckError("the holders' shares do not fit together, and too few agree to say whose")

    async def open(
        self, parts: Sequence[tuple[Opening, int]], shares: Mapping[str, bytes]
    ) -> list[int]:
        """Open to each member its entry of `shares`, which only holders need to pass.

        `parts` names what this member gets, piece by piece, with the size of each.
        """
        tag = self.tag()
        if self.holds:
            await self.mpc.check()
            for node, data in shares.items():
                if data:
                    self.channel.send(node, tag, data)
        if not (size := sum(count for _, count in parts)):
            return []
        received = await self.channel.collect(self.holders, tag)
        for opening, count in parts:
            self.note(opening, count)
        return self.reconstruct(received, size)

    async def show(
        self,
        opening: Opening,
        codec: Codec[Value],
        value: Value | None,
        senders: Collection[str],
        receivers: Collection[str],
    ) -> dict[str, Value]:
        """Each sender gives its value to each receiver. One of any two must be a holder."""
        tag = self.tag()
        if self.me in senders:
            data = relaying.encode(codec, value)
            for node in receivers:
                self.channel.send(node, tag, data)
        if self.me not in receivers:
            return {}
        self.note(opening, 1)
        told = await self.channel.collect(senders, tag)
        return {node: relaying.decode(codec, node, data) for node, data in told.items()}

    async def declare(
        self, opening: Opening, codec: Codec[Value], value: Value | None, senders: Collection[str]
    ) -> dict[str, Value]:
        """Each sender gives the holders its value, and they make sure that all got the same."""
        tag = self.tag()
        if self.me in senders:
            signed = receipts.sign(self, tag, relaying.encode(codec, value))
            for node in self.holders:
                self.channel.send(node, tag, signed)
        if not self.holds:
            return {}
        self.note(opening, 1)
        told = await self.channel.collect(senders, tag)
        own = {node: receipts.accept(self, tag, node, data) for node, data in told.items()}
        self.unconfirmed.append(receipts.Unconfirmed(tag, own))
        await receipts.exchange(self, b"")
        start = receipts.SIGNATURE_BYTES
        return {node: relaying.decode(codec, node, data[start:]) for node, data in told.items()}

    async def tell(
        self, opening: Opening, codec: Codec[Value], value: Value | None, *, confirmed: bool = True
    ) -> Value:
        """What all holders know, passed on to the other members."""
        self.note(opening, 1)
        if confirmed:
            others = [node for node in self.members if node not in self.point]
            told = await relaying.tell_each(self, codec, dict.fromkeys(others, value), others)
        else:
            told = await relaying.tell_unconfirmed(self, codec, value)
        found = value if self.holds else told
        assert found is not None
        return found

    async def tell_each(
        self,
        opening: Opening,
        codec: Codec[Value],
        values: Mapping[str, Value],
        receivers: Collection[str],
    ) -> Value | None:
        """What all holders know for each receiver, passed on to that one."""
        self.note(opening, self.me in receivers)
        return await relaying.tell_each(self, codec, values, receivers)

    async def publish(
        self,
        opening: Opening,
        codec: Codec[Value],
        value: Value | None,
        speakers: Collection[str] = (),
        *,
        confirmed: bool = True,
    ) -> Mapping[str, Value]:
        """The value of every member that has one, for all to see. `speakers` must have one."""
        self.note(opening, 1)
        return await relaying.publish(self, codec, value, speakers, confirmed)
