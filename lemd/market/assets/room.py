"""How much of the feeder a node may count on in hours that no market has cleared yet."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import lru_cache

from lemd.market.public import Market


def spare_kw(market: Market, node: str) -> float:
    """What `node` could draw if all nodes drew alike. It follows from the public files."""
    return _spare_kw(market)[node]


@lru_cache(maxsize=4)
def _spare_kw(market: Market) -> Mapping[str, float]:
    grid = market.grid
    if grid.outsiders:  # nothing public says how many they are
        return dict.fromkeys(market.ids, 0.0)
    count = [0] * len(grid.buses)
    for node in market.nodes:
        # A kW on one phase loads it as much as three do that are balanced.
        count[grid.number[node.bus]] += 1 if node.phases == "abc" else 3
    fed = grid.below(count)
    drop_per_kw = 2 * max(grid.along(grid.resistance * fed))
    band = max(grid.substation_voltage_pu**2 - grid.voltage_min_pu**2, 0)
    equal_kw = [band / drop_per_kw if drop_per_kw > 0 else math.inf]
    for bus in range(1, len(grid.buses)):
        line_kw = (grid.limit_kva[bus] or math.inf) / max(fed[bus], 1)
        equal_kw.append(min(equal_kw[grid.parent[bus]], line_kw))
    return {
        node.id: min(equal_kw[grid.number[node.bus]], node.connection_kva or math.inf)
        for node in market.nodes
    }
