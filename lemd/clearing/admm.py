"""One node's side of the projection method: scaled ADMM, with limits watched lazily."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from lemd.clearing import maps
from lemd.clearing.acceleration import Accelerator
from lemd.clearing.blocks import Blocks
from lemd.clearing.exchange import (
    LARGEST_TERM,
    AllAgree,
    Announce,
    Cleared,
    Combine,
    Pricing,
    Progress,
    Slice,
    Steps,
    SumCovers,
)
from lemd.clearing.failures import infeasible, unconverged
from lemd.clearing.maps import FeederForecast, Network
from lemd.clearing.setup import Totals, market_totals, own_rooms
from lemd.market.limits import Limit
from lemd.market.node_model import read_schedule
from lemd.market.openings import Opening
from lemd.market.outcome import Relaxation, Summary
from lemd.market.private import NodeDay
from lemd.market.settlement import participation, uncertainty_share
from lemd.market.timeline import Floats

MOST_ITERATIONS = 3000
CHECK_EVERY = 10
# On each block's residual, in units of a typical node's power: 1 W where that is 10 kW.
TOLERANCE = 1e-4
SURPLUS = 4e-4  # of total demand
# A limit whose price is this many times the day's typical one cannot be kept.
HOPELESS_PRICE = 1e4


def _worth_testing(iteration: int) -> float:
    """The public residual below which the parties test their own.

    It lies well under the tolerance, because a price can be far off while only a watt pushes it.
    Late in a run it rises, since a node's solver may be too coarse ever to get there.
    """
    late = iteration / 250
    return TOLERANCE / 10 * (1 + late * late * late * late)


def clear_node(network: Network, own: NodeDay) -> Steps[Cleared]:
    totals = yield from market_totals(own, network.flexible)
    rooms = yield from own_rooms(network, own, totals)
    feeder: Slice = yield Combine(FeederForecast(network), own.forecast_kw[None] / totals.power_kw)
    blocks = Blocks(network, own, totals, rooms, -feeder.rows.sum(axis=0))
    watched: tuple[Limit, ...] = ()
    accelerator, history, next_check = Accelerator(), [], CHECK_EVERY
    refused = 100 * TOLERANCE
    for iteration in range(1, MOST_ITERATIONS + 1):
        residual = blocks.step()
        stepped = blocks.point[0] + residual
        products = accelerator.products(blocks.weighted(residual))
        opened: Slice = yield Combine(
            network.maps(watched)[0], stepped, Opening.RESIDUALS, products
        )
        norm = math.sqrt(max(opened.summed[-1], 0))
        history.append(norm)
        yield Progress(iteration, norm)
        near = norm < min(_worth_testing(iteration), refused / 2)
        if near or iteration >= next_check:
            next_check = iteration + CHECK_EVERY
            broken = yield from _check_limits(blocks, watched, iteration == MOST_ITERATIONS)
            if broken:
                watched, accelerator = watched + broken, Accelerator()
                continue
        if near:
            small = bool(np.max(abs(residual)) <= TOLERANCE)
            if (yield AllAgree(Opening.CONVERGED, small)) and (
                yield SumCovers(Opening.BALANCED, _surplus_term(blocks, residual))
            ):
                return (yield from _finish(blocks, totals, watched, residual, history))
            refused = norm
        following = np.array([stepped, opened.rows])
        blocks.point = accelerator.advance(blocks.point, following, opened.summed)
    steps = network.steps
    unsettled: Slice = yield Combine(
        sum_opening=Opening.RESIDUALS, summed=np.sum(residual.reshape(-1, steps) ** 2, axis=0)
    )
    worst = np.flatnonzero(unsettled.summed >= unsettled.summed.max() / 100)
    limits = yield from _announce_excess(blocks, blocks.z)
    raise unconverged(network.public.day, MOST_ITERATIONS, limits, worst.tolist())


def _surplus_term(blocks: Blocks, residual: Floats) -> int:
    """This node's allowance less its residual. As Σz = 0, the residuals bound the surplus."""
    steps = blocks.network.steps
    # The small floor lets a market with no demand at all converge.
    demand = np.sum(abs(blocks.own.series["demand_kw"])) / blocks.unit_kw + 0.01 * steps
    slack = SURPLUS * demand - np.sum(abs(residual[0, :steps]))
    return min(math.floor(slack / (TOLERANCE * steps) * LARGEST_TERM), LARGEST_TERM)


def _check_limits(
    blocks: Blocks, watched: tuple[Limit, ...], last: bool
) -> Steps[tuple[Limit, ...]]:
    """The limits that are broken and not yet watched, whose blocks start here."""
    network, node = blocks.network, blocks.own.node.id
    if not network.view.limits:
        return ()
    totals = network.maps(watched)[1]
    opened: Slice = yield Combine(totals, blocks.z[:1, : totals.width])
    mine = {
        limit: row / network.view.largest(limit)
        for limit, row in zip(totals.limits(node), opened.rows, strict=True)
    }
    states: dict[str, str] = {
        limit.name: "broken"
        for limit, row in mine.items()
        if blocks.rooms[limit].excess_kw(*blocks.in_kw(row)).max() > TOLERANCE * blocks.unit_kw
    }
    if network.public.market.value_of_lost_load_per_mwh is None:
        for limit, multipliers in zip(blocks.watched, blocks.point[1, 1:], strict=True):
            if (
                abs(multipliers).max() > HOPELESS_PRICE
                or blocks.rooms[limit].unavoidable_kw.max() > 0
            ):
                states[limit.name] = "hopeless"
    told: Mapping[str, Mapping[str, str]] = yield Announce(Opening.LIMIT_STATES, states)
    if any("hopeless" in said.values() for said in told.values()):
        raise infeasible(network.public.day, (yield from _announce_excess(blocks, blocks.z)))
    broken = [k for owner, said in told.items() for k in network.owned[owner] if k.name in said]
    joining = () if last else _outermost(network, sorted(broken))
    for limit in joining:
        if limit in mine:
            blocks.watch(limit, mine[limit])
    return joining


def _outermost(network: Network, broken: list[Limit]) -> tuple[Limit, ...]:
    """Leave out a voltage with a broken one below it: mending that one mostly mends both."""
    end = network.view.grid.subtree_end
    voltages = [limit.bus for limit in broken if limit.kind == "voltage"]
    inner = {bus for bus, after in pairwise(voltages) if after < end[bus]}
    return tuple(k for k in broken if k.kind == "line" or k.bus not in inner)


def _announce_excess(blocks: Blocks, rows: Floats) -> Steps[tuple[Relaxation, ...]]:
    """Each owner says when, and by how much, `rows` break its watched limits."""
    mine: dict[str, Any] = {}
    for limit, row in zip(blocks.watched, rows[1:], strict=True):
        excess = blocks.rooms[limit].excess_kw(*blocks.in_kw(row))
        steps = np.flatnonzero(excess > 10 * TOLERANCE * blocks.unit_kw)
        if len(steps):
            mine[limit.name] = [steps.tolist(), excess[steps].tolist()]
    told = yield Announce(Opening.LIMIT_STATES, mine)
    owned = blocks.network.owned
    found = {
        k: said[k.name] for owner, said in told.items() for k in owned[owner] if k.name in said
    }
    return tuple(
        Relaxation(k.name, k.kind, tuple(map(int, found[k][0])), tuple(map(float, found[k][1])))
        for k in sorted(found)
    )


def _finish(
    blocks: Blocks,
    totals: Totals,
    watched: tuple[Limit, ...],
    residual: Floats,
    history: list[float],
) -> Steps[Cleared]:
    network, own = blocks.network, blocks.own
    public, steps, root = network.public, network.steps, own.node.role == "substation"
    blocks.keep()
    held_kw = np.maximum(blocks.in_kw(blocks.x[0] + blocks.origin)[1], 0) * (totals.sigma_kw > 0)
    held: Slice = yield Combine(sum_opening=Opening.RESERVE_HELD, summed=held_kw)
    prices = -blocks.point[1, 0] * blocks.unit_price
    # No limit weighs the root, so the substation's price of y is the balance's multiplier.
    per_kw = prices[steps:] * maps.RESERVE_FACTOR * public.money_per_unit
    told = yield Announce(Opening.RESERVE_PRICE, root and (per_kw * totals.sigma_kw).tolist())
    relaxed: tuple[Relaxation, ...] = ()
    if watched and public.market.value_of_lost_load_per_mwh is not None:
        relaxed = yield from _announce_excess(blocks, blocks.x)
    summary = Summary(
        len(history),
        np.array(told[public.market.substation], dtype=float),
        tuple(history),
        tuple(limit.name for limit in watched),
        relaxed,
    )
    softness = blocks.softness[0, 0] or math.inf
    return Cleared(
        summary,
        read_schedule(public, own, blocks.model, participation(held_kw, held.summed, root)),
        prices[:steps],
        prices[:steps] - residual[0, :steps] / softness * blocks.unit_price,
        uncertainty_share(own.sigma_kw, totals.sum_sigma_kw, root),
        totals.power_kw,
        Pricing(network.maps(watched)[0], blocks.point[0], -blocks.unit_price),
    )
