"""One party's local problem (5a): its assets, and LinDistFlow at the buses that it acts for.

A limit enters the compiled problem when a solution first breaks it, and the step is then solved
again. That gives the same solution as with every limit in it, in a fraction of the time.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from lemd.clearing.local import LocalProblem, NoSolutionError
from lemd.clearing.neighbour.layout import FLOWS, Coupling, Flow, Layout, Voltage
from lemd.clearing.projection.setup import Totals
from lemd.market.assets.base import Expression
from lemd.market.limits import Bounds, Limit, line_bounds, voltage_bounds
from lemd.market.node_model import node_model
from lemd.market.private import NodeDay
from lemd.market.public import MarketDay
from lemd.market.timeline import Floats

# Without a value of lost load, a limit gives way only at so many typical prices. The local problem
# then has a solution whenever the node's assets do, and its excess names the limit at fault.
HOPELESS_PRICE = 1e4
_ANGLES = np.radians([15, 45, 75])


def voltage_unit(layout: Layout) -> float:
    """The squared voltage that counts as a kW: that of a kW at the end of the longest path."""
    grid = layout.view.grid
    return 2 * float(max(grid.along(np.hypot(grid.resistance, grid.reactance))) or 1.0)


@dataclass(frozen=True, eq=False)
class Duals:
    """The duals of a party's balances of power (4e) and of reserve, per MWh."""

    power_per_mwh: Floats
    reserve_per_mwh: Floats


class BusProblem:
    """`solve` takes and gives a row for each of the party's copies, in units of a typical power."""

    def __init__(
        self,
        public: MarketDay,
        layout: Layout,
        own: NodeDay,
        totals: Totals,
        bounds: Mapping[Limit, Bounds],
        penalty: Floats,
    ) -> None:
        self._public, self._layout, self._node = public, layout, own.node.id
        self._unit_kw, self._size_kw = totals.power_kw, totals.power_kw * len(layout.copies)
        copies, steps = layout.copies[self._node], public.day.steps
        self._penalty, self._voltage_unit = np.repeat(penalty, steps), voltage_unit(layout)
        self._flat = cp.Variable(len(copies) * steps)
        self._rows = cp.reshape(self._flat, (len(copies), steps), order="C")
        self._pick: dict[Coupling, Floats] = dict(zip(copies, np.eye(len(copies)), strict=True))
        self.model = model = node_model(public, own) if own.assets else None
        self._cost = model.cost if model else cp.Constant(0)
        self._constraints = list(model.constraints) if model else []
        self._balances = self._balance(own, totals)
        self._constraints += self._balances.values()
        self._bounds = bounds
        self._weights = self._network() if layout.buses[self._node] else {}
        self._excess: dict[Limit, Expression] = {}
        self._local = self._compile()

    def _compile(self) -> LocalProblem:
        return LocalProblem(
            self._cost,
            list(self._constraints),
            [self._flat],
            self._penalty,
            self._unit_kw,
            self._public.prices.scale,
            self._public.method.local_solver,
        )

    def _balance(self, own: NodeDay, totals: Totals) -> dict[str, Expression]:
        """(4b), (4e), (4f) and (4p): a party's link carries its own part and its children's."""
        node, model = self._node, self.model
        mine = {
            "power": own.forecast_kw + (model.dispatch_kw if model else 0),
            "reactive": own.reactive_kvar,
            "reserve": model.reserve_kw if model else 0,
        }
        # The upper grid takes no power but through the substation's own, and any reactive power.
        upward: dict[str, Expression] = {"power": 0, "reserve": totals.sigma_kw}
        if node != self._layout.root:
            upward = {kind: self._pick[Flow(kind, node)] @ self._rows for kind in FLOWS}
        children = self._layout.children[node]
        zero = np.zeros(len(self._pick))
        below = {kind: sum((self._pick[Flow(kind, k)] for k in children), zero) for kind in FLOWS}
        return {
            kind: upward[kind] - below[kind] @ self._rows - mine[kind] == 0
            for kind in FLOWS
            if kind in upward
        }

    def _network(self) -> dict[Limit, Floats]:
        """Voltages (4g). Returns each limit's quantities as weights on the party's copies."""
        layout, node, view = self._layout, self._node, self._layout.view
        buses, parent, zero = layout.buses[node], view.grid.parent, np.zeros(len(self._pick))
        flows = {bus: np.array([zero] * len(FLOWS)) for bus in buses}
        for child in layout.children[node]:
            flows[layout.joint[child]] += [self._pick[Flow(kind, child)] for kind in FLOWS]
        for bus in reversed(buses[1:]):
            flows[parent[bus]] += flows[bus]
        if node != layout.root:
            flows[buses[0]] = np.array([self._pick[Flow(kind, node)] for kind in FLOWS])
        voltages = {0: np.array([zero] * len(layout.voltages))}
        if parent[buses[0]] > 0:
            above = parent[buses[0]]
            voltages[above] = np.array([self._pick[Voltage(k, above)] for k in layout.voltages])
        per_kw = 2 / self._voltage_unit
        for bus in filter(None, buses):
            r, x = view.resistance[bus] * view.resistance_unit, view.grid.reactance[bus]
            power, reactive, reserve = flows[bus]
            rise = per_kw * np.array([r * power - x * reactive, r * reserve])
            voltages[bus] = voltages[parent[bus]] + rise[: len(layout.voltages)]
            for kind, weights in zip(layout.voltages, voltages[bus], strict=True):
                if (copy := self._pick.get(Voltage(kind, bus))) is not None:
                    self._constraints.append((copy - weights) @ self._rows == 0)
        return {k: (flows if k.kind == "line" else voltages)[k.bus] for k in self._bounds}

    def _enter(self, limit: Limit) -> None:
        market = self._public.market
        price = market.value_of_lost_load_per_mwh or HOPELESS_PRICE * self._public.prices.scale
        self._excess[limit] = excess = cp.Variable(self._public.day.steps)
        self._cost = self._cost + price * cp.sum(excess)
        self._constraints.append(excess >= 0)
        constrain = self._line_limit if limit.kind == "line" else self._voltage_limit
        constrain(limit, self._bounds[limit], self._weights[limit])

    def _breaks(self, limit: Limit, rows_kw: Floats) -> bool:
        found, grid = self._weights[limit] @ rows_kw, self._layout.view.grid
        if limit.kind == "line":
            centre, width = line_bounds(grid.limit_kva[limit.bus] or 0.0, found[1])
        else:
            # The copies already hold the reactive part of the voltage.
            resistance = self._resistance(limit)
            centre, width = voltage_bounds(self._public.market, resistance, 0 * found[0])
            found *= self._voltage_unit / (2 * resistance)
        bounds = replace(self._bounds[limit], centre_kw=centre, width_kw=width)
        return bool(bounds.excess_kw(found[0], found[-1]).max() > 0)

    def _resistance(self, limit: Limit) -> float:
        return self._layout.view.largest(limit) * self._layout.view.resistance_unit

    def _margin(self, limit: Limit, bounds: Bounds, reserve: Floats, scale: float) -> Expression:
        """z·std of a limit's quantity, less what is bought off, all times `scale`."""
        if not bounds.z:
            return -scale * self._excess[limit]
        spread = cp.Variable(len(bounds.floor_kw))
        sides = [reserve @ self._rows - scale * bounds.offset_kw, scale * bounds.floor_kw]
        self._constraints.append(cp.SOC(spread, cp.vstack(sides), axis=0))
        return bounds.z * spread - scale * self._excess[limit]

    def _within(self, sides: list[Expression], width: float) -> None:
        # A limit near the root has room for gigawatts; scaled, its rows cost no accuracy.
        scale = 1 / max(1, width / self._size_kw)
        self._constraints += [scale * side <= scale * width for side in sides]

    def _line_limit(self, limit: Limit, bounds: Bounds, flows: Floats) -> None:
        """The dodecagon (4k): cos θ·(|P| + z·std) + sin θ·|Q| ≤ cos 15°·limit."""
        limit_kva = self._layout.view.grid.limit_kva[limit.bus]
        assert limit_kva is not None
        power, reactive = flows[0] @ self._rows, flows[1] @ self._rows
        margin = self._margin(limit, bounds, flows[2], 1.0)
        sides = [
            np.cos(angle) * (margin + sign * power) + np.sin(angle) * other * reactive
            for angle in _ANGLES
            for sign in (1, -1)
            for other in (1, -1)
        ]
        self._within(sides, np.cos(_ANGLES[0]) * limit_kva)

    def _voltage_limit(self, limit: Limit, bounds: Bounds, voltages: Floats) -> None:
        """The band (4i, 4j): u ± z·std stays between its ends."""
        view, unit = self._layout.view, self._voltage_unit
        low, high = view.grid.voltage_min_pu**2, view.grid.voltage_max_pu**2
        centre = (low + high) / 2 - view.grid.substation_voltage_pu**2
        offset = voltages[0] @ self._rows - centre / unit
        scale = 2 * self._resistance(limit) / unit
        margin = self._margin(limit, bounds, voltages[-1], scale)
        self._within([margin + offset, margin - offset], (high - low) / (2 * unit))

    def solve(self, target: Floats) -> Floats:
        while True:
            rows = self._local.solve(target.ravel()).reshape(target.shape)
            outside = (limit for limit in self._bounds if limit not in self._excess)
            broken = [limit for limit in outside if self._breaks(limit, rows * self._unit_kw)]
            if not broken:
                return rows
            for limit in broken:
                self._enter(limit)
            self._local = self._compile()

    def keep(self) -> dict[Limit, Floats]:
        """Put the last solution into `model`, and return what it buys off of each limit, in kW."""
        self._local.keep()
        return {limit: np.array(excess.value) for limit, excess in self._excess.items()}

    def duals(self, target: Floats) -> Duals:
        """Solve once more through CVXPY, which alone tells which dual is whose."""
        price, unit = self._public.prices.scale, self._unit_kw
        gap = cp.multiply(np.sqrt(self._penalty), self._flat / unit - target.ravel())
        objective = self._cost / (price * unit) + cp.sum(cp.square(gap)) / 2
        problem = cp.Problem(cp.Minimize(objective), self._constraints)
        for solver in (cp.CLARABEL, cp.ECOS):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                try:
                    problem.solve(solver=solver)
                except cp.SolverError:
                    continue
            if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                found = (self._balances[kind].dual_value for kind in ("power", "reserve"))
                return Duals(*(np.array(dual) * price * unit for dual in found))
        raise NoSolutionError
