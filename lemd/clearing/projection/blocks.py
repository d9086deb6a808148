"""The blocks that one node holds in ADMM: its own (p, y), and one for each active limit it owns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from lemd.clearing.exchange import Flags
from lemd.clearing.failures import unable
from lemd.clearing.projection.limit_step import project
from lemd.clearing.projection.maps import Network, Projection
from lemd.clearing.projection.penalties import RESERVE_FACTOR, Penalties, softness
from lemd.clearing.projection.setup import Totals
from lemd.market.limits import Bounds, Limit
from lemd.market.node_model import NodeModel, node_model
from lemd.market.private import NodeDay
from lemd.market.timeline import Floats

if TYPE_CHECKING:
    from lemd.clearing.local import LocalProblem

# On each block's residual, in units of a typical node's power: 1 W where that is 10 kW.
TOLERANCE = 1e-4
# A hard limit gives way at this many typical prices, which shows that it cannot hold.
HOPELESS_PRICE = 1e4
# Which limits and steps are at fault is found far sooner at a price just above any unserved need's.
DIAGNOSIS_PRICE, _DIAGNOSIS_FACTOR = 200.0, 4.0


class Blocks:
    """A row for each block: p for every step, then y, in units of `totals.power_kw`.

    `point` stacks ξ and its multipliers w = ρ·u, so that z = ξ - w/ρ and a price is -w. The
    multipliers of y are kept divided by RESERVE_FACTOR, which lets p and y share one projection.
    A limit's row is zero in the steps in which it is not active.
    """

    def __init__(self, network: Network, own: NodeDay, totals: Totals, start: Floats) -> None:
        public = network.public
        self.network, self.own = network, own
        self.unit_kw, self.unit_price = totals.power_kw, public.prices.scale
        self.limits: list[Limit] = []
        self.bounds: dict[Limit, Bounds] = {}
        # The steps in which each limit's last local step moved its point.
        self.moved: dict[Limit, Flags] = {}
        self.factor = np.repeat([1.0, RESERVE_FACTOR], network.steps)
        self._hard_price = HOPELESS_PRICE
        self._set(Penalties())
        zero = np.zeros(network.steps)
        self.fixed = np.concatenate([own.forecast_kw, zero]) / self.unit_kw
        # The substation's y counts from s, so that reserve, like power, sums to zero.
        root = own.node.role == "substation"
        self.origin = np.concatenate([zero, totals.sigma_kw * root]) / self.unit_kw
        multipliers = np.concatenate([-public.prices.spot / self.unit_price, zero])[None]
        self._first_multipliers = multipliers[0]
        first = self.fixed + np.concatenate([start, zero])
        self.point = np.array([first + self.inverse_penalty * multipliers, multipliers])
        self.x = first[None]
        self.model: NodeModel | None = None
        self._local: LocalProblem | None = None
        if own.assets:
            from lemd.clearing.local import LocalProblem

            self.model = model = node_model(public, own)
            self._local = LocalProblem(
                model.cost,
                model.constraints,
                [model.dispatch_kw, model.reserve_kw],
                self.penalty[0] * self.factor,
                self.unit_kw,
                self.unit_price,
                public.method.local_solver,
            )

    def _set(self, penalties: Penalties) -> None:
        network = self.network
        self.penalties, self.projection = penalties, Projection(network, penalties.levels)
        rows = [np.full(network.steps, network.inverse_penalty(self.own.node.id))]
        rows += [
            network.limit_inverse_penalty(limit) * softness(penalties.levels[limit])
            for limit in self.limits
        ]
        self.inverse_penalty = np.tile(rows, 2) / penalties.factor
        # Zero stands for the infinite penalty of what cannot move, as that has no residual.
        self.penalty = 1 / np.where(self.inverse_penalty > 0, self.inverse_penalty, np.inf)
        self._weight = np.sqrt(self.factor * self.penalty)

    def z_of(self, point: Floats) -> Floats:
        return np.asarray(point[0] - self.inverse_penalty * point[1])

    def in_kw(self, row: Floats) -> tuple[Floats, Floats]:
        """A row's p and y. One that carries no y, since it cannot matter, has zeros."""
        steps = self.network.steps
        reserve = row[steps:] if len(row) > steps else np.zeros(steps)
        return row[:steps] * self.unit_kw, reserve * self.unit_kw

    def step(self) -> Floats:
        """The X-update (5a), x = prox(2z - ξ). Returns the residual x - z."""
        z = self.z_of(self.point)
        target = 2 * z - self.point[0]
        self.x = np.array(
            [self._own_step(target[0])]
            + [self._limit_step(place, target[place]) for place in range(1, len(z))]
        )
        return np.where(self.inverse_penalty > 0, self.x - z, 0)

    def _own_step(self, target: Floats) -> Floats:
        if self._local is None:
            return self.fixed
        from lemd.clearing.local import NoSolutionError

        shift = self.fixed - self.origin
        try:
            return np.asarray(self._local.solve(target - shift) + shift)
        except NoSolutionError:
            raise unable(self.network.public.day, self.own.node.id) from None

    def _limit_step(self, place: int, target: Floats) -> Floats:
        limit, steps = self.limits[place - 1], self.network.steps
        lost_load = self.network.public.market.value_of_lost_load_per_mwh
        price = self._hard_price if lost_load is None else lost_load / self.unit_price
        active = np.flatnonzero(self.inverse_penalty[place, :steps])
        soft_threshold_kw = price * self.inverse_penalty[place, active] * self.unit_kw
        wanted = target.reshape(2, steps)[:, active] * self.unit_kw
        nearest = np.zeros((2, steps))
        bounds = self.bounds[limit].at(active)
        nearest[:, active] = project(
            bounds, wanted[0], wanted[1], RESERVE_FACTOR, soft_threshold_kw
        )
        self.moved[limit] = np.zeros(steps, bool)
        self.moved[limit][active] = (nearest[:, active] != wanted).any(axis=0)
        return nearest.ravel() / self.unit_kw

    def weighted(self, residual: Floats) -> Floats:
        """The residual in the norm in which ADMM contracts."""
        return np.asarray(residual * self._weight)

    def change(self, penalties: Penalties, totals: Mapping[Limit, Floats]) -> None:
        """Take other penalties, and keep z and the multipliers as they are.

        A pair that becomes active starts at its row of `totals`, with no price.
        """
        z, multipliers, before = self.z_of(self.point), self.point[1], self.penalties
        self.limits = [k for k in penalties.levels if self.network.owners[k] == self.own.node.id]
        added = np.zeros((1 + len(self.limits) - len(z), z.shape[1]))
        z, multipliers = np.vstack([z, added]), np.vstack([multipliers, added])
        for row, limit in zip(z[1:], self.limits, strict=True):
            steps = self.network.steps
            joins = np.tile(penalties.active(limit, steps) & ~before.active(limit, steps), 2)
            if joins.any():
                row[joins] = np.concatenate(self.in_kw(totals[limit]))[joins] / self.unit_kw
        self._set(penalties)
        self.point = np.array([z + self.inverse_penalty * multipliers, multipliers])
        if self._local is not None and penalties.factor != before.factor:
            self._local.set_penalty(self.penalty[0] * self.factor)

    def diagnose(self) -> None:
        """Let hard limits give way at DIAGNOSIS_PRICE, and bring all multipliers down to match."""
        usual = np.zeros_like(self.point[1])
        usual[0] = self._first_multipliers
        multipliers = usual + (self.point[1] - usual) * (DIAGNOSIS_PRICE / HOPELESS_PRICE)
        self.point = np.array(
            [self.z_of(self.point) + self.inverse_penalty * multipliers, multipliers]
        )
        self._hard_price = DIAGNOSIS_PRICE
        levels = {limit: np.minimum(row, 1) for limit, row in self.penalties.levels.items()}
        self.change(Penalties(_DIAGNOSIS_FACTOR, levels), {})

    def keep(self) -> None:
        if self._local is not None:
            self._local.keep()
