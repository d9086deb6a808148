"""What the members of a session must agree on before it starts."""

from __future__ import annotations

import json

from lemd.formats.market_file import market_digest
from lemd.market.public import MarketDay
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
    stored += [record.power_kw, record.failure is None]
    if first:
        earlier = first.record
        stored += [first.attempt, earlier.holders, dict(earlier.recovered), earlier.transcript.name]
    return {"clearing": cleared.attempt, "stored day": digest(stored)}


def differences(ours: Terms, theirs: Terms) -> list[str]:
    return [name for name, value in ours.items() if theirs.get(name) != value]
