"""What a settlement leaves a node to store."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from lemd.market.outcome import Bill, Regulation
from lemd.records.codec import FLAG, TEXT, TEXTS, WHOLE, Key, by_name, listed, record, versioned
from lemd.records.market import BILL, regulation_codec
from lemd.records.money import BLINDING, MONEY
from lemd.records.transcript import TRANSCRIPT, Transcript


@dataclass(frozen=True, eq=False)
class SettlementRecord:
    """The public outcome. `recovered` gives, for each node that lacked any, the steps.

    `threshold` is that of the shares that are stored for a revision.
    """

    members: tuple[str, ...]
    holders: tuple[str, ...]
    regulation: Regulation
    trial: bool
    islands: tuple[tuple[str, ...], ...]
    transcript: Transcript
    recovered: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    threshold: int | None = None


@dataclass(frozen=True)
class BalanceOpening:
    """What opens a commitment to an amount."""

    units: int
    blinding: int


@dataclass(frozen=True, eq=False)
class OwnSettlement:
    bill: Bill
    opening: BalanceOpening
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class SettledDay:
    """It counts only once it is `final`, which the substation decides.

    `sealed` is what the substation keeps, and cannot read, for each absent node, by holder.
    `shares` are a holder's of the accounts and the readings, while the day can still be revised.
    """

    attempt: str
    record: SettlementRecord
    own: OwnSettlement | None = None
    sealed: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    shares: bytes | None = None
    final: bool = False


OPENING = record(BalanceOpening, final_balance=Key(MONEY, "units"), blinding=BLINDING)
SETTLEMENT_RECORD = versioned(
    record(
        SettlementRecord,
        members=TEXTS,
        holders=TEXTS,
        regulation=regulation_codec(),
        trial=FLAG,
        islands=listed(TEXTS),
        transcript=TRANSCRIPT,
        recovered=Key(by_name(listed(WHOLE)), later=True),
        threshold=Key(WHOLE, later=True),
    ),
    1,
)
OWN_SETTLEMENT = versioned(
    record(OwnSettlement, bill=BILL, opening=OPENING, notes=Key(TEXTS, later=True)), 1
)
SEALED = by_name(by_name(TEXT))
