"""A node's own statements and months, from its store."""

from __future__ import annotations

from datetime import date

from lemd.market.month import Month
from lemd.market.month_bill import DayBill, MonthBill
from lemd.market.result import Statement
from lemd.node.statements import own_statement
from lemd.node.store import Store
from lemd.protocol.states import State


def stored_statement(store: Store, day: date) -> Statement | None:
    """The statement that counts."""
    if not (settled := store.latest(day)) or not (cleared := store.cleared(day)):
        return None
    first = store.settled(day) if settled.record.transcript.header.revision else None
    found = own_statement(store.fact("node"), cleared, settled, first)
    return found[0] if found else None


def month_bill(store: Store, month: Month) -> MonthBill:
    days, missing, awaited = [], [], False
    first = min((status.day for status in store.recent_days(-1)), default=date.max)
    for day in month.days:
        if statement := stored_statement(store, day):
            days.append(DayBill.of(statement))
        elif not (cleared := store.cleared(day)) or store.fact("node") in cleared.public.market.ids:
            missing.append(day)
            status = store.status(day)
            awaited |= not status.closed and (day > first or status.state != State.NEW)
    return MonthBill(month, tuple(days), tuple(missing), awaited)
