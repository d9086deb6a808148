"""What the members of a session must agree on before it starts."""

from __future__ import annotations

import json
from collections.abc import Iterable

from lemd.formats.market_file import market_digest
from lemd.market.public import Market, MarketDay
from lemd.records.clearing import ClearedDay
from lemd.records.market import METHOD, PRICES
from lemd.records.messages import Terms
from lemd.records.settlement import SettledDay
from lemd.records.transcript import digest


def clearing_terms(public: MarketDay) -> Terms:
    return {
        "market file": market_digest(public.market),
        "prices": digest(PRICES.write(public.prices)),
        "method": json.dumps(METHOD.write(public.method)),
    }


def settlement_terms(cleared: ClearedDay, first: SettledDay | None) -> Terms:
    """A node whose stored day is damaged differs in these, and is left out."""
    record = cleared.record
    stored: list[object] = [dict(clearing_terms(cleared.public)), record.members, record.holders]
    stored += [record.power_kw, record.failure is None, record.threshold]
    if first:
        earlier = first.record
        stored += [first.attempt, earlier.holders, dict(earlier.recovered), earlier.transcript.name]
        stored.append(earlier.threshold)
    return {"clearing": cleared.attempt, "stored day": digest(stored)}


def homes_among(market: Market, members: Iterable[str]) -> int:
    return sum(market.by_id[node].role in ("prosumer", "consumer") for node in members)


def fewest_homes(market: Market) -> int:
    """How many homes a clearing needs, since the sums of their σ and σ² are public.

    Of two homes each gets the other's σ, and of three each gets the others' up to their order. The
    number is lower in a small market, so that one home can always be away.
    """
    homes = homes_among(market, market.ids)
    return min(4 if homes >= 8 else 3, homes - 1)


def lack_of_homes(market: Market, members: Iterable[str]) -> str | None:
    homes, needed = homes_among(market, members), fewest_homes(market)
    return f"{homes} homes are in, of {needed} needed to hide each" if homes < needed else None


def differences(ours: Terms, theirs: Terms) -> list[str]:
    """Prices hold the market file's tariffs, so they are compared only where that is the same."""
    names = [name for name, value in ours.items() if theirs.get(name) != value]
    return [name for name in names if name != "prices" or "market file" not in names]
