"""Calendar months, and money in whole cents."""

from __future__ import annotations

import calendar
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from decimal import ROUND_HALF_UP, Decimal


@dataclass(frozen=True, order=True)
class Month:
    year: int
    number: int

    @classmethod
    def of(cls, day: date) -> Month:
        return cls(day.year, day.month)

    @classmethod
    def parse(cls, text: str) -> Month:
        """Anything but `YYYY-MM` is a ValueError."""
        if not re.fullmatch(r"[0-9]{4}-[0-9]{2}", text):
            raise ValueError(text)
        return cls.of(date.fromisoformat(f"{text}-01"))

    def __str__(self) -> str:
        return f"{self.year:04}-{self.number:02}"

    @property
    def name(self) -> str:
        return f"{calendar.month_name[self.number]} {self.year}"

    @property
    def days(self) -> tuple[date, ...]:
        _, count = calendar.monthrange(self.year, self.number)
        return tuple(date(self.year, self.number, day + 1) for day in range(count))


def describe_days(days: Sequence[date]) -> str:
    """Days as ranges, such as `2024-06-01 to 2024-06-03, 2024-06-09`."""
    runs: list[list[date]] = []
    for day in sorted(set(days)):
        if runs and (day - runs[-1][1]).days == 1:
            runs[-1][1] = day
        else:
            runs.append([day, day])
    return ", ".join(str(first) if first == last else f"{first} to {last}" for first, last in runs)


def cents(money: Decimal | float) -> int:
    """Rounded as in commerce: half a cent goes away from zero."""
    return int((Decimal(str(money)) * 100).to_integral_value(ROUND_HALF_UP))


def from_cents(count: int) -> Decimal:
    return Decimal(count).scaleb(-2)


def apportion(amounts: Sequence[float], total_cents: int) -> list[int]:
    """The amounts in cents that add up to the total. The nearest to the next cent give way."""
    rounded = [cents(amount) for amount in amounts]
    missing = total_cents - sum(rounded)
    step = 1 if missing > 0 else -1
    for _ in range(abs(missing) if amounts else 0):
        place = max(range(len(amounts)), key=lambda n: step * (100 * amounts[n] - rounded[n]))
        rounded[place] += step
    return rounded
