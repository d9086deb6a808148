"""What the members of a session must agree on before it starts."""

from __future__ import annotations

import json

from lemd.formats.market_file import market_digest
from lemd.market.public import MarketDay
from lemd.records.market import METHOD, PRICES
from lemd.records.messages import Terms
from lemd.records.transcript import digest


def clearing_terms(public: MarketDay) -> Terms:
    return {
        "market file": market_digest(public.market),
        "prices": digest(PRICES.write(public.prices)),
        "method": json.dumps(METHOD.write(public.method)),
    }


def differences(ours: Terms, theirs: Terms) -> list[str]:
    return [name for name, value in ours.items() if theirs.get(name) != value]
