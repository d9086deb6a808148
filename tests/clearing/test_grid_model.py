"""Phases, `ac-safe`, outsiders and caps, alike in every solver."""

import asyncio
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from sessions import run_parties
from sunny_street import sunny_street

from harness.ac_check import on_single_phases
from harness.markets import DAY
from lemd.clearing.central import clear_central, grid_bounds
from lemd.clearing.clear import clear_admm
from lemd.clearing.projection.limit_step import project
from lemd.errors import InputError
from lemd.market.case import Case
from lemd.market.limits import Bounds
from lemd.market.openings import Opening
from lemd.market.public import Method, SettlementRules
from lemd.market.sensitivity import Sensitivity
from lemd.protocol.clearing import clear
from lemd.simulation.run import simulate

OUTSIDERS = {"b2_kw": 1.0, "b2_sigma_kw": 0.3}


def everything():
    return on_single_phases(sunny_street(4, model="ac-safe", outsiders=OUTSIDERS), 1)


def assert_alike(found, expected, node):
    schedule, price_per_mwh = found
    assert price_per_mwh == pytest.approx(expected.price_per_mwh, abs=0.05)
    assert schedule.injection_kw == pytest.approx(expected.schedule.injection_kw, abs=0.02)
    if node != "0":
        # The level of a cap is rounded to an eighth of σ.
        assert schedule.export_cap_kw == pytest.approx(expected.schedule.export_cap_kw, abs=0.3)


@pytest.mark.parametrize("case", [everything(), sunny_street(4, outsiders=OUTSIDERS)])
def test_admm_finds_the_central_schedules_prices_and_caps(case):
    public, nodes = case.public(DAY), case.private(DAY)
    expected = clear_central(public, nodes).awards
    assert np.isfinite(expected["4"].schedule.export_cap_kw).any()
    for node, won in clear_admm(public, nodes).awards.items():
        assert_alike((won.schedule, won.price_per_mwh), expected[node], node)


def test_so_does_a_run_on_shares():
    case = everything()
    public, nodes = case.public(DAY), case.private(DAY)
    expected = clear_central(public, nodes).awards

    opened = set()

    async def party(session):
        cleared = await clear(session, public, nodes[session.me], lambda _: None)
        opened.update(session.seen)
        return cleared

    for node, cleared in asyncio.run(run_parties(nodes, party, ["0", "1", "2"])).items():
        assert_alike((cleared.schedule, cleared.price_per_mwh), expected[node], node)
    assert {Opening.CAP_SUMS, Opening.CAP_LEVELS} <= opened


@pytest.mark.crowded
def test_daemons_learn_what_a_central_simulation_learns():
    case = sunny_street(3, days=3, outsiders=OUTSIDERS, voltage_max_pu=1.02)
    rules = SettlementRules(imbalance="netted", final_after_days=1)
    case = Case(replace(case.market, settlement=rules), case.prices, case.households)
    rng, stamps = np.random.default_rng(0), case.households["1"].forecast
    sky = rng.normal(size=72)
    # Errors of 0.6 kW at night, where the files state 0.2, and most of them common.
    replay = {}
    for node in "123":
        kw = 0.5 - stamps.columns["generation_kw"] + 0.5 * sky + 0.33 * rng.normal(size=72)
        replay[node] = replace(stamps, columns={"kw": kw})
    # One meter has a gap in each day, and another reports only for the revision.
    meters = {"silent": ["1@02:00-03:00"], "late": ["2"]}
    central, secure = (
        list(simulate(case, days=3, solver=solver, replay=replay, **meters))
        for solver in ("central", "secure")
    )
    # The substation holds all reserve, so its price is in proportion to s.
    first, _, last = (day.summary.reserve_price[2] for day in central)
    assert last > 2 * first
    for ours, theirs in zip(secure, central, strict=True):
        assert ours.summary.reserve_price == pytest.approx(theirs.summary.reserve_price, rel=0.02)
        for node in "123":
            found, expected = ours.nodes[node], theirs.nodes[node]
            assert found.bill.final_balance == pytest.approx(expected.bill.final_balance, abs=0.02)
            assert np.all(found.actual_kw <= found.award.schedule.export_cap_kw + 0.6)


def test_the_public_bound_covers_every_limits_spread():
    case = everything()
    home = case.households["2"]
    columns = {
        **home.forecast.columns,
        "sigma_common_kw": -home.forecast.columns["sigma_common_kw"],
    }
    homes = {
        **case.households,
        "2": replace(home, forecast=replace(home.forecast, columns=columns)),
    }
    case = Case(case.market, case.prices, homes)
    view = Sensitivity(case.market, case.market.ids)
    totals, bounds = grid_bounds(case.public(DAY), view, case.private(DAY))
    for limit, found in bounds.items():
        for weight in view.row(limit) / view.largest(limit):  # one node holds all reserve
            margins = found.margins_kw(weight * totals.sigma_kw)
            assert np.all(np.array(margins) <= found.z * totals.spread_kw + 1e-9)


@pytest.mark.parametrize("threshold", [0.4, np.inf])
def test_a_limit_with_uneven_sides_is_projected_as_a_solver_does(threshold):
    rng = np.random.default_rng(0)
    power, reserve, centre, offset, lower_offset = rng.normal(0, [[6], [3], [1], [1], [1]], (5, 60))
    floor, lower_floor, weight = rng.uniform(0.05, 1, (3, 60))
    width = np.full(60, 6.0 if threshold > 1 else 2.0)
    bounds = Bounds(centre, width, offset, floor, 2.0, lower_offset, lower_floor)
    a, b, excess = cp.Variable(60), cp.Variable(60), cp.Variable(60, nonneg=True)
    sides = [
        sign * (a - centre) + 2 * cp.norm(cp.vstack([b - middle, least]), axis=0) <= width + excess
        for sign, middle, least in ((1, offset, floor), (-1, lower_offset, lower_floor))
    ]
    cost = cp.sum_squares(a - power) / 2 + weight @ cp.square(b - reserve) / 2
    cp.Problem(cp.Minimize(cost + min(threshold, 1e3) * cp.sum(excess)), sides).solve(cp.CLARABEL)
    found = project(bounds, power, reserve, weight, threshold)
    assert np.array(found) == pytest.approx(np.array([a.value, b.value]), abs=5e-3)


def test_the_neighbour_method_says_what_it_cannot_clear():
    case = sunny_street(model="ac-safe", outsiders=OUTSIDERS)
    public = case.public(DAY, Method(consensus="neighbour"))
    with pytest.raises(InputError, match=r"with model = .ac-safe. and outsiders = true; use"):
        clear_admm(public, case.private(DAY))
