"""The control messages by which nodes agree on who is in a session, and on its outcome.

Each says where its sender stands, not what has changed, and is repeated. So a lost message, or a
restart, costs time but never agreement. Their version is the protocol's, which two nodes compare
when they link.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from datetime import date
from typing import Any, Generic, Literal

from lemd.market.public import MarketDay
from lemd.records.clearing import CLEARING_RECORD, ClearingRecord
from lemd.records.codec import (
    ATTEMPT,
    DATE,
    FLAG,
    TEXT,
    TEXTS,
    Codec,
    Key,
    MalformedError,
    Value,
    by_name,
    checked,
    optional,
    record,
)
from lemd.records.market import MARKET_DAY
from lemd.records.payloads import SEALED_SHARES
from lemd.records.settlement import SETTLEMENT_RECORD, SettlementRecord

Kind = Literal["clearing", "settlement", "revision"]
Standing = Literal["asking", "ready", "running", "broken", "prepared", "out", "done"]
# What all members of a session must hold alike, by the name that an operator knows.
Terms = Mapping[str, str]


@dataclass(frozen=True)
class Job:
    day: date
    kind: Kind


@dataclass(frozen=True)
class Status:
    """From each node to the substation.

    `asking` wants an outcome without taking part, `broken` has lost its session, and `out` cannot
    take part. `keeps` says that the node still has its stored shares of the day. `suspects` may
    have broken the session, and `culprits` were seen to break the protocol.
    """

    job: Job
    state: Standing
    attempt: str | None = None
    terms: Terms = field(default_factory=dict)
    links: tuple[str, ...] = ()
    suspects: tuple[str, ...] = ()
    keeps: bool = False
    culprits: tuple[str, ...] = ()


@dataclass(frozen=True)
class Call:
    """A roll call for a new attempt, which ends all earlier ones."""

    job: Job
    attempt: str
    terms: Terms
    missing: tuple[str, ...]


@dataclass(frozen=True)
class Start:
    """The `named` nodes broke the protocol, and hold no shares even if they are members."""

    job: Job
    attempt: str
    members: tuple[str, ...]
    previous_holders: tuple[str, ...]
    careful: bool = False
    named: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class ClearingNews:
    """A clearing, for a node that was not in it."""

    public: MarketDay
    record: ClearingRecord


@dataclass(frozen=True, eq=False)
class SettlementNews:
    """A settlement, for a node that was not in it, with the shares that were sealed for it."""

    record: SettlementRecord
    sealed: Mapping[str, str]


@dataclass(frozen=True)
class Decided:
    """The attempt that counts. A node that asks also gets the news of its job's kind."""

    job: Job
    attempt: str
    clearing: ClearingNews | None = None
    settlement: SettlementNews | None = None
    market: tuple[str, ...] = ()

    @property
    def has_news(self) -> bool:
        return (self.clearing if self.job.kind == "clearing" else self.settlement) is not None


@dataclass(frozen=True)
class Failed:
    """`attempt` is the last that was made. `final` means that there will be no other."""

    job: Job
    reason: str
    attempt: str | None = None
    final: bool = False
    market: tuple[str, ...] = ()


@dataclass(frozen=True)
class Topic(Generic[Value]):
    """A kind of signed message outside agreement. A relay can read it, and it may be lost."""

    name: str
    codec: Codec[Value]


Order = Call | Start | Decided | Failed
Message = Status | Order


def is_of_market(order: Order, names: Collection[str]) -> bool:
    """Whether an order may be followed in the market that has or had these `names`.

    An outcome names its market. A roll call has the terms instead, and a start follows its call.
    """
    return isinstance(order, Call | Start) or not set(order.market).isdisjoint(names)


_JOB = record(Job, day=DATE, kind=checked(Kind))
_TERMS = by_name(TEXT)
_CLEARING = record(ClearingNews, public=MARKET_DAY, record=CLEARING_RECORD)
_SETTLEMENT = record(SettlementNews, record=SETTLEMENT_RECORD, sealed=SEALED_SHARES)
_TYPES: dict[type, tuple[str, Codec[Any]]] = {
    Status: (
        "status",
        record(
            Status,
            job=_JOB,
            state=checked(Standing),
            attempt=optional(ATTEMPT),
            terms=_TERMS,
            links=TEXTS,
            suspects=TEXTS,
            keeps=FLAG,
            culprits=TEXTS,
        ),
    ),
    Call: ("call", record(Call, job=_JOB, attempt=ATTEMPT, terms=_TERMS, missing=TEXTS)),
    Start: (
        "start",
        record(
            Start,
            job=_JOB,
            attempt=ATTEMPT,
            members=TEXTS,
            previous_holders=TEXTS,
            careful=FLAG,
            named=TEXTS,
        ),
    ),
    Decided: (
        "decided",
        record(
            Decided,
            job=_JOB,
            attempt=ATTEMPT,
            clearing=Key(_CLEARING, later=True),
            settlement=Key(_SETTLEMENT, later=True),
            market=TEXTS,
        ),
    ),
    Failed: (
        "failed",
        record(Failed, job=_JOB, reason=TEXT, attempt=optional(ATTEMPT), final=FLAG, market=TEXTS),
    ),
}


def _write(message: Message) -> dict[str, Any]:
    name, codec = _TYPES[type(message)]
    return {"type": name, **codec.write(message)}


def _read(data: Any) -> Message:
    for name, codec in _TYPES.values():
        if isinstance(data, dict) and data.get("type") == name:
            message: Message = codec.read({key: data[key] for key in data if key != "type"})
            return message
    raise MalformedError("is of no known type")


MESSAGE = Codec(_write, _read)
