"""What members and the biller store and send, to turn settled days into months."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date

from lemd.market.month import Month
from lemd.records.codec import (
    FLAG,
    TEXT,
    TEXTS,
    Codec,
    converted,
    listed,
    optional,
    record,
    versioned,
)
from lemd.records.messages import Topic
from lemd.records.settlement import OPENING, BalanceOpening


@dataclass(frozen=True, order=True)
class DayVersion:
    """One settlement of a day: 0 is the first, and 1 its revision."""

    day: date
    revision: int

    def __str__(self) -> str:
        return f"{self.day}/{self.revision}"

    @classmethod
    def parse(cls, text: str) -> DayVersion:
        day, revision = text.split("/")
        return cls(date.fromisoformat(day), ("0", "1").index(revision))


@dataclass(frozen=True)
class DayAmount:
    """A member's own amount of one settlement."""

    opening: BalanceOpening
    final: bool


@dataclass(frozen=True)
class MonthOpening:
    """The sum of a member's commitments to `added`, less those to `removed`, opened.

    `removed` are first settlements that an earlier opening had, and that are revised in `added`.
    """

    month: Month
    added: tuple[DayVersion, ...]
    removed: tuple[DayVersion, ...]
    total: BalanceOpening

    @property
    def name(self) -> str:
        """No two openings of a member add the same settlement."""
        return str(self.added[0])

    @property
    def revised_days(self) -> tuple[date, ...]:
        return tuple(version.day for version in self.removed)

    @property
    def new_days(self) -> tuple[date, ...]:
        return tuple(v.day for v in self.added if v.day not in self.revised_days)


@dataclass(frozen=True)
class HandOver:
    """A member's openings as a file, for when its daemon cannot send them."""

    node: str
    openings: tuple[MonthOpening, ...]


@dataclass(frozen=True)
class Delivery:
    """From a member to the biller, with the `openings` sealed.

    A member with a new book asks to `restore` what it has opened. `last` ends a run of one day.
    """

    openings: tuple[str, ...]
    restore: bool
    last: bool


@dataclass(frozen=True)
class Receipt:
    """The biller's answer: the names of the openings that it holds, and if asked, those sealed.

    In a run of one day, `more_days` says that its files have a later day of that month.
    """

    held: tuple[str, ...]
    restored: tuple[str, ...] | None
    more_days: bool
    last: bool


MONTH: Codec[Month] = converted(TEXT, str, Month.parse)
DAY_VERSIONS = listed(converted(TEXT, str, DayVersion.parse))
DAY_AMOUNT = versioned(record(DayAmount, opening=OPENING, final=FLAG), 1)
MONTH_OPENING = versioned(
    record(MonthOpening, month=MONTH, added=DAY_VERSIONS, removed=DAY_VERSIONS, total=OPENING), 1
)
HAND_OVER = versioned(record(HandOver, node=TEXT, openings=listed(MONTH_OPENING)), 1)
DELIVERY = Topic("billing/delivery", record(Delivery, openings=TEXTS, restore=FLAG, last=FLAG))
RECEIPT = Topic(
    "billing/receipt",
    record(Receipt, held=TEXTS, restored=optional(TEXTS), more_days=FLAG, last=FLAG),
)
