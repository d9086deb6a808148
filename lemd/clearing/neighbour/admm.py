"""One party's side of the paper's scaled Consensus ADMM (5)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lemd.clearing.exchange import (
    EXCESS,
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
from lemd.clearing.failures import infeasible, unable, unconverged
from lemd.clearing.local import NoSolutionError
from lemd.clearing.neighbour.layout import Coupling, Flow, Layout
from lemd.clearing.neighbour.maps import Averages, NodalPrices
from lemd.clearing.neighbour.problem import BusProblem, voltage_unit
from lemd.clearing.projection.maps import LimitTotals, Network
from lemd.clearing.projection.setup import Totals, market_totals, own_bounds
from lemd.market.limits import Bounds, Limit
from lemd.market.node_model import read_schedule
from lemd.market.openings import Opening
from lemd.market.outcome import Relaxation, Summary
from lemd.market.private import NodeDay
from lemd.market.settlement import participation, uncertainty_share
from lemd.market.timeline import Floats

# ρ, in units of a typical price over a typical node's power.
PENALTY = 0.7
# The unit of each kind of copy, against that power. Reserve is far smaller than power.
UNITS = {"power": 1.0, "reactive": 0.5, "reserve": 0.3, "voltage": 1.5, "reserve voltage": 0.45}
CHECK_EVERY = 10


@dataclass(frozen=True)
class Stopping:
    """`residual` bounds each copy's residuals, and `excess` each limit's, in typical powers."""

    residual: float = 1e-2
    excess: float = 2e-3
    surplus: float = 0.02
    most_iterations: int = 5000


STOPPING = Stopping()


def _unit(layout: Layout, copy: Coupling) -> float:
    """The unit in which ρ weighs a copy, from the public tree alone.

    A flow is a sum, so its size grows as the root of its terms. A voltage moves all that lie
    below it. In one unit for all, errors echo up and down the feeder several times as long.
    """
    below = layout.members_below(copy)
    spread = below if isinstance(copy, Flow) else len(layout.copies) / below
    return UNITS[copy.kind] * math.sqrt(spread)


class Copies:
    """X, Z and U of (5): a row for each of a party's copies, in units of a typical power."""

    def __init__(
        self,
        network: Network,
        layout: Layout,
        own: NodeDay,
        totals: Totals,
        bounds: Mapping[Limit, Bounds],
    ) -> None:
        public, node = network.public, own.node.id
        copies, links = layout.copies[node], layout.links(node)
        self.penalty = np.array([[PENALTY / _unit(layout, copy) ** 2] for copy in copies])
        self.holders = np.array([[layout.holders[copy]] for copy in copies])
        self.flows = [copies.index(Flow("power", link)) for link in links]
        self.voltages = [place for place, copy in enumerate(copies) if copy.kind == "voltage"]
        # A party buys what its children's links carry, and sells what its own does.
        self.sides = np.array([[-1.0 if link == node else 1.0] for link in links])
        self.x, self.z, self.u, self.target, self.moved = np.zeros((5, len(copies), network.steps))
        spot = public.prices.spot / public.prices.scale
        self.u[self.flows] = self.sides * spot / self.penalty[self.flows]
        self.problem = BusProblem(public, layout, own, totals, bounds, self.penalty.ravel())

    def update_x(self) -> Floats:
        """(5a). Returns this party's terms of the averages, so that the shared step only adds."""
        self.target = self.z - self.u
        self.x = self.problem.solve(self.target)
        return np.asarray((self.x + self.u) / self.holders)

    def update_u(self, averages: Floats) -> None:
        """(5c)."""
        self.moved, self.z = averages - self.z, averages
        self.u = self.u + self.x - self.z

    @property
    def residuals(self) -> Floats:
        """The primal residuals, and the dual ones over ρ."""
        return np.array([self.x - self.z, self.moved])

    @property
    def surplus(self) -> float:
        """Its part of the surplus. Over all parties, these add up to Σ_t |Σ_n p| or more."""
        return float(np.sum(abs(np.sum(self.sides * (self.x - self.z)[self.flows], axis=0))))

    def link_prices(self, scaled: Floats) -> Floats:
        """The price on each link that scaled multipliers stand for, in typical prices."""
        return np.asarray(self.sides * (self.penalty * scaled)[self.flows])


def clear_node(network: Network, layout: Layout, own: NodeDay) -> Steps[Cleared]:
    totals = yield from market_totals(network, own)
    bounds = yield from own_bounds(network, own, totals)
    try:
        return (yield from _Party(network, layout, own, totals, bounds).run())
    except NoSolutionError:
        raise unable(network.public.day, own.node.id) from None


class _Party:
    def __init__(
        self,
        network: Network,
        layout: Layout,
        own: NodeDay,
        totals: Totals,
        bounds: Mapping[Limit, Bounds],
    ) -> None:
        self.network, self.layout, self.own = network, layout, own
        self.public, self.totals, self.bounds = network.public, totals, bounds
        self.copies = Copies(network, layout, own, totals, bounds)
        self.firm = self.public.market.value_of_lost_load_per_mwh is None
        self.history: list[float] = []
        self.trace: list[float] = []

    def run(self) -> Steps[Cleared]:
        copies, averages = self.copies, Averages(self.layout, self.network.steps)
        squared_pu = voltage_unit(self.layout) * self.totals.power_kw
        for iteration in range(1, STOPPING.most_iterations + 1):
            # Residuals are known only after a round, so their sum rides in the next.
            opened: Slice = yield Combine(
                averages, copies.update_x(), Opening.RESIDUALS, self._squares().sum(keepdims=True)
            )
            copies.update_u(opened.rows)
            voltages = copies.residuals[0, copies.voltages]
            self.trace.append(float(np.max(abs(voltages), initial=0)) * squared_pu)
            if iteration > 1:
                yield self._progress(opened.summed)
            elif self.firm and (hopeless := (yield from self._announce(copies.problem.keep()))):
                # What a party's own problem cannot keep, no schedule of the others can.
                raise infeasible(self.public.day, hopeless)
            if iteration % CHECK_EVERY == 0 and (yield from self._converged()):
                return (yield from self._finish())
        unsettled: Slice = yield Combine(sum_opening=Opening.RESIDUALS, summed=self._squares())
        worst = np.flatnonzero(unsettled.summed >= unsettled.summed.max() / 100)
        limits = yield from self._announce((yield from self._excess_kw()))
        raise unconverged(self.public.day, STOPPING.most_iterations, limits, worst.tolist())

    def _squares(self) -> Floats:
        return np.asarray(np.sum(self.copies.residuals**2, axis=(0, 1)))

    def _progress(self, squares: Floats) -> Progress:
        self.history.append(math.sqrt(max(squares.sum(), 0)))
        return Progress(len(self.history), self.history[-1])

    def _converged(self) -> Steps[bool]:
        """The paper's two checks, and then whether the schedule itself keeps the limits."""
        steps, unit = self.network.steps, self.totals.power_kw
        demand = np.sum(abs(self.own.series["demand_kw"])) / unit + STOPPING.residual * steps
        slack = (STOPPING.surplus * demand - self.copies.surplus) / (4 * STOPPING.residual * steps)
        small = np.max(abs(self.copies.residuals)) <= STOPPING.residual and slack >= -1
        if not (yield AllAgree(Opening.CONVERGED, bool(small))):
            return False
        if not (yield SumCovers(Opening.BALANCED, math.floor(min(slack, 1) * LARGEST_TERM))):
            return False
        excess = yield from self._excess_kw()
        kept = all(kw.max() <= STOPPING.excess * unit for kw in excess.values())
        return bool((yield AllAgree(Opening.CONVERGED, kept)))

    def _own_kw(self) -> tuple[Floats, Floats]:
        """The node's p and y in the solution that was kept last."""
        model = self.copies.problem.model
        if model is None:
            return self.own.forecast_kw, np.zeros(self.network.steps)
        reserve = np.maximum(model.reserve_kw.value, 0) * (self.totals.sigma_kw > 0)
        return self.own.forecast_kw + model.dispatch_kw.value, reserve

    def _excess_kw(self) -> Steps[dict[Limit, Floats]]:
        """By how much the nodes' schedules break this party's limits, beyond what is bought off.

        Copies always keep the limits, and their residuals add up along the feeder. So only this
        tells a market that is slightly infeasible from one that has converged.
        """
        bought, steps, unit = self.copies.problem.keep(), self.network.steps, self.totals.power_kw
        if not self.network.view.limits:
            return {}
        always = np.ones(steps, bool)
        sums = LimitTotals(self.network, dict.fromkeys(self.network.view.limits, always))
        opened: Slice = yield Combine(
            sums, np.concatenate(self._own_kw())[None, : sums.width] / unit
        )
        excess = {}
        for limit, row in zip(sums.limits(self.own.node.id), opened.rows, strict=True):
            kw = np.pad(row, (0, 2 * steps - len(row))) * unit / self.network.view.largest(limit)
            excess[limit] = self.bounds[limit].excess_kw(kw[:steps], kw[steps:])
        return excess if self.firm else {k: kw - bought.get(k, 0) for k, kw in excess.items()}

    def _announce(self, excess_kw: Mapping[Limit, Floats]) -> Steps[tuple[Relaxation, ...]]:
        """Each party says when, and by how much, its limits are broken."""
        mine: dict[str, Any] = {}
        for limit, kw in excess_kw.items():
            if len(steps := np.flatnonzero(kw > 1e-4 * self.totals.power_kw)):
                mine[limit.name] = [steps.tolist(), kw[steps].tolist()]
        told = yield Announce(Opening.LIMIT_STATES, mine, EXCESS)
        return tuple(
            Relaxation(k.name, k.kind, tuple(map(int, said[0])), tuple(map(float, said[1])))
            for k, owner in self.network.owners.items()
            if (said := told.get(owner, {}).get(k.name))
        )

    def _finish(self) -> Steps[Cleared]:
        public, own, totals, copies = self.public, self.own, self.totals, self.copies
        root, price = own.node.id == self.layout.root, public.prices.scale
        last: Slice = yield Combine(
            sum_opening=Opening.RESIDUALS, summed=self._squares().sum(keepdims=True)
        )
        yield self._progress(last.summed)
        duals = copies.problem.duals(copies.target)
        bought, (_, held_kw) = copies.problem.keep(), self._own_kw()
        held: Slice = yield Combine(sum_opening=Opening.RESERVE_HELD, summed=held_kw)
        reserve_price = duals.reserve_per_mwh * totals.sigma_kw * public.money_per_unit
        mine, shape = root and reserve_price.tolist(), numbers(len(reserve_price))
        told = yield Announce(Opening.RESERVE_PRICE, mine, shape, (self.layout.root,))
        relaxed = () if self.firm else (yield from self._announce(bought))
        summary = Summary(
            len(self.history),
            np.array(told[self.layout.root], dtype=float),
            tuple(self.history),
            relaxed=relaxed,
            sigma_kw=totals.sigma_kw,
        )
        # A link's multiplier is the price at its upper end. A bus's own limits add the markup.
        multipliers = copies.link_prices(copies.u)
        markup = duals.power_per_mwh / price - copies.link_prices(copies.x - copies.target)[0]
        factors = participation(held_kw, held.summed, root)
        return Cleared(
            summary,
            read_schedule(public, own, copies.problem.model, factors),
            (multipliers[0] + markup) * price,
            duals.power_per_mwh,
            uncertainty_share(own.sigma_kw, totals.sum_sigma_kw, root),
            totals.power_kw,
            Pricing(
                NodalPrices(self.layout, self.network.steps),
                np.array([markup, *multipliers]),
                price,
            ),
            tuple(self.trace),
            # Each link's flow has two copies, and their residuals add up to the surplus.
            (math.sqrt(2 * len(self.network.members)) * self.history[-1] + 1e-6) * totals.power_kw,
        )
