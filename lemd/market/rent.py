"""Each member's part of the congestion rent, from the public files alone.

Those behind a tight limit paid the rent, so they get it back. Which limits bind depends on bids,
and a part that followed them could be raised by bidding; so tightness is judged by the number of
members behind a limit.
"""

from __future__ import annotations

import math
from collections.abc import Collection

from lemd.market.public import Market

_WEIGHT_BITS = 30


def _emphasis(tightness: float) -> float:
    """A limit that is half as tight counts a sixteenth."""
    return tightness * tightness * tightness * tightness


def _weights(market: Market, members: list[str]) -> list[float]:
    grid = market.grid
    buses = [grid.number[market.by_id[node].bus] for node in members]
    at_bus = [0] * len(grid.buses)
    for bus in buses:
        at_bus[bus] += 1
    behind: list[int] = grid.below(at_bus)
    resistance: list[float] = grid.resistance.tolist()
    # How far each voltage moves, in squared per unit and halved, if every member draws a kW.
    drop: list[float] = grid.along([r * n for r, n in zip(resistance, behind, strict=True)])
    setpoint = grid.substation_voltage_pu * grid.substation_voltage_pu
    low, high = (limit * limit for limit in (grid.voltage_min_pu, grid.voltage_max_pu))
    band = max(min(high - setpoint, setpoint - low), 1e-6)

    lines = [
        _emphasis(count / limit) / count if count and limit else 0.0
        for count, limit in zip(behind, grid.limit_kva, strict=True)
    ]
    # Only the end of a branch counts, as its voltage is the first to bind.
    ends = [
        _emphasis(2 * moved / band) / moved if moved and count and count == here else 0.0
        for moved, count, here in zip(drop, behind, at_bus, strict=True)
    ]
    pulls: list[float] = grid.below(ends)
    parts = [line + r * pull for line, r, pull in zip(lines, resistance, pulls, strict=True)]
    along: list[float] = grid.along(parts)
    return [along[bus] for bus in buses]


def rent_parts(market: Market, traded: Collection[str], rent_units: int) -> dict[str, int]:
    """What each member that traded gets back, rounded down. A negative rent is the operator's."""
    members = [node for node in market.ids if node in traded and node != market.substation]
    if market.settlement.rent != "members" or rent_units <= 0 or not members:
        return {}
    found = _weights(market, members)
    largest = max(found)
    weights = [round(math.ldexp(w / largest, _WEIGHT_BITS)) if largest else 1 for w in found]
    total = sum(weights)
    return {node: rent_units * w // total for node, w in zip(members, weights, strict=True)}
