"""One node's side of the projection method: scaled ADMM, on an active set of limits."""

from __future__ import annotations

import math
from collections.abc import Callable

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
from lemd.clearing.failures import infeasible, unconverged
from lemd.clearing.projection.acceleration import Accelerator
from lemd.clearing.projection.active_set import ActiveSet
from lemd.clearing.projection.blocks import TOLERANCE, Blocks
from lemd.clearing.projection.maps import FeederForecast, Network
from lemd.clearing.projection.penalties import RESERVE_FACTOR, Penalties
from lemd.clearing.projection.screen import WatchList
from lemd.clearing.projection.setup import Totals, market_totals, with_caps
from lemd.market.node_model import read_schedule
from lemd.market.openings import Opening
from lemd.market.outcome import Relaxation, Summary
from lemd.market.private import NodeDay
from lemd.market.settlement import participation, uncertainty_share
from lemd.market.timeline import Floats

MOST_ITERATIONS = 3000
CHECK_EVERY, BALANCE_EVERY = 10, 20
STALLED = 0.6  # of its residual remains from one check to the next
# Hard limits that give way in so many checks in a row cannot hold. The search for the limits and
# steps at fault then has so many iterations.
HOPELESS_CHECKS, DIAGNOSIS_ITERATIONS = 2, 140
SURPLUS = 4e-4  # of total demand
# The 2-norm of what the blocks break of the balance and the grid's equations, in typical powers.
# It lies well under TOLERANCE, because a price can be far off while only a watt pushes it.
PRIMAL_TOLERANCE = 4e-5
# The most by which a block's own price may differ from the market's, in typical prices.
PRICE_TOLERANCE = 1.5e-4
# Both have doubled by this iteration. A run that needs them wider does not count as converged.
DOUBLED_AT = 1000
# After the first of these parts of its iterations or its time, a run settles for any schedule that
# keeps all limits. After the second part of its time it gives up, so that it can still say why.
LATE, TOO_LATE = 0.7, 0.9

# The part of the session's time that has gone by.
Clock = Callable[[], float]


def clear_node(network: Network, own: NodeDay, clock: Clock = lambda: 0.0) -> Steps[Cleared]:
    totals = yield from market_totals(network, own)
    feeder: Slice = yield Combine(FeederForecast(network), own.forecast_kw[None] / totals.power_kw)
    blocks = Blocks(network, own, totals, -feeder.rows.sum(axis=0))
    return (yield from _Run(blocks, totals, clock).iterate())


class _Run:
    """Every decision in here follows from values that all parties were shown."""

    def __init__(self, blocks: Blocks, totals: Totals, clock: Clock) -> None:
        self.blocks, self.totals, self.network, self.clock = blocks, totals, blocks.network, clock
        self.root = blocks.own.node.role == "substation"
        self.watch, self.active_set = WatchList(self.network, blocks.own, totals), ActiveSet(blocks)
        self.history: list[float] = []
        self.residual = self.primal = np.zeros_like(blocks.x)
        self.converged = self.late = self.too_late = False
        self._giving_way = 0
        self._diagnosed_by: int | None = None
        self._balanced_at, self._then = 0, (blocks.z_of(blocks.point)[0], blocks.point[1, 0])

    @property
    def iteration(self) -> int:
        return len(self.history)

    def iterate(self) -> Steps[Cleared]:
        blocks, accelerator, next_check, next_test = self.blocks, Accelerator(), CHECK_EVERY, 0
        errors = np.ones(2)
        while self.iteration < MOST_ITERATIONS and not self.too_late:
            self.residual = blocks.step()
            products = accelerator.products(blocks.weighted(self.residual).ravel())
            # An iteration's errors are known only after its round, so their sums ride in the next.
            following, summed = yield from self._project(
                blocks.point[0] + self.residual, np.append(products, errors)
            )
            self.history.append(math.sqrt(max(summed[-3], 0)))
            yield Progress(self.iteration, self.history[-1])
            self.primal = blocks.inverse_penalty * (following[1] - blocks.point[1])
            errors = np.array([np.sum(self.primal**2), min(self._price_error(), 1e3) ** 8])
            self.late |= self.iteration >= LATE * MOST_ITERATIONS
            self.converged = bool(summed[-2] <= self._primal_tolerance() ** 2 and summed[-1] <= 1)
            usable, ending = self.late and summed[-2] <= TOLERANCE**2, False
            if (self.converged or usable) and self.iteration >= next_test:
                ending, next_test = (yield from self._agree()), self.iteration + 2
            if ending or self.iteration >= next_check:
                next_check = self.iteration + CHECK_EVERY
                if (yield from self._check(following, ending)):
                    accelerator, errors = Accelerator(), np.ones(2)
                    continue
                if ending:
                    return (yield from self._finish(self.converged and self._close(*summed[-2:])))
            if self.iteration < MOST_ITERATIONS and not self.too_late:
                blocks.point = accelerator.advance(blocks.point, following, summed[:-2])
        raise (yield from self._failure())

    def _project(self, point: Floats, summed: Floats) -> Steps[tuple[Floats, Floats]]:
        """ξ stacked with its multipliers, and the sums that went along."""
        sum_opening = Opening.RESIDUALS if len(summed) else None
        opened: Slice = yield Combine(self.blocks.projection, point, sum_opening, summed)
        return np.array([point, opened.rows * self.blocks.penalties.factor]), opened.summed

    def _primal_tolerance(self) -> float:
        """Late in a run it rises, since a node's solver may be too coarse ever to get there."""
        late = self.iteration / DOUBLED_AT
        return min(PRIMAL_TOLERANCE * (1 + late * late * late * late), 4 * TOLERANCE)

    def _close(self, primal: float, price: float) -> bool:
        """Whether the summed errors are within twice the tolerances that the run began with."""
        price_error = math.sqrt(math.sqrt(math.sqrt(max(price, 0)))) * self._primal_tolerance()
        return bool(max(math.sqrt(max(primal, 0)), price_error) <= 2 * PRIMAL_TOLERANCE)

    def _price_error(self) -> float:
        """How far this node's own prices are from the market's, against the tolerance."""
        gap = abs((self.residual - self.primal)[0]) * self.blocks.penalty[0]
        power, reserve = gap.reshape(2, -1).max(axis=1)
        loosened = self._primal_tolerance() / PRIMAL_TOLERANCE
        return float(max(power, reserve * RESERVE_FACTOR / 5) / (PRICE_TOLERANCE * loosened))

    def _agree(self) -> Steps[bool]:
        """Whether this very iteration is good enough for all, and its surplus is small."""
        small = np.max(abs(self.primal)) <= TOLERANCE
        if self.converged:
            small = (
                np.max(abs(self.primal)) <= self._primal_tolerance() and self._price_error() <= 1
            )
        if not (yield AllAgree(Opening.CONVERGED, bool(small))):
            return False
        steps, blocks = self.network.steps, self.blocks
        # The small floor lets a market with no demand at all converge.
        demand = np.sum(abs(blocks.own.series["demand_kw"])) / blocks.unit_kw + 0.01 * steps
        # The primal parts add up to the surplus, so each node sets its own against its allowance.
        slack = SURPLUS * demand - np.sum(abs(self.primal[0, :steps]))
        term = math.floor(slack / (4 * TOLERANCE * steps) * LARGEST_TERM)
        return bool((yield SumCovers(Opening.BALANCED, min(term, LARGEST_TERM))))

    def _check(self, following: Floats, ending: bool) -> Steps[bool]:
        """Look for broken limits and better penalties. Returns whether anything changed."""
        blocks, steps = self.blocks, self.network.steps
        z = blocks.z_of(following)[0]
        row = blocks.x[0] if ending else z
        if ending or self.watch.is_due(self.iteration):
            blocks.bounds |= yield from self.watch.screen(
                self.iteration, row[:steps] * blocks.unit_kw
            )
        moved = [
            np.sum(blocks.factor * (now - then) ** 2) * (blocks.own.node.flexible and not self.root)
            for now, then in zip((following[1, 0], z), self._then[::-1], strict=True)
        ]
        parts = [
            np.sum(blocks.weighted(k) ** 2) for k in (self.primal, self.residual - self.primal)
        ]
        gone = self.clock() * self.root
        flags = ("late",) * (gone >= LATE) + ("too late",) * (gone >= TOO_LATE)
        shares = (blocks.weighted(self.residual) / max(self.history[-1], 1e-150)) ** 2
        found = yield from self.active_set.check(
            self.watch.steps, row, shares, np.array(moved + parts), flags
        )
        if ending and not found.joined:
            return False
        self.late |= "late" in found.flags
        self.too_late = "too late" in found.flags or self.iteration == MOST_ITERATIONS
        if (yield from self._hopeless(found.giving_way)):
            return True
        penalties = found.penalties
        if self.late:
            penalties = penalties.raised()
        elif not ending and (adapted := self._adapted(penalties, found.summed.tolist())):
            penalties, self._balanced_at, self._then = adapted, self.iteration, (z, following[1, 0])
        if self.too_late:
            return True
        if not (found.joined or found.urgent or penalties.factor != blocks.penalties.factor):
            return False
        blocks.point = following
        blocks.change(penalties, found.totals)
        if found.joined:
            blocks.point, _ = yield from self._project(blocks.point[0], np.zeros(0))
        return True

    def _adapted(self, penalties: Penalties, sums: list[float]) -> Penalties | None:
        """The penalties with their common factor reviewed, or None if it is too soon for that."""
        lately, before = self.history[-CHECK_EVERY:], self.history[-2 * CHECK_EVERY : -CHECK_EVERY]
        stalled = self.iteration > 2 * CHECK_EVERY and min(lately) > STALLED * min(before)
        if stalled and (unstuck := penalties.unstuck(*sums[2:])):
            return unstuck
        due = self.iteration >= self._balanced_at + BALANCE_EVERY
        return penalties.balanced(*sums[:2]) if due else None

    def _hopeless(self, giving_way: bool) -> Steps[bool]:
        """Look for the cause once hard limits keep giving way. Returns whether that starts now."""
        self._giving_way = (self._giving_way + 1) * giving_way
        if self._diagnosed_by is None and self._giving_way >= HOPELESS_CHECKS:
            self._diagnosed_by = self.iteration + DIAGNOSIS_ITERATIONS
            self.blocks.diagnose()
            self._balanced_at = self.iteration
            self._then = self.blocks.z_of(self.blocks.point)[0], self.blocks.point[1, 0]
            return True
        if giving_way and (self.too_late or self.iteration >= (self._diagnosed_by or math.inf)):
            named = yield from self.active_set.announce_excess(self.blocks.x)
            raise infeasible(self.network.public.day, named)
        return False

    def _failure(self) -> Steps[Exception]:
        squares = np.sum(self.residual.reshape(-1, self.network.steps) ** 2, axis=0)
        unsettled: Slice = yield Combine(sum_opening=Opening.RESIDUALS, summed=squares)
        worst = np.flatnonzero(unsettled.summed >= unsettled.summed.max() / 100)
        limits = yield from self.active_set.announce_excess(self.blocks.z_of(self.blocks.point))
        return unconverged(self.network.public.day, self.iteration, limits, worst.tolist())

    def _finish(self, converged: bool) -> Steps[Cleared]:
        network, blocks, totals, own = self.network, self.blocks, self.totals, self.blocks.own
        public, steps = network.public, network.steps
        relaxed: tuple[Relaxation, ...] = ()
        if blocks.penalties.levels:
            relaxed = yield from self.active_set.announce_excess(blocks.x)
        if relaxed and public.market.value_of_lost_load_per_mwh is None:
            raise infeasible(public.day, relaxed)
        blocks.keep()
        held_kw = np.maximum(blocks.in_kw(blocks.x[0] + blocks.origin)[1], 0)
        held_kw *= totals.sigma_kw > 0
        held: Slice = yield Combine(sum_opening=Opening.RESERVE_HELD, summed=held_kw)
        # The accelerated multipliers carry rounding errors, and payoffs are taken from the map's.
        point, _ = yield from self._project(blocks.point[0], np.zeros(0))
        prices = -point[1, 0] * blocks.unit_price
        own_gap = (self.residual * blocks.penalty)[0, :steps] * blocks.unit_price
        last: Slice = yield Combine(
            sum_opening=Opening.RESIDUALS,
            summed=np.array([np.sum(self.primal**2), np.max(own_gap**2) * (not converged)]),
        )
        # No limit weighs the root, so the substation's price of y is the balance's multiplier.
        per_sigma = RESERVE_FACTOR * public.money_per_unit * totals.sigma_kw
        price = self.root and (prices[steps:] * per_sigma).tolist()
        per_unit = -blocks.unit_price * blocks.penalties.factor
        root = public.market.substation
        told = yield Announce(Opening.RESERVE_PRICE, price, numbers(steps), (root,))
        summary = Summary(
            self.iteration,
            np.array(told[root], dtype=float),
            tuple(self.history),
            tuple(limit.name for limit in blocks.penalties.levels),
            relaxed,
            tuple(limit.name for limit in sorted(self.watch.steps)),
            converged,
            math.sqrt(max(last.summed[1], 0)),
            sigma_kw=totals.sigma_kw,
        )
        factors = participation(held_kw, held.summed, self.root)
        schedule = read_schedule(public, own, blocks.model, factors)
        return Cleared(
            summary,
            (yield from with_caps(network, own, totals, schedule, blocks.bounds, self.watch.steps)),
            prices[:steps],
            prices[:steps] - own_gap,
            uncertainty_share(own.sigma_kw, totals.sum_sigma_kw, self.root),
            totals.power_kw,
            Pricing(blocks.projection, point[0], per_unit, per_unit * per_sigma),
            surplus_kw=(math.sqrt(network.flexible * max(last.summed[0], 0)) + 1e-6)
            * totals.power_kw,
        )
