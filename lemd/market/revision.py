"""What a revision changed in a statement, and when it is due."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

from lemd.market.result import Statement


@dataclass(frozen=True)
class Changes:
    """How a revision differs from the first statement."""

    previous_balance: float
    change: float
    steps: tuple[int, ...]
    regulation_prices: bool


def changes(now: Statement, before: Statement) -> Changes:
    steps = now.public.day.steps
    old, new = (
        np.full(steps, np.nan) if each.bill.metered_kw is None else each.bill.metered_kw
        for each in (before, now)
    )
    measured = set(before.bill.estimated).difference(now.bill.estimated)
    moved = {*np.flatnonzero(abs(new - old) > 1e-6).tolist(), *measured}
    prices = any(
        not np.array_equal(getattr(now.regulation, side), getattr(before.regulation, side))
        for side in ("up", "down")
    )
    change = round(now.bill.final_balance - before.bill.final_balance, 9)
    return Changes(before.bill.final_balance, change, tuple(sorted(moved)), prices)


def final_on(statement: Statement) -> date:
    """The day on which a daemon that follows the clock settles the statement's day again."""
    public = statement.public
    return public.day.date + timedelta(days=1 + public.market.settlement.final_after_days)
