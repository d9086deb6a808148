"""The active set: find the broken limits, and name those that cannot be kept."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from lemd.clearing.exchange import EXCESS, Announce, Combine, Slice, Steps
from lemd.clearing.failures import infeasible
from lemd.clearing.projection.blocks import TOLERANCE, Blocks
from lemd.clearing.projection.maps import Network
from lemd.market.limits import Limit
from lemd.market.openings import Opening
from lemd.market.outcome import Relaxation
from lemd.market.timeline import Floats

# A limit whose price is this many times the day's typical one cannot be kept.
HOPELESS_PRICE = 1e4


def check_limits(blocks: Blocks, active: tuple[Limit, ...], last: bool) -> Steps[tuple[Limit, ...]]:
    """The limits that are broken and not yet active, whose blocks start here."""
    network, node = blocks.network, blocks.own.node.id
    if not network.view.limits:
        return ()
    totals = network.maps(active, blocks.stiffness)[1]
    opened: Slice = yield Combine(totals, blocks.z[:1, : totals.width])
    mine = {
        limit: row / network.view.largest(limit)
        for limit, row in zip(totals.limits(node), opened.rows, strict=True)
    }
    states: dict[str, str] = {
        limit.name: "broken"
        for limit, row in mine.items()
        if blocks.bounds[limit].excess_kw(*blocks.in_kw(row)).max() > TOLERANCE * blocks.unit_kw
    }
    if any(len(steps) for steps in _hopeless_steps(blocks, HOPELESS_PRICE).values()):
        states[""] = "hopeless"
    told: Mapping[str, Mapping[str, str]] = yield Announce(
        Opening.LIMIT_STATES, states, dict[str, str]
    )
    if any("" in said for said in told.values()):
        # Limits that fail together do not all reach the price in the same iteration.
        at_fault = _hopeless_steps(blocks, HOPELESS_PRICE / 100)
        named = yield from _announce(network, {k: (t, np.zeros(0)) for k, t in at_fault.items()})
        raise infeasible(network.public.day, named)
    broken = [k for owner, said in told.items() for k in network.owned[owner] if k.name in said]
    joining = () if last else _outermost(network, sorted(broken))
    for limit in joining:
        if limit in mine:
            blocks.activate(limit, mine[limit])
    return joining


def _outermost(network: Network, broken: list[Limit]) -> tuple[Limit, ...]:
    """Leave out a voltage with a broken one below it: mending that one mostly mends both."""
    end = network.view.grid.subtree_end
    voltages = sorted((k for k in broken if k.kind == "voltage"), key=lambda k: (k.phase, k.bus))
    inner = {
        k for k, after in pairwise(voltages) if after.phase == k.phase and after.bus < end[k.bus]
    }
    return tuple(k for k in broken if k not in inner)


def _hopeless_steps(blocks: Blocks, price: float) -> dict[Limit, NDArray[np.intp]]:
    """For each hard limit that is active here, when it has no room at all or passes `price`."""
    if blocks.network.public.market.value_of_lost_load_per_mwh is not None:
        return {}
    prices = abs(blocks.point[1, 1:]).reshape(-1, 2, blocks.network.steps).max(axis=1)
    return {
        limit: np.flatnonzero((paid > price) | (blocks.bounds[limit].unavoidable_kw > 0))
        for limit, paid in zip(blocks.active, prices, strict=True)
    }


def announce_excess(blocks: Blocks, rows: Floats) -> Steps[tuple[Relaxation, ...]]:
    """Each owner says when, and by how much, `rows` break its active limits."""
    mine = {}
    for limit, row in zip(blocks.active, rows[1:], strict=True):
        excess = blocks.bounds[limit].excess_kw(*blocks.in_kw(row))
        steps = np.flatnonzero(excess > TOLERANCE * blocks.unit_kw)
        mine[limit] = steps, excess[steps]
    return (yield from _announce(blocks.network, mine))


def _announce(
    network: Network, mine: Mapping[Limit, tuple[NDArray[np.intp], Floats]]
) -> Steps[tuple[Relaxation, ...]]:
    said = {k.name: [steps.tolist(), kw.tolist()] for k, (steps, kw) in mine.items() if len(steps)}
    told = yield Announce(Opening.LIMIT_STATES, said, EXCESS)
    found = {k: told[n][k.name] for n in told for k in network.owned[n] if k.name in told[n]}
    return tuple(
        Relaxation(k.name, k.kind, tuple(map(int, steps)), tuple(map(float, excess)))
        for k, (steps, excess) in sorted(found.items())
    )
