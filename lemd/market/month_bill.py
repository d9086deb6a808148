"""A member's month: its statements, added up."""

from __future__ import annotations

import math
from dataclasses import dataclass
from datetime import date

import numpy as np

from lemd.market.bill_lines import bill_steps, plain_saving
from lemd.market.month import Month, apportion, cents
from lemd.market.result import Statement


@dataclass(frozen=True)
class DayBill:
    """A statement in brief. Without its readings, a node knows no energy and no saving."""

    day: date
    final_balance: float
    revision: int
    final: bool
    estimated_steps: int
    drawn_kwh: float | None
    fed_in_kwh: float | None
    saving: float | None

    @classmethod
    def of(cls, statement: Statement) -> DayBill:
        steps, known = bill_steps(statement), statement.bill.metered_kw is not None
        return cls(
            statement.public.day.date,
            statement.bill.final_balance,
            statement.revision,
            statement.final,
            sum(steps.estimated),
            round(float(np.nansum(steps.drawn_kwh)), 6) if known else None,
            round(float(np.nansum(steps.fed_in_kwh)), 6) if known else None,
            plain_saving(statement),
        )


@dataclass(frozen=True)
class MonthBill:
    """Money is positive when received. `awaited` says that a missing day may still settle."""

    month: Month
    days: tuple[DayBill, ...]
    missing_days: tuple[date, ...]
    awaited: bool

    @property
    def total(self) -> float:
        return round(math.fsum(day.final_balance for day in self.days), 9)

    @property
    def final(self) -> bool:
        return bool(self.days) and not self.awaited and all(day.final for day in self.days)

    @property
    def day_cents(self) -> list[int]:
        """Each day's amount, so rounded that they add up to the rounded total."""
        return apportion([day.final_balance for day in self.days], cents(self.total))

    @property
    def compared(self) -> int:
        """How many days the saving is known for."""
        return sum(day.saving is not None for day in self.days)

    @property
    def saving(self) -> float | None:
        return round(math.fsum(day.saving or 0 for day in self.days), 9) if self.compared else None

    @property
    def drawn_kwh(self) -> float:
        return round(math.fsum(day.drawn_kwh or 0 for day in self.days), 6)

    @property
    def fed_in_kwh(self) -> float:
        return round(math.fsum(day.fed_in_kwh or 0 for day in self.days), 6)
