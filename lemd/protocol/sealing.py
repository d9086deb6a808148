"""Each node's amounts, left with the substation for a node that is absent or loses its disk."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

from nacl.exceptions import CryptoError

from lemd.market.openings import Opening
from lemd.mpc.decoding import fingerprint, wrong_points
from lemd.mpc.field import ELEMENT_BYTES, Vector, recombine
from lemd.mpc.receipts import digest
from lemd.mpc.session import Session, threshold_of
from lemd.records.payloads import SEALED_SHARES
from lemd.transport.identity import Identity


async def seal_shares(
    session: Session, identity: Identity, substation: str, finals: Mapping[str, bytes]
) -> dict[str, dict[str, str]]:
    """Every holder encrypts its shares for their node alone, so that one wrong box is outvoted.

    The substation gets all boxes. Each holder keeps its own, in case the substation loses its disk.
    """
    mine = {
        node: identity.certificates[node].seal(shares)
        for node, shares in finals.items()
        if node in identity.certificates
    }
    told = await session.show(Opening.SEALED, SEALED_SHARES, mine, session.holders, [substation])
    sealed: dict[str, dict[str, str]] = {}
    for holder, boxes in (told or {session.me: mine}).items():
        for node, box in boxes.items():
            sealed.setdefault(node, {})[holder] = box
    return sealed


def unsealed(
    identity: Identity, holders: Sequence[str], boxes: Mapping[str, str]
) -> Iterator[list[int]]:
    """What the boxes may hold, the likeliest first. The node's commitment says which is right."""
    opened: dict[int, bytes] = {}
    for point, holder in enumerate(holders, 1):
        with suppress(CryptoError, ValueError, KeyError):
            opened[point] = identity.unseal(boxes[holder])
    sizes, degree = [len(data) for data in opened.values()], threshold_of(len(holders))
    size = max(sizes, key=sizes.count, default=0)
    points = [at for at, data in opened.items() if len(data) == size and not size % ELEMENT_BYTES]
    if len(points) <= degree or not size:
        return
    seed = digest(b"".join(opened.values()))
    wrong = wrong_points(points, [fingerprint(seed, opened[at]) for at in points], degree)
    # Where too few are spare to decode, each is left out in turn.
    for left_out in [[at] for at in points] if wrong is None else [wrong]:
        used = [at for at in points if at not in left_out][: degree + 1]
        yield recombine(used, [Vector.from_bytes(opened[at]) for at in used]).values()
