"""Shares that outlive their session: stored with a checksum, and checked when they are used.

The checksum shows a holder that its own disk has failed. Against a holder that changes its shares
on purpose there are the others' shares, and for when only t + 1 are left, a shared tag for each
row: its inner product with a shared key that is never opened.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from operator import mul

from lemd.errors import CheckError, FaultError
from lemd.mpc import dealing
from lemd.mpc.decoding import challenges, fingerprint, wrong_points
from lemd.mpc.field import ELEMENT_BYTES, Vector, recombine, total
from lemd.mpc.receipts import digest
from lemd.mpc.session import Session, threshold_of


def stored_threshold(holders: int, quorum: int) -> int:
    """The threshold at which so many holders store a day.

    It is never lowered afterwards, and products need 2t + 1 holders. So it leaves room for a fifth
    of them, and at least one, to be away at settlement, unless the quorum needs them anyway.
    """
    return threshold_of(min(holders, max(quorum, holders - max(1, holders // 5))))


@dataclass(frozen=True)
class ShareLayout:
    """`rows` rows of `width` values, which `holders` store at a `threshold`.

    If `tagged`, a key, the tags and a checksum follow. Format 1 has none of these.
    """

    holders: tuple[str, ...]
    threshold: int
    rows: int
    width: int
    tagged: bool = True

    @property
    def size(self) -> int:
        return self.rows * self.width + self.tagged * (self.width + self.rows)

    @property
    def fewest_holders(self) -> int:
        """How many a later session needs. Format 1 was stored on the promise that a majority do."""
        return 2 * self.threshold + 1 if self.tagged else self.threshold + 1

    def intact(self, stored: bytes | None) -> bool:
        end = self.size * ELEMENT_BYTES
        if stored is None or len(stored) < end:
            return False
        return stored[end:] == (digest(stored[:end]) if self.tagged else b"")


async def keep(session: Session, values: Sequence[int], width: int, threshold: int) -> bytes:
    """What a holder stores of its shares, which are rows of `width`."""
    key = await session.mpc.random(width)
    tags = await session.mpc.dots(values, key * (len(values) // width), width)
    await session.mpc.check()
    shares = Vector.of([*values, *key, *tags])
    if threshold < session.threshold:
        sizes = dict.fromkeys(session.holders, shares.size)
        dealt = await dealing.deal(
            session, session.holders_tag(), shares.values(), sizes, threshold
        )
        shares = await _recombined(session, dealt.shares, session.point, session.threshold)
    data = shares.to_bytes()
    return data + digest(data)


async def restore(
    session: Session, stored: bytes | None, layout: ShareLayout, previous_holders: Collection[str]
) -> list[int]:
    """Turn stored shares into checked shares among today's holders, at no lower a threshold."""
    dealers = [node for node in layout.holders if node in previous_holders]
    if len(session.holders) < layout.fewest_holders:
        raise CheckError(
            f"the day's stored shares need {layout.fewest_holders} holders to stay as secret "
            f"as they are, and {len(session.holders)} are in"
        )
    if len(dealers) <= layout.threshold or not set(dealers) <= set(session.members):
        raise CheckError("too few holders have the day's stored shares")
    own = b""
    if session.me in dealers:
        if stored is None or not layout.intact(stored):
            raise FaultError(f"node {session.me}'s stored shares are damaged", session.me)
        own = stored[: layout.size * ELEMENT_BYTES]
    if session.holders == layout.holders == tuple(dealers):
        if not session.holds:
            return []
        mask = Vector.of(await session.mpc.random(1)).to_bytes()
        await session.mpc.open([fingerprint(await session.mpc.coin(), own + mask)])
        return Vector.from_bytes(own).values()[: layout.rows * layout.width]

    dealt = await session.deal(
        Vector.from_bytes(own).values(), lambda node: layout.size * (node in dealers)
    )
    if not session.holds:
        return []
    point = {node: place for place, node in enumerate(layout.holders, 1)}
    values = (await _recombined(session, dealt, point, layout.threshold)).values()
    if layout.tagged:
        await _check_tags(session, values, layout)
    return values[: layout.rows * layout.width]


async def _recombined(
    session: Session, dealt: Mapping[str, bytes], point: Mapping[str, int], degree: int
) -> Vector:
    """New shares of the values whose old shares, of a `degree`, their holders have `dealt`.

    To check them, a combination of each dealer's is opened, masked by a random polynomial.
    """
    terms, seed = await session.mpc.random(degree + 1), await session.mpc.coin()
    masks = {n: sum(term * point[n] ** power for power, term in enumerate(terms)) for n in dealt}
    opened = await session.mpc.open(
        [fingerprint(seed, dealt[node] + Vector.of([masks[node]]).to_bytes()) for node in dealt]
    )
    wrong = wrong_points([point[node] for node in dealt], opened, degree)
    if wrong is None:
        raise CheckError("the stored shares do not fit together, and too few are left to say whose")
    if nodes := [node for node in dealt if point[node] in wrong]:
        raise FaultError(f"node {', '.join(nodes)}'s stored shares are wrong", *nodes)
    first = list(dealt)[: degree + 1]
    return recombine([point[node] for node in first], [Vector.from_bytes(dealt[n]) for n in first])


async def _check_tags(session: Session, values: Sequence[int], layout: ShareLayout) -> None:
    width, end = layout.width, layout.rows * layout.width
    key, tags = values[end : end + width], values[end + width :]
    weights = challenges(await session.mpc.coin(), layout.rows)
    row = total(Vector.of(values[n * width : (n + 1) * width]) * w for n, w in enumerate(weights))
    (found,) = await session.mpc.dots(row.values(), key, width)
    if await session.mpc.is_zero([found - sum(map(mul, weights, tags))]) != [True]:
        raise CheckError("the stored shares were changed, and too few are left to say whose")
