"""A node's statement of a day, from what it stored of the clearing and the settlement."""

from __future__ import annotations

from lemd.market.result import Statement
from lemd.records.clearing import ClearedDay
from lemd.records.settlement import SettledDay
from lemd.records.statement import StatementFile


def own_statement(
    node: str, cleared: ClearedDay, settled: SettledDay
) -> tuple[Statement, StatementFile] | None:
    """None where the node could not read the shares that were left for it."""
    if settled.own is None:
        return None
    public, record, bill = cleared.public, settled.record, settled.own.bill
    notes = [*(cleared.own.notes if cleared.own else ()), *settled.own.notes]
    if node not in cleared.record.members:
        notes.append("The node was left out of clearing, so all of its energy is imbalance.")
    if node not in record.members:
        notes.append("The node was absent at settlement, and was settled from the stored shares.")
    if record.trial:
        notes.append("A trial: nodes without a reading were taken to have kept their schedules.")
    market, award = public.market, cleared.own.award if cleared.own else None
    reserve_price = cleared.record.summary.reserve_price
    return (
        Statement(public, node, award, bill, record.regulation, reserve_price, tuple(notes)),
        StatementFile(
            market.name,
            market.currency,
            public.day.date,
            node,
            bill,
            settled.own.opening,
            tuple(notes),
        ),
    )
