"""What a clearing leaves a node to store."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from lemd.market.outcome import Award, Summary
from lemd.market.public import MarketDay
from lemd.records.codec import NUMBER, TEXT, TEXTS, WHOLE, Key, by_name, listed, record, versioned
from lemd.records.market import AWARD, SUMMARY
from lemd.records.transcript import SIGNED_COMMITMENT, SignedCommitment


@dataclass(frozen=True, eq=False)
class ClearingRecord:
    """The public outcome. A member outside the committee has its own commitment alone.

    A day that never cleared has no members, and the `failure` that says why. `threshold` is that
    of the stored shares. Format 1 names none, and its shares have no checksum.
    """

    members: tuple[str, ...]
    holders: tuple[str, ...]
    power_kw: float
    summary: Summary
    commitments: Mapping[str, SignedCommitment]
    failure: str | None = None
    threshold: int | None = None


@dataclass(frozen=True, eq=False)
class OwnClearing:
    """A member's private outcome, with the opening of its commitment."""

    award: Award
    balance: int
    blinding: int
    trace: tuple[float, ...] = ()
    levels: Mapping[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class ClearedDay:
    """It counts only once it is `final`, which the substation decides.

    It keeps `public`, so the day settles under the market that it cleared under. `own` is None
    at a node that was left out, and `shares` are a holder's.
    """

    attempt: str
    public: MarketDay
    record: ClearingRecord
    own: OwnClearing | None = None
    shares: bytes | None = None
    final: bool = False


def uncleared(attempt: str, public: MarketDay, failure: str) -> ClearedDay:
    """A day without a market, in which nobody has a schedule."""
    market = public.market
    # Readings are shared in units of a typical node's power, which only the ratings can tell.
    ratings = [node.connection_kva or 0 for node in market.nodes if node.role != "substation"]
    ratings += [(limit or 0) / len(market.nodes) for limit in market.grid.limit_kva]
    power_kw = max(10.0, 10 * market.grid.nominal_kv**2, *ratings)
    empty = ClearingRecord((), (), power_kw, Summary(0, 0 * public.prices.spot), {}, failure)
    return ClearedDay(attempt, public, empty, final=True)


CLEARING_RECORD = versioned(
    record(
        ClearingRecord,
        members=TEXTS,
        holders=TEXTS,
        power_kw=NUMBER,
        summary=SUMMARY,
        commitments=by_name(SIGNED_COMMITMENT),
        failure=Key(TEXT, later=True),
        threshold=Key(WHOLE, later=True),
    ),
    1,
)
OWN_CLEARING = versioned(
    record(
        OwnClearing,
        award=AWARD,
        balance=WHOLE,
        blinding=WHOLE,
        trace=listed(NUMBER),
        levels=by_name(NUMBER),
        notes=TEXTS,
    ),
    1,
)
