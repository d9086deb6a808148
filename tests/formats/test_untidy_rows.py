"""A fault in a meter or forecast file costs its own row, and `lemd check` tells of it."""

from datetime import timedelta

import numpy as np
import pytest
from street import DAY, street

from harness.daemons import lemd
from lemd.adapters.inputs import file_ports
from lemd.formats.folder import write_case
from lemd.formats.node_file import read_node

CASE = street(step=60, days=2)
STEPS = CASE.market.day(DAY)
KW = np.arange(24) / 8 + 0.125


@pytest.fixture
def folder(tmp_path):
    write_case(CASE, tmp_path / "market")
    return tmp_path / "market"


def ports(folder):
    return file_ports(CASE.market, folder, read_node(folder / "nodes/1.toml", CASE.market), None)


def meter(folder, tail, factor=1):
    rows = [f"{stamp},{factor * kw:.3f},\n" for stamp, kw in zip(STEPS.stamps, KW, strict=True)]
    (folder / "nodes/1.meter.csv").write_text("time,kw,provisional\n" + "".join(rows) + tail)
    return ports(folder).readings.meter([])


@pytest.mark.parametrize(
    "tail",
    [
        "2025-03-0",
        "2025-03-04T00:0",
        "2025-03-04T00:00:00+01:00,",
        "2025-03-04T00:00:00+01:00,-",
        "2025-03-03T05:00:00+01:00,9.",
        "2025-03-03T05:00:00+01:00,9",
        "2025-03-04T00:00:00+01:00,unavailable,\n",
        "2025-03-04T00:00:00+01:00,0,5,1,2\n",
        "2025-02-31T00:00:00+01:00,1.000,\n",
        "2025-03-04T00:00:00+01:00,1e300,\n",
        "2025-03-04T00:00:00+01:00,1.02025-03-04T01:00:00+01:00,1.000,\n",
        '"2025-03-04T00:00',
        "\0\0\0\0\0\0\0\0",
    ],
)
def test_a_faulty_row_leaves_the_others(folder, tail):
    assert meter(folder, tail).reading(STEPS).injection_kw == pytest.approx(-KW)


def test_an_appended_correction_replaces_its_row(folder):
    found = meter(folder, f"{STEPS.stamps[3]},9.000,1\n{STEPS.stamps[5]},8.000,1\n")
    assert found.reading(STEPS).injection_kw[[3, 4, 5]] == pytest.approx([-9, -KW[4], -8])
    assert found.substitutes(STEPS) == (3, 5)
    again = meter(folder, f"{STEPS.stamps[3]},9.000,1\n{STEPS.stamps[3]},7.000,")
    assert again.reading(STEPS).injection_kw[3] == -7 and again.substitutes(STEPS) == ()


def test_a_forecast_keeps_all_but_its_faulty_rows(folder):
    path, notes = folder / "nodes/1.csv", []
    whole = ports(folder).forecasts.forecast(STEPS, notes)["demand_kw"]
    lines = path.read_text().splitlines(True)
    lines[30] = lines[30].replace(",", ",oops", 1)
    path.write_text("".join(lines)[:-25])
    assert ports(folder).forecasts.forecast(STEPS, notes)["demand_kw"] == pytest.approx(whole)
    assert notes == []

    second = CASE.market.day(DAY + timedelta(days=1))
    found = ports(folder).forecasts.forecast(second, notes)["demand_kw"]
    assert np.delete(found, [5, 23]) == pytest.approx(np.delete(whole, [5, 23]))
    assert found[5] == pytest.approx((whole[4] + whole[6]) / 2)
    assert "line 31" in notes[0] and "05:00-06:00, 23:00-24:00" in notes[-1]


def test_check_reads_meters_and_histories_and_names_the_risks_of_the_rules(folder):
    meter(folder, "2025-03-04T00:00:00+01:00,oops,\n", factor=1000)
    found = lemd("check", folder)
    assert found.returncode == 0
    for words in ("1.meter.csv, line 26", "far too large", 'imbalance = "netted"'):
        assert words in found.stdout
    with (folder / "nodes/2.toml").open("a") as file:
        file.write('history = "gone.csv"\n')
    found = lemd("check", folder)
    assert found.returncode == 2 and "gone.csv" in found.stderr
