"""The blocks that one node holds in ADMM: its own (p, y), and one for each active limit it owns."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from lemd.clearing.failures import unable
from lemd.clearing.projection import maps
from lemd.clearing.projection.limit_step import project
from lemd.clearing.projection.maps import Network
from lemd.clearing.projection.setup import Totals
from lemd.market.limits import Bounds, Limit
from lemd.market.node_model import NodeModel, node_model
from lemd.market.private import NodeDay
from lemd.market.timeline import Floats

if TYPE_CHECKING:
    from lemd.clearing.local import LocalProblem

# On each block's residual, in units of a typical node's power: 1 W where that is 10 kW.
TOLERANCE = 1e-4


class Blocks:
    """A row for each block: p for every step, then y, in units of `totals.power_kw`.

    `point` stacks ξ and its multipliers w = ρ·u, so that z = ξ - w/ρ and a price is -w. The
    multipliers of y are kept divided by RESERVE_FACTOR, which lets p and y share one projection.
    """

    def __init__(
        self,
        network: Network,
        own: NodeDay,
        totals: Totals,
        bounds: dict[Limit, Bounds],
        start: Floats,
    ) -> None:
        public = network.public
        self.network, self.own, self.bounds = network, own, bounds
        self.unit_kw, self.unit_price = totals.power_kw, public.prices.scale
        self.active: list[Limit] = []
        self.stiffness = 1.0
        self.factor = np.repeat([1.0, maps.RESERVE_FACTOR], network.steps)
        self.inverse_penalty = np.array([[network.inverse_penalty(own.node.id)]])
        zero = np.zeros(network.steps)
        self.fixed = np.concatenate([own.forecast_kw, zero]) / self.unit_kw
        # The substation's y counts from s, so that reserve, like power, sums to zero.
        root = own.node.role == "substation"
        self.origin = np.concatenate([zero, totals.sigma_kw * root]) / self.unit_kw
        multipliers = np.concatenate([-public.prices.spot / self.unit_price, zero])[None]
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
                self.factor / self.inverse_penalty[0, 0],
                self.unit_kw,
                self.unit_price,
                public.method.local_solver,
            )

    @property
    def z(self) -> Floats:
        return np.asarray(self.point[0] - self.inverse_penalty * self.point[1])

    def in_kw(self, row: Floats) -> tuple[Floats, Floats]:
        """A row's p and y. One that carries no y, since it cannot matter, has zeros."""
        steps = self.network.steps
        reserve = row[steps:] if len(row) > steps else np.zeros(steps)
        return row[:steps] * self.unit_kw, reserve * self.unit_kw

    def step(self) -> Floats:
        """The X-update (5a), x = prox(2z - ξ). Returns the residual x - z."""
        z = self.z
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
        lost_load = self.network.public.market.value_of_lost_load_per_mwh or math.inf
        soft_threshold_kw = (
            lost_load / self.unit_price * self.inverse_penalty[place, 0] * self.unit_kw
        )
        bounds = self.bounds[self.active[place - 1]]
        nearest = project(bounds, *self.in_kw(target), maps.RESERVE_FACTOR, soft_threshold_kw)
        return np.concatenate(nearest) / self.unit_kw

    def weighted(self, residual: Floats) -> Floats:
        """The residual as one vector, in the norm in which ADMM contracts."""
        penalty = self.factor / np.where(self.inverse_penalty > 0, self.inverse_penalty, np.inf)
        return np.ravel(residual * np.sqrt(penalty))

    def activate(self, limit: Limit, totals: Floats) -> None:
        """Start a limit's block at its present quantity, with no price, so z stays as it is."""
        row = np.concatenate(self.in_kw(totals)) / self.unit_kw
        self.active.append(limit)
        self.inverse_penalty = np.vstack(
            [self.inverse_penalty, self.network.limit_inverse_penalty(limit) / self.stiffness]
        )
        self.point = np.concatenate([self.point, [[row], [0 * row]]], axis=1)
        self.x = np.vstack([self.x, row])

    def stiffen(self, factor: float) -> None:
        """Raise the limits' penalties, and keep z and the multipliers as they are."""
        z = self.z
        self.stiffness *= factor
        self.inverse_penalty[1:] /= factor
        self.point = np.array([z + self.inverse_penalty * self.point[1], self.point[1]])

    def keep(self) -> None:
        if self._local is not None:
            self._local.keep()
