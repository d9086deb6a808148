"""A member's side of billing: it opens each month when that is due, until the biller has it."""

from __future__ import annotations

import time
from collections.abc import Collection
from datetime import timedelta

import structlog

from lemd.market.month import Month
from lemd.node.billing.book import Book
from lemd.node.billing.more_days import has_more_days
from lemd.node.billing.sealing import seal_openings, unseal_openings
from lemd.node.billing.settlements import HORIZON_DAYS, decided, decided_versions
from lemd.node.clock import Calendar
from lemd.node.daemon import Daemon
from lemd.node.store import DayStatus, Store
from lemd.protocol.month import Amounts, next_opening
from lemd.protocol.states import Event, State
from lemd.records.billing import DAY_AMOUNT, DELIVERY, DayAmount, Delivery, HandOver, Receipt
from lemd.records.codec import FLAG
from lemd.records.messages import Job

log = structlog.get_logger()

# A month waits this long for a day that does not settle. Then it is opened without that day.
GRACE = timedelta(days=7)
# A biller that lost its state gets no transcripts back for openings older than these.
_RESENT = 6


def collect_amounts(store: Store, book: Book, node: str) -> Amounts:
    """Copy the node's new amounts into the book, and return all that it has."""
    known = book.names("amount", node)
    for status in store.recent_days(HORIZON_DAYS):
        for version in decided_versions(store, status.day):
            if str(version) not in known and (found := decided(store, version)) and found.own:
                amount = DayAmount(found.own.opening, found.record.transcript.header.is_final)
                book.add("amount", node, str(version), DAY_AMOUNT, amount)
    return book.amounts(node)


def hand_over(store: Store, book: Book, node: str, month: Month) -> HandOver:
    """All openings up to a month, with whatever is unshown of it, because the owner asks."""
    amounts = collect_amounts(store, book, node)
    for each in sorted({Month.of(version.day) for version in amounts}):
        earlier = book.openings(node)
        if each <= month and (
            opening := next_opening(each, amounts, earlier, consent=each == month)
        ):
            book.add_opening(node, opening)
    return HandOver(node, tuple(book.openings(node)))


class MemberBilling:
    """`job` is the last of a run of one day, and None for a daemon that follows the clock."""

    def __init__(self, daemon: Daemon, job: Job | None, *, leaving: bool) -> None:
        self._leaving = leaving
        self._daemon, self._job, self._calendar = daemon, job, Calendar(daemon.market)
        self._receipt: Receipt | None = None
        self._looked: object = None
        self._pause = self._shortest_pause = 0.25 if job else 1.0
        self._again: float | None = None

    @property
    def finished(self) -> bool:
        return self._receipt is not None and self._receipt.last

    def tick(self) -> None:
        """Look again when a day is decided, a receipt came, or an hour or the pause has passed."""
        daemon = self._daemon
        commits = sum(n for (_, event), n in daemon.journal.events.items() if event == Event.COMMIT)
        situation = (
            commits,
            self._leaving and len(daemon.store.open_days()),
            daemon.clock.now() // 3600,
            daemon.market.substation in daemon.mesh.links,
        )
        if situation == self._looked and (self._again is None or time.monotonic() < self._again):
            return
        self._looked, self._again = situation, time.monotonic() + self._pause
        self._pause = min(2 * self._pause, 1 if self._job else 60)
        with Book.open(daemon.store.folder) as book:
            delivery = self._delivery(book)
        # Only now is a new opening on disk, so that no later one can overlap it.
        if delivery:
            daemon.send(daemon.market.substation, DELIVERY, delivery)
        else:
            self._again, self._pause = None, self._shortest_pause

    def _delivery(self, book: Book) -> Delivery | None:
        daemon, me, receipt = self._daemon, self._daemon.me, self._receipt
        # A new book must first learn what an earlier one has shown.
        restore = "restored" not in book.names("fact", me)
        if receipt is None or restore:
            return Delivery((), restore, False)
        self._open_months(book, collect_amounts(daemon.store, book, me), receipt)
        unsent = [o for o in book.openings(me)[-_RESENT:] if o.name not in receipt.held]
        last = bool(self._job and daemon.store.is_final(self._job))
        if not unsent and last == receipt.last:
            return None
        biller = daemon.mesh.identity.certificates[daemon.market.substation]
        return Delivery(seal_openings(biller, unsent), False, last)

    def _open_months(self, book: Book, amounts: Amounts, receipt: Receipt) -> None:
        me, days = self._daemon.me, {version.day for version in amounts}
        openings = book.openings(me)
        shown = {version for opening in openings for version in opening.added}
        for month in sorted({Month.of(version.day) for version in amounts.keys() - shown}):
            statuses = (self._daemon.journal.status(day) for day in month.days if day not in days)
            # Days before the node joined, and after it left, are none of its own.
            unsettled = [
                status
                for status in statuses
                if status.state != State.NEW
                or (status.day > min(days) and not (self._leaving and status.day > max(days)))
            ]
            later = max(days) > month.days[-1]
            # A member that has left has no later month in which a single day could hide.
            last_chance = self._leaving and not later and not self._daemon.store.open_days()
            if self._is_over(month, unsettled, later, receipt) and (
                opening := next_opening(month, amounts, openings, consent=last_chance)
            ):
                book.add_opening(me, opening)
                openings.append(opening)
                log.info("opened a month to the biller", month=str(month), days=len(opening.added))

    def _is_over(
        self, month: Month, unsettled: Collection[DayStatus], later: bool, receipt: Receipt
    ) -> bool:
        """Whether no more days of a month will settle. `later` says that a later month's has."""
        daemon, now = self._daemon, self._daemon.clock.now()
        waiting = [status for status in unsettled if not status.closed]
        if self._job:
            run = Month.of(self._job.day)
            if month != run:
                return month < run
            return (
                daemon.store.is_final(self._job)
                and month != Month.of(self._calendar.today(now))
                and (self._leaving or not receipt.more_days)
                and all(status.state in (State.NEW, State.FAILED) for status in waiting)
                and (self._leaving or not has_more_days(daemon, self._job.day))
            )
        overdue = later and now >= self._calendar.settlement_opens(month.days[-1] + GRACE)
        # A node that catches up after an absence has days that are new or under way.
        return all(
            overdue and (status.state in (State.POSTPONED, State.FAILED) or self._passed(status))
            for status in waiting
        )

    def _passed(self, status: DayStatus) -> bool:
        """Whether the daemon's clock went by a day without it, as while the node had left."""
        following = self._daemon.store.fact("next_day")
        return status.state == State.NEW and following is not None and str(status.day) < following

    def hear(self, sender: str, receipt: Receipt) -> None:
        daemon = self._daemon
        if sender != daemon.market.substation:
            return
        if receipt.restored is not None:
            today = self._calendar.today(daemon.clock.now())
            with Book.open(daemon.store.folder) as book:
                for opening in unseal_openings(daemon.mesh.identity, receipt.restored):
                    # Days to come cannot have been opened, and would split their month.
                    if opening.added and max(opening.added).day < today:
                        book.add_opening(daemon.me, opening)
                book.add("fact", daemon.me, "restored", FLAG, True)
        if receipt != self._receipt:
            self._looked = None
        self._receipt = receipt
