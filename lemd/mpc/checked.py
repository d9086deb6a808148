"""The holders' arithmetic for all that money depends on. No minority can change a result unseen.

Every dealing is verified and every opening takes all holders' shares. That leaves a holder only
to deal a wrong product, which `check` finds, or a mask that is too large, which its proof prevents.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from operator import mul
from typing import TYPE_CHECKING

from lemd.errors import CheckError, FaultError
from lemd.market.openings import Opening
from lemd.mpc import dealing, receipts
from lemd.mpc.decoding import challenges
from lemd.mpc.field import (
    ELEMENT_BYTES,
    MASK_BITS,
    ORDER,
    Vector,
    dots,
    recombine,
    root_bits,
    total,
)
from lemd.mpc.intervals import product
from lemd.mpc.masks import rough_masks, shifted, tight_masks

if TYPE_CHECKING:
    from lemd.mpc.session import Session

_SPARE_RANDOMS = 128


@dataclass(frozen=True, eq=False)
class _Products:
    """Inner products that are still to be checked, with this holder's shares from each dealer."""

    left: Sequence[int]
    right: Sequence[int]
    length: int
    results: list[int]
    dealt: Mapping[str, bytes]


def _dot(left: Sequence[int], right: Sequence[int]) -> int:
    return sum(map(mul, left, right))


class CheckedHolder:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._multipliers = session.holders[: 2 * session.threshold + 1]
        self._randoms: list[int] = []
        self._unchecked: list[_Products] = []

    async def deal(self, values: Sequence[int], dealers: Sequence[str]) -> dict[str, bytes]:
        """This holder's shares of the `values` of each of `dealers`."""
        session = self._session
        mine, sizes = values if session.me in dealers else (), dict.fromkeys(dealers, len(values))
        return (await dealing.deal(session, session.holders_tag(), mine, sizes)).shares

    def _reduced(self, dealt: Mapping[str, bytes]) -> list[int]:
        points = [self._session.point[node] for node in dealt]
        return recombine(points, list(map(Vector.from_bytes, dealt.values()))).values()

    async def open_bytes(self, shares: bytes, opening: Opening = Opening.MASKED) -> list[int]:
        """Open values among the holders. Any that is not masked needs a `check` first."""
        self._session.note(opening, 1)
        return self._session.reconstruct(
            await receipts.exchange(self._session, shares), len(shares) // ELEMENT_BYTES
        )

    async def open(self, shares: Sequence[int], opening: Opening = Opening.MASKED) -> list[int]:
        return await self.open_bytes(Vector.of(shares).to_bytes(), opening)

    async def random(self, count: int) -> list[int]:
        """Shares of uniform values. A Vandermonde matrix draws m - t from one of each holder."""
        holders = self._session.holders
        if (missing := count - len(self._randoms)) > 0:
            good = len(holders) - self._session.threshold
            own = Vector.random((missing + _SPARE_RANDOMS) // good + 1).values()
            terms = list(map(Vector.from_bytes, (await self.deal(own, holders)).values()))
            for _ in range(good):
                self._randoms += total(terms).values()
                terms = [term * point for point, term in enumerate(terms, 1)]
        taken, self._randoms = self._randoms[:count], self._randoms[count:]
        return taken

    async def coin(self) -> bytes:
        """A public random seed that no minority could foresee."""
        (value,) = await self.open(await self.random(1))
        return value.to_bytes(ELEMENT_BYTES)

    async def dots(self, left: Sequence[int], right: Sequence[int], length: int) -> list[int]:
        """Shares of the inner product of each `length` shares in a row."""
        if not left:
            return []
        dealt = await self.deal(dots(left, right, length), self._multipliers)
        results = self._reduced(dealt)
        self._unchecked.append(_Products(list(left), list(right), length, results, dealt))
        return list(results)

    async def check(self) -> None:
        """Check all products so far at once, by sacrificing one of a random vector a.

        With weights α that are drawn after ⟨a, y⟩ was dealt, σ = αx - a is opened. Then
        Σαz - ⟨a, y⟩ - ⟨σ, y⟩ is zero, unless some z is not ⟨x, y⟩.
        """
        batches, self._unchecked = self._unchecked, []
        if not batches:
            if self._session.unconfirmed:
                await receipts.exchange(self._session, b"")
            return
        right = [value for batch in batches for value in batch.right]
        random = await self.random(len(right) + len(self._multipliers))
        random, blinds = random[: len(right)], random[len(right) :]
        own_blind = dict(zip(self._multipliers, blinds, strict=True)).get(self._session.me, 0)
        sacrificed = await self.deal([_dot(random, right), own_blind], self._multipliers)
        weights = challenges(await self.coin(), sum(len(batch.results) for batch in batches))
        each = iter(weights)
        scaled = [
            value * weight
            for batch in batches
            for start, weight in zip(range(0, len(batch.left), batch.length), each, strict=False)
            for value in batch.left[start : start + batch.length]
        ]
        masked = await receipts.exchange(
            self._session, (Vector.of(scaled) - Vector.of(random)).to_bytes()
        )
        claimed = _dot(weights, [value for batch in batches for value in batch.results])
        opened = self._session.reconstruct(masked, len(right))
        if await self.open([claimed - self._reduced(sacrificed)[0] - _dot(opened, right)]) == [0]:
            return

        # The same equation holds between each dealer's own shares. Its left side is what that
        # dealer dealt, and its right side the value at the dealer's point of a shared polynomial.
        dealt_sides, shared_sides = [], []
        for node, blind in zip(self._multipliers, blinds, strict=True):
            results = Vector.from_bytes(b"".join(batch.dealt[node] for batch in batches)).values()
            spent, dealt_blind = Vector.from_bytes(sacrificed[node]).values()
            dealt_sides.append(_dot(weights, results) - spent + dealt_blind)
            shared_sides.append(_dot(Vector.from_bytes(masked[node]).values(), right) + blind)
        found = await self.open(dealt_sides)
        shares = await receipts.exchange(self._session, Vector.of(shared_sides).to_bytes())
        self._session.reconstruct(shares, len(shared_sides))
        wrong = [
            node
            for place, node in enumerate(self._multipliers)
            if Vector.from_bytes(shares[node]).values()[place] != found[place]
        ]
        if not wrong:
            raise CheckError("the holders' products are wrong")
        raise FaultError(f"node {', '.join(wrong)} dealt a wrong product", *wrong)

    async def is_zero(self, shares: Sequence[int]) -> list[bool]:
        """Open whether each value is zero, and nothing else."""
        if not shares:
            return []
        masked = await self.dots(shares, await self.random(len(shares)), 1)
        await self.check()
        return [value == 0 for value in await self.open(masked)]

    async def truncate(self, shares: Sequence[int], shift: int, bits: int) -> list[int]:
        """Shares of values below 2**bits in size over 2**shift, to within t/2 + 1."""
        if not shares:
            return []
        lows, highs = await tight_masks(self._session, len(shares), shift, bits - shift + MASK_BITS)
        return await self._shifted(shares, lows, highs, shift, bits)

    async def truncate_roughly(self, shares: Sequence[int], shift: int, bits: int) -> list[int]:
        """As `truncate` at a small part of its cost, but a faulty holder can move a result by up
        to 2**rough_bits(t), and bits + rough_bits(t) must stay below 210."""
        if not shares:
            return []
        lows, highs = await rough_masks(self._session, len(shares), shift, bits - shift + MASK_BITS)
        return await self._shifted(shares, lows, highs, shift, bits)

    async def _shifted(
        self, shares: Sequence[int], lows: list[int], highs: list[int], shift: int, bits: int
    ) -> list[int]:
        masked = await self.open(
            [
                share + low + (high << shift) + 2**bits
                for share, low, high in zip(shares, lows, highs, strict=True)
            ]
        )
        return [
            (shifted(value, shift, bits, self._session.threshold) - high) % ORDER
            for value, high in zip(masked, highs, strict=True)
        ]

    async def _random_bits(self, count: int) -> list[int]:
        """Shares of bits, from r/√(r²)."""
        random = await self.random(count)
        return root_bits(random, await self.open(await self.dots(random, random, 1)))

    async def is_negative(self, shares: Sequence[int], bits: int) -> list[int]:
        """Shares of 1 where a value, which must be below 2**bits in size, is negative.

        With a mask r, the low bits c of x + r are opened. Whether c < r says whether x + r carried.
        Toft's comparison opens that only up to a random sign.
        """
        if not (size := len(shares)):
            return []
        random = await self._random_bits(size * (bits + 1))
        *rows, flips = (random[start : start + size] for start in range(0, len(random), size))
        lows = total(Vector.of(row) * 2**bit for bit, row in enumerate(rows)).values()
        (highs,) = await tight_masks(self._session, size, MASK_BITS + 1)
        opened = await self.open(
            [
                share + low + (high + 1 << bits)
                for share, low, high in zip(shares, lows, highs, strict=True)
            ]
        )
        # A factor is zero at the highest bit in which c and r differ, if r - c has the sign there.
        signs, above, factors = [2 * flip - 1 for flip in flips], [0] * size, []
        for bit in reversed(range(bits)):
            pairs = [(r, c >> bit & 1) for r, c in zip(rows[bit], opened, strict=True)]
            factors.append(
                [c - r + s + 3 * a for (r, c), s, a in zip(pairs, signs, above, strict=True)]
            )
            above = [a + (1 - r if c else r) for (r, c), a in zip(pairs, above, strict=True)]
        factors.append([1 + s + 3 * a for s, a in zip(signs, above, strict=True)])
        zeros = await self.is_zero(await product(self, factors))
        return [
            (high + 1 - (value >> bits) + (flip if zero else 1 - flip)) % ORDER
            for value, high, flip, zero in zip(opened, highs, flips, zeros, strict=True)
        ]
