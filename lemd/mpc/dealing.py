"""Verifiable dealing: the honest holders' shares lie on one polynomial, or nobody goes on.

A dealer signs a header with the hash of each holder's packet, and with a random linear combination
of each holder's shares, masked by one more shared value. The weights come from the hashes, so they
are fixed after the shares. Each holder checks that the combinations lie on one polynomial and that
its own fits its shares, and the holders compare their headers. A holder whose shares do not fit
shows the others its packet, which proves whether the dealer or the holder is at fault.
"""

from __future__ import annotations

import os
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from lemd.errors import FaultError
from lemd.mpc import receipts
from lemd.mpc.decoding import fingerprint, on_polynomial
from lemd.mpc.field import (
    ELEMENT_BYTES,
    ORDER,
    SEED_BYTES,
    Vector,
    complete,
    elements,
    lagrange,
    random_share,
)
from lemd.mpc.receipts import DIGEST_BYTES, SIGNATURE_BYTES, digest

if TYPE_CHECKING:
    from lemd.mpc.session import Session


@dataclass(frozen=True, eq=False)
class Dealt:
    """A holder's `shares` by dealer. A dealer's `seal` is a hash that fixes all that it dealt."""

    shares: dict[str, bytes]
    seals: dict[str, bytes]

    @property
    def seed(self) -> bytes:
        """Public randomness among the holders that no dealer knew before it had dealt."""
        return digest(b"".join(self.seals.values()))


def _shares(packet: bytes, size: int) -> bytes:
    """A packet is a seed to expand, or shares behind a salt that keeps their hash from telling."""
    return packet[SEED_BYTES:] or random_share(packet, size + 1)


def _send(session: Session, tag: int, values: Sequence[int], degree: int) -> bytes:
    secret, point = Vector.of([*values, secrets.randbelow(ORDER)]), session.point
    packets = {node: os.urandom(SEED_BYTES) for node in session.holders}
    seeded = session.seeded_by(session.me)[:degree]
    free = {point[node]: _shares(packets[node], len(values)) for node in seeded}
    rest = [node for node in session.holders if node not in seeded]
    for node, share in zip(rest, complete(secret, free, map(point.__getitem__, rest)), strict=True):
        packets[node] += share
    hashes = b"".join(map(digest, packets.values()))
    known = [fingerprint(hashes, data) for data in (secret.to_bytes(), *free.values())]
    checks = Vector.of(
        sum(w * v for w, v in zip(lagrange((0, *free), at), known, strict=True))
        for at in point.values()
    )
    signed = receipts.sign(session, tag, hashes + checks.to_bytes())
    for node, packet in packets.items():
        session.channel.send(node, tag, signed + packet)
    return digest(signed[SIGNATURE_BYTES:])


class _Header:
    def __init__(self, session: Session, data: bytes, size: int, degree: int) -> None:
        count = len(session.holders)
        self._point, self._size = session.point, size
        self._hashes = data[: count * DIGEST_BYTES]
        self._checks = elements(data[count * DIGEST_BYTES :])
        self.sound = on_polynomial(range(1, count + 1), self._checks, degree)

    def names(self, holder: str, packet: bytes) -> bool:
        end = self._point[holder] * DIGEST_BYTES
        return digest(packet) == self._hashes[end - DIGEST_BYTES : end]

    def shares(self, holder: str, packet: bytes) -> bytes | None:
        """The shares in a packet, without the mask, if they fit."""
        if len(packet) - SEED_BYTES not in (0, (self._size + 1) * ELEMENT_BYTES):
            return None
        data = _shares(packet, self._size)
        fits = fingerprint(self._hashes, data) == self._checks[self._point[holder] - 1] % ORDER
        return data[:-ELEMENT_BYTES] if fits else None


async def deal(
    session: Session,
    tag: int,
    values: Sequence[int],
    sizes: Mapping[str, int],
    degree: int | None = None,
) -> Dealt:
    """Share `values`, if any. Holders pass how many values each dealer has.

    Holders compare their headers with their next opening, before they look at its shares.
    """
    degree = session.threshold if degree is None else degree
    seals = {session.me: _send(session, tag, values, degree)} if values else {}
    if not (session.holds and sizes):
        return Dealt({}, seals)
    end = SIGNATURE_BYTES + len(session.holders) * (DIGEST_BYTES + ELEMENT_BYTES)
    own, headers, shares, complaint = {}, {}, {}, b""
    received = await session.channel.collect(sizes, tag)
    for place, dealer in enumerate(sizes):
        data = received.pop(dealer)
        if len(data) < end:
            raise FaultError(f"node {dealer} sent a malformed message", dealer)
        own[dealer] = receipts.accept(session, tag, dealer, data[:end])
        header = headers[dealer] = _Header(
            session, data[SIGNATURE_BYTES:end], sizes[dealer], degree
        )
        if not (header.sound and header.names(session.me, data[end:])):
            raise _inconsistent(dealer)
        if (found := header.shares(session.me, data[end:])) is None:
            complaint = place.to_bytes(4) + data[end:]
        shares[dealer] = found or bytes(sizes[dealer] * ELEMENT_BYTES)

    def judge(holder: str, said: bytes) -> None:
        for dealer in list(sizes)[int.from_bytes(said[:4]) :][:1]:
            header, packet = headers[dealer], said[4:]
            if header.names(holder, packet) and header.shares(holder, packet) is None:
                raise _inconsistent(dealer)

    session.unconfirmed.append(receipts.Unconfirmed(tag, own, complaint, judge))
    return Dealt(shares, {dealer: found[:DIGEST_BYTES] for dealer, found in own.items()})


def _inconsistent(dealer: str) -> FaultError:
    return FaultError(f"node {dealer} dealt shares that do not fit together", dealer)
