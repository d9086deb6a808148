"""Former members, who stay linked until they have the statements of their last days."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from lemd.market.public import Market, MarketDay


def with_former(market: Market, earlier: Sequence[Market], known: Callable[[str], bool]) -> Market:
    """`market` with the nodes and holders of `earlier` ones, for links and nothing else.

    A former member whose certificate is no longer `known` is shut out.
    """
    nodes, holders = dict(market.by_id), set(market.holders)
    for older in earlier:
        for node in older.nodes:
            if node.id not in nodes and known(node.id):
                nodes[node.id] = node
        for node in map(older.by_id.__getitem__, older.holders):
            if node.id in nodes and node.id not in holders and node.address:
                nodes[node.id] = replace(node, address=nodes[node.id].address or node.address)
                holders.add(node.id)
    if len(nodes) == len(market.nodes) and len(holders) == len(market.holders):
        return market
    committee = tuple(node for node in nodes if node in holders)
    return replace(market, nodes=tuple(nodes.values()), committee=committee)


def under(earlier: Market, public: MarketDay) -> MarketDay:
    """A day that is given up only after the market changed keeps the members and tariffs it had."""
    tariffs = {}
    for name in ("import_tariff", "export_tariff"):
        now, then = (getattr(market, f"{name}_per_mwh") for market in (public.market, earlier))
        given = getattr(public.prices, name)
        tariffs[name] = np.where(given == now, then, given)
    return replace(public, market=earlier, prices=replace(public.prices, **tariffs))
