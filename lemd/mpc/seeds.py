"""Seeds that a member shares with each holder, and the linear round that is built on them."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from lemd.market.openings import Opening
from lemd.mpc.field import SEED_BYTES, Vector, check_size, complete, expand, random_share
from lemd.mpc.words import WORD_BYTES, add_words

if TYPE_CHECKING:
    from lemd.mpc.session import Session


@dataclass(frozen=True)
class LinearRound:
    """A member gives `inputs` words and then `summed` more; it gets `outputs` and then the sums.

    `apply` maps every member's input words to its output words. It must be linear.
    """

    inputs: Callable[[str], int]
    outputs: Callable[[str], int]
    apply: Callable[[Mapping[str, bytes]], Mapping[str, bytes]]
    opening: Opening | None
    summed: int
    sum_opening: Opening | None


def _key(seed: bytes, tag: int) -> bytes:
    """No two rounds have one tag, so no two expand the same stream."""
    return hashlib.blake2s(tag.to_bytes(8, "little"), key=seed).digest()


class Seeds:
    """What a dealer and a holder can both expand from their seed need not be sent.

    Nothing here is checked: a wrong share goes unnoticed unless the caller audits the result.
    """

    def __init__(
        self, session: Session, given: Mapping[str, bytes], taken: Mapping[str, bytes]
    ) -> None:
        self._session, self._given, self._taken = session, given, taken
        self._turn = 0

    @classmethod
    async def exchange(cls, session: Session) -> Seeds:
        """Each member draws a fresh seed for each holder."""
        tag, given = session.tag(), {node: os.urandom(SEED_BYTES) for node in session.holders}
        for node, seed in given.items():
            session.channel.send(node, tag, seed)
        taken = await session.channel.collect(session.members if session.holds else (), tag)
        for node, seed in taken.items():
            check_size(node, seed, 1)
        return cls(session, given, taken)

    async def combine(self, words: bytes, linear: LinearRound) -> bytes:
        """This member's outputs and the sums, from its `words`, in 2N + t messages in all.

        The t + 1 holders whose turn it is hold additive shares. All but the last, the leader,
        expand theirs. They mask their shares of each output from the same seeds, so the leader
        can add them up for a member, who alone can take the masks off.
        """
        session, tag = self._session, self._session.tag()
        self._turn += 1
        count, channel = len(session.holders), session.channel
        *helpers, leader = (
            session.holders[(self._turn + n) % count] for n in range(session.threshold + 1)
        )
        given, wanted = len(words), linear.outputs(session.me) * WORD_BYTES
        pads = add_words(
            [words + bytes(wanted)]
            + [expand(_key(self._given[node], tag), given + wanted) for node in helpers]
        )
        channel.send(leader, tag, pads[:given])
        tags = session.tag(), session.tag()
        if session.me in helpers:
            channel.send(leader, tags[0], self._help(linear, tag))
        elif session.me == leader:
            await self._lead(linear, helpers, tag, *tags)
        size = linear.outputs(session.me) + linear.summed
        if not size:
            return b""
        masked = (await channel.collect([leader], tags[1]))[leader]
        check_size(leader, masked, size)
        session.note(linear.opening, size - linear.summed)
        session.note(linear.sum_opening, linear.summed)
        return add_words([masked, pads[given:] + bytes(len(masked) - wanted)])

    def _mapped(self, linear: LinearRound, shares: Mapping[str, bytes]) -> bytes:
        """A share of all members' outputs in a row, and of the sums."""
        tail = linear.summed * WORD_BYTES
        outputs = linear.apply(shares)
        sums = add_words([share[-tail:] for share in shares.values()]) if tail else b""
        return b"".join([*(outputs.get(node, b"") for node in shares), sums])

    def _help(self, linear: LinearRound, tag: int) -> bytes:
        shares, masks = {}, []
        for node, seed in self._taken.items():
            given = (linear.inputs(node) + linear.summed) * WORD_BYTES
            stream = expand(_key(seed, tag), given + linear.outputs(node) * WORD_BYTES)
            shares[node] = stream[:given]
            masks.append(stream[given:])
        masks.append(bytes(linear.summed * WORD_BYTES))
        return add_words([self._mapped(linear, shares), b"".join(masks)])

    async def _lead(
        self, linear: LinearRound, helpers: Sequence[str], tag: int, helped: int, answer: int
    ) -> None:
        session = self._session
        shares = await session.channel.collect(session.members, tag)
        for node, share in shares.items():
            check_size(node, share, linear.inputs(node) + linear.summed)
        own = self._mapped(linear, shares)
        parts = await session.channel.collect(helpers, helped)
        for node, part in parts.items():
            check_size(node, part, len(own) // WORD_BYTES)
        masked, start = add_words([own], list(parts.values())), 0
        sums = masked[len(masked) - linear.summed * WORD_BYTES :]
        for node in session.members:
            end = start + linear.outputs(node) * WORD_BYTES
            if end > start or sums:
                session.channel.send(node, answer, masked[start:end] + sums)
            start = end

    async def deal(self, tag: int, secret: Vector | None, sizes: Mapping[str, int]) -> list[bytes]:
        """A holder's Shamir shares from each dealer in `sizes`, which only holders need to pass.

        The shares of t holders are expanded. A dealer without a `secret` deals nothing.
        """
        session = self._session
        if secret is not None:
            seeded = session.seeded_by(session.me)
            free = {
                session.point[node]: random_share(_key(self._given[node], tag), secret.size)
                for node in seeded
            }
            rest = [node for node in session.holders if node not in seeded]
            shares = complete(secret, free, [session.point[node] for node in rest])
            for node, share in zip(rest, shares, strict=True):
                session.channel.send(node, tag, share)
        if not session.holds:
            return []
        senders = [node for node in sizes if session.me not in session.seeded_by(node)]
        sent = await session.channel.collect(senders, tag)
        for node, share in sent.items():
            check_size(node, share, sizes[node])
        return [
            sent[node] if node in sent else random_share(_key(self._taken[node], tag), size)
            for node, size in sizes.items()
        ]
