"""The rules that a new market names in place of the paper's."""

from __future__ import annotations

from dataclasses import replace

from lemd.market.public import FEWEST_PARTIES, Market, SettlementRules

SETTLEMENT = SettlementRules("netted", "scheduled", "members", final_after_days=16)


def safe_quorum(holders: int) -> int:
    """A quorum at which one colluder fewer than among all holders can read the shares.

    A majority of those present can read them, so an even quorum is no safer than the odd one below
    it. From seven holders on, two or three may be away; below that, one.
    """
    return max(FEWEST_PARTIES, holders - 1 if holders < 7 else (holders - 3) | 1)


def with_new_rules(market: Market) -> Market:
    return replace(
        market,
        grid=replace(market.grid, model="ac-safe"),
        settlement=SETTLEMENT,
        quorum=safe_quorum(len(market.holders)),
    )
