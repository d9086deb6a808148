"""One node's side of the projection method: scaled ADMM, on an active set of limits."""

from __future__ import annotations

import math

import numpy as np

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
    numbers,
)
from lemd.clearing.failures import unconverged
from lemd.clearing.projection import maps
from lemd.clearing.projection.acceleration import Accelerator
from lemd.clearing.projection.active_set import announce_excess, check_limits
from lemd.clearing.projection.blocks import TOLERANCE, Blocks
from lemd.clearing.projection.maps import FeederForecast, Network
from lemd.clearing.projection.setup import Totals, market_totals, own_bounds, with_caps
from lemd.market.limits import Limit
from lemd.market.node_model import read_schedule
from lemd.market.openings import Opening
from lemd.market.outcome import Relaxation, Summary
from lemd.market.private import NodeDay
from lemd.market.settlement import participation, uncertainty_share
from lemd.market.timeline import Floats

MOST_ITERATIONS = 3000
CHECK_EVERY = 10
# A run this long is held up by limits whose prices have far to go, so their penalties are raised.
STIFFEN_AT, STIFFEN_BY = (300, 500), 4.0
SURPLUS = 4e-4  # of total demand


def _worth_testing(iteration: int) -> float:
    """The public residual below which the parties test their own.

    It lies well under the tolerance, because a price can be far off while only a watt pushes it.
    Late in a run it rises, since a node's solver may be too coarse ever to get there.
    """
    late = iteration / 1000
    return TOLERANCE / 10 * (1 + late * late * late * late)


def clear_node(network: Network, own: NodeDay) -> Steps[Cleared]:
    totals = yield from market_totals(network, own)
    bounds = yield from own_bounds(network, own, totals)
    feeder: Slice = yield Combine(FeederForecast(network), own.forecast_kw[None] / totals.power_kw)
    blocks = Blocks(network, own, totals, bounds, -feeder.rows.sum(axis=0))
    active: tuple[Limit, ...] = ()
    accelerator, history, next_check = Accelerator(), [], CHECK_EVERY
    refused, stiffen_at = 100 * TOLERANCE, [*STIFFEN_AT, math.inf]
    for iteration in range(1, MOST_ITERATIONS + 1):
        residual = blocks.step()
        stepped = blocks.point[0] + residual
        products = accelerator.products(blocks.weighted(residual))
        opened: Slice = yield Combine(
            network.maps(active, blocks.stiffness)[0], stepped, Opening.RESIDUALS, products
        )
        norm = math.sqrt(max(opened.summed[-1], 0))
        history.append(norm)
        yield Progress(iteration, norm)
        near = norm < min(_worth_testing(iteration), refused / 2)
        if near or iteration >= next_check:
            next_check = iteration + CHECK_EVERY
            broken = yield from check_limits(blocks, active, iteration == MOST_ITERATIONS)
            if broken:
                active, accelerator = active + broken, Accelerator()
                continue
        if near:
            small = bool(np.max(abs(residual)) <= TOLERANCE)
            if (yield AllAgree(Opening.CONVERGED, small)) and (
                yield SumCovers(Opening.BALANCED, _surplus_term(blocks, residual))
            ):
                return (yield from _finish(blocks, totals, active, residual, history))
            refused = norm
        following = np.array([stepped, opened.rows])
        blocks.point = accelerator.advance(blocks.point, following, opened.summed)
        if active and iteration >= stiffen_at[0]:
            blocks.point = following
            blocks.stiffen(STIFFEN_BY)
            accelerator, stiffen_at = Accelerator(), stiffen_at[1:]
    steps = network.steps
    unsettled: Slice = yield Combine(
        sum_opening=Opening.RESIDUALS, summed=np.sum(residual.reshape(-1, steps) ** 2, axis=0)
    )
    worst = np.flatnonzero(unsettled.summed >= unsettled.summed.max() / 100)
    limits = yield from announce_excess(blocks, blocks.z)
    raise unconverged(network.public.day, MOST_ITERATIONS, limits, worst.tolist())


def _surplus_term(blocks: Blocks, residual: Floats) -> int:
    """This node's allowance less its residual. As Σz = 0, the residuals bound the surplus."""
    steps = blocks.network.steps
    # The small floor lets a market with no demand at all converge.
    demand = np.sum(abs(blocks.own.series["demand_kw"])) / blocks.unit_kw + 0.01 * steps
    slack = SURPLUS * demand - np.sum(abs(residual[0, :steps]))
    return min(math.floor(slack / (TOLERANCE * steps) * LARGEST_TERM), LARGEST_TERM)


def _finish(
    blocks: Blocks,
    totals: Totals,
    active: tuple[Limit, ...],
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
    price = root and (per_kw * totals.sigma_kw).tolist()
    told = yield Announce(Opening.RESERVE_PRICE, price, numbers(steps), (public.market.substation,))
    relaxed: tuple[Relaxation, ...] = ()
    if active and public.market.value_of_lost_load_per_mwh is not None:
        relaxed = yield from announce_excess(blocks, blocks.x)
    summary = Summary(
        len(history),
        np.array(told[public.market.substation], dtype=float),
        tuple(history),
        tuple(limit.name for limit in active),
        relaxed,
        sigma_kw=totals.sigma_kw,
    )
    inverse_penalty = blocks.inverse_penalty[0, 0] or math.inf
    schedule = read_schedule(public, own, blocks.model, participation(held_kw, held.summed, root))
    return Cleared(
        summary,
        (yield from with_caps(network, own, totals, schedule, blocks.bounds)),
        prices[:steps],
        prices[:steps] - residual[0, :steps] / inverse_penalty * blocks.unit_price,
        uncertainty_share(own.sigma_kw, totals.sum_sigma_kw, root),
        totals.power_kw,
        Pricing(network.maps(active, blocks.stiffness)[0], blocks.point[0], -blocks.unit_price),
    )
