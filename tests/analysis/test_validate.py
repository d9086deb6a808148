"""`lemd validate`, against probabilities and power flows that are known in closed form."""

import json
import math
import tracemalloc
from dataclasses import replace
from statistics import NormalDist

import numpy as np
import pytest
import typer
from pytest import approx
from report_days import one_day, paper_case
from typer.testing import CliRunner

from harness.ac_check import with_grid
from harness.markets import DAY
from lemd.analysis import grid_breaks
from lemd.analysis.ac_schedule import ac_flow
from lemd.analysis.saved_day import SavedDay, read_saved_day
from lemd.analysis.validate import most_breaks, validate
from lemd.cli.validate import register
from lemd.errors import InputError
from lemd.formats.folder import read_case, write_case
from lemd.formats.output import json_text
from lemd.formats.profile_file import format_profile
from lemd.market.assets.battery import Battery
from lemd.market.assets.car import Car
from lemd.market.assets.generator import Generator
from lemd.market.assets.heat_pump import HeatPump
from lemd.market.assets.renewable import Solar, Wind
from lemd.market.assets.shiftable import Shiftable
from lemd.market.grid import Grid, Line
from lemd.market.outcome import AssetPlan, Schedule
from lemd.market.private import Household
from lemd.market.timeline import Profile
from lemd.records.result import result_data

tail = NormalDist().cdf


def by_hand(case, plans=(), levels=None, relaxed=None):
    """Node a's assets have the given (power, participation), and the grid has the rest."""
    day, plans = case.days[0], dict(plans)
    public, nodes = case.public(day), case.private(day, levels)
    ones = np.ones(public.day.steps)
    assets = {k: AssetPlan(k, kw * ones, share * ones) for k, (kw, share) in plans.items()}
    power = nodes["a"].forecast_kw + sum(plan.power_kw for plan in assets.values())
    share = sum(share for _, share in plans.values()) * ones
    schedules = {name: Schedule(own.forecast_kw, 0 * ones) for name, own in nodes.items()}
    schedules |= {"0": Schedule(-power, 1 - share), "a": Schedule(power, share, assets)}
    return SavedDay(public, nodes, schedules, relaxed or {})


def checks(day, samples=20_000):
    return {(check.kind, check.side): check for check in validate(day, samples).checks}


def near(probability, samples=20_000):
    return approx(probability, abs=4 * math.sqrt(probability * (1 - probability) / samples))


def saved(folder, result):
    folder.mkdir(exist_ok=True)
    (folder / "result.json").write_text(json_text(result_data(result)), "utf-8")
    return folder


def run(*arguments):
    app = typer.Typer()
    register(app)
    done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0
    return done.stdout


def kw_at(ohm, volts_pu):
    """What a load behind a resistance draws at a voltage: V·(1 - V) / r, with ohms over 160."""
    return 160 * volts_pu * (1 - volts_pu) / ohm


def test_a_line_and_a_voltage_break_as_often_as_theory_says():
    home = {"demand_kw": 7, "sigma_kw": np.where(np.arange(24) == 7, 2.0, 0.0)}
    found = checks(by_hand(paper_case({"a": ({}, home)}, line=Line("root", "end", 1.0, 0, 10.0))))
    # The rated current of 14.43 A takes 25 V of 400 across the line.
    line = found["line", "import"]
    assert line.rate == line.circle_rate == near(tail((7 - kw_at(1, 375 / 400)) / 2))
    assert (line.step, line.steps_over, line.verdict) == (7, 1, "broken")
    assert (line.unit, line.bound) == ("A", approx(14.434, abs=1e-3))
    assert kw_at(1, 1 - math.sqrt(3) * line.scheduled / 400) == approx(7)
    assert found["voltage", "low"].rate == near(tail((7 - kw_at(1, 0.95)) / 2))
    assert found["line", "export"].rate == found["voltage", "high"].rate == 0


def test_a_schedule_that_only_the_linear_model_keeps_is_called_broken(tmp_path):
    case = paper_case(
        {"a": ({}, {"demand_kw": 7.7}), "b": ({}, {"demand_kw": 0})},
        line=Line("root", "end", 1, 0, 8.0),
    )
    write_case(case, tmp_path / "market")
    text = run(saved(tmp_path / "day", one_day(case)), "--market", tmp_path / "market")
    assert "NOT kept: 2 of the limits" in text and 'model = "ac-safe"' in text
    assert "11.7 A" in text and "11.5 A" in text and "0.9493 pu" in text


def test_each_phase_has_its_own_verdict():
    line = Line("root", "end", 0.2, 0, 30.0, 0.8, 0)
    case = paper_case({"a": ({}, {"demand_kw": 6, "sigma_kw": 1})}, line=line)
    nodes = case.market.nodes[0], replace(case.market.nodes[1], phases="b")
    day = by_hand(replace(case, market=replace(case.market, nodes=nodes)))
    found = {(c.limit, c.side): c for c in validate(day, 2000).checks}
    # Out on the phase and back on the neutral is 0.4 Ω, at a third of the voltage squared.
    low = found["voltage at bus end, phase b", "low"]
    assert (low.phase, low.mean_rate) == ("b", near(tail(6 - kw_at(1.2, 0.95)), 48_000))
    assert [key for key, c in found.items() if c.verdict == "broken"] == [(low.limit, "low")]
    assert found["line root-end, phase a", "import"].scheduled == 0
    assert ac_flow(day).lowest_voltage_pu.where == "bus end, phase b"


@pytest.mark.parametrize(
    ("common_kw", "spread_kw"), [(0, 2**0.5), (0.8, 3.28**0.5), (-0.8, 0.72**0.5)]
)
def test_errors_that_come_together_add_up(common_kw, spread_kw):
    home = {"demand_kw": 3, "sigma_kw": 1}
    homes = {
        "a": ({}, home | {"sigma_common_kw": 0.8}),
        "b": ({}, home | {"sigma_common_kw": common_kw}),
    }
    day = by_hand(paper_case(homes, line=Line("root", "end", 1, 0)))
    low = checks(day, 1000)["voltage", "low"]
    assert low.mean_rate == near(tail((6 - kw_at(1, 0.95)) / spread_kw), 24_000)


def test_outsiders_load_the_line_but_call_no_reserve():
    case = paper_case({"a": ({"generator": Generator(max_kw=1)}, {"demand_kw": 2.5})})
    columns = {"end_kw": 5, "end_kvar": 0, "end_sigma_kw": 1}
    others = Profile.of_days(
        [case.market.day(DAY)], {k: np.full(24, v) for k, v in columns.items()}
    )
    grid = Grid("root", (Line("root", "end", 1, 0),), outsiders=True)
    households = {**case.households, "0": replace(case.households["0"], outsiders=others)}
    case = replace(case, market=replace(case.market, grid=grid), households=households)
    found = checks(by_hand(case, {"generator": (0.5, 1)}), 1000)
    assert found["voltage", "low"].mean_rate == near(tail(7 - kw_at(1, 0.95)), 24_000)
    assert found["power", "high"].rate == 0


def test_an_export_cap_in_the_result_holds_the_voltage(tmp_path):
    home = {"generation_kw": 8, "sigma_kw": 1}
    case = paper_case({"a": ({"pv": Solar()}, home)}, line=Line("root", "end", 1, 0))
    path = saved(tmp_path, one_day(case, chance="none")) / "result.json"
    data = json.loads(path.read_text("utf-8"))
    data["nodes"]["a"]["export_cap_kw"] = [8.3] * 23 + [None]
    path.write_text(json.dumps(data), "utf-8")
    high = checks(read_saved_day(tmp_path, case), 2000)["voltage", "high"]
    assert (high.step, high.steps_over) == (23, 1)
    assert high.rate == near(tail(8 + kw_at(1, 1.05)), 2000)
    assert high.mean_rate == approx(high.rate / 24)


def test_the_screen_passes_over_no_draw_that_breaks_a_limit(monkeypatch):
    random, homes = np.random.default_rng(1), "abcdefgh"
    lines = [Line(str(k // 2), str(k), 0.16, 0.1, 30.0 / k**0.3) for k in range(1, 12)]
    forecasts = {
        name: {"demand_kw": random.uniform(-2.5, 2.5, 24), "reactive_kvar": 0.5, "sigma_kw": 0.8}
        for name in homes
    }
    case = paper_case({name: ({}, forecasts[name]) for name in homes})
    nodes = [
        replace(n, bus=str(4 + k), phases="abc"[k % 3]) for k, n in enumerate(case.market.nodes[1:])
    ]
    grid = Grid("0", tuple(lines), voltage_min_pu=0.9, voltage_max_pu=1.1)
    market = replace(case.market, grid=grid, nodes=(replace(case.market.nodes[0], bus="0"), *nodes))
    day, solved = by_hand(replace(case, market=market)), []
    near_limits = grid_breaks._Screen.near

    def noted(*arguments):
        solved.extend(found := near_limits(*arguments))
        return found

    monkeypatch.setattr(grid_breaks._Screen, "near", noted)
    screened = validate(day, 300)
    monkeypatch.setattr(grid_breaks, "_MOST_DROP_PU", 0)
    assert 300 < sum(screened.grid_breaks) < sum(solved) < 0.8 * len(solved)
    assert screened == validate(day, 300)


def test_a_load_that_no_voltage_can_serve_breaks_the_promise():
    home = {"demand_kw": np.where(np.arange(24) == 5, 50, 1)}
    found = validate(by_hand(paper_case({"a": ({}, home)}, line=Line("root", "end", 1, 0))), 50)
    assert [(c.side, c.step) for c in found.checks if c.verdict == "broken"] == [("collapse", 5)]


def test_real_errors_are_replayed_day_by_day(tmp_path):
    case = paper_case(
        {"a": ({}, {"demand_kw": 5}), "b": ({}, {"demand_kw": 0})}, line=Line("root", "end", 1, 0)
    )
    days = [case.market.day(DAY).shifted(k) for k in range(-3, 1)]
    forecast = Profile.of_days(days, {"demand_kw": np.repeat([1.0, 2, 9, 5], 24)})
    case = replace(case, households={**case.households, "a": Household("a", {}, forecast)})
    write_case(case, tmp_path / "market")
    # Errors of 3 kW take the day's 5 kW beyond the 7.6 at which the voltage is 0.95.
    error_kw = np.tile(np.arange(24) % 8 == 0, 4) * np.repeat([3, 3, 3, 2], 24)
    readings = Profile.of_days(days, {"kw": forecast.columns["demand_kw"] + error_kw})
    (tmp_path / "real").mkdir()
    rows = format_profile(readings, case.market.zone).splitlines(keepends=True)
    (tmp_path / "real/a.csv").write_text("".join(rows))
    options = [saved(tmp_path / "day", one_day(case)), "--market", tmp_path / "market"]
    options += ["--replay", tmp_path / "real"]
    data = json.loads(run(*options, "--json"))
    assert data["replay"]["days"] == [day.date.isoformat() for day in days]
    assert (data["samples"], data["kept"]) == (4, False)
    assert data["grid_breaks"] == [3 * (step % 8 == 0) for step in range(24)]
    assert "broke its limit in 9 of the 96 steps" in run(*options)
    with pytest.raises(InputError, match="--samples"):
        run(*options, "--samples", 5)
    (tmp_path / "real/a.csv").write_text("".join(rows[:20]))
    with pytest.raises(InputError, match="no day of 24 steps has both"):
        run(*options)


def test_every_kind_of_asset_is_held_to_its_limits():
    car = {"capacity_kwh": 40, "charge_kw": 11, "departure_kwh": 30, "trip_kwh": 10}
    assets = {
        "ev": Car(plugged_in=("01:00-07:00",), **car),
        "heat_pump": HeatPump(power_kw=3, heat_loss_kw_per_k=0.2, heat_capacity_kwh_per_k=10),
        "shiftable": Shiftable(energy_kwh=4, power_kw=2, window=("10:00-16:00",)),
        "pv": Solar(share=0.5),
        "wind": Wind(share=0.5),
    }
    case = paper_case({"a": (assets, {"outdoor_c": 0, "generation_kw": 2, "sigma_kw": 0.3})})
    nodes = case.market.nodes[0], replace(case.market.nodes[1], connection_kva=8.0)
    case = replace(case, market=replace(case.market, nodes=nodes))
    result = one_day(case)
    schedules = {name: node.award.schedule for name, node in result.nodes.items()}
    cleared = validate(SavedDay(result.public, case.private(DAY), schedules, {}), 100)
    assert {check.verdict for check in cleared.checks} == {"kept"}

    plans = dict.fromkeys(assets, (0, 0)) | {"pv": (-1.5, 0), "wind": (-9, 0)}
    day = by_hand(case, plans)
    broken = {(c.limit, c.side) for c in validate(day, 100).checks if c.verdict == "broken"}
    names = ["energy of ev at", "temperature of heat_pump at", "energy of shiftable at"]
    names += ["power of pv at", "power of wind at", "connection of"]
    assert broken == {(f"{name} node a", "low") for name in names}
    told = replace(day.schedules["a"], notes=("ev: 10 kWh of its need is not served",))
    found = validate(replace(day, schedules={**day.schedules, "a": told}), 100)
    assert [c.limit for c in found.checks if c.verdict == "waived"] == ["energy of ev at node a"]


def test_an_asset_that_answers_takes_the_error_off_the_line():
    homes = {"a": ({"generator": Generator(max_kw=5)}, {"demand_kw": 13, "sigma_kw": 1})}
    case = paper_case(homes, line=Line("root", "end", 0, 0, 9.0))
    found = checks(by_hand(case, {"generator": (4, 1)}))
    assert found["power", "high"].rate == near(tail(-1))
    assert found["line", "import"].rate == 0  # it sits on its bound, and nothing moves it


def test_errors_add_up_in_a_battery():
    homes = {"a": ({"battery": Battery(capacity_kwh=8, power_kw=50)}, {"sigma_kw": 1})}
    found = checks(by_hand(paper_case(homes), {"battery": (0, 0.5)}))
    for side in ("low", "high"):
        assert found["energy", side].rate == near(tail(-4 / (0.5 * math.sqrt(24))))
        assert found["energy", side].step >= 22


def test_a_battery_loses_energy_on_the_way_out():
    battery = Battery(capacity_kwh=21, power_kw=5, efficiency_discharge=0.5, soc_start=1)
    day = by_hand(paper_case({"a": ({"battery": battery}, {})}), {"battery": (1, 0)})
    low = checks(day, 100)["energy", "low"]
    assert (low.step, low.steps_over) == (10, 14)


def test_what_was_never_promised_is_waived_and_no_more():
    battery = Battery(capacity_kwh=10, power_kw=4, soc_min=0.3)
    homes = {"a": ({"battery": battery}, {"demand_kw": np.where(np.arange(24) == 9, 20, 0)})}
    case = paper_case(homes, line=Line("root", "end", 0.01, 0, 10.0))
    back, empty = np.where(np.arange(24) < 3, -1, 0), {"a": {"battery": 0.0}}
    day = by_hand(case, {"battery": (back, 0)}, empty, {"line root-end": (9,)})
    found = checks(day, 100)
    assert found["energy", "low"].verdict == found["line", "import"].verdict == "waived"
    assert validate(day, 100).kept
    found = checks(by_hand(case, {"battery": (0, 0)}, empty, {"line root-end": (8,)}), 100)
    assert found["energy", "low"].verdict == found["line", "import"].verdict == "broken"


def test_the_allowance_is_the_exact_binomial_one():
    def beyond(most):
        return sum(math.comb(200, k) * 0.05**k * 0.95 ** (200 - k) for k in range(most + 1, 201))

    most = most_breaks(200, 0.05, 1000)
    assert beyond(most) <= 1e-6 < beyond(most - 1)


def test_memory_does_not_grow_with_the_draws(monkeypatch):
    lines = tuple(Line("root", bus, 0.01, 0, 9.0) for bus in ["end", *map(str, range(49))])
    case = paper_case({"a": ({}, {"sigma_kw": 1})}, grid=Grid("root", lines))
    day, peaks = by_hand(case), []
    monkeypatch.setattr("lemd.analysis.sampling.BATCH_NUMBERS", 20_000)
    for samples in (10_000, 20_000):
        tracemalloc.start()
        validate(day, samples)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0] < 100e6


@pytest.mark.parametrize(
    ("chance", "model", "line_rates"),
    [
        ("full", "ac-safe", (0.001, 0.0153)),
        # The linear model fills a line a little beyond its rated current.
        ("full", "lindistflow", (0.0153, 0.03)),
        ("assets", "ac-safe", (0.2, 0.52)),
    ],
)
def test_on_congested_the_promise_needs_its_margins_and_the_ac_safe_model(
    chance, model, line_rates, shared, tmp_path
):
    case = with_grid(read_case(shared / "cases/congested"), model=model)
    write_case(case, market := tmp_path / "market")
    data = json.loads(
        run(saved(tmp_path, one_day(case, chance=chance)), "--market", market, "--json")
    )
    worst = {
        kind: max(limit["rate"] for limit in data["limits"] if limit["kind"] == kind)
        for kind in ("line", "energy")
    }
    assert (data["samples"], data["kept"]) == (10_000, (chance, model) == ("full", "ac-safe"))
    assert worst["energy"] == near(0.05, 10_000)
    assert line_rates[0] < worst["line"] < line_rates[1]


def test_the_ac_flow_of_one_line_is_the_textbook_one():
    lines = (Line("root", "switch", 0, 0, 50.0), Line("switch", "end", 0.2, 0.1, 100.0))
    home = {"demand_kw": np.where(np.arange(24) == 5, 4000, 30), "reactive_kvar": 10}
    ac = ac_flow(by_hand(paper_case({"a": ({}, home)}, grid=Grid("root", lines))))
    # u² - (1 - 2(rP + xQ))·u + |z|²·|S|² = 0, with ohms over 160 for kW at 0.4 kV.
    r, x = 0.2 / 160, 0.1 / 160
    linear = 1 - 2 * (30 * r + 10 * x)
    exact = (linear + math.sqrt(linear**2 - 4 * (r * r + x * x) * 1000)) / 2
    current_kva = (1000 / exact) ** 0.5
    assert ac.failed_steps == (5,)
    assert ac.lowest_voltage_pu.value == approx(exact**0.5, abs=1e-7)
    assert ac.voltage_error_pu.value == approx(linear**0.5 - exact**0.5, abs=1e-7)
    assert ac.losses_kwh == approx(23 * r * 1000 / exact, rel=1e-5)
    assert ac.loading_error_percent.value == approx(2 * (1000**0.5 - current_kva), rel=1e-4)
    assert ac.busiest_current_a.value == approx(current_kva / (0.4 * math.sqrt(3)))
    assert ac.highest_loading_percent.where == "line root-switch"


def test_bad_input_is_explained(tmp_path):
    case = paper_case({"a": ({}, {"demand_kw": 2}), "b": ({}, {"demand_kw": 1})})
    folder = saved(tmp_path / "2024-06-03", one_day(case))

    def refused(words, path=folder, market=case):
        with pytest.raises(InputError, match=words):
            read_saved_day(path, market)

    refused("name one day, such as .*2024-06-03", tmp_path)
    refused("no such file", tmp_path / "absent")
    refused('not of "other"', market=replace(case, market=replace(case.market, name="other")))
    refused('node "b" is only here', market=paper_case({"a": ({}, {"demand_kw": 2})}))
    changed = paper_case({"a": ({}, {"demand_kw": 2}), "b": ({}, {"demand_kw": 3})})
    refused('node "b" was scheduled for another forecast', market=changed)
    write_case(case, tmp_path / "market")
    for option, value in (("--samples", 0), ("--seed", -1)):
        with pytest.raises(InputError, match=option):
            run(folder, "--market", tmp_path / "market", option, value)

    path = folder / "result.json"
    text = path.read_text("utf-8")
    short, infinite = json.loads(text), json.loads(text)
    short["nodes"]["a"]["participation"].pop()
    infinite["nodes"]["a"]["injection_kw"][3] = math.inf
    for content, words in (
        (text[:99], "is not JSON"),
        ("[]", "is no result"),
        (json.dumps(short | {"format": 2}), "upgrade lemd"),
        (json.dumps(short), "each of the 24 steps"),
        (json.dumps(infinite), "injection_kw"),
    ):
        path.write_text(content, "utf-8")
        refused(words)
