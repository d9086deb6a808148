"""Markets whose grid is short. `scripts/stressed-feeders` runs the larger ones."""

from dataclasses import replace

import numpy as np
import pytest
from sunny_street import sunny_street

from harness.convergence import measure
from harness.stressed import GRIDS, stressed_case
from lemd.clearing.central import clear_central
from lemd.clearing.clear import clear_admm
from lemd.errors import ClearingError
from lemd.formats.folder import read_case


@pytest.mark.parametrize(("name", "most"), [("cars-overnight", 150), ("long-feeder-sun", 350)])
def test_a_stressed_market_reaches_the_central_optimum(shared, name, most):
    run = measure(read_case(shared / "cases/stressed" / name))
    assert not run.failure and run.matches and run.iterations <= most, run


def test_so_does_a_generated_one():
    run = measure(stressed_case(2000, 8, source=GRIDS[3]))
    assert not run.failure and run.matches and run.opened_limits, run


def test_a_seed_gives_one_market():
    first, again, other = (stressed_case(seed, 8, source=GRIDS[3]) for seed in (5, 5, 6))
    prices = [case.prices.columns["spot"] for case in (first, again, other)]
    assert np.array_equal(prices[0], prices[1]) and not np.array_equal(prices[0], prices[2])
    assert first.market.grid.lines == again.market.grid.lines


@pytest.mark.parametrize("limit_kva", [50.0, 47.0])
def test_a_barely_infeasible_market_soon_fails_in_the_words_of_central(shared, limit_kva):
    case = read_case(shared / "cases/stressed/barely-infeasible")
    grid = case.market.grid
    grid = replace(grid, lines=(replace(grid.lines[0], limit_kva=limit_kva),))
    case = replace(case, market=replace(case.market, grid=grid))
    with pytest.raises(ClearingError, match=r"infeasible: .* line a-b at .*-22:00") as central:
        clear_central(case.public(case.days[0]), case.private(case.days[0]))
    run = measure(case)
    assert run.failure == str(central.value) and run.iterations <= 300


def test_homes_that_hold_all_reserve_behind_a_full_transformer_are_paid_for_it():
    case = sunny_street(4, pv=False, battery=True, cars=True)
    public, nodes = case.public(case.days[0]), case.private(case.days[0])
    found, best = clear_admm(public, nodes), clear_central(public, nodes)
    root, home = best.awards["0"], best.awards["1"]
    full = home.price_per_mwh > root.price_per_mwh + 1
    assert (full & (root.schedule.participation < 1e-4)).any()
    assert best.summary.reserve_price.min() > 0
    assert found.summary.reserve_price == pytest.approx(best.summary.reserve_price, abs=0.001)
