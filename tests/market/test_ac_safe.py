"""Schedules of `ac-safe` markets, balanced and by phase, in an AC power flow."""

from dataclasses import replace

import numpy as np
import pytest
from sunny_street import sunny_street

from harness.ac_check import (
    ac_state,
    european_feeder,
    gaps,
    linear_error_pu,
    on_single_phases,
    with_grid,
)
from harness.markets import DAY, random_case
from harness.stressed import stressed_case
from lemd.clearing.central import clear_central
from lemd.formats.folder import read_case
from lemd.market.assets import Battery
from lemd.market.case import Case
from lemd.market.phases import PHASES, by_phase, phase_flow
from lemd.market.public import Method
from lemd.market.sensitivity import Sensitivity


def held(case, model="ac-safe"):
    case, day = with_grid(case, model=model), case.days[0]
    public, nodes = case.public(day, Method("none")), case.private(day)
    return gaps(public, nodes, clear_central(public, nodes))


def assert_safe_and_tight(found):
    assert found.voltage_pu >= -0.001 and found.current_percent >= -0.5
    assert not np.isnan([found.binding_voltage_pu, found.binding_current_percent]).all()
    assert not found.binding_voltage_pu > 0.01 and not found.binding_current_percent > 5


@pytest.mark.parametrize("name", ["congested", "stressed/cars-overnight"])
def test_a_shared_case_keeps_its_limits(shared, name):
    assert_safe_and_tight(held(read_case(shared / "cases" / name)))


def test_the_long_feeder_keeps_the_limits_that_lindistflow_breaks(shared):
    case = read_case(shared / "cases/stressed/long-feeder-sun")
    plain = held(case, "lindistflow")
    assert plain.voltage_pu < -0.003 and plain.current_percent < -5
    assert_safe_and_tight(held(case))


@pytest.mark.parametrize("phases", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_seeded_feeder_with_deep_drops_keeps_its_limits(seed, phases):
    case, rng = random_case(seed, value_of_lost_load_per_mwh=3000.0), np.random.default_rng(seed)
    times = 8 if phases else 25
    lines = tuple(
        replace(
            k, r_ohm=k.r_ohm * times, x_ohm=k.x_ohm * times * rng.uniform(0.4, 2), limit_kva=25.0
        )
        for k in case.market.grid.lines
    )
    case = with_grid(case, lines=lines, voltage_min_pu=0.92, voltage_max_pu=1.05)
    found = held(on_single_phases(case, seed) if phases else case)
    assert -0.001 <= found.voltage_pu <= 0.01
    # One margin serves every mix of phases, so a mix that errs the safe way leaves more room.
    assert found.binding_voltage_pu <= (0.02 if phases else 0.01)
    assert found.current_percent >= -0.5


def test_a_feeder_whose_phases_trouble_the_solver_still_clears():
    pytest.importorskip("simbench")
    case = on_single_phases(stressed_case(1, 20), 1)
    market = replace(case.market, value_of_lost_load_per_mwh=5000.0)
    assert_safe_and_tight(held(Case(market, case.prices, case.households)))


def test_prices_differ_by_phase_where_one_binds():
    case = sunny_street(3, voltage_max_pu=1.025, common=False)
    nodes = case.market.nodes[:1] + tuple(
        replace(node, bus="b3", phases=phases)
        for node, phases in zip(case.market.nodes[1:], "aab", strict=True)
    )
    case = Case(replace(case.market, nodes=nodes), case.prices, case.households)
    awards = clear_central(case.public(DAY, Method("none")), case.private(DAY)).awards
    first, second, third = (awards[node].price_per_mwh for node in "123")
    assert first == pytest.approx(second, abs=1e-3)
    assert abs(first - third)[12] > 1
    assert first[0] == pytest.approx(third[0], abs=1e-3)


def test_the_sweeps_give_the_linear_flow_by_phase_and_its_transpose():
    market = on_single_phases(random_case(4, 14), 0).market
    market = replace(market, nodes=(*market.nodes[:-1], replace(market.nodes[-1], phases="abc")))
    view, grid, rng = Sensitivity(market, market.ids), market.grid, np.random.default_rng(0)
    power = rng.normal(size=(len(market.nodes), 2))
    spread = by_phase(grid, market.nodes, power)
    flow = phase_flow(grid, spread, 0 * spread)
    found = view.quantities(view.below(dict(zip(market.ids, power, strict=True))), view.limits)
    for limit, row in found.items():
        place = PHASES.index(limit.phase), limit.bus
        assert row == pytest.approx(view.row(limit) @ power)
        if limit.kind == "line":
            assert row / view.largest(limit) == pytest.approx(-flow.flow_kw[place])
        else:
            rise = 2 * row * view.resistance_unit
            assert rise == pytest.approx(flow.voltage_pu[place] ** 2 - 1, abs=1e-9)
    prices = {limit: rng.normal(size=2) / view.largest(limit) for limit in view.limits}
    at_place = view.spread(np.ones(2), prices)
    dense = 1 + sum(np.outer(view.row(limit), row) for limit, row in prices.items())
    assert np.array([at_place[view.bus[node]] for node in market.ids]) == pytest.approx(dense)


@pytest.fixture(scope="module")
def european():
    pytest.importorskip("pandapower")
    return european_feeder()


def test_linear_voltages_are_near_ac_on_the_european_feeder(european):
    market, nodes = european.market, european.private(european.days[0])
    power_kw = {node: own.forecast_kw for node, own in nodes.items()}
    assert np.ptp(ac_state(market, nodes, power_kw).voltage_pu) > 0.05
    assert linear_error_pu(market, nodes, power_kw) < 0.005


def test_a_schedule_keeps_its_limits_on_the_european_feeder(european):
    case, battery = european, Battery(capacity_kwh=14, power_kw=7.4)
    nodes = tuple(
        k if k.role == "substation" else replace(k, role="prosumer") for k in case.market.nodes
    )
    homes = {
        node: home if node == case.market.substation else replace(home, assets={"battery": battery})
        for node, home in case.households.items()
    }
    found = held(Case(replace(case.market, nodes=nodes), case.prices, homes))
    assert -0.001 <= found.voltage_pu <= 0.01 and found.current_percent >= -0.5
