"""The messages by which the substation hands out a day's prices."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date

from lemd.market.public import Prices
from lemd.records.codec import DATE, TEXTS, WHOLE, listed, record
from lemd.records.market import PRICES
from lemd.records.messages import Topic


@dataclass(frozen=True, eq=False)
class PriceOffer:
    """The prices of the roll call, for a node that has others or none. `notes` name a stand-in."""

    day: date
    prices: Prices
    notes: tuple[str, ...]


@dataclass(frozen=True)
class PriceDispute:
    """A node's own prices differ from the offer in these steps, so it keeps them."""

    day: date
    steps: tuple[int, ...]


PRICE_OFFER = Topic("prices", record(PriceOffer, day=DATE, prices=PRICES, notes=TEXTS))
PRICE_DISPUTE = Topic("other prices", record(PriceDispute, day=DATE, steps=listed(WHOLE)))
