"""A node's statement of a day, from what it stored of the clearing and the settlement."""

from __future__ import annotations

from lemd.market.bill_lines import plain_balance
from lemd.market.result import Statement
from lemd.market.revision import changes
from lemd.records.clearing import ClearedDay
from lemd.records.settlement import SettledDay
from lemd.records.statement import StatementFile


def _notes(node: str, cleared: ClearedDay, settled: SettledDay) -> tuple[str, ...]:
    notes = [
        *(cleared.own.notes if cleared.own else ()),
        *(settled.own.notes if settled.own else ()),
    ]
    if cleared.record.failure is not None:
        notes.append("No market was held, so the day is settled at the grid's prices.")
    elif node not in cleared.record.members:
        notes.append(
            "You were left out of the day's market, so all of your electricity counts as a "
            "difference from the plan."
        )
    elif cleared.own is None:
        notes.append("The node lost its own records of the day, so its bill has less detail.")
    if node not in settled.record.members:
        notes.append("The node was away when the day was settled, and the others did it for it.")
    if settled.record.trial:
        notes.append("A trial: nodes without a reading were taken to have kept their schedules.")
    return tuple(notes)


def own_statement(
    node: str, cleared: ClearedDay, settled: SettledDay, first: SettledDay | None = None
) -> tuple[Statement, StatementFile] | None:
    """`settled` revises `first`, if given. None where the node could not read its amounts."""
    if settled.own is None:
        return None
    public, bill, header = cleared.public, settled.own.bill, settled.record.transcript.header
    earlier = own_statement(node, cleared, first) if first and header.revision else None
    statement = Statement(
        public,
        node,
        cleared.own.award if cleared.own else None,
        bill,
        settled.record.regulation,
        cleared.record.summary.reserve_price,
        _notes(node, cleared, settled),
        header.revision or 0,
        header.is_final,
        earlier[0] if earlier else None,
        cleared.record.failure is None,
    )
    plain = plain_balance(statement)
    return statement, StatementFile(
        public.market.name,
        public.market.currency,
        public.day.date,
        node,
        bill,
        settled.own.opening,
        statement.notes,
        statement.revision,
        statement.final,
        plain,
        None if plain is None else round(bill.final_balance - plain, 9),
        changes(statement, earlier[0]) if earlier else None,
    )
