"""A node's statement of a day, from what it stored of the clearing and the settlement."""

from __future__ import annotations

import numpy as np

from lemd.market.result import Statement
from lemd.market.settlement import plain_bill, planned_kw
from lemd.records.clearing import ClearedDay
from lemd.records.settlement import SettledDay
from lemd.records.statement import Changes, StatementFile


def _notes(node: str, cleared: ClearedDay, settled: SettledDay) -> tuple[str, ...]:
    notes = [
        *(cleared.own.notes if cleared.own else ()),
        *(settled.own.notes if settled.own else ()),
    ]
    if cleared.record.failure is not None:
        notes.append("No market was held, so the day is settled at the grid's prices.")
    elif node not in cleared.record.members:
        notes.append("The node was left out of clearing, so all of its energy is imbalance.")
    elif cleared.own is None:
        notes.append("The node lost its own records of the day, so its bill has less detail.")
    if node not in settled.record.members:
        notes.append("The node was away when the day was settled, and the others did it for it.")
    if settled.record.trial:
        notes.append("A trial: nodes without a reading were taken to have kept their schedules.")
    return tuple(notes)


def _changes(now: Statement, before: Statement) -> Changes:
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


def _plain(statement: Statement) -> float | None:
    """What the same energy costs with no community. A step that is withheld counts as planned."""
    public, kw, award = statement.public, statement.bill.metered_kw, statement.award
    if kw is None or statement.node == public.market.substation:
        return None
    planned = planned_kw(award.schedule if award else None, statement.regulation.signal_kw)
    return round(float(plain_bill(public, np.where(np.isnan(kw), planned, kw)).sum()), 9)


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
    plain = _plain(statement)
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
        _changes(statement, earlier[0]) if earlier else None,
    )
