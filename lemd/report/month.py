"""A member's month as a table of its steps."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from lemd.market.bill_lines import bill_steps
from lemd.market.result import Statement
from lemd.report.csv_text import csv_text

_SERIES = ("drawn_kwh", "fed_in_kwh", "planned_kwh", "price_per_mwh", "deviation_price_per_mwh")
_HEADER = ("time", *_SERIES, "amount", "day_amount", "plain_bill", "estimated", "revision", "final")


def _cell(value: float) -> float | str:
    return "" if math.isnan(value) else round(float(value), 9) + 0.0


def _rows(statement: Statement) -> Iterator[Sequence[Any]]:
    steps, stamps = bill_steps(statement), statement.public.day.stamps
    columns = [*(getattr(steps, name) for name in _SERIES), steps.money]
    for step, stamp in enumerate(stamps):
        yield [
            stamp,
            *(_cell(column[step]) for column in columns),
            _cell(steps.rest if stamp == stamps[-1] else 0),
            _cell(steps.plain_money[step]),
            str(steps.estimated[step]).lower(),
            statement.revision,
            str(statement.final).lower(),
        ]


def steps_csv(statements: Iterable[Statement]) -> str:
    return csv_text(_HEADER, (row for statement in statements for row in _rows(statement)))
