"""Errors that come together, and the caps that hold them, against operation and an AC flow."""

from dataclasses import replace

import numpy as np
import pytest
from sunny_street import sunny_street

from harness.ac_check import ac_state
from harness.markets import DAY
from lemd.analysis.saved_day import SavedDay
from lemd.analysis.validate import validate
from lemd.clearing.central import clear_central
from lemd.errors import ClearingError, InputError
from lemd.market.case import Case
from lemd.market.operation import room_kw
from lemd.market.outcome import Reading
from lemd.market.public import SettlementRules
from lemd.market.settlement import imbalance, planned_kw, settle
from lemd.market.uncertainty import own_variance
from lemd.simulation.physics import forecast_errors, operate


def cleared(case):
    public, nodes = case.public(DAY), case.private(DAY)
    awards = clear_central(public, nodes).awards
    return public, nodes, {node: won.schedule for node, won in awards.items()}, awards


def binding(awards):
    return np.ptp([won.price_per_mwh for won in awards.values()], axis=0) > 0.1


def test_a_limit_that_binds_under_common_errors_breaks_as_often_as_promised():
    case = sunny_street(pv=False, battery=True, voltage_max_pu=1.04)
    public, nodes, schedules, awards = cleared(case)
    step = int(np.argmax(awards["0"].price_per_mwh - awards["5"].price_per_mwh))
    assert binding(awards)[step]
    homes, rng = [nodes[node] for node in "12345"], np.random.default_rng(0)
    errors = np.array(
        [np.sqrt(own_variance(own))[step] * rng.normal(size=100_000) for own in homes]
    )
    errors += np.outer([own.common_kw[step] for own in homes], rng.normal(size=100_000))
    planned, answer = (
        np.array([[getattr(schedules[node], name)[step]] for node in "12345"])
        for name in ("injection_kw", "participation")
    )
    grid, buses = public.market.grid, [own.node.bus for own in homes]
    actual = grid.at_buses(buses, planned + errors - answer * errors.sum(axis=0))
    voltage = grid.power_flow(actual, grid.at_buses(buses, 0 * errors + 0.1)).voltage_pu
    assert np.mean(voltage[-1] > 1.04) == pytest.approx(0.01, abs=0.002)


def test_caps_keep_the_limit_where_a_fixed_curtailment_breaks_it():
    truth = sunny_street().private(DAY)
    broken = {}
    for common in (False, True):
        public, nodes, schedules, awards = cleared(sunny_street(common=common))
        highest = []
        for seed in range(40):
            done = operate(public, nodes, schedules, forecast_errors(public, truth, seed, {}), ())
            highest.append(
                ac_state(public.market, nodes, done.actual_kw).voltage_pu.max(axis=(0, 1))
            )
        broken[common] = np.mean(np.array(highest)[:, binding(awards)] > 1.03)
        assert (schedules["5"].export_cap_kw is not None) == common
    assert broken[True] <= 0.01
    assert broken[False] > 0.05


def test_caps_make_a_day_feasible_that_whole_errors_do_not():
    case = sunny_street(voltage_min_pu=0.97, voltage_max_pu=1.015)
    assert binding(cleared(case)[3]).any()
    public = case.public(DAY)
    uncapped = replace(public, method=replace(public.method, consensus="neighbour"))
    with pytest.raises(ClearingError, match="infeasible"):
        clear_central(uncapped, case.private(DAY))


def test_a_home_keeps_its_cap_and_is_never_the_worse_for_it():
    public, nodes, schedules, _ = cleared(sunny_street(battery=True, voltage_max_pu=1.02))
    capped = np.isfinite(schedules["0"].signal_limit_kw)
    assert max(schedules[node].participation[capped].max() for node in "12345") > 0.01
    for seed in range(10):
        # Far more sun than was forecast, or far less, and no error in demand.
        sky = np.random.default_rng(seed).normal(0, 2, 24)
        errors = {node: own.common_kw * sky for node, own in nodes.items()}
        done = operate(public, nodes, schedules, errors, ())
        for node in "12345":
            plan, actual_kw = schedules[node], done.actual_kw[node]
            assert np.all(actual_kw <= plan.export_cap_kw + 1e-6)
            battery = plan.assets["battery"]
            wanted_kw = battery.power_kw - battery.participation * done.signal_kw
            able = capped & np.isclose(done.tracks[node]["battery"].power_kw, wanted_kw, atol=1e-6)
            # What settlement prices: obeying leaves it between zero and the home's own error.
            deviation = actual_kw - plan.injection_kw + plan.participation * done.signal_kw
            assert np.all(deviation[able] >= np.minimum(errors[node], 0)[able] - 1e-6)


@pytest.mark.parametrize("rule", ["two-price", "netted"])
@pytest.mark.parametrize("battery", [False, True])
def test_settlement_charges_a_home_nothing_for_keeping_its_cap(rule, battery):
    case = sunny_street(battery=battery, voltage_max_pu=1.02)
    market = replace(case.market, settlement=SettlementRules(imbalance=rule))
    public, nodes, schedules, awards = cleared(Case(market, case.prices, case.households))
    # A sky far brighter than was forecast, in the steps with caps.
    capped = np.isfinite(schedules["0"].signal_limit_kw)
    errors = {node: 3 * own.common_kw * capped for node, own in nodes.items()}
    done = operate(public, nodes, schedules, errors, ())
    settled = settle(public, awards, done.readings, done.signal_kw)
    for node in "12345":
        plan, state = schedules[node], settled.regulation
        assert done.tracks[node]["pv"].power_kw.sum() < plan.assets["pv"].power_kw.sum() - 10
        found = imbalance(public, state, plan, done.actual_kw[node])
        assert found.deviation_kw.min() >= -1e-5 and found.deviation_money.min() >= -1e-6
        exact = imbalance(public, state, plan, planned_kw(plan, state.signal_kw))
        assert settled.bills[node].imbalance >= exact.total - 1e-6


@pytest.mark.parametrize("rule", ["two-price", "netted"])
def test_a_signal_beyond_its_bound_asks_no_home_to_pass_its_cap(rule):
    case = sunny_street(battery=True, voltage_max_pu=1.02)
    market = replace(case.market, settlement=SettlementRules(imbalance=rule))
    public, _, schedules, awards = cleared(Case(market, case.prices, case.households))
    bound_kw = np.nan_to_num(schedules["0"].signal_limit_kw, posinf=0)
    # Each home gives all that its cap allows for the signal, and the substation records more.
    given = {node: planned_kw(plan, -bound_kw) for node, plan in schedules.items()}
    given["0"] = -sum(given[node] for node in "12345")
    settled = settle(public, awards, {k: Reading(kw) for k, kw in given.items()}, -3 * bound_kw)
    assert max((schedules[node].participation * bound_kw).max() for node in "12345") > 0.1
    for node in "12345":
        assert np.all(given[node] <= schedules[node].export_cap_kw + 1e-6)
        found = imbalance(public, settled.regulation, schedules[node], given[node])
        assert found.deviation_money == pytest.approx(np.zeros(24), abs=1e-9)
        assert settled.bills[node].imbalance == pytest.approx(found.response_money.sum())


@pytest.mark.parametrize("rule", ["two-price", "netted"])
def test_a_car_that_backs_off_pays_only_for_the_energy_that_it_moved(rule):
    case = sunny_street(cars=True, pv=False, model="ac-safe")
    market = replace(case.market, settlement=SettlementRules(imbalance=rule))
    flat = replace(case.prices, columns={"spot": np.full(24, 60.0)})
    public, nodes, schedules, awards = cleared(Case(market, case.prices, case.households))
    public = Case(market, flat, case.households).public(DAY)
    errors = {node: np.zeros(24) for node in nodes}
    errors["2"][1] = -2.0
    free = {node: replace(plan, import_cap_kw=None) for node, plan in schedules.items()}
    obeying, ignoring = (operate(public, nodes, plans, errors, ()) for plans in (schedules, free))
    assert obeying.actual_kw["2"][1] > ignoring.actual_kw["2"][1] + 1
    kept, broken = (
        settle(public, awards, done.readings, done.signal_kw).bills["2"].imbalance
        for done in (obeying, ignoring)
    )
    assert kept == pytest.approx(broken, abs=1e-6)


def test_import_caps_leave_ordinary_errors_alone():
    public, nodes, schedules, _ = cleared(sunny_street(cars=True, pv=False, model="ac-safe"))
    errors = {node: -2 * own.sigma_kw for node, own in nodes.items()}
    done = operate(public, nodes, schedules, errors, ())
    for node in "12345":
        assert np.isfinite(schedules[node].import_cap_kw).any()
        assert done.signal_kw[1] < -0.9  # the errors reach the signal, up to its bound
        plan = schedules[node].assets["ev"]
        wanted_kw = plan.power_kw - plan.participation * done.signal_kw
        assert done.tracks[node]["ev"].power_kw == pytest.approx(wanted_kw, abs=1e-4)


@pytest.mark.parametrize("high_pu", [1.02, 1.03])
def test_export_caps_do_not_empty_the_batteries_that_answer_the_signal(high_pu):
    case = sunny_street(battery=True, voltage_max_pu=high_pu, model="ac-safe")
    public, nodes, schedules, _ = cleared(case)
    capped = np.isfinite(schedules["1"].export_cap_kw)
    assert schedules["1"].participation[capped].max() > 0.05
    assert validate(SavedDay(public, nodes, schedules, {}), 2000).kept


def test_the_caps_of_all_homes_fit_in_the_room_that_is_left():
    public, nodes, schedules, awards = cleared(sunny_street(voltage_max_pu=1.04))
    capped = np.isfinite(schedules["1"].export_cap_kw)
    at_caps = {
        node: np.where(capped, plan.export_cap_kw if node != "0" else 0, 0)
        for node, plan in schedules.items()
    }
    highest = ac_state(public.market, nodes, at_caps).voltage_pu.max(axis=(0, 1))
    assert np.all(highest[capped] <= 1.04)
    assert np.all(highest[capped] > 1.037)
    assert np.any(room_kw(schedules["1"])[0][capped & ~binding(awards)] > 0.5)
    assert not capped[:6].any()


def test_a_car_backs_off_for_its_import_cap_and_catches_up():
    public, nodes, schedules, _ = cleared(sunny_street(cars=True, pv=False, model="ac-safe"))
    errors = {node: np.zeros(24) for node in nodes}
    errors["2"][1] = -2.0  # an oven at 01:00
    plan, done = schedules["2"], operate(public, nodes, schedules, errors, ())
    assert done.actual_kw["2"][1] == pytest.approx(-plan.import_cap_kw[1])
    assert np.all(-done.actual_kw["2"] <= plan.import_cap_kw + 1e-6)
    assert ac_state(public.market, nodes, done.actual_kw).loading_percent.max() <= 100
    assert done.tracks["2"]["ev"].level[1] < plan.assets["ev"].level[1] - 1.5
    assert done.tracks["2"]["ev"].level[6] == pytest.approx(40, abs=0.01)


def test_a_common_part_above_sigma_is_refused():
    case = sunny_street()
    home = case.households["1"]
    columns = {**home.forecast.columns, "sigma_kw": np.full(24, 0.2)}
    wrong = replace(home, forecast=replace(home.forecast, columns=columns))
    with pytest.raises(InputError, match=r"1\.csv: sigma_common_kw is larger .* 07:00-18:00"):
        Case(case.market, case.prices, {**case.households, "1": wrong}).private(DAY)
