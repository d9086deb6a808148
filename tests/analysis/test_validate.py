"""`lemd validate`, against probabilities and power flows that are known in closed form."""

import json
import math
import sys
import tracemalloc
from dataclasses import replace
from statistics import NormalDist

import numpy as np
import pytest
import typer
from pytest import approx
from report_days import one_day, paper_case
from typer.testing import CliRunner

from lemd.analysis.ac_schedule import ac_flow
from lemd.analysis.saved_day import SavedDay, read_saved_day
from lemd.analysis.validate import most_breaks, validate
from lemd.cli.validate import register
from lemd.errors import InputError
from lemd.formats.folder import read_case, write_case
from lemd.formats.output import json_text
from lemd.market.assets.battery import Battery
from lemd.market.assets.generator import Generator
from lemd.market.grid import Grid, Line
from lemd.market.outcome import AssetPlan, Schedule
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
    schedules = {"0": Schedule(-power, 1 - share), "a": Schedule(power, share, assets)}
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


@pytest.fixture
def no_pandapower(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandapower", None)


def test_a_line_and_a_voltage_break_as_often_as_theory_says():
    sigma = np.where(np.arange(24) == 7, 2.0, 0.0)
    home = {"demand_kw": 7, "reactive_kvar": 10 * math.sin(math.pi / 12), "sigma_kw": sigma}
    found = checks(by_hand(paper_case({"a": ({}, home)}, line=Line("root", "end", 1.0, 0, 10.0))))
    # At 15°, the circle reaches 10·cos 15°, and the side there 10 - 10·sin²15°/cos 15°.
    line = found["line", "import"]
    assert line.rate == near(tail((7 - 9.3065) / 2))
    assert line.circle_rate == near(tail((7 - 9.6593) / 2))
    assert (line.step, line.steps_over, line.verdict) == (7, 1, "broken")
    # 0.95² = 1 - 2·P·1 Ω / 160 at P = 7.8 kW.
    assert found["voltage", "low"].rate == near(tail((7 - 7.8) / 2))
    assert found["line", "export"].rate == found["voltage", "high"].rate == 0


def test_an_asset_that_answers_takes_the_error_off_the_line():
    homes = {"a": ({"generator": Generator(max_kw=5)}, {"demand_kw": 13, "sigma_kw": 1})}
    case = paper_case(homes, line=Line("root", "end", 0.01, 0, 9.0))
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


def test_memory_does_not_grow_with_the_draws():
    lines = tuple(Line("root", bus, 0.01, 0, 9.0) for bus in ["end", *map(str, range(49))])
    case = paper_case({"a": ({}, {"sigma_kw": 1})}, grid=Grid("root", lines))
    day, peaks = by_hand(case), []
    for samples in (10_000, 20_000):
        tracemalloc.start()
        validate(day, samples)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0] < 100e6


@pytest.mark.parametrize("chance", ["full", "assets"])
def test_on_congested_full_keeps_the_promise_and_assets_does_not(
    chance, shared, tmp_path, no_pandapower
):
    market = shared / "cases/congested"
    folder = saved(tmp_path, one_day(read_case(market), chance=chance))
    data = json.loads(run(folder, "--market", market, "--json"))
    worst = {
        kind: max(limit["rate"] for limit in data["limits"] if limit["kind"] == kind)
        for kind in ("line", "energy")
    }
    assert (data["samples"], data["kept"], data["ac"]) == (10_000, chance == "full", None)
    assert worst["energy"] == near(0.05, 10_000)
    assert worst["line"] == near(0.01 if chance == "full" else 0.5, 10_000)
    text = run(folder, "--market", market, "--samples", 1000)
    assert ("The promise is kept" if chance == "full" else "The promise is NOT kept") in text
    assert 'pip install ".[pandapower]"' in text


def test_the_ac_flow_of_one_line_is_the_textbook_one():
    pytest.importorskip("pandapower")
    lines = (Line("root", "switch", 0, 0, 50.0), Line("switch", "end", 0.2, 0.1, 100.0))
    home = {"demand_kw": np.where(np.arange(24) == 5, 4000, 30), "reactive_kvar": 10}
    ac = ac_flow(by_hand(paper_case({"a": ({}, home)}, grid=Grid("root", lines))))
    # u² - (1 - 2(rP + xQ))·u + |z|²·|S|² = 0, with ohms over 160 for kW at 0.4 kV.
    r, x = 0.2 / 160, 0.1 / 160
    linear = 1 - 2 * (30 * r + 10 * x)
    exact = (linear + math.sqrt(linear**2 - 4 * (r * r + x * x) * 1000)) / 2
    sent_kva = math.hypot(30 + r * 1000 / exact, 10 + x * 1000 / exact)
    assert ac.failed_steps == (5,)
    assert ac.lowest_voltage_pu.value == approx(exact**0.5, abs=1e-7)
    assert ac.voltage_error_pu.value == approx(linear**0.5 - exact**0.5, abs=1e-7)
    assert ac.losses_kwh == approx(23 * r * 1000 / exact, rel=1e-5)
    assert ac.loading_error_percent.value == approx(2 * (1000**0.5 - sent_kva), rel=1e-4)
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
