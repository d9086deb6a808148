"""A node's `statement.json`: its bill for a day, and the opening of its commitment."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date
from typing import Any

from lemd.market.outcome import Bill
from lemd.market.revision import Changes
from lemd.records.codec import (
    DATE,
    FLAG,
    NUMBER,
    TEXT,
    TEXTS,
    WHOLE,
    Codec,
    Key,
    listed,
    record,
    versioned,
)
from lemd.records.market import BILL, BILL_KEYS
from lemd.records.settlement import OPENING, BalanceOpening

FORMAT = 1


@dataclass(frozen=True, eq=False)
class StatementFile:
    """`plain_bill` is the balance that the same readings give at the grid's prices."""

    market: str
    currency: str
    day: date
    node: str
    bill: Bill
    opening: BalanceOpening
    notes: tuple[str, ...]
    revision: int = 0
    final: bool = True
    plain_bill: float | None = None
    saving: float | None = None
    changes: Changes | None = None


_CHANGES = record(
    Changes, previous_balance=NUMBER, change=NUMBER, steps=listed(WHOLE), regulation_prices=FLAG
)
_NESTED = versioned(
    record(
        StatementFile,
        market=TEXT,
        currency=TEXT,
        day=DATE,
        node=TEXT,
        bill=BILL,
        opening=OPENING,
        notes=TEXTS,
        revision=Key(WHOLE, later=True),
        final=Key(FLAG, later=True),
        plain_bill=Key(NUMBER, later=True),
        saving=Key(NUMBER, later=True),
        changes=Key(_CHANGES, later=True),
    ),
    FORMAT,
)


def _write(statement: StatementFile) -> dict[str, Any]:
    """The bill's keys stand at the top, in its place."""
    flat: dict[str, Any] = {}
    for key, value in _NESTED.write(statement).items():
        flat |= value if key == "bill" else {key: value}
    return flat


def _read(data: Any) -> StatementFile:
    if isinstance(data, dict):
        bill = {key: data[key] for key in data if key in BILL_KEYS}
        data = {key: data[key] for key in data if key not in BILL_KEYS} | {"bill": bill}
    return _NESTED.read(data)


STATEMENT = Codec(_write, _read)
