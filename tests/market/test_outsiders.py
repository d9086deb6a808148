"""The outsiders' load takes room on the grid, and is in nobody's balance."""

import numpy as np
import pytest
from sunny_street import sunny_street

from harness.ac_check import ac_state, gaps
from harness.markets import DAY
from lemd.clearing.central import clear_central
from lemd.errors import InputError
from lemd.formats.folder import read_case, write_case
from lemd.market.public import Method


def cleared(case, chance="full"):
    public, nodes = case.public(DAY, Method(chance)), case.private(DAY)
    return public, nodes, clear_central(public, nodes)


@pytest.mark.parametrize("low_pu", [0.9, 0.98])
def test_the_members_leave_room_for_the_outsiders(low_pu):
    street = {"cars": True, "pv": False, "model": "ac-safe", "voltage_min_pu": low_pu}
    public, nodes, alone = cleared(sunny_street(**street), "none")
    public, nodes, clearing = cleared(sunny_street(outsiders={"b3_kw": 3.0}, **street), "none")
    found = gaps(public, nodes, clearing)
    assert found.voltage_pu >= 0 and found.current_percent >= 0
    assert found.binding_voltage_pu < 0.001 or found.binding_current_percent < 5
    blind = gaps(public, nodes, alone)
    assert blind.voltage_pu < -0.001 or blind.current_percent < -10
    total_kw = sum(won.schedule.injection_kw for won in clearing.awards.values())
    assert total_kw == pytest.approx(np.zeros(24), abs=1e-6)


def test_outsiders_change_no_payoff_where_no_limit_binds():
    loose = {"battery": True, "voltage_max_pu": 1.2, "voltage_min_pu": 0.8}
    with_them, without = (
        cleared(sunny_street(outsiders=loads, **loose))[2].awards
        for loads in ({"b3_kw": 6.0}, None)
    )
    for node, won in with_them.items():
        assert won.energy_payoff == pytest.approx(without[node].energy_payoff, abs=1e-5)


def test_the_outsiders_errors_get_their_margin():
    loads = {"b3_kw": 1.0, "b3_kvar": 0.0, "b3_sigma_kw": 1.5}
    public, nodes, clearing = cleared(sunny_street(cars=True, pv=False, outsiders=loads))
    power_kw = {node: won.schedule.injection_kw for node, won in clearing.awards.items()}
    # The line's rating, less the dodecagon's cut for 0.5 kvar, the outsiders, and 2.326 σ.
    most_kw = 22 - 0.5 * np.tan(np.pi / 12) - 1 - 2.3263 * np.sqrt(1.5**2 + 5 * 0.2**2)
    assert power_kw["0"].max() == pytest.approx(most_kw, abs=1e-3)
    assert ac_state(public.market, nodes, power_kw).loading_percent.max() < 90


@pytest.fixture
def folder(tmp_path):
    write_case(sunny_street(outsiders={"b3_kw": 3.0}), tmp_path / "market")
    return tmp_path / "market"


def with_file(folder, header, row, hours=24):
    rows = [f"{DAY} {hour:02}:00;{row}" for hour in range(hours)]
    (folder / "nodes/0.csv").write_text("\n".join([header, *rows]))
    return read_case(folder, every_day=True).private(DAY)["0"].outsiders


def test_the_file_has_a_column_for_each_bus(folder):
    assert read_case(folder).private(DAY)["0"].outsiders.buses == ("b3",)
    found = with_file(folder, "Time;B4;b2 (kW);b2_kvar;b4_sigma_kw;note", "1,5;-2;0,25;0,5;dry")
    assert found.buses == ("b2", "b4")
    assert found.load_kw[:, 0].tolist() == [-2, 1.5]
    assert found.reactive_kvar[:, 0] == pytest.approx([0.25, 0.493], abs=1e-3)
    assert found.sigma_kw[:, 0].tolist() == [0, 0.5]


@pytest.mark.parametrize(
    ("header", "row", "hours", "fault"),
    [
        ("time;b33", "1", 24, r"0\.csv, line 1, column .b33.: is not a bus; did you mean b3"),
        ("time;b3;b3_kw", "1;1", 24, "is there twice"),
        ("time;b3;b2_kvar", "1;1", 24, "the column b2_kw is missing"),
        ("time;b3;b3_sigma_kw", "1;-1", 24, "b3_sigma_kw is negative"),
        ("time;b3", "1", 23, r"0\.csv: no forecast for 2024-06-03 23:00-24:00"),
        ("time;b3", "high", 24, "is not a number"),
        ("", "1", 24, "no header names the columns"),
    ],
)
def test_a_faulty_file_is_refused(folder, header, row, hours, fault):
    with pytest.raises(InputError, match=fault):
        with_file(folder, header, row, hours)


def test_the_key_needs_the_substation_and_a_market_with_outsiders(folder):
    market, home = folder / "market.toml", folder / "nodes/1.toml"
    market.write_text(market.read_text().replace("outsiders = true", ""))
    home.write_text('outsiders = "0.csv"\n' + home.read_text())
    with pytest.raises(InputError) as error:
        read_case(folder)
    assert "write outsiders = true under [grid]" in error.value.problems[0]
    assert "1.toml: outsiders belongs to the substation" in error.value.problems[1]
