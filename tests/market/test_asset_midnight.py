"""Needs that cross midnight on a weak feeder, against the same market with its clock turned."""

from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pytest
from paper_market import home_day, hourly

from lemd.clearing.central import clear_central
from lemd.formats.folder import read_case
from lemd.market.assets import Car, Shiftable
from lemd.market.timeline import Profile
from lemd.simulation.run import simulate

START = date(2025, 1, 20)


def week(case, make, turned):
    """The case's day seven times over, with `make(window)` in each home, by the central solver."""
    days = [case.market.day(START + timedelta(days=n)) for n in range(7)]

    def repeated(profile):
        columns = {k: np.tile(np.roll(v, 12 * turned), 7) for k, v in profile.columns.items()}
        return Profile.of_days(days, columns)

    homes = dict(case.households)
    for node, home in case.households.items():
        if home.forecast is not None:
            assets = {"it": make("06:00-19:00" if turned else "18:00-07:00")} if home.assets else {}
            homes[node] = replace(home, assets=assets, forecast=repeated(home.forecast))
    case = replace(case, prices=repeated(case.prices), households=homes)
    return list(simulate(case, days=7, solver="central", seed=None))


@pytest.mark.parametrize("kind", ["ev", "shiftable"])
def test_a_week_of_nights_costs_what_it_would_by_day(shared, kind):
    case = read_case(shared / "cases/stressed/cars-overnight")

    def make(window):
        if kind == "shiftable":
            return Shiftable(energy_kwh=32, power_kw=11, window=window)
        return case.households["h0"].assets["ev"].model_copy(update={"plugged_in": (window,)})

    nights, turned = (week(case, make, turned) for turned in (False, True))
    for result in nights:
        for node in result.nodes.values():
            if "it" in node.tracks:
                assert node.tracks["it"].level[6] >= (45 if kind == "ev" else 32) - 1e-4
        assert result.array("price_per_mwh").max() < 300
    costs = [sum(result.expected_cost for result in run) for run in (nights, turned)]
    assert costs[0] == pytest.approx(costs[1], rel=0.05)
    bills = [sum(r.nodes["h0"].bill.final_balance for r in run) for run in (nights, turned)]
    assert bills[0] >= 1.05 * bills[1]


CAR = Car(capacity_kwh=45, charge_kw=11, plugged_in="18:00-07:00", departure_kwh=45, trip_kwh=26)


@pytest.mark.parametrize(("limit_kva", "evening_kwh"), [(2.2, 12), (7, 9.9), (12, 5), (40, 0)])
def test_a_stronger_feeder_lets_more_wait(limit_kva, evening_kwh):
    day = home_day({"it": CAR}, 100, limit_kva=limit_kva, levels={"it": 45.0})
    plan = clear_central(*day).awards["home"].schedule.assets["it"]
    assert -plan.power_kw[12:].sum() == pytest.approx(evening_kwh, abs=0.01)


def test_a_full_evening_delays_the_charging_at_a_modest_price():
    demand = hourly(0, **{f"h{hour}": 7 for hour in range(18, 24)})
    won = clear_central(*home_day({"it": CAR}, 100, limit_kva=8, demand_kw=demand)).awards["home"]
    assert won.schedule.assets["it"].power_kw[18:] == pytest.approx([-1] * 6, abs=0.01)
    assert won.price_per_mwh[18:] == pytest.approx([125] * 6, abs=0.1)
    assert won.schedule.notes == ()
