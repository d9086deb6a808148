"""The whole-number units of schedules and money on shares, and the layout of stored shares."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from operator import mul

import numpy as np

from lemd.market.outcome import Schedule
from lemd.market.timeline import Floats
from lemd.mpc.fixed_point import whole
from lemd.records.money import MONEY_UNITS

POWER_BITS = 22  # below a typical node's power
ALPHA_BITS = 20
# Public prices get this many bits below a unit of money, and results are shifted down by it.
PRICE_BITS = 100


@dataclass(frozen=True)
class Units:
    """Power counts in a power of two of kW that suits the market's size."""

    power_kw: float
    nodes: int

    @property
    def _exponent(self) -> int:
        return math.frexp(self.power_kw)[1]

    @property
    def range_bits(self) -> int:
        """A power may be 2**range_bits times a typical node's."""
        return 8 + self.nodes.bit_length()

    @property
    def fine_bits(self) -> int:
        """The size of one node's deviation, which has ALPHA_BITS more bits than a power."""
        return POWER_BITS + ALPHA_BITS + self.range_bits + 2

    @property
    def sum_bits(self) -> int:
        """The same for a recovered one, which can be as large as all nodes' and their losses."""
        return self.fine_bits + self.nodes.bit_length() + 2

    @property
    def fine_kw(self) -> float:
        return math.ldexp(self.kw, -ALPHA_BITS)

    @property
    def kw(self) -> float:
        return math.ldexp(1, self._exponent - POWER_BITS)

    def fits(self, values_kw: Floats) -> bool:
        return bool(not np.any(abs(values_kw) >= math.ldexp(1, self._exponent + self.range_bits)))

    def power(self, values_kw: Floats) -> list[int]:
        return whole(values_kw, POWER_BITS - self._exponent, self._exponent + self.range_bits)

    def schedule(self, schedule: Schedule) -> list[int]:
        """p, then α."""
        return self.power(schedule.injection_kw) + whole(schedule.participation, ALPHA_BITS, 1)


def money_weights(money: Iterable[float]) -> list[int]:
    """Amounts of currency as weights whose sums come out in money units times 2**PRICE_BITS."""
    return [round(math.ldexp(amount * MONEY_UNITS, PRICE_BITS)) for amount in money]


def dot(left: Iterable[int], right: Iterable[int]) -> int:
    return sum(map(mul, left, right))


@dataclass(frozen=True)
class Account:
    """A holder's shares of one node's cleared day."""

    balance: int
    blinding: int
    schedule: Sequence[int]

    @property
    def values(self) -> list[int]:
        return [self.balance, self.blinding, *self.schedule]

    @staticmethod
    def size(steps: int) -> int:
        return 2 + 2 * steps
