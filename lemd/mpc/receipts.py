"""Signed statements, and the echo by which receivers find that they were told different things."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from lemd.errors import FaultError

if TYPE_CHECKING:
    from lemd.mpc.session import Session

DIGEST_BYTES = 32
SIGNATURE_BYTES = 64
# A receipt is a statement's digest and its author's signature. It can be shown to others.
RECEIPT_BYTES = DIGEST_BYTES + SIGNATURE_BYTES


def digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def _message(session: Session, tag: int, statement_digest: bytes) -> bytes:
    return b"lemd/2/session\n" + session.context + tag.to_bytes(8) + statement_digest


def sign(session: Session, tag: int, statement: bytes) -> bytes:
    """The statement behind its signature, which holds for this round of this session alone."""
    signature = session.identity.sign(_message(session, tag, digest(statement)))
    return bytes.fromhex(signature) + statement


def receipt(signed: bytes) -> bytes:
    return digest(signed[SIGNATURE_BYTES:]) + signed[:SIGNATURE_BYTES]


def holds(session: Session, tag: int, author: str, shown: bytes) -> bool:
    """Whether the receipt `shown` is the author's."""
    message = _message(session, tag, shown[:DIGEST_BYTES])
    return session.identity.certificates[author].verifies(message, shown[DIGEST_BYTES:].hex())


def accept(session: Session, tag: int, author: str, signed: bytes) -> bytes:
    """The receipt for what came straight from its author."""
    found = receipt(signed)
    if author != session.me and not holds(session, tag, author, found):
        raise FaultError(f"node {author} sent a message that it did not sign", author)
    return found


def compare(
    session: Session, tag: int, own: Mapping[str, bytes], witness: str, echoed: bytes
) -> None:
    """Two signed statements for one round convict their author, and a forged one the witness."""
    if len(echoed) != len(own) * RECEIPT_BYTES:
        raise FaultError(f"node {witness} sent a malformed message", witness)
    for place, (author, mine) in enumerate(own.items()):
        theirs = echoed[place * RECEIPT_BYTES : (place + 1) * RECEIPT_BYTES]
        if theirs[:DIGEST_BYTES] != mine[:DIGEST_BYTES]:
            if holds(session, tag, author, theirs):
                raise FaultError(f"node {author} told different nodes different things", author)
            raise FaultError(f"node {witness} misquoted another node", witness)


@dataclass(frozen=True, eq=False)
class Unconfirmed:
    """A holder's receipts of the round `tag`, by author, that it has not yet compared.

    It may add a `complaint`. `judge` gets a holder and its complaint, and raises if that is just.
    """

    tag: int
    own: Mapping[str, bytes]
    complaint: bytes = b""
    judge: Callable[[str, bytes], None] | None = None


async def exchange(session: Session, payload: bytes) -> dict[str, bytes]:
    """Every holder's payload. The receipts since the last exchange travel with it, and are
    compared first, so that no holder is blamed for a share that its dealer got wrong."""
    rounds, session.unconfirmed = session.unconfirmed, []
    tag, joined = session.holders_tag(), [b"".join(each.own.values()) for each in rounds]
    parts = (
        part + len(each.complaint).to_bytes(4) + each.complaint
        for each, part in zip(rounds, joined, strict=True)
    )
    message = b"".join([*parts, payload])
    for node in session.holders:
        session.channel.send(node, tag, message)
    received = await session.channel.collect(session.holders, tag)
    starts = dict.fromkeys(received, 0)
    for each, part in zip(rounds, joined, strict=True):
        for witness, data in received.items():
            start, end = starts[witness], starts[witness] + len(part)
            if data[start:end] != part:
                compare(session, each.tag, each.own, witness, data[start:end])
        for witness, data in received.items():
            starts[witness] = end = starts[witness] + len(part) + 4
            if size := int.from_bytes(data[end - 4 : end]):
                if each.judge:
                    each.judge(witness, data[end : end + size])
                raise FaultError(f"node {witness} complained without cause", witness)
    return {node: data[starts[node] :] for node, data in received.items()}
