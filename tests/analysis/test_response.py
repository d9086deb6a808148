"""Many draws at once, against the devices played one day at a time, and the report's risk bands."""

from dataclasses import replace

import numpy as np
from pytest import approx
from report_days import one_day, paper_case

from harness.markets import DAY
from lemd.analysis.feeder_load import feeder_load
from lemd.analysis.feeder_state import feeder_risk, feeder_state
from lemd.analysis.response import Response
from lemd.analysis.saved_day import SavedDay
from lemd.market.assets.battery import Battery
from lemd.market.assets.car import Car
from lemd.market.assets.heat_pump import HeatPump
from lemd.market.assets.renewable import Solar
from lemd.market.grid import Grid, Line
from lemd.market.operation import follow, reserve_signal

HOURS = np.arange(24)
SUN = 6 * np.maximum(np.sin((HOURS - 6) * np.pi / 12), 0).round(3)


def test_capped_nodes_do_what_their_devices_would():
    car = {"capacity_kwh": 60, "charge_kw": 4, "departure_kwh": 40, "trip_kwh": 16}
    pump = HeatPump(power_kw=3, heat_loss_kw_per_k=0.2, heat_capacity_kwh_per_k=10)
    sunny = {"generation_kw": SUN, "demand_kw": 0.5, "sigma_kw": 1}
    homes = {
        "roof": ({"pv": Solar(share=0.8)}, sunny),
        "limited": ({"pv": Solar(export_limit_kw=4)}, sunny),
        "car": (
            {"ev": Car(plugged_in=("01:00-09:00",), efficiency_charge=0.9, **car)},
            {"sigma_kw": 1},
        ),
        "house": ({"heat_pump": pump}, {"outdoor_c": 0, "sigma_kw": 1}),
    }
    case = paper_case(homes, spot=100 - 30 * SUN + HOURS)
    result, nodes = one_day(case), case.private(DAY)
    schedules = {name: node.award.schedule for name, node in result.nodes.items()}
    some = np.where(HOURS % 5 == 4, np.inf, 0.4)
    for name, key, sign in (("roof", "export", 1), ("car", "import", -1), ("house", "import", -1)):
        cap = {f"{key}_cap_kw": sign * schedules[name].injection_kw + some}
        schedules[name] = replace(schedules[name], **cap)
    schedules["0"] = replace(schedules["0"], signal_limit_kw=some + 2)
    day = SavedDay(result.public, nodes, schedules, {})
    response = Response(day, feeder_load(case.market.grid, nodes, schedules))
    errors_kw = np.random.default_rng(0).normal(size=(5, 24, 6)) * (np.arange(5) > 0)[:, None, None]
    moments = [response.at(step, errors_kw[:, step]) for step in HOURS]
    changed_kw = abs(np.stack([moment.deviation_kw for moment in moments], axis=1) - errors_kw)
    assert changed_kw.max(axis=(1, 2)).min() > 0.3
    for draw in range(6):
        errors = dict(zip(nodes, errors_kw[..., draw], strict=True))
        signal_kw = reserve_signal(day.public, nodes, schedules, errors)
        assert [moment.signal_kw[draw] for moment in moments] == approx(signal_kw, abs=1e-5)
        for row, name in enumerate(homes, 1):
            plan = schedules[name]
            actual_kw, tracks = follow(day.public, nodes[name], plan, errors[name], signal_kw)
            deviation_kw = [moment.deviation_kw[row, draw] for moment in moments]
            assert plan.injection_kw + deviation_kw == approx(actual_kw, abs=1e-5)
            for asset in set(tracks) - {"pv"}:
                moved = [moment.levels[name, asset][draw] for moment in moments]
                assert plan.assets[asset].level + moved == approx(tracks[asset].level, abs=1e-4)


def test_risk_bands_are_the_quantiles_of_a_known_flow():
    result = one_day(paper_case({"a": ({}, {"demand_kw": 100, "sigma_kw": 10})}))
    state = feeder_state(result)
    risk, volts = feeder_risk(result, state), state.voltage_pu[1, 0, 0]
    assert volts * (1 - volts) == approx(0.01 * 100 / 160, rel=0.002)
    assert state.loading()[1] == approx(10 / volts)
    assert risk.loading[1] == approx(12.326 / volts, abs=1e-3)
    assert risk.low_pu[1] == approx((volts**2 - 2 * 0.01 * 23.26 / 160) ** 0.5, abs=1e-6)


def test_risk_bands_by_phase_are_the_quantiles_of_ac_draws():
    home = {"demand_kw": 2, "sigma_kw": 0.5, "sigma_common_kw": 0.3}
    store = {"battery": Battery(capacity_kwh=30, power_kw=5)}
    case = paper_case({"a": ({}, home), "b": ({}, home), "c": (store, home)})
    grid = Grid("root", (Line("root", "mid", 0.03, 0.02), Line("mid", "end", 0.05, 0.01)))
    places = [("root", "abc"), ("end", "a"), ("mid", "b"), ("end", "abc")]
    nodes = [
        replace(n, bus=b, phases=k) for n, (b, k) in zip(case.market.nodes, places, strict=True)
    ]
    result = one_day(replace(case, market=replace(case.market, grid=grid, nodes=tuple(nodes))))
    state = feeder_state(result)
    load, draws = state.load, np.random.default_rng(0).normal(size=(5, 20_000))
    error_kw = load.own_sigma_kw[:, :1] * draws[1:] + load.common_kw[:, :1] * draws[0]
    power_kw = (
        load.injection_kw[:, :1] + error_kw - load.participation[:, :1] * error_kw.sum(axis=0)
    )
    volts = load.ac.solve(power_kw, load.reactive_kvar[:, :1]).voltage_pu
    below = state.voltage_pu[1:, :, 0] - feeder_risk(result, state).low_pu[1:, :, 0]
    assert below == approx(
        state.voltage_pu[1:, :, 0] - np.quantile(volts[1:], 0.01, axis=2), rel=0.06
    )
