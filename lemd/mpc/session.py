"""One run of the protocol among its members: dealing shares, and opening them by name.

Members deal their inputs to the holders, who compute. `open`, `publish` and `show` are the only
ways in which anything but a share reaches another party, and each takes the `Opening` it serves.
"""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from lemd.errors import PeerError
from lemd.market.openings import Opening
from lemd.mpc.field import Vector, check_size, lagrange, recombine, split, total
from lemd.records.codec import Codec, Value, by_name, optional
from lemd.transport.channel import Channel

if TYPE_CHECKING:
    from lemd.mpc.runtime import Holder


def threshold_of(holders: int) -> int:
    """The most holders that can pool their shares and learn nothing: any minority."""
    return (holders - 1) // 2


class Session:
    """All members call the same methods in the same order; each call is one round."""

    def __init__(self, channel: Channel, members: Sequence[str], holders: Sequence[str]) -> None:
        self.channel, self.me = channel, channel.me
        self.members, self.holders = tuple(members), tuple(holders)
        self.threshold = threshold_of(len(holders))
        self.point = {node: place for place, node in enumerate(holders, 1)}
        self.holds = self.me in self.point
        self.relay = self.holders[0]
        # How many values of each opening this party was shown.
        self.seen: Counter[Opening] = Counter()
        self._round = self._turn = 0
        self._holder: Holder | None = None

    @contextmanager
    def running(self) -> Iterator[None]:
        """Only holders run MPyC, or even import it."""
        if not self.holds:
            yield
            return
        from lemd.mpc.runtime import holder

        def masked() -> None:
            self.seen[Opening.MASKED] += 1

        with holder(self.channel, self.holders, self.threshold, masked) as self._holder:
            yield

    @property
    def mpc(self) -> Holder:
        assert self._holder is not None
        return self._holder

    def _tag(self) -> int:
        self._round += 1
        return self._round

    @property
    def leading(self) -> tuple[str, ...]:
        """The first t + 1 holders: as few as can open a value."""
        return self.holders[: self.threshold + 1]

    def next_reconstruction_set(self) -> tuple[str, ...]:
        """The t + 1 holders whose turn it is. A linear round needs no others' shares."""
        self._turn += 1
        count = len(self.holders)
        return tuple(self.holders[(self._turn + n) % count] for n in range(self.threshold + 1))

    def weight(self, reconstruction_set: Sequence[str]) -> int:
        """This holder's Lagrange weight within `reconstruction_set`."""
        return lagrange(tuple(self.point[node] for node in reconstruction_set))[
            reconstruction_set.index(self.me)
        ]

    async def deal(
        self,
        values: Sequence[int],
        sizes: Callable[[str], int],
        reconstruction_set: Sequence[str] | None = None,
    ) -> dict[str, bytes]:
        """Share this member's `values`. A holder gets its shares of each member's, as bytes."""
        tag, reconstruction_set = self._tag(), reconstruction_set or self.holders
        if values:
            shares = split(
                Vector.of(values), self.threshold, [self.point[node] for node in reconstruction_set]
            )
            for node, share in zip(reconstruction_set, shares, strict=True):
                self.channel.send(node, tag, share)
        if self.me not in reconstruction_set:
            return {}
        expected = {node: size for node in self.members if (size := sizes(node))}
        dealt = await self.channel.collect(expected, tag)
        for node, data in dealt.items():
            check_size(node, data, expected[node])
        return dealt

    async def deal_values(
        self, values: Sequence[int], sizes: Callable[[str], int]
    ) -> dict[str, list[int]]:
        dealt = await self.deal(values, sizes)
        return {node: Vector.from_bytes(data).values() for node, data in dealt.items()}

    async def open(
        self,
        parts: Sequence[tuple[Opening, int]],
        shares: Mapping[str, bytes],
        reconstruction_set: Sequence[str] | None = None,
    ) -> list[int]:
        """Open to each member its entry of `shares`, which only `reconstruction_set` needs to pass.

        `parts` names what this member gets, piece by piece, with the size of each.
        """
        tag, reconstruction_set = self._tag(), reconstruction_set or self.leading
        if self.me in reconstruction_set:
            for node, data in shares.items():
                if data:
                    self.channel.send(node, tag, data)
        size = sum(count for _, count in parts)
        if not size:
            return []
        received = await self.channel.collect(reconstruction_set, tag)
        for node, data in received.items():
            check_size(node, data, size)
        self.seen.update({opening: count for opening, count in parts if count})
        vectors = [Vector.from_bytes(data) for data in received.values()]
        return recombine([self.point[node] for node in reconstruction_set], vectors).values()

    async def reshare(
        self,
        stored: bytes | None,
        size: int,
        before: Sequence[str],
        previous_holders: Collection[str],
    ) -> list[int]:
        """Turn shares that the holders `before` stored into shares among today's holders."""
        if self.holders == tuple(before) and all(node in previous_holders for node in before):
            return Vector.from_bytes(stored).values() if stored else []
        dealers = [node for node in before if node in previous_holders][
            : threshold_of(len(before)) + 1
        ]
        mine: list[int] = []
        if self.me in dealers and stored:
            points = tuple(before.index(node) + 1 for node in dealers)
            mine = (Vector.from_bytes(stored) * lagrange(points)[dealers.index(self.me)]).values()
        dealt = await self.deal(mine, lambda node: size * (node in dealers))
        return total(map(Vector.from_bytes, dealt.values())).values() if dealt else []

    async def show(
        self,
        opening: Opening,
        codec: Codec[Value],
        value: Value | None,
        senders: Collection[str],
        receivers: Collection[str],
    ) -> dict[str, Value]:
        """Each sender gives its value to each receiver. One of any two must be a holder."""
        values = dict.fromkeys(receivers, value)
        return await self.show_each(opening, codec, values, senders, receivers)

    async def show_each(
        self,
        opening: Opening,
        codec: Codec[Value],
        values: Mapping[str, Value | None],
        senders: Collection[str],
        receivers: Collection[str],
    ) -> dict[str, Value]:
        """As `show`, with a value for each receiver. A sender is blamed for a malformed one."""
        tag = self._tag()
        if self.me in senders:
            encoded: dict[int, bytes] = {}
            for node in receivers:
                key = id(values[node])
                if key not in encoded:
                    data = optional(codec).write(values[node])
                    encoded[key] = json.dumps(data, allow_nan=False).encode()
                self.channel.send(node, tag, encoded[key])
        if self.me not in receivers:
            return {}
        self.seen[opening] += 1
        found = {}
        for node, data in (await self.channel.collect(senders, tag)).items():
            try:
                found[node] = codec.read(json.loads(data))
            except (ValueError, RecursionError):
                raise PeerError(f"node {node} sent a malformed message", node) from None
        return found

    async def tell(self, opening: Opening, codec: Codec[Value], value: Value | None) -> Value:
        """What all holders know, passed on to the other members."""
        others = [node for node in self.members if node not in self.point]
        told = await self.show(opening, codec, value, [self.relay], others)
        if not self.holds:
            return told[self.relay]
        assert value is not None
        self.seen[opening] += 1
        return value

    async def publish(
        self,
        opening: Opening,
        codec: Codec[Value],
        value: Value | None,
        speakers: Collection[str] = (),
    ) -> Mapping[str, Value]:
        """The value of every member that has one, for all to see. `speakers` must have one."""
        told = await self.show(opening, optional(codec), value, self.members, [self.relay])
        said = {node: found for node, found in told.items() if found is not None}
        for node in speakers if self.me == self.relay else ():
            if node not in said:
                raise PeerError(f"node {node} sent a malformed message", node)
        heard = await self.show(opening, by_name(codec), said, [self.relay], self.members)
        if not set(speakers) <= heard[self.relay].keys() <= set(self.members):
            raise PeerError(f"node {self.relay} sent a malformed message", self.relay)
        return heard[self.relay]
