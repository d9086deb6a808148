"""The paper's Consensus ADMM, against the central optimum."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from feeders import DAY, small_feeder

from harness.markets import random_case
from lemd.clearing.central import clear_central
from lemd.clearing.clear import clear_admm
from lemd.clearing.local import LocalProblem
from lemd.clearing.neighbour import OPENINGS, admm, shown_limits, shown_nodes
from lemd.clearing.neighbour.layout import Layout
from lemd.errors import ClearingError, OwnProblemError
from lemd.market.public import Method
from lemd.market.sensitivity import Sensitivity
from lemd.simulation.run import simulate

COARSE = {"step_minutes": 360}


@pytest.fixture
def tight(monkeypatch):
    monkeypatch.setattr(admm, "STOPPING", admm.Stopping(2e-5, 2e-5, 2e-5))


def both(case, day=DAY, without=(), **method):
    public = case.public(day, Method(**{"consensus": "neighbour"} | method))
    nodes = {node: own for node, own in case.private(day).items() if node not in without}
    return clear_admm(public, nodes), clear_central(public, nodes)


def assert_same(found, best, per_mwh=0.05, money=1e-3):
    costs = [sum(won.schedule.cost for won in c.awards.values()) for c in (found, best)]
    assert costs[0] == pytest.approx(costs[1], abs=money)
    assert found.summary.reserve_price == pytest.approx(best.summary.reserve_price, abs=money)
    assert sum(won.schedule.participation for won in found.awards.values()) == pytest.approx(1)
    for node, won in best.awards.items():
        assert found.awards[node].price_per_mwh == pytest.approx(won.price_per_mwh, abs=per_mwh)
        assert found.awards[node].energy_payoff == pytest.approx(won.energy_payoff, abs=money)
        assert found.awards[node].reserve_payoff == pytest.approx(won.reserve_payoff, abs=money)


@pytest.mark.parametrize("chance", ["full", "assets", "none"])
def test_it_reaches_the_optimum_where_a_line_and_a_voltage_bind(tight, chance):
    found, best = both(small_feeder(**COARSE), chance=chance)
    price = {node: won.price_per_mwh for node, won in best.awards.items()}
    assert np.max(price["grid"] - price["engine"]) > 5  # the voltage
    assert np.max(price["store"] - price["engine"]) > 5  # the line
    assert_same(found, best)
    assert len(found.traces["store"]) == len(found.summary.residuals) == found.summary.iterations
    assert found.traces["store"][-1] < max(found.traces["store"]) / 1000


def test_it_clears_a_branched_feeder_with_members_missing(tight):
    case = random_case(3, 8, **COARSE)
    assert_same(*both(case, case.days[0], without=("2", "4")))


@pytest.mark.parametrize("consensus", ["neighbour", "projection"])
def test_local_duals_and_ecos_give_the_optimum(monkeypatch, consensus):
    solved, by_ecos = [], LocalProblem._by_ecos

    def spy(*arguments):
        solved.append(by_ecos(*arguments))
        return solved[-1]

    monkeypatch.setattr(LocalProblem, "_by_ecos", spy)
    monkeypatch.setattr(admm, "STOPPING", admm.Stopping(1e-4, 1e-4, 1e-4))
    case = small_feeder(step_minutes=720)
    found, best = both(case, consensus=consensus, payoffs="duals", local_solver="ecos")
    assert sum(x is not None for x in solved) >= found.summary.iterations
    assert_same(found, best, per_mwh=0.2, money=0.01)


def test_a_limit_is_bought_off_at_the_value_of_lost_load(tight):
    # With the voltage binding too, the reserve price would not be unique.
    case = small_feeder(
        limit_kva=1.0, voltage_max_pu=1.05, value_of_lost_load_per_mwh=300.0, **COARSE
    )
    found, best = both(case)
    assert_same(found, best)
    (mine,), (theirs,) = found.summary.relaxed, best.summary.relaxed
    assert (mine.limit, mine.steps) == (theirs.limit, theirs.steps)
    assert mine.excess_kw == pytest.approx(theirs.excess_kw, abs=1e-3)


def test_a_limit_that_one_party_cannot_keep_is_named_at_once():
    with pytest.raises(ClearingError, match=r"infeasible.*line b-c") as caught:
        both(small_feeder(limit_kva=1.0, **COARSE))
    assert not isinstance(caught.value, OwnProblemError)


def test_a_slightly_infeasible_market_gets_no_schedule(monkeypatch):
    """Each party can keep its own limits, and the residuals pass; only their sum is too much."""
    monkeypatch.setattr(admm, "STOPPING", replace(admm.STOPPING, most_iterations=300))
    case = small_feeder(**COARSE)
    nodes = tuple(
        node if node.id == "grid" else replace(node, role="consumer") for node in case.market.nodes
    )
    households = {
        n: h if n == "grid" else replace(h, assets={}) for n, h in case.households.items()
    }
    peak_kw = np.max(sum(own.series["demand_kw"] for own in case.private(DAY).values()))

    def rated(room):
        first, second, third = case.market.grid.lines
        # With q = 0.3·p, the dodecagon's side at 15° binds.
        second = replace(second, limit_kva=room * peak_kw * (1 + 0.3 * np.tan(np.radians(15))))
        grid = replace(case.market.grid, lines=(first, second, third))
        market = replace(case.market, nodes=nodes, grid=grid)
        return replace(case, market=market, households=households)

    found, _ = both(rated(1.005), chance="none")
    assert found.summary.iterations < 300
    with pytest.raises(ClearingError, match="line a-b at 06:00-12:00"):
        both(rated(0.995), chance="none")


def test_shares_give_what_the_clear_run_gives():
    case, method = small_feeder(), Method(consensus="neighbour")
    (secure,) = simulate(case, solver="secure", method=method)
    (clear,) = simulate(case, solver="admm", method=method)
    assert secure.relative_surplus <= admm.STOPPING.surplus
    assert secure.array("verified").all()
    assert secure.array("price_per_mwh") == pytest.approx(clear.array("price_per_mwh"), abs=0.02)
    for name in ("energy_payoff", "reserve_payoff"):
        assert secure.array(name) == pytest.approx(clear.array(name), abs=1e-3)


def test_it_opens_what_it_declares(monkeypatch):
    from lemd.clearing import clear

    opened, answer = set(), clear._answer

    def spy(requests, progress):
        request = requests["grid"]
        opened.add(getattr(getattr(request, "map", request), "opening", None))
        opened.add(getattr(request, "sum_opening", None))
        return answer(requests, progress)

    monkeypatch.setattr(clear, "_answer", spy)
    both(small_feeder(**COARSE))
    assert opened - {None} == set(OPENINGS)


def test_who_is_shown_what():
    market = small_feeder().market
    view = Sensitivity(market, market.ids)
    assert {node: [k.name for k in limits] for node, limits in shown_limits(view).items()} == {
        "grid": ["line r-a", "voltage at bus a", "line a-b"],
        "home": ["voltage at bus a", "line a-b", "voltage at bus b", "line b-c"],
        "engine": [],
        "store": ["voltage at bus b", "line b-c", "voltage at bus c"],
    }
    assert shown_nodes(view) == {"grid": [], "home": ["engine"], "engine": [], "store": []}


@pytest.mark.parametrize("seed", range(10))
def test_every_copy_has_another_holder(seed):
    market = random_case(seed, 14).market
    assert min(Layout(Sensitivity(market, market.ids[:-3])).holders.values()) >= 2


def test_the_layout_loads_without_cvxpy():
    code = "import sys, lemd.clearing.neighbour, lemd.clearing.methods; print(*sys.modules)"
    found = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=120
    )
    assert "lemd.clearing.neighbour.layout" in found.stdout.split()
    assert "cvxpy" not in found.stdout.split()
