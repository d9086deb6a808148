"""The messages with which a node that has lost its state gets its days back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date

from lemd.market.public import MarketDay
from lemd.records.clearing import CLEARING_RECORD, ClearingRecord
from lemd.records.codec import ATTEMPT, DATE, TEXT, by_name, listed, optional, record
from lemd.records.market import MARKET_DAY
from lemd.records.messages import Topic
from lemd.records.settlement import SETTLEMENT_RECORD, SettlementRecord


@dataclass(frozen=True, eq=False)
class KeptSettlement:
    """`sealed` has the sender's own box of shares for each node."""

    attempt: str
    record: SettlementRecord
    sealed: Mapping[str, str]


@dataclass(frozen=True, eq=False)
class KeptDay:
    """What a holder knows to be decided of a day: the clearing, a settlement and its revision."""

    attempt: str
    public: MarketDay
    record: ClearingRecord
    settlements: tuple[KeptSettlement, ...]


_SETTLEMENT = record(
    KeptSettlement, attempt=ATTEMPT, record=SETTLEMENT_RECORD, sealed=by_name(TEXT)
)
_DAY = record(
    KeptDay,
    attempt=ATTEMPT,
    public=MARKET_DAY,
    record=CLEARING_RECORD,
    settlements=listed(_SETTLEMENT),
)
# A question with no day asks which days there are.
ASK: Topic[date | None] = Topic("ask for days", optional(DATE))
DAYS = Topic("days", listed(DATE))
KEPT_DAY = Topic("kept day", _DAY)
