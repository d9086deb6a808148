"""Each asset, the tariffs and lost load, against days that are worked out on paper."""

import math
from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pytest
from paper_market import MONDAY, SOLVERS, home_day, hourly

from lemd.clearing.central import clear_central
from lemd.errors import ClearingError, InputError
from lemd.market.assets import Battery, Car, Connection, Generator, HeatPump, Shiftable, Solar, Wind
from lemd.market.node_model import idle_schedule, simulate_node

# Each hour is a little dearer than the one before, so that no two schedules cost the same.
RISING = 100.0 + np.arange(24)


@pytest.fixture(params=SOLVERS)
def clear(request):
    return SOLVERS[request.param]


def near(values):
    return pytest.approx(values, abs=0.01)


def schedule(clear, asset, spot, level=None, **options):
    """The home's schedule and its one asset's plan, which the real device must follow."""
    public, nodes = home_day({"it": asset}, spot, levels={"it": level}, **options)
    found = clear(public, nodes).awards["home"].schedule
    plan = found.assets["it"]
    real = asset.simulate(nodes["home"].asset_day("it", public), plan.power_kw)
    assert real.power_kw == pytest.approx(plan.power_kw, abs=1e-4)
    return found, plan


def battery(**keys):
    usual = {"capacity_kwh": 9, "power_kw": 20, "soc_start": 0}
    return Battery(**usual | {"efficiency_charge": 0.9, "efficiency_discharge": 0.8} | keys)


def test_battery_loses_energy_on_the_way_in_and_out(clear):
    _, plan = schedule(clear, battery(), hourly(100, h3=20, h18=300))
    assert plan.power_kw == near(hourly(0, h3=-9 / 0.9, h18=9 * 0.8))
    assert plan.level == near([0] * 3 + [9] * 15 + [0] * 6)


def test_battery_has_separate_power_limits(clear):
    asset = battery(power_kw=None, charge_kw=5, discharge_kw=2)
    _, plan = schedule(clear, asset, hourly(100, h3=20, h18=300, h19=110))
    assert plan.power_kw == near(hourly(0, h3=-5, h18=2, h19=5 * 0.9 * 0.8 - 2))


@pytest.mark.parametrize(("wear", "cycles"), [(20, True), (30, False)])
def test_battery_cycles_only_if_the_spread_pays_for_its_wear(clear, wear, cycles):
    # A cycle earns 7.2·200 - 10·100 = 440, and moves 17.2 kWh: it pays up to a wear of 25.6.
    spot = hourly(150, h3=100, h18=200)
    found, plan = schedule(clear, battery(cost_wear_per_mwh=wear), spot)
    assert plan.power_kw == near(cycles * hourly(0, h3=-10, h18=7.2))
    assert found.cost == pytest.approx(cycles * 17.2 * wear / 1000, abs=1e-3)


def test_battery_discharges_itself(clear):
    asset = Battery(capacity_kwh=8, power_kw=20, soc_start=0, self_discharge_per_day=0.19)
    _, plan = schedule(clear, asset, hourly(100, h17=20, h18=300))
    assert plan.power_kw == near(hourly(0, h17=-8, h18=8 * 0.81 ** (1 / 24)))
    public, nodes = home_day({"it": asset}, 100, levels={"it": 8.0}, step_minutes=15)
    assert idle_schedule(public, nodes["home"]).assets["it"].level[[47, 95]] == near([7.2, 6.48])


def test_battery_burns_no_energy_at_a_negative_price(clear):
    # Charging and discharging at once, it would take 20 - 7.2 kW in that hour.
    _, plan = schedule(clear, battery(), hourly(100, h12=-500, h18=120))
    assert plan.power_kw == near(hourly(0, h12=-10, h18=7.2))


def test_battery_burns_no_energy_behind_a_full_line(clear):
    # 15 kW must stay behind the line. The battery has room for 10, so the PV gives up 5.
    assets = {"battery": battery(), "pv": Solar(cost_curtailment_per_mwh=50)}
    sun = hourly(0, h12=45)
    day = home_day(assets, hourly(100, h18=120), generation_kw=sun, limit_kva=30)
    award = clear(*day).awards["home"]
    assert award.schedule.assets["battery"].power_kw == near(hourly(0, h12=-10, h18=7.2))
    assert award.schedule.assets["pv"].power_kw == near(hourly(0, h12=-5))
    assert award.price_per_mwh[12] == pytest.approx(-50, abs=0.1)


def test_lossy_battery_keeps_its_band_under_its_reserve():
    asset = battery(capacity_kwh=10, soc_min=0.2, soc_max=0.8, soc_start=0.5)
    costly = Connection(price_per_mwh=200)
    public, nodes = home_day(
        {"it": asset}, hourly(100, h3=20, h18=300), sigma_kw=0.3, reserve=costly
    )
    plan = clear_central(public, nodes).awards["home"].schedule.assets["it"]
    assert plan.participation.mean() > 0.5
    day, dice = nodes["home"].asset_day("it", public), np.random.default_rng(0)
    signals = dice.normal(0, 0.3, (2000, 24))
    levels = np.array(
        [asset.simulate(day, plan.power_kw - plan.participation * s).level for s in signals]
    )
    broken = np.maximum((levels < 2).mean(axis=0), (levels > 8).mean(axis=0))
    assert 0.005 < broken.max() <= 0.05


def test_pv_turns_down_when_its_price_is_below_what_curtailing_costs(clear):
    sun, spot = hourly(0, h11=6, h12=6, h13=6), hourly(100, h12=-5, h13=-40)
    found, plan = schedule(clear, Solar(cost_curtailment_per_mwh=10), spot, generation_kw=sun)
    assert plan.power_kw == near(hourly(0, h13=-6))
    assert found.cost == pytest.approx(0.06, abs=1e-3)


def test_wind_turns_down_for_a_voltage_limit(clear):
    # 1.05² = 1 + 2·r·p / (1000·0.4²), so the line takes 8.2 kW.
    found, _ = schedule(clear, Wind(), 100, generation_kw=hourly(2, h5=12), r_ohm=1.0)
    assert found.injection_kw == near(hourly(2, h5=8.2))


def test_export_limit_holds_at_the_meter(clear):
    assets = {"pv": Solar(export_limit_kw=4), "load": Shiftable(energy_kwh=2, power_kw=2)}
    public, nodes = home_day(assets, 100, generation_kw=hourly(0, h12=10), demand_kw=1)
    found = clear(public, nodes).awards["home"].schedule
    assert found.injection_kw == near(hourly(-1, h12=4))
    assert found.assets["pv"].power_kw == near(hourly(0, h12=-3))
    assert idle_schedule(public, nodes["home"]).injection_kw[12] == near(4)
    wanted = {name: plan.power_kw for name, plan in found.assets.items()}
    for sun, curtailed in [(12, 5), (2, 2)]:
        actual = {**nodes["home"].series, "generation_kw": hourly(0, h12=sun)}
        tracks = simulate_node(public, replace(nodes["home"], series=actual), wanted)
        assert tracks["pv"].power_kw[12] == near(-curtailed)


def test_export_limit_beyond_curtailing_is_explained():
    assets = {"pv": Solar(export_limit_kw=1), "chp": Generator(min_kw=3, max_kw=4)}
    found = clear_central(*home_day(assets, 100, demand_kw=hourly(3, h2=0))).awards["home"].schedule
    assert found.injection_kw == near(hourly(1, h2=3))
    assert "export_limit_kw (1) during 02:00-03:00" in found.notes[0]


def test_plants_share_the_generation(clear):
    assets = {"pv": Solar(share=0.75), "wind": Wind(share=0.25)}
    found = clear(*home_day(assets, -50, generation_kw=8)).awards["home"].schedule
    assert found.assets["pv"].power_kw == near(hourly(-6))
    assert found.injection_kw == near(hourly(0))
    with pytest.raises(InputError, match="pv and wind together have more than all"):
        clear(*home_day({"pv": Solar(), "wind": Wind()}, -50, generation_kw=8))


def car(**keys):
    usual = {"capacity_kwh": 50, "charge_kw": 10, "departure_kwh": 40, "trip_kwh": 18}
    return Car(**usual | {"plugged_in": "18:00-07:00", "efficiency_charge": 0.9} | keys)


def test_car_charges_in_the_cheapest_hours_before_it_leaves(clear):
    found, plan = schedule(clear, car(), hourly(100, h2=50, h4=60, h12=1), level=26.5)
    assert plan.power_kw == near(hourly(0, h2=-10, h4=-5))
    assert plan.level[[6, 17, 18, 23]] == near([40, 40, 22, 22])
    assert found.notes == ()


def test_car_uses_the_part_of_a_step_that_it_is_there(clear):
    asset = car(plugged_in="01:30-03:15")
    _, plan = schedule(clear, asset, RISING, level=40 + 18 - 0.9 * 16)
    assert plan.power_kw == near(hourly(0, h1=-5, h2=-10, h3=-1))


def test_car_discharges_down_to_its_floor(clear):
    asset = car(plugged_in="16:00-22:00", discharge_kw=10, efficiency_discharge=0.8, soc_min=0.34)
    _, plan = schedule(clear, asset, hourly(100, h16=400, h19=90, h20=80, h21=70))
    # It comes with 22 kWh, gives 5 of them, and then takes 23.
    assert plan.power_kw == near(hourly(0, h16=4, h19=-5 / 0.9, h20=-10, h21=-10))


def test_car_that_cannot_be_filled_is_explained_and_the_market_clears(clear):
    found, plan = schedule(clear, car(plugged_in="01:00-02:00"), RISING)
    assert plan.power_kw == near(hourly(0, h1=-10))
    assert found.notes == (
        "it: it can hold only 31.0 of the 40 kWh that it needs by 2025-05-05 02:00; "
        "plug it in for longer, or raise charge_kw",
    )
    assert found.cost == near(0)


@pytest.mark.parametrize("limit", ["connection_kva", "limit_kva"])
def test_car_behind_a_weak_link_is_left_short_and_told(clear, limit):
    asset = car(plugged_in="01:00-05:00", cost_shortfall_per_mwh=1000)
    found, plan = schedule(clear, asset, RISING, **{limit: 3})
    assert plan.power_kw == near(hourly(0, h1=-3, h2=-3, h3=-3, h4=-3))
    assert found.notes[0].startswith("it: 7.2")


def test_car_is_carried_over_midnight_and_the_weekend():
    # Half its power is 4.5 kWh an hour after midnight, so 9 of its 18 kWh are due before.
    asset, level, bought = car(plugged_in=["20:00-02:00", "Sat 02:00-20:00"], soc_max=0.8), None, []
    for day in (MONDAY + timedelta(days=later) for later in range(3, 8)):
        _, plan = schedule(clear_central, asset, RISING, level, day=day)
        assert plan.level[1] == near(31 if day.weekday() == 5 else 40)
        level = plan.level[-1]
        bought.append((-plan.power_kw[:12].sum(), -plan.power_kw[12:].sum()))
    # From Thursday to Monday. It makes no trip on Saturday, so Friday evening can wait.
    assert np.array(bought) == near(np.array([[10, 10], [10, 0], [10, 0], [10, 10], [10, 10]]))


def test_car_without_a_market_spreads_its_charging_over_its_stay():
    public, nodes = home_day({"it": car()}, 100, levels={"it": 35.5})
    found = idle_schedule(public, nodes["home"])
    assert found.injection_kw == near([-5 / 7] * 7 + [0] * 11 + [-20 / 13] * 6)
    assert found.assets["it"].level[6] == near(40)


@pytest.mark.parametrize(("soc_start", "step", "level"), [(0.0, 1, 2), (1.0, 0, 9)])
def test_battery_may_start_outside_its_band(clear, soc_start, step, level):
    asset = Battery(capacity_kwh=10, power_kw=4, soc_min=0.2, soc_max=0.8, soc_start=soc_start)
    # The prices would keep it outside, so it returns at the least rate: 1 kW.
    _, plan = schedule(clear, asset, RISING if soc_start else RISING[::-1])
    assert plan.level[step] == near(level)
    assert 2 - 1e-3 <= plan.level[1:].min() <= plan.level[1:].max() <= 8 + 1e-3


def heat_pump(**keys):
    usual = {"power_kw": 3, "heat_loss_kw_per_k": 0.2, "heat_capacity_kwh_per_k": 4}
    return HeatPump(**usual | {"cop": 4, "cop_slope_per_k": 0.1, "target_c": 20} | keys)


def test_heat_pump_covers_the_loss_at_the_cop_of_the_weather(clear):
    outdoor = np.repeat([-3.0, 7.0], 12)
    _, plan = schedule(clear, heat_pump(heat_gain_kw=0.6), 100, outdoor_c=outdoor)
    assert plan.power_kw == near(np.repeat([-(4.6 - 0.6) / 3, -(2.6 - 0.6) / 4], 12))
    assert plan.level == near(hourly(20))


def test_heat_pump_warms_the_house_ahead_of_a_dear_hour(clear):
    _, plan = schedule(clear, heat_pump(), hourly(100, h18=500), outdoor_c=7)
    # An hour without heat leaves e^-0.05 of the lead over the outdoors.
    assert plan.level[17:19] == near([7 + 13 * math.exp(0.05), 20])
    assert plan.power_kw[18] == near(0)


def test_heat_pump_trades_comfort_against_price(clear):
    # A degree costs 0.05 kW, or 0.005 an hour. Its last step of discomfort is 2·0.005·0.5.
    asset = heat_pump(target_c=22, cost_discomfort_per_k2h=0.005)
    _, plan = schedule(clear, asset, 100, outdoor_c=7)
    assert plan.level[4:20] == near([21.5] * 16)


@pytest.mark.parametrize(
    ("outdoor", "power", "settles", "note"),
    [(-23, 3, -23 + 3 / 0.2, "cannot keep the house at min_c"), (30, 0, 30, "cannot cool")],
)
def test_heat_pump_does_what_it_can_in_extreme_weather(clear, outdoor, power, settles, note):
    level = 23.0 if outdoor > 20 else 20.0
    for _ in range(2):
        found, plan = schedule(clear, heat_pump(), RISING, level, outdoor_c=outdoor)
        assert plan.power_kw == near(hourly(-power))
        assert plan.level[-1] == near(settles + (level - settles) * math.exp(-24 * 0.05))
        assert note in found.notes[0]
        level = plan.level[-1]


def test_heat_pump_without_a_market_is_a_thermostat():
    public, nodes = home_day({"it": heat_pump()}, 100, outdoor_c=7)
    assert idle_schedule(public, nodes["home"]).injection_kw == near(hourly(-0.65))


def test_shiftable_load_takes_the_cheapest_hours_of_its_window(clear):
    asset = Shiftable(energy_kwh=3, power_kw=2, window="08:00-16:00")
    _, plan = schedule(clear, asset, hourly(100, h3=1, h9=60, h13=-20))
    assert plan.power_kw == near(hourly(0, h9=-1, h13=-2))


def test_shiftable_load_is_carried_over_midnight(clear):
    asset = Shiftable(energy_kwh=3, power_kw=2, window="22:00-06:00")
    _, first = schedule(clear, asset, hourly(100, h1=50, h2=60, h23=-10))
    assert first.power_kw == near(hourly(0, h1=-2, h2=-1, h23=-2))
    _, second = schedule(clear, asset, RISING, first.level[-1], day=MONDAY + timedelta(days=1))
    assert second.power_kw == near(hourly(0, h0=-1))


@pytest.mark.parametrize(("day", "hours"), [(date(2025, 3, 30), 3), (date(2025, 10, 26), 5)])
def test_windows_follow_the_clock_change(day, hours):
    asset = Shiftable(energy_kwh=10, power_kw=1, window="01:00-05:00")
    found, plan = schedule(clear_central, asset, RISING, day=day, step_minutes=20)
    assert plan.power_kw == near([0] * 3 + [-1] * 3 * hours + [0] * 3 * 19)
    assert f"only {hours}.0 of its 10 kWh by {day} 05:00" in found.notes[0]


def test_tariffs_differ_by_direction_and_hour(clear):
    # The feeder imports 1 kW for the shed, but exports at noon, where the load then goes.
    tariffs = {"import_tariff": hourly(50, h2=10, h18=90), "export_tariff": hourly(5, h12=30)}
    assets = {"it": Shiftable(energy_kwh=3, power_kw=2)}
    day = home_day(assets, 100, prices=tariffs, generation_kw=hourly(0, h12=6))
    award = clear(*day).awards["home"]
    assert award.price_per_mwh == pytest.approx(hourly(150, h2=110, h12=70, h18=190), abs=0.1)
    assert award.energy_payoff == pytest.approx((4 * 70 - 110) / 1000, abs=1e-3)


def test_constant_tariffs_come_from_the_market(clear):
    market = {"import_tariff_per_mwh": 40.0, "export_tariff_per_mwh": -15.0}
    award = clear(*home_day({}, 100, market=market, generation_kw=hourly(0, h12=6))).awards["home"]
    assert award.price_per_mwh == pytest.approx(hourly(140, h12=115), abs=0.1)


def test_lost_load_relaxes_a_line_at_its_price(clear):
    assets = {"it": Generator(max_kw=1, cost_linear_per_mwh=400)}
    options = {"demand_kw": hourly(2, h18=8), "limit_kva": 5}
    found = clear(*home_day(assets, 100, market={"value_of_lost_load_per_mwh": 3000.0}, **options))
    (relaxed,) = found.summary.relaxed
    assert (relaxed.limit, relaxed.steps) == ("line 0-1", (18,))
    assert relaxed.excess_kw == near((2,))
    assert found.awards["home"].price_per_mwh == pytest.approx(hourly(100, h18=3100), abs=0.5)
    with pytest.raises(ClearingError, match="infeasible"):
        clear(*home_day(assets, 100, **options))
