"""The central solver: the whole market (4) as one cone program, with all data in one place."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from lemd.clearing.failures import infeasible, unable
from lemd.errors import ClearingError
from lemd.market.assets.base import Expression
from lemd.market.limits import Bounds, Limit, limit_bounds, market_limits
from lemd.market.node_model import NodeModel, node_model, read_schedule
from lemd.market.outcome import Clearing, Relaxation, Summary
from lemd.market.private import NodeDay
from lemd.market.public import MarketDay
from lemd.market.settlement import award, participation, uncertainty_share
from lemd.market.timeline import Floats


@dataclass(frozen=True, eq=False)
class _Program:
    problem: cp.Problem
    energy: Expression
    reserve: Expression
    excess_kw: Expression | None


def grid_bounds(public: MarketDay, nodes: Mapping[str, NodeDay]) -> dict[Limit, Bounds]:
    """Every limit's bounds, from all nodes' reactive demand and σ."""
    grid, buses = public.market.grid, [own.node.bus for own in nodes.values()]
    sigma = np.array([own.sigma_kw for own in nodes.values()])
    reactive = np.array([own.reactive_kvar for own in nodes.values()])
    variance = np.array(grid.below(grid.at_buses(buses, sigma**2)))
    flow_kvar = np.array(grid.below(grid.at_buses(buses, reactive)))
    resistance = _resistance(public)
    path = np.array(grid.along(resistance))
    drop = grid.along(grid.reactance[:, None] * flow_kvar)
    first = grid.along(resistance[:, None] * variance)
    second = grid.along((resistance * (2 * path - resistance))[:, None] * variance)
    total = np.sqrt(variance[0])
    bounds = {}
    for limit in market_limits(public.market):
        k = limit.bus
        if limit.kind == "line":
            found, moments = flow_kvar[k], (variance[k], variance[k])
        else:
            found, moments = drop[k], (first[k] / path[k], second[k] / path[k] ** 2)
        bounds[limit] = limit_bounds(public, limit, path[k], found, moments, total)
    return bounds


def _resistance(public: MarketDay) -> Floats:
    """The lines' resistance, with a floor so that each voltage can be stated in kW."""
    grid = public.market.grid
    floor = 1e-9 * max(max(grid.along(grid.resistance)), 1e-3 * max(abs(grid.reactance)), 1e-12)
    return np.append(0, np.maximum(grid.resistance[1:], floor))


def _build(
    public: MarketDay,
    nodes: Mapping[str, NodeDay],
    models: Mapping[str, NodeModel],
    bounds: Mapping[Limit, Bounds],
    lost_load_per_mwh: float | None,
) -> _Program:
    """Balance (4b, 4e, 4p), voltages (4g) and limits (4i-4k), on variables for each bus.

    The tree's equations are sparse, so the program grows linearly with the grid.
    """
    grid, steps = public.market.grid, public.day.steps
    count = len(grid.buses)
    children = sparse.csr_array(
        (np.ones(count - 1), (grid.parent[1:], range(1, count))), shape=(count, count)
    )
    gather = sparse.eye_array(count, format="csr") - children
    places = [grid.number[nodes[node].node.bus] for node in models]
    at_bus = sparse.csr_array(
        (np.ones(len(models)), (places, range(len(models)))), shape=(count, len(models))
    )
    forecast = grid.at_buses(
        [own.node.bus for own in nodes.values()],
        np.array([own.forecast_kw for own in nodes.values()]),
    )
    # The sums of p and of y over each bus's subtree.
    power, reserve = cp.Variable((count, steps)), cp.Variable((count, steps))
    dispatch = cp.vstack([model.dispatch_kw for model in models.values()])
    held = cp.vstack([model.reserve_kw for model in models.values()])
    energy_balance = gather @ power == at_bus @ dispatch + forecast
    reserve_balance = reserve[0] == np.sqrt(sum(own.sigma_kw**2 for own in nodes.values()))
    constraints = [energy_balance, reserve_balance, power[0] == 0]
    constraints.append(gather @ reserve == at_bus @ held)
    constraints += [limit for model in models.values() for limit in model.constraints]
    cost = cp.sum(cp.hstack([model.cost for model in models.values()]))
    if not bounds:
        return _Program(_problem(cost, constraints), energy_balance, reserve_balance, None)

    resistance = _resistance(public)
    path = np.append(1, grid.along(resistance)[1:])
    inherit = sparse.diags_array(1 / path) @ children.T @ sparse.diags_array(np.append(0, path[1:]))
    rows = [limit.bus + count * (limit.kind == "voltage") for limit in bounds]

    def active(below: Expression) -> Expression:
        voltage = cp.Variable((count, steps))
        own = sparse.diags_array(resistance / path)
        constraints.append(voltage == inherit @ voltage + own @ below)
        return cp.vstack([below, voltage])[rows]

    def stack(name: str) -> Floats:
        return np.array([getattr(room, name) for room in bounds.values()])

    room: Expression = stack("width_kw")
    if stack("z").any():
        spread = cp.Variable(room.shape)
        sides = [cp.vec(active(reserve) - stack("offset_kw"), "C"), stack("floor_kw").ravel()]
        constraints.append(cp.SOC(cp.vec(spread, "C"), cp.vstack(sides), axis=0))
        room = room - sparse.diags_array(stack("z")) @ spread
    excess = None
    if lost_load_per_mwh is not None:
        excess = cp.Variable(room.shape, nonneg=True)
        room, cost = room + excess, cost + lost_load_per_mwh * cp.sum(excess)
    offset = active(power) - stack("centre_kw")
    # A voltage near the root has room for gigawatts; scaled, such rows cost no accuracy.
    size = sum(own.size_kw for own in nodes.values()) or 1.0
    scale = sparse.diags_array(1 / np.maximum(1, stack("width_kw").min(axis=1) / size))
    constraints += [scale @ (room - offset) >= 0, scale @ (room + offset) >= 0]
    return _Program(_problem(cost, constraints), energy_balance, reserve_balance, excess)


def _problem(cost: Expression, constraints: list[Expression]) -> cp.Problem:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # CVXPY advises vectorising, but each node is its own
        return cp.Problem(cp.Minimize(cost), constraints)


def _solve(problem: cp.Problem, power_kw: float, price: float) -> bool:
    """Solve in units of a typical power and price. False means that there is no solution."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts={})
        data["b"], data["c"] = data["b"] / power_kw, data["c"] / price
        if "P" in data:
            data["P"] = data["P"] * (power_kw / price)
        tight = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-9, "max_threads": 1}
        found = chain.solver.solve_via_data(data, False, False, tight)
        if "Infeasible" in str(found.status):
            return False
        if max(found.r_prim, found.r_dual) > 1e-6:
            raise ClearingError(f"the central solver stopped without a solution ({found.status})")
        problem.unpack_results(_Unscaled(found, power_kw, price), chain, inverse)
    return True


class _Unscaled:
    """A solution of Clarabel's, back in kW and in money."""

    def __init__(self, found: Expression, power_kw: float, price: float) -> None:
        self._found = found
        self.status = "Solved"
        self.x, self.z = np.array(found.x) * power_kw, np.array(found.z) * price
        self.obj_val = found.obj_val * power_kw * price

    def __getattr__(self, name: str) -> Expression:
        return getattr(self._found, name)


def _broken(program: _Program, limits: list[Limit], power_kw: float) -> tuple[Relaxation, ...]:
    if program.excess_kw is None:
        return ()
    found = []
    for limit, excess in zip(limits, program.excess_kw.value, strict=True):
        steps = np.flatnonzero(excess > 1e-4 * power_kw)
        if len(steps):
            amounts = tuple(excess[steps].tolist())
            found.append(Relaxation(limit.name, limit.kind, tuple(steps.tolist()), amounts))
    return tuple(found)


def clear_central(public: MarketDay, nodes: Mapping[str, NodeDay]) -> Clearing:
    models = {node: node_model(public, own) for node, own in nodes.items() if own.assets}
    bounds = grid_bounds(public, nodes)
    power_kw = sum(own.size_kw for own in nodes.values()) / len(nodes) or 1.0
    price = public.prices.scale
    program = _build(public, nodes, models, bounds, public.market.value_of_lost_load_per_mwh)
    if not _solve(program.problem, power_kw, price):
        # Buy the limits off at a price that nothing else reaches, to see which stay broken.
        elastic = _build(public, nodes, models, bounds, 1e4 * price)
        if _solve(elastic.problem, power_kw, price):
            raise infeasible(public.day, _broken(elastic, list(bounds), power_kw))
        for node, model in models.items():
            if not _solve(_problem(model.cost, model.constraints), power_kw, price):
                raise unable(public.day, node)
        raise infeasible(public.day, ())

    sigma = np.array([own.sigma_kw for own in nodes.values()])
    total_sigma = np.sqrt(np.sum(sigma**2, axis=0))
    reserve_price = -program.reserve.dual_value * total_sigma * public.money_per_unit
    zero = np.zeros(public.day.steps)
    held = {
        node: np.maximum(models[node].reserve_kw.value, 0) * (total_sigma > 0)
        if node in models
        else zero
        for node in nodes
    }
    all_held, all_sigma = np.sum(list(held.values()), axis=0), sigma.sum(axis=0)
    prices = program.energy.dual_value
    awards = {}
    for node, own in nodes.items():
        root = node == public.market.substation
        factors = participation(held[node], all_held, root)
        awards[node] = award(
            public,
            read_schedule(public, own, models.get(node), factors),
            prices[public.market.grid.number[own.node.bus]],
            reserve_price,
            uncertainty_share(own.sigma_kw, all_sigma, root),
        )
    relaxed = _broken(program, list(bounds), power_kw)
    return Clearing(Summary(1, reserve_price, relaxed=relaxed), awards)
