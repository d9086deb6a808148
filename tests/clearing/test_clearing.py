"""The central optimum against the reference, and ADMM against both."""

import json
from dataclasses import replace
from datetime import date

import cvxpy as cp
import numpy as np
import pytest

from harness.markets import DAY, random_case, rescaled
from lemd.clearing.central import clear_central
from lemd.clearing.clear import clear_admm
from lemd.clearing.projection import admm
from lemd.clearing.projection.limit_step import project
from lemd.errors import ClearingError
from lemd.formats.folder import example_folder, read_case
from lemd.market.limits import Bounds
from lemd.market.public import Method
from lemd.market.recovery import Recovery
from lemd.simulation.run import simulate

MOST_ITERATIONS = {"pscc2024": 60, "congested": 200}


def reference(shared, name, chance):
    expected = json.loads((shared / "cases" / name / "expected.json").read_text())
    return read_case(shared / "cases" / name), expected["2013-11-01"][chance]


def assert_matches(result, expected, money, price, scale=1.0, price_scale=1.0):
    assert result.expected_cost / scale == pytest.approx(expected["expected_cost"], abs=money)
    assert result.congestion_rent / scale == pytest.approx(expected["congestion_rent"], abs=0.02)
    assert result.relative_surplus < 0.0005
    for name, node in result.nodes.items():
        wanted = expected["nodes"][name]
        assert node.bill.energy_payoff / scale == pytest.approx(wanted["energy_payoff"], abs=money)
        found = node.award.price_per_mwh / price_scale
        assert found == pytest.approx(wanted["price_per_mwh"], abs=price)
    total = result.array("final_balance").sum() + result.congestion_rent
    assert total == pytest.approx(0, abs=1e-4)
    assert result.array("participation").sum(axis=0) == pytest.approx(1)


@pytest.mark.parametrize("chance", ["full", "assets", "none"])
@pytest.mark.parametrize("name", ["pscc2024", "congested"])
def test_the_reference_cases(shared, name, chance):
    case, expected = reference(shared, name, chance)
    (central,) = simulate(case, solver="central", method=Method(chance))
    assert_matches(central, expected, 0.001, 0.01)
    (distributed,) = simulate(case, solver="admm", method=Method(chance))
    assert_matches(distributed, expected, 0.01, 0.1)
    assert distributed.iterations <= MOST_ITERATIONS[name] * (1 if chance == "full" else 1.5)


@pytest.mark.parametrize(("money", "power"), [(400.0, 1.0), (1.0, 1000.0)])
@pytest.mark.parametrize("name", ["pscc2024", "congested"])
def test_another_currency_or_size_converges_as_well(shared, name, money, power):
    case, expected = reference(shared, name, "full")
    case = rescaled(case, money=money, power=power)
    assert_matches(*simulate(case, solver="central"), expected, 0.001, 0.01, money * power, money)
    (result,) = simulate(case, solver="admm")
    assert_matches(result, expected, 0.01, 0.1, money * power, money)
    assert result.iterations <= MOST_ITERATIONS[name]


def assert_admm_is_central(case, day=DAY, method=None, levels=None):
    public, nodes = case.public(day, method), case.private(day, levels)
    central, found = clear_central(public, nodes), clear_admm(public, nodes)
    for node, won in found.awards.items():
        assert won.energy_payoff == pytest.approx(central.awards[node].energy_payoff, abs=0.01)
        assert won.price_per_mwh == pytest.approx(central.awards[node].price_per_mwh, abs=0.1)
    costs = [sum(won.schedule.cost for won in each.awards.values()) for each in (central, found)]
    assert costs[1] == pytest.approx(costs[0], abs=0.002)
    return central, found


@pytest.mark.parametrize("seed", range(1, 7))
def test_random_feeders(seed):
    assert_admm_is_central(random_case(seed, 8 + seed % 5 * 2))


@pytest.mark.parametrize(
    ("day", "step_minutes", "steps"),
    [(date(2024, 3, 31), 60, 23), (date(2024, 10, 27), 20, 75), (DAY, 15, 96)],
)
def test_short_and_long_days_at_any_step(day, step_minutes, steps):
    _, found = assert_admm_is_central(random_case(7, 5, start=day, step_minutes=step_minutes), day)
    assert len(found.awards["1"].price_per_mwh) == steps


@pytest.mark.parametrize("seed", [1, 2])
def test_voltage_limits_bind_and_hold_by_the_designs_dense_matrices(seed):
    case = random_case(seed, 8, tight=False)
    grid = replace(case.market.grid, voltage_min_pu=0.9975, voltage_max_pu=1.0025)
    case = replace(case, market=replace(case.market, grid=grid))
    nodes = case.private(DAY).values()
    on_path = np.array([[k <= bus < grid.subtree_end[k] for bus in range(8)] for k in range(8)])
    feeds = on_path[:, [grid.number[own.node.bus] for own in nodes]]
    r, x = (on_path.T @ np.diag(ohms) @ feeds for ohms in (grid.resistance, grid.reactance))
    for found in assert_admm_is_central(case):
        plans = [won.schedule for won in found.awards.values()]
        mean = 1 + 2 * r @ [plan.injection_kw for plan in plans]
        mean -= 2 * x @ [own.reactive_kvar for own in nodes]
        response = r[:, :, None] - (r @ [plan.participation for plan in plans])[:, None]
        margin = 2.3263479 * np.linalg.norm(2 * response * [own.sigma_kw for own in nodes], axis=1)
        room = np.minimum(1.0025**2 - mean, mean - 0.9975**2) - margin
        assert room.min() == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("method", [Method(local_solver="ecos"), Method(payoffs="duals")])
def test_ecos_and_local_duals(method):
    assert_admm_is_central(random_case(7, 5), method=method)


def test_a_market_with_no_uncertainty_and_no_assets():
    case = random_case(7, 3)
    households = {"0": case.households["0"]}
    for node in "12":
        old = case.households[node].forecast
        certain = replace(old, columns=old.columns | {"sigma_kw": np.zeros(24)})
        households[node] = replace(case.households[node], assets={}, forecast=certain)
    _, found = assert_admm_is_central(replace(case, households=households))
    assert found.awards["0"].schedule.participation == pytest.approx(1)
    assert [won.reserve_payoff for won in found.awards.values()] == [0, 0, 0]


@pytest.mark.parametrize("fraction", [0.0, 1.0])
def test_a_battery_that_starts_outside_its_band_returns_to_it(fraction):
    case = random_case(7, 5, tight=False)
    capacity = case.households["4"].assets["battery"].capacity_kwh
    _, found = assert_admm_is_central(case, levels={"4": {"battery": fraction * capacity}})
    plan = found.awards["4"].schedule.assets["battery"]
    assert plan.level[0] == pytest.approx(fraction * capacity - plan.power_kw[0])
    assert (
        0.1 - 1e-6
        <= plan.level[6:].min() / capacity
        <= plan.level[6:].max() / capacity
        <= 0.9 + 1e-6
    )


def test_each_day_starts_from_what_is_really_stored():
    first, second = simulate(random_case(7, 5, days=2), days=2, solver="central", seed=3)
    real = first.nodes["4"].tracks["battery"].level[-1]
    assert abs(real - first.array("stored_kwh")[4, -1]) > 0.01
    assert second.array("stored_kwh")[4, 0] == pytest.approx(
        real - second.array("battery_kw")[4, 0]
    )


def overloaded(**changes):
    """The example, with an evening peak at node 15 that its line cannot carry."""
    case = read_case(example_folder())
    home, grid = case.households["15"], case.market.grid
    demand = home.forecast.columns["demand_kw"].copy()
    demand[18:20] = 8
    home = replace(home, forecast=replace(home.forecast, columns={"demand_kw": demand}))
    lines = tuple(replace(k, limit_kva=6.0) if k.to_bus == "15" else k for k in grid.lines)
    market = replace(case.market, grid=replace(grid, lines=lines), **changes)
    return replace(case, market=market, households={**case.households, "15": home})


@pytest.mark.parametrize("solver", ["central", "admm"])
def test_an_infeasible_market_names_the_limit_and_the_steps(solver):
    with pytest.raises(ClearingError, match=r"no schedule keeps line 14-15 at 18:00-20:00\. "):
        list(simulate(overloaded(), solver=solver))


def test_lost_load_relaxes_the_limit_at_its_price():
    case = overloaded(value_of_lost_load_per_mwh=5000.0)
    for found in assert_admm_is_central(case, case.days[0]):
        (limit,) = found.summary.relaxed
        assert (limit.limit, limit.steps) == ("line 14-15", (18, 19))
        assert limit.excess_kw == pytest.approx([2, 2], abs=0.01)
        above = found.awards["15"].price_per_mwh - found.awards["14"].price_per_mwh
        assert above[18:20] == pytest.approx(5000, abs=0.1)


def test_a_market_that_does_not_converge_gives_no_schedule(monkeypatch):
    monkeypatch.setattr(admm, "MOST_ITERATIONS", 25)
    with pytest.raises(ClearingError, match=r"not converge in 25 .* line \S+ at \d\d:00-"):
        list(simulate(read_case(example_folder()), solver="admm"))


@pytest.mark.parametrize("give", [np.inf, 0.3])
def test_a_limits_step_is_the_cone_programs_solution(give):
    rng = np.random.default_rng(1)
    centre, offset, power, reserve = rng.normal(0, [[1], [1], [4], [2]], (4, 60))
    floor = rng.uniform(0, 0.4, 60) * (np.arange(60) % 2)
    room = Bounds(centre, rng.uniform(1, 3, 60), offset, floor, 2.3)
    a, b = cp.Variable(60), cp.Variable(60)
    excess = (
        cp.abs(a - centre) + 2.3 * cp.norm(cp.vstack([b - offset, floor]), axis=0) - room.width_kw
    )
    cost = cp.sum_squares(a - power) / 2 + 5 * cp.sum_squares(b - reserve)
    soft = cp.Problem(cp.Minimize(cost + 0.3 * cp.sum(cp.pos(excess))))
    problem = cp.Problem(cp.Minimize(cost), [excess <= 0]) if give == np.inf else soft
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    assert np.allclose(project(room, power, reserve, 10.0, give), [a.value, b.value], atol=1e-4)


def test_islands_and_their_shares(shared):
    case = read_case(shared / "cases/pscc2024")
    (result,) = simulate(case, solver="central", silent=["2", "3", "5", "7", "9", "11", "13"])
    assert result.islands == [["2", "3", "13"], ["5", "9"], ["7"], ["11"]]
    metered, actual = result.array("metered_kw"), result.array("actual_kw")
    assert np.allclose(metered[[7, 11]], actual[[7, 11]])
    assert np.allclose(metered[[2, 3, 13]], actual[[2, 3, 13]].mean(axis=0))
    without_flows = Recovery.of(case.market, set(case.market.ids) - {"7", "15"}, ())
    assert without_flows.groups == [["7", "15"]]
