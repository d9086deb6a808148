"""The central solver: the whole market (4) as one cone program, with all data in one place."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from lemd.clearing.failures import infeasible, unable
from lemd.clearing.solvers import answer_error
from lemd.clearing.tree_equations import TreeEquations
from lemd.errors import ClearingError
from lemd.market.assets.base import Expression
from lemd.market.caps import Caps
from lemd.market.limits import Bounds, Limit
from lemd.market.moments import Moments
from lemd.market.node_model import NodeModel, node_model, read_schedule
from lemd.market.outcome import Clearing, Relaxation, Schedule, Summary
from lemd.market.private import NodeDay
from lemd.market.public import MarketDay
from lemd.market.sensitivity import Sensitivity
from lemd.market.settlement import award, participation, uncertainty_share
from lemd.market.timeline import Floats
from lemd.market.uncertainty import Totals, total_terms, totals_from

# Clarabel's own come first. On large or three-phase grids its factorisation can break down.
_SETTINGS: tuple[dict[str, float | str], ...] = (
    {},
    {"static_regularization_constant": 1e-7, "direct_solve_method": "qdldl"},
    {"static_regularization_constant": 1e-6},
)
# An answer this close ends the search; the best of all is still used if it is within the other.
_EXACT, _USABLE = 1e-8, 1e-6


@dataclass(frozen=True, eq=False)
class _Program:
    problem: cp.Problem
    energy: Expression
    reserve: Expression
    excess_kw: Expression | None


def _build(
    tree: TreeEquations,
    nodes: Mapping[str, NodeDay],
    models: Mapping[str, NodeModel],
    bounds: Mapping[Limit, Bounds],
    totals: Totals,
    lost_load_per_mwh: float | None,
) -> _Program:
    """Balance (4b, 4e, 4p), voltages (4g) and limits (4i-4k), on variables for each bus."""
    at_bus = tree.at_bus(models)
    forecast = tree.at_bus(nodes) @ np.array([own.forecast_kw for own in nodes.values()])
    # The sums of p and of y over each bus's subtree.
    power, reserve = cp.Variable(forecast.shape), cp.Variable(forecast.shape)
    dispatch = cp.vstack([model.dispatch_kw for model in models.values()])
    held = cp.vstack([model.reserve_kw for model in models.values()])
    energy_balance = tree.gather @ power == at_bus @ dispatch + forecast
    reserve_balance = reserve[0] == totals.sigma_kw
    constraints = [energy_balance, reserve_balance, power[0] == 0]
    constraints.append(tree.gather @ reserve == at_bus @ held)
    constraints += [limit for model in models.values() for limit in model.constraints]
    cost = cp.sum(cp.hstack([model.cost for model in models.values()]))
    if not bounds:
        return _Program(_problem(cost, constraints), energy_balance, reserve_balance, None)

    def quantities(below: Expression) -> Expression:
        voltage = cp.Variable((tree.inherit.shape[0], forecast.shape[1]))
        constraints.append(voltage == tree.inherit @ voltage + tree.drops @ below)
        return tree.watched @ cp.vstack([below, voltage])

    def stack(name: str) -> Floats:
        return np.array([getattr(room, name) for room in bounds.values()])

    def margin(shares: Expression, prefix: str) -> Expression:
        spread = cp.Variable(shares.shape)
        # With no floor, a full transformer's cone has a tip where the homes hold all reserve, and
        # the reserve price could then be anything in a range. Rounded, it is the homes' own price.
        floor_kw = np.maximum(stack(f"{prefix}floor_kw"), 2e-7 * totals.power_kw)
        sides = [cp.vec(shares - stack(f"{prefix}offset_kw"), "C"), floor_kw.ravel()]
        constraints.append(cp.SOC(cp.vec(spread, "C"), cp.vstack(sides), axis=0))
        return sparse.diags_array(stack("z")) @ spread

    above: Expression = stack("width_kw")
    if lost_load_per_mwh is None:
        excess = None
    else:
        excess = cp.Variable(above.shape, nonneg=True)
        above, cost = above + excess, cost + lost_load_per_mwh * cp.sum(excess)
    below = above
    if stack("z").any():
        shares = quantities(reserve)
        above = above - margin(shares, "")
        below = above if totals.upward_kw is None else below - margin(shares, "lower_")
    offset = quantities(power) - stack("centre_kw")
    # A voltage near the root has room for gigawatts; scaled, such rows cost no accuracy.
    size = sum(own.size_kw for own in nodes.values()) or 1.0
    scale = sparse.diags_array(1 / np.maximum(1, stack("width_kw").min(axis=1) / size))
    constraints += [scale @ (above - offset) >= 0, scale @ (below + offset) >= 0]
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
        best, least = None, np.inf
        for settings in _SETTINGS:
            found = chain.solver.solve_via_data(data, False, False, tight | settings)
            # A feasible answer with a duality gap has wrong prices, so the gap counts too.
            if (error := answer_error(found)) < least:
                best, least = found, error
            if "Infeasible" in str(found.status) and least > _USABLE:
                return False
            if least <= _EXACT:
                break
        if least > _USABLE:
            status = (best or found).status
            raise ClearingError(f"the central solver stopped without a solution ({status})")
        problem.unpack_results(_Unscaled(best, power_kw, price), chain, inverse)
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


def grid_bounds(
    public: MarketDay, view: Sensitivity, nodes: Mapping[str, NodeDay]
) -> tuple[Totals, dict[Limit, Bounds]]:
    """The market's totals, and every limit's bounds."""
    summed = np.sum([total_terms(public, own) for own in nodes.values()], axis=0)
    totals = totals_from(public, summed, sum(own.node.flexible for own in nodes.values()))
    moments = Moments(public, view, totals)
    rows = {node: list(moments.rows(own, view.limits)) for node, own in nodes.items()}
    return totals, {
        k: moments.bounds(k, sums) for k, sums in moments.sums(rows, view.limits).items()
    }


def _with_caps(
    caps: Caps,
    nodes: Mapping[str, NodeDay],
    schedules: Mapping[str, Schedule],
    bounds: Mapping[Limit, Bounds],
) -> dict[str, Schedule]:
    rows = {node: list(caps.rows(own, schedules[node])) for node, own in nodes.items()}
    sums = caps.sums(rows, list(bounds))
    levels = {limit: caps.levels(limit, bounds[limit], found) for limit, found in sums.items()}
    return {node: caps.applied(own, schedules[node], levels) for node, own in nodes.items()}


def clear_central(public: MarketDay, nodes: Mapping[str, NodeDay]) -> Clearing:
    models = {node: node_model(public, own) for node, own in nodes.items() if own.assets}
    view = Sensitivity(public.market, tuple(nodes))
    totals, bounds = grid_bounds(public, view, nodes)
    power_kw = sum(own.size_kw for own in nodes.values()) / len(nodes) or 1.0
    price, tree = public.prices.scale, TreeEquations(view)
    program = _build(tree, nodes, models, bounds, totals, public.market.value_of_lost_load_per_mwh)
    if not _solve(program.problem, power_kw, price):
        # Buy the limits off at a price that nothing else reaches, to see which stay broken.
        elastic = _build(tree, nodes, models, bounds, totals, 1e4 * price)
        if _solve(elastic.problem, power_kw, price):
            raise infeasible(public.day, _broken(elastic, list(bounds), power_kw))
        for node, model in models.items():
            if not _solve(_problem(model.cost, model.constraints), power_kw, price):
                raise unable(public.day, node)
        raise infeasible(public.day, ())

    reserve_price = -program.reserve.dual_value * totals.sigma_kw * public.money_per_unit
    zero = np.zeros(public.day.steps)
    held = {
        node: np.maximum(models[node].reserve_kw.value, 0) * (totals.sigma_kw > 0)
        if node in models
        else zero
        for node in nodes
    }
    all_held, root = np.sum(list(held.values()), axis=0), public.market.substation
    schedules = {
        node: read_schedule(
            public, own, models.get(node), participation(held[node], all_held, node == root)
        )
        for node, own in nodes.items()
    }
    if totals.upward_kw is not None:
        schedules = _with_caps(Caps(public, view, totals), nodes, schedules, bounds)
    prices = tree.at_bus(nodes).T @ program.energy.dual_value
    awards = {
        node: award(
            public,
            schedules[node],
            price_per_mwh,
            reserve_price,
            uncertainty_share(own.sigma_kw, totals.sum_sigma_kw, node == root),
        )
        for (node, own), price_per_mwh in zip(nodes.items(), prices, strict=True)
    }
    relaxed = _broken(program, list(bounds), power_kw)
    return Clearing(Summary(1, reserve_price, relaxed=relaxed), awards)
