"""Values that reach a member through the relay, and the proof that it passed them on unchanged."""

from __future__ import annotations

import json
import struct
from collections import Counter
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

from lemd.errors import CheckError, FaultError
from lemd.mpc import receipts
from lemd.mpc.receipts import SIGNATURE_BYTES, digest
from lemd.records.codec import Codec, Value, optional

if TYPE_CHECKING:
    from lemd.mpc.session import Session

_ENTRY = struct.Struct("<II")  # the place of a statement's author among the members, and its size


def encode(codec: Codec[Value], value: Value | None) -> bytes:
    return json.dumps(optional(codec).write(value), allow_nan=False).encode()


def encode_each(
    codec: Codec[Value], values: Mapping[str, Value | None], receivers: Collection[str]
) -> dict[str, bytes]:
    """A value that many get is written out once."""
    distinct = {id(values[node]): values[node] for node in receivers}
    written = {key: encode(codec, value) for key, value in distinct.items()}
    return {node: written[id(values[node])] for node in receivers}


def decode(codec: Codec[Value], sender: str, data: bytes) -> Value:
    try:
        return codec.read(json.loads(data))
    except (ValueError, RecursionError):
        raise _malformed(sender) from None


def _malformed(node: str) -> FaultError:
    return FaultError(f"node {node} sent a malformed message", node)


async def tell_each(
    session: Session,
    codec: Codec[Value],
    values: Mapping[str, Value | None],
    receivers: Collection[str],
) -> Value | None:
    """The relay sends each value, and the other holders its digest. The majority is right."""
    tag = session.tag()
    if session.holds:
        for node, data in encode_each(codec, values, receivers).items():
            session.channel.send(node, tag, data if session.me == session.relay else digest(data))
    if session.me not in receivers:
        return None
    told = await session.channel.collect(session.holders, tag)
    digests = told | {session.relay: digest(told[session.relay])}
    ((common, count),) = Counter(digests.values()).most_common(1)
    if count < len(digests) - session.threshold or 2 * count <= len(digests):
        raise CheckError("the holders tell different things")
    if wrong := [node for node, found in digests.items() if found != common]:
        raise FaultError(f"node {', '.join(wrong)} passed on a wrong value", *wrong)
    return decode(codec, session.relay, told[session.relay])


async def tell_unconfirmed(session: Session, codec: Codec[Value], value: Value | None) -> Value:
    tag = session.tag()
    if session.holds:
        data = encode(codec, value)
        for node in session.members if session.me == session.relay else ():
            if node not in session.point:
                session.channel.send(node, tag, data)
    else:
        data = await session.channel.receive(session.relay, tag)
    session.hearsay.update(digest(data))
    return decode(codec, session.relay, data)


async def publish(
    session: Session,
    codec: Codec[Value],
    value: Value | None,
    speakers: Collection[str],
    confirmed: bool,
) -> dict[str, Value]:
    """Authors sign their values, and the relay their list. Holders know every author's key, so the
    leading ones check the list, and show each member their receipt for it."""
    channel, relay, me = session.channel, session.relay, session.me
    said, passed, shown = session.tag(), session.tag(), session.tag()
    start, mine = SIGNATURE_BYTES * confirmed, b""
    if value is not None:
        mine = encode(codec, value)
        mine = receipts.sign(session, said, mine) if confirmed else mine
    channel.send(relay, said, mine)
    if me == relay:
        told = await channel.collect(session.members, said)
        told = {node: data for node, data in told.items() if data or node in speakers}
        for node, data in told.items():
            if confirmed:
                receipts.accept(session, said, node, data)
            decode(codec, node, data[start:])
        data = b"".join(
            _ENTRY.pack(place, len(told[node])) + told[node]
            for place, node in enumerate(session.members)
            if node in told
        )
        data = receipts.sign(session, passed, data) if confirmed else data
        for node in session.members:
            channel.send(node, passed, data)

    data = await channel.receive(relay, passed)
    statements = _statements(session, data, start)
    if not set(speakers) <= statements.keys() or statements.get(me, b"") != mine:
        raise _changed(relay)
    if confirmed:
        own = {relay: receipts.accept(session, passed, relay, data)}
        for node, signed in statements.items() if session.holds else ():
            if not receipts.holds(session, said, node, receipts.receipt(signed)):
                raise _changed(relay)
        for node in session.members if me in session.leading[1:] else ():
            channel.send(node, shown, own[relay])
        for witness, echoed in (await channel.collect(session.leading[1:], shown)).items():
            receipts.compare(session, passed, own, witness, echoed)
    else:
        session.hearsay.update(digest(data))
    values = {text: decode(codec, relay, text) for text in {s[start:] for s in statements.values()}}
    return {node: values[signed[start:]] for node, signed in statements.items()}


def _statements(session: Session, data: bytes, start: int) -> dict[str, bytes]:
    found = {}
    try:
        while start < len(data):
            place, size = _ENTRY.unpack_from(data, start)
            start += _ENTRY.size + size
            found[session.members[place]] = data[start - size : start]
    except (struct.error, IndexError):
        raise _malformed(session.relay) from None
    return found


def _changed(relay: str) -> FaultError:
    return FaultError(f"node {relay} changed what it had to pass on", relay)
