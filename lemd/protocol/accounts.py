"""What holders store of a day between its sessions, and how they get it back."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from lemd.mpc.session import Session, threshold_of
from lemd.mpc.storage import ShareLayout, keep, restore, stored_threshold
from lemd.protocol.amounts import Account
from lemd.protocol.metering import Whole, whole_array
from lemd.records.clearing import ClearedDay
from lemd.records.settlement import SettledDay


def stored_layout(cleared: ClearedDay, first: SettledDay | None) -> ShareLayout:
    """A row for each node that traded or, after a `first` settlement, for all, with readings."""
    record, public = cleared.record, cleared.public
    width, threshold = Account.size(public.day.steps), record.threshold
    if threshold is None:
        threshold = threshold_of(len(record.holders))
    if first is None:
        tagged = record.threshold is not None
        return ShareLayout(record.holders, threshold, len(record.members), width, tagged)
    holders, rows = first.record.holders, len(public.market.ids)
    return ShareLayout(holders, first.record.threshold or threshold, rows, width + public.day.steps)


def threshold_after(cleared: ClearedDay, holders: int) -> int:
    """At what threshold the holders of a first settlement store it: not below the clearing's."""
    own = stored_threshold(holders, cleared.public.market.fewest_holders)
    return max(own, stored_layout(cleared, None).threshold)


def keeps_shares(cleared: ClearedDay, first: SettledDay | None) -> bool:
    """Whether this node has its stored shares of the day, and they fit their checksum."""
    return stored_layout(cleared, first).intact((first or cleared).shares)


async def restore_accounts(
    session: Session, cleared: ClearedDay, first: SettledDay | None, previous: Collection[str]
) -> tuple[dict[str, Account], dict[str, Whole]]:
    """A holder's shares of every account and, for a revision, of the first readings."""
    ids, steps = cleared.public.market.ids, cleared.public.day.steps
    layout, size = stored_layout(cleared, first), Account.size(steps)
    accounts, readings = dict.fromkeys(ids, Account(0, 0, [0] * 2 * steps)), {}
    if layout.rows and (
        values := await restore(session, (first or cleared).shares, layout, previous)
    ):
        for number, node in enumerate(ids if first else cleared.record.members):
            row = values[number * layout.width : (number + 1) * layout.width]
            accounts[node] = Account(row[0], row[1], row[2:size])
            readings.update({node: whole_array(row[size:])} if first else {})
    return accounts, readings


async def keep_for_revision(
    session: Session,
    threshold: int,
    accounts: Mapping[str, Account],
    readings: Mapping[str, Whole],
) -> bytes:
    rows = [[*accounts[node].values, *readings[node]] for node in accounts]
    return await keep(session, [value for row in rows for value in row], len(rows[0]), threshold)
