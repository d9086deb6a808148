"""Netted imbalance, recovery, the fee and the rent, against sums that are made here."""

from dataclasses import replace

import numpy as np
import pytest
from street import DAY, REAL, grid_money, street, with_rules

from lemd.market.outcome import Reading
from lemd.market.plausibility import Expectation, screened
from lemd.market.public import Node
from lemd.market.rent import rent_parts
from lemd.market.timeline import Profile
from lemd.simulation.run import simulate


def day(case, **options):
    (result,) = simulate(case, solver="central", **options)
    return result


def losers(rule, seed):
    """How many homes without assets pay more over a week than a plain metered bill."""
    shape = {"solar": seed % 4, "battery": seed % 2 == 1}
    case, saved = street(7, seed=seed, days=7, step=60, settlement={"imbalance": rule}, **shape), 0
    for result in simulate(case, days=7, solver="central", seed=seed):
        plain = grid_money(result.public, result.array("actual_kw")).sum(axis=1)
        saved = saved + result.array("final_balance") - plain
    plain_homes = [node.role == "consumer" for node in case.market.nodes]
    return int(np.sum(saved[plain_homes] < -1e-4))


def test_nobody_without_assets_loses_under_the_netted_rule():
    assert [losers("netted", seed) for seed in range(6)] == [0] * 6
    assert losers("two-price", 0) == 7


@pytest.mark.parametrize("fee", [0, 60, 500])
def test_members_together_pay_the_grid_and_the_fee_on_what_they_share(fee):
    case = street(solar=2, settlement=REAL, prices={"local_fee_per_mwh": fee})
    result = day(case, losses=3.0)
    metered = result.array("actual_kw")[1:]
    shared_kw = np.minimum(metered.clip(0).sum(axis=0), (-metered).clip(0).sum(axis=0))
    # Above the two tariffs, sharing would cost more than going by the grid.
    fees = min(fee, 185) * shared_kw.sum() / 4000
    expected = grid_money(result.public, metered.sum(axis=0)).sum() - fees
    assert shared_kw.sum() > 10
    assert result.array("final_balance")[1:].sum() == pytest.approx(expected, abs=2e-3)
    assert result.array("final_balance").sum() + result.congestion_rent == pytest.approx(0)


def test_the_fee_keeps_a_battery_from_selling_to_neighbours_at_a_loss():
    def sold_kwh(fee):
        result = day(street(solar=1, battery=True, step=60, prices={"local_fee_per_mwh": fee}))
        dark = result.nodes["4"].inputs.series["generation_kw"] < 1e-6
        return result.array("injection_kw")[4][dark].clip(0).sum()

    assert sold_kwh(0) > 2 * sold_kwh(185) + 1


def test_the_regulation_premium_is_that_of_the_feeders_side():
    case = street(settlement=REAL)
    spot = case.prices.columns["spot"]
    dearer = replace(case.prices, columns={"spot": spot, "up": spot + 50, "down": spot - 20})
    before, after = day(case), day(replace(case, prices=dearer))
    deviation = (before.array("actual_kw") - before.array("injection_kw"))[1:]
    total = deviation.sum(axis=0)
    premium = np.where(total < 0, 50, -20) * (abs(total) > 1e-3 * 3.5)
    change = (after.array("final_balance") - before.array("final_balance"))[1:]
    assert change == pytest.approx(deviation @ premium / 4000, abs=1e-3)


def with_outsiders(case):
    steps = case.market.day(DAY)
    load = Profile.of_days([steps], {"b2_kw": np.full(steps.steps, 6.0)})
    root = replace(case.households["0"], outsiders=load)
    return replace(case, households={**case.households, "0": root})


@pytest.mark.parametrize("outsiders", [False, True])
@pytest.mark.parametrize("losses", [3.0, "lines"])
def test_a_missing_quarter_hour_costs_next_to_nothing(outsiders, losses):
    case = street(settlement=REAL, grid={"outsiders": outsiders})
    case = with_outsiders(case) if outsiders else case
    true, found = day(case, losses=losses), day(case, losses=losses, silent=["1@18:00-18:15"])
    assert found.nodes["1"].bill.estimated == (72,)
    assert found.array("final_balance")[1:] == pytest.approx(
        true.array("final_balance")[1:], abs=0.02 if outsiders else 0.001
    )
    beyond = true.array("actual_kw").sum(axis=0)
    assert (beyond > 6 * outsiders).all(), "the substation's meter has the outsiders and losses"


def test_two_silent_homes_keep_their_own_plans():
    case = street(solar=1)
    errors = {}
    for rule in ("equal", "scheduled"):
        ruled = with_rules(case, imbalance="netted", recovery=rule)
        true, found = day(ruled, losses="lines"), day(ruled, losses="lines", silent=["3", "4"])
        errors[rule] = abs(found.array("final_balance") - true.array("final_balance"))[1:].max()
    assert errors["scheduled"] < 0.1 and errors["equal"] > 2


def test_the_lines_losses_are_not_billed_to_a_home_that_is_silent_all_day():
    case = street(settlement=REAL)
    lines = tuple(replace(line, r_ohm=0.5) for line in case.market.grid.lines)
    grid = replace(case.market.grid, lines=lines, voltage_min_pu=0.8)
    result = day(
        replace(case, market=replace(case.market, grid=grid)), losses="lines", silent=["1"]
    )
    actual = result.array("actual_kw")
    lost_before_bus_2 = 0.5 / 160 * (actual[1:].sum(axis=0) ** 2 + actual[2:].sum(axis=0) ** 2)
    misplaced = (actual[1] - result.array("metered_kw")[1]).sum()
    assert abs(misplaced) < 0.25 * lost_before_bus_2.sum()


def test_a_late_reading_revises_the_day():
    case = street(settlement=REAL, grid={"outsiders": True})
    true, found = day(case), day(case, late=["2"])
    assert found.array("final_balance") == pytest.approx(true.array("final_balance"))
    assert abs(found.nodes["2"].provisional_balance - true.nodes["2"].bill.final_balance) > 1e-3


def test_the_rent_goes_back_to_those_behind_the_limit():
    case = street(solar=1, battery=True, step=60, limit=4.2)
    kept, returned = day(case), day(with_rules(case, rent="members"))
    assert kept.congestion_rent > 0.05 and returned.congestion_rent == pytest.approx(0, abs=1e-8)
    parts = returned.array("final_balance") - kept.array("final_balance")
    assert parts == pytest.approx(np.array([0, 0, 0, 0.5, 0.5]) * kept.congestion_rent, abs=1e-4)
    market = with_rules(case, rent="members").market
    assert rent_parts(market, market.ids, -5) == {}
    assert rent_parts(market, ["0", "1", "3"], 1000).keys() == {"1", "3"}


STEPS = street().market.day(DAY)
HOURS = np.arange(96) / 4
LOAD = -0.15 - 2.0 * np.random.default_rng(1).random(96) ** 6
SUN = 5 * np.maximum(np.sin((HOURS - 6) / 12 * np.pi), 0)
CAR = -11.0 * (HOURS >= 19)


@pytest.mark.parametrize("connection", [None, 17.0])
@pytest.mark.parametrize(
    ("plan", "reading", "held"),
    [
        (-0.4, LOAD, 0),
        (-0.05, LOAD + CAR, 0),
        (SUN - 0.4, LOAD, 0),
        (SUN, LOAD, 0),
        (-0.4, 0 * LOAD, 0),
        (0.0, LOAD + SUN, 0),
        (-0.4, 1000 * LOAD, 96),
        (-0.04, 100 * LOAD, 96),
        (SUN - 0.4, 1000 * (SUN + LOAD), 96),
        (-0.4, np.where(HOURS >= 20, 1000, 1) * LOAD, 16),
        (-0.4, -LOAD, 96),
        (SUN - 0.4, -SUN - LOAD, 96),
        (SUN, -0.9 * SUN, 96),
    ],
    ids=[
        *("usual", "a car comes home", "no sun", "snow", "away", "no forecast"),
        *("watts", "a small flat in watts", "PV in watts", "watts from 20:00"),
        *("flipped", "PV flipped", "a plant flipped"),
    ],
)
def test_only_what_cannot_be_right_is_held_back(connection, plan, reading, held):
    expected = Expectation(Node("1", "b1", "consumer", None, connection), plan + 0 * HOURS, 3.0)
    kept, fault = screened(Reading(reading), expected, STEPS)
    assert (np.isnan(kept.injection_kw).sum() if kept else 96) == held
    assert (fault is not None) == (held > 0)
