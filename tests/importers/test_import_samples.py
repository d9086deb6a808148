"""`lemd import` on real exports, against values that were computed independently."""

import csv
import io
import json
import shlex
import subprocess
import sys
from datetime import date, datetime
from zoneinfo import ZoneInfo

import pytest
from typer.testing import CliRunner

from lemd.cli.app import build
from lemd.errors import InputError
from lemd.formats.text import read_text
from lemd.importers.exports import Options, import_meter, parse_prices, read_meter

COPENHAGEN = ("--timezone", "Europe/Copenhagen")


def run(*arguments):
    result = CliRunner().invoke(build(), ["import", *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return list(csv.DictReader(io.StringIO(result.stdout))), result.stderr


def mean(rows, column):
    return sum(float(row[column]) for row in rows) / len(rows)


def test_every_sample_reads_to_its_expected_value(shared):
    with (shared / "samples/EXPECTED.tsv").open(encoding="utf-8") as file:
        cases = list(csv.DictReader(file, delimiter="\t"))
    assert len(cases) >= 21
    for case in cases:
        if "incomplete" in case["file"]:
            continue
        kind = "prices" if case["statistic"] == "mean_price" else "meter"
        rows, said = run(
            *(kind, shared / "samples" / case["file"], "--timezone", case["time_zone"]),
            *("--day", case["local_date"], "--column", case["series"]),
            *(("--unit", "kWh") if "unit assumed" in case["note"] else ()),
        )
        minutes = int(case["interval_minutes"])
        role = {"Up": "up", "wn": "down"}.get(case["series"][-5:-3], "spot")
        value = (
            mean(rows, role) if kind == "prices" else mean(rows, "kw") * len(rows) * minutes / 60
        )
        assert value == pytest.approx(float(case["value"]), abs=1e-4), case
        # A counter's long first step is spread over its hours.
        assert len(rows) == (24 if "7 h long" in case["note"] else int(case["intervals"])), case
        assert all(word in said for word in ("column", "unit", f"step {minutes} min", "stamps"))


def test_the_incomplete_day_is_refused_by_the_real_command(shared):
    path = shared / "samples/prices/awattar_at_2024_autumn_incomplete.json"
    arguments = ["prices", str(path), "--timezone", "Europe/Vienna"]
    done = subprocess.run(
        [sys.executable, "-m", "lemd", "import", *arguments],
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert (done.returncode, done.stdout) == (2, "")
    assert "2024-10-27 23:00-24:00" in done.stderr
    assert "Traceback" not in done.stderr
    rows, _ = run(*arguments, "--fill", "previous")
    assert (len(rows), rows[-1]["spot"]) == (25, "116")


def test_spot_and_regulation_prices_make_one_file(shared):
    files = [shared / f"samples/prices/energinet_{name}.csv" for name in ("spot", "regulation")]
    rows, _ = run("prices", *files, *COPENHAGEN, "--currency", "EUR", "--day", "2022-11-02")
    assert list(rows[0]) == ["time", "spot", "up", "down"]
    means = [mean(rows, column) for column in ("spot", "up", "down")]
    assert means == pytest.approx([69.8667, 79.1296, 57.6804], abs=1e-4)
    with pytest.raises(InputError, match="--currency"):
        run("prices", *files, *COPENHAGEN)


def test_another_currency_needs_a_rate(shared):
    arguments = ["prices", shared / "samples/prices/nordpool_se3_2024.json"]
    arguments += ["--market", shared / "cases/pscc2024"]
    with pytest.raises(InputError, match=r"in EUR.*CHF.*--rate"):
        run(*arguments)
    rows, said = run(*arguments, "--rate", "0.5")
    assert mean(rows, "spot") == pytest.approx(77.3821 / 2, abs=1e-4)
    assert "from EUR to CHF" in said


def test_a_step_never_picks_the_second_auction(shared):
    arguments = ["prices", shared / "samples/prices/entsoe_a44_de_a03_60m_15m.xml", *COPENHAGEN]
    rows, said = run(*arguments, "--step", 15, "--day", "2024-10-06")
    assert (len(rows), mean(rows, "spot")) == (96, pytest.approx(54.8979, abs=1e-4))
    assert "--column 'sequence 2'" in said


def test_every_awkward_sample_is_read_or_refused_as_expected(shared, monkeypatch):
    monkeypatch.chdir(shared / "samples/awkward")
    with open("EXPECTED.tsv", encoding="utf-8") as file:
        cases = [case for case in csv.DictReader(file, delimiter="\t") if case["kind"] != "grid"]
    assert len(cases) >= 25
    for case in cases:
        arguments = [case["kind"], case["file"], *shlex.split(case["options"])]
        arguments += ["--timezone", case["time_zone"]]
        # A counter that is read at the end of each hour leaves the day's first hour unknown.
        arguments += ["--day", case["day"]] * (case["statistic"] != "first_kw")
        if case["statistic"] == "refusal":
            with pytest.raises(
                InputError, match=case["value"].split(",")[0].removeprefix("names ")
            ):
                run(*arguments)
            continue
        if "asking for --stamps" in case["fault_at_1a3754d"]:
            with pytest.raises(InputError, match="--stamps"):
                run(*arguments)
            arguments += ["--stamps", "start"]
        rows, _ = run(*arguments)
        first, second = (datetime.fromisoformat(row["time"]) for row in rows[:2])
        found = mean(rows, "spot" if case["kind"] == "prices" else "kw")
        if case["statistic"] == "total_kwh":
            found *= len(rows) * (second - first).seconds / 3600
        elif case["statistic"] == "first_kw":
            found = float(rows[0]["kw"])
        assert found == pytest.approx(float(case["value"]), abs=1e-4), case


def test_recorded_answers_are_read_from_memory(shared):
    def spot(name):
        data = (shared / "samples/responses" / name).read_bytes()
        return parse_prices(data, "the service", Options(ZoneInfo("Europe/Berlin")), "EUR")

    charts = json.loads((shared / "samples/responses/energy_charts_price_2024.json").read_text())
    profile = spot("energy_charts_price_2024.json").profile
    assert profile.starts.tolist() == charts["unix_seconds"]
    assert profile.columns["spot"] == pytest.approx(charts["price"])
    assert len(spot("entsoe_a44_nl_2024.xml").profile.starts) == 24
    with pytest.raises(InputError, match=r"^the service: holds no time series .*No matching data"):
        spot("entsoe_no_data.xml")


def test_what_is_fed_in_counts_against_what_is_drawn(shared):
    path = shared / "samples/meters/fluvius_2023_autumn_dst.csv"
    options = Options(ZoneInfo("Europe/Brussels"), day=date(2023, 10, 29), step_minutes=60)
    kw = import_meter([path], options).profile.columns["kw"]
    assert (len(kw), kw.sum()) == (25, pytest.approx(24.7 - 2.805))
    solar = read_meter(shared / "samples/meters/sma_tripower_5min.csv", ZoneInfo("Europe/Berlin"))
    assert solar.columns["kw"][:288].sum() / 12 == pytest.approx(-53.304)


@pytest.mark.parametrize(
    "change",
    [
        str.upper,
        str.lower,
        lambda text: text.replace("HourUTC", "Hour Utc").replace("PriceUp", " Price Up "),
    ],
)
def test_the_spelling_of_a_header_changes_nothing(shared, tmp_path, change):
    original = shared / "samples/prices/energinet_regulation.csv"
    (tmp_path / "copy.csv").write_text(change(read_text(original)))
    results = [
        run("prices", path, *COPENHAGEN, "--currency", "eur")[0]
        for path in (original, tmp_path / "copy.csv")
    ]
    assert results[0] == results[1]


@pytest.mark.parametrize(
    ("option", "fault"),
    [
        (("--timezone", "zurich"), "Europe/Zurich"),
        ((), "--timezone"),
        ((*COPENHAGEN, "--day", "2.11.22"), "2024-01-31"),
        ((*COPENHAGEN, "--day", "2020-01-01"), "covers 2023-08-15 to 2023-08-16"),
        ((*COPENHAGEN, "--step", "0"), "divide an hour"),
        ((*COPENHAGEN, "--unit", "furlong"), "kWh"),
        ((*COPENHAGEN, "--column", "gas"), "Messwert"),
    ],
)
def test_a_bad_option_is_answered_with_a_cure(shared, option, fault):
    with pytest.raises(InputError, match=fault):
        run("meter", shared / "samples/meters/vorarlbergnetz_utf16.csv", *option)
