"""The control messages by which nodes agree on who is in a session, and on its outcome.

Each says where its sender stands, not what has changed, and is repeated. So a lost message, or a
restart, costs time but never agreement.
"""

from __future__ import annotations

import hashlib
import json
from datetime import date
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter

from lemd.formats.market_file import market_digest
from lemd.market.public import MarketDay
from lemd.records.stored import plain

Kind = Literal["clearing", "settlement"]
Attempt = Annotated[str, Field(pattern=r"^[0-9a-f]{16}$")]


class _Message(BaseModel):
    model_config = ConfigDict(frozen=True)


class Job(_Message):
    day: date
    kind: Kind


class Status(_Message):
    """From each node to the substation.

    `asking` wants an outcome without taking part, `broken` has lost its session, and `out` cannot
    take part. `keeps` says that the node still has its stored shares of the day.
    """

    type: Literal["status"] = "status"
    job: Job
    state: Literal["asking", "ready", "running", "broken", "prepared", "out", "done"]
    attempt: Attempt | None = None
    terms: dict[str, str] = Field(default_factory=dict)
    links: tuple[str, ...] = ()
    suspects: tuple[str, ...] = ()
    keeps: bool = False


class Call(_Message):
    """A roll call for a new attempt, which ends all earlier ones."""

    type: Literal["call"] = "call"
    job: Job
    attempt: Attempt
    terms: dict[str, str]
    missing: tuple[str, ...]


class Start(_Message):
    type: Literal["start"] = "start"
    job: Job
    attempt: Attempt
    members: tuple[str, ...]
    previous_holders: tuple[str, ...]


class Decided(_Message):
    """The attempt that counts. A node that was not in it also gets the public outcome."""

    type: Literal["decided"] = "decided"
    job: Job
    attempt: Attempt
    public: dict[str, Any] | None = None
    record: dict[str, Any] | None = None
    sealed: dict[str, str] = Field(default_factory=dict)


class Failed(_Message):
    """`final` means that the substation will not try again."""

    type: Literal["failed"] = "failed"
    job: Job
    reason: str
    final: bool = False


Order = Call | Start | Decided | Failed
MESSAGE: TypeAdapter[Status | Order] = TypeAdapter(
    Annotated[Status | Order, Field(discriminator="type")]
)


def clearing_terms(public: MarketDay) -> dict[str, str]:
    """What all members of a clearing must hold alike, by the name that an operator knows."""
    prices = json.dumps(plain(public.prices)).encode()
    return {
        "market file": market_digest(public.market),
        "prices": hashlib.sha256(prices).hexdigest(),
        "method": json.dumps(plain(public.method)),
    }


def differences(ours: dict[str, str], theirs: dict[str, str]) -> list[str]:
    return [name for name, value in ours.items() if theirs.get(name) != value]
