"""Learning finds the errors' true size, common part and tails, from a node's own view alone."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
from sunny_street import sunny_street

from harness.markets import DAY, random_case
from lemd.market.learning import learnt, past_day
from lemd.market.outcome import Schedule
from lemd.market.uncertainty import total_terms, totals_from
from lemd.simulation.run import simulate

HOMES, STATED_KW = 20, 0.5
ZERO = np.zeros(24)


@pytest.fixture(scope="module")
def street():
    case = random_case(0, HOMES + 1)
    series = {"demand_kw": ZERO + 1, "reactive_kvar": ZERO, "generation_kw": ZERO}
    series |= {"sigma_kw": ZERO + STATED_KW, "sigma_common_kw": ZERO}
    nodes = {
        node: own if node == "0" else replace(own, series=series)
        for node, own in case.private(DAY).items()
    }
    return case.public(DAY), nodes


def after(street, errors_kw, schedule=None, signal=True, estimated=()):
    """Every node's bid after these errors, by day, home and step."""
    public, nodes = street
    found = {}
    for place, (node, own) in enumerate(nodes.items()):
        past = [
            past_day(
                public.market.day(DAY - timedelta(days=age)),
                own.series,
                schedule or Schedule(ZERO, ZERO),
                errors[place - 1],
                errors.sum(axis=0) * signal,
                estimated,
            )
            for age, errors in enumerate(errors_kw, 1)
        ]
        found[node] = learnt(public, own, past)
    return found


def totals(street, bids):
    summed = np.sum([total_terms(street[0], own) for own in bids.values()], axis=0)
    return totals_from(street[0], summed, HOMES)


def drawn(own_kw, common_kw, draw="normal", **shape):
    rng = np.random.default_rng(1)
    common = getattr(rng, draw)(size=(28, 1, 24), **shape)
    return own_kw * rng.normal(size=(28, HOMES, 24)) + common_kw * common


@pytest.mark.parametrize(("own_kw", "common_kw"), [(0.6, 0.8), (1.0, 0.25), (1.0, 0.0)])
def test_sigma_and_its_common_part_come_near_the_truth(street, own_kw, common_kw):
    bids = after(street, drawn(own_kw, common_kw))
    assert bids["1"].sigma_kw == pytest.approx(np.hypot(own_kw, common_kw) + ZERO, rel=0.1)
    true_kw = np.sqrt(HOMES * own_kw**2 + (HOMES * common_kw) ** 2)
    found = totals(street, bids)
    assert found.sigma_kw == pytest.approx(true_kw + ZERO, rel=0.12)
    assert found.margins.voltage == pytest.approx(2.33, abs=0.25)


def test_a_skewed_signal_raises_the_margin_to_its_quantile(street):
    errors_kw = drawn(0.05, 1.0, "exponential") - 1
    # An exponential error's 99 % quantile is ln(100) - 1 = 3.6 standard deviations.
    assert totals(street, after(street, errors_kw)).margins.voltage == pytest.approx(3.6, abs=0.5)


def test_capped_steps_and_a_missing_signal_teach_nothing(street):
    errors_kw = drawn(0.6, 0.8)
    capped = after(street, errors_kw, Schedule(ZERO, ZERO, signal_limit_kw=ZERO + 9))
    assert np.all(capped["1"].sigma_kw == STATED_KW)
    assert capped["0"].margins == street[0].margins
    alone = after(street, errors_kw, signal=False)["1"]
    assert alone.sigma_kw[0] > 0.9
    assert not alone.common_kw.any()


def test_estimated_steps_teach_nothing_and_the_rest_of_their_day_still_does(street):
    errors_kw = drawn(1.0, 0.0)
    errors_kw[:, :, 5] = 50
    found = after(street, errors_kw, estimated=(5,))["1"]
    assert found.sigma_kw == pytest.approx(1 + ZERO, rel=0.1)


def test_a_simulated_home_learns_from_days_with_a_gap_in_its_meter():
    case = sunny_street(3, days=2, voltage_max_pu=1.2)
    forecast = case.households["1"].forecast
    kw = 0.5 - forecast.columns["generation_kw"] + np.resize([2.0, -2.0], 48)
    replay = {"1": replace(forecast, columns={"kw": kw})}
    first, second = (
        day.summary.reserve_price[2]
        for day in simulate(case, days=2, solver="central", replay=replay, silent=["1@02:00-03:00"])
    )
    # The substation holds all reserve, so its price is in proportion to s.
    assert second > 2 * first


def test_a_market_that_names_no_new_key_learns_nothing():
    case = random_case(0, HOMES + 1)
    plain = case.public(DAY), case.private(DAY)
    bids = after(plain, drawn(0.05, 1.0, "exponential") - 1)
    assert all(bids[node] is own for node, own in plain[1].items() if node != "0")
    assert totals(plain, bids).margins == plain[0].margins
