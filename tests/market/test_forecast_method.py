"""The forecast from a meter history, on histories whose truth is known."""

import math
from datetime import date
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from typer.testing import CliRunner

from lemd.cli.app import build
from lemd.errors import InputError
from lemd.formats.profile_file import format_profile, read_profile
from lemd.market.forecast import forecast_day
from lemd.market.timeline import Day, Profile

ZONE = ZoneInfo("Europe/Zurich")
DAY = Day(date(2024, 6, 5), ZONE, 60)


def history(day, ages, power):
    days = [day.shifted(-age) for age in ages]
    return Profile.of_days(days, {"kw": [power(time) for one in days for time in one.times]})


def net(forecast):
    return forecast["demand_kw"] - forecast["generation_kw"]


@pytest.mark.parametrize("when", [(3, 31), (4, 1), (10, 27), (10, 28)])
def test_a_daily_habit_follows_the_clock(when):
    day = Day(date(2024, *when), ZONE, 15)
    made = forecast_day(history(day, (3, 2, 1), lambda time: time.hour - 9), "kw", day, 0.8)
    hours = np.array([time.hour for time in day.times])
    assert made["demand_kw"] == pytest.approx(np.maximum(hours - 9, 0))
    assert made["generation_kw"] == pytest.approx(np.maximum(9 - hours, 0))
    assert made["reactive_kvar"] == pytest.approx(0.75 * made["demand_kw"])
    assert made["sigma_kw"] == pytest.approx(np.zeros(day.steps), abs=1e-9)


def test_sigma_finds_the_noise_of_each_time_of_day():
    random = np.random.default_rng(1)
    whole = history(DAY, range(120, -1, -1), lambda t: random.normal(2, 1 if t.hour >= 12 else 0.1))
    days = [DAY.shifted(-age) for age in range(60)]
    made = [forecast_day(whole, "kw", day) for day in days]
    errors = np.array([whole.on(day, "kw") - net(one) for day, one in zip(days, made, strict=True)])
    sigma = np.array([one["sigma_kw"] for one in made])
    assert sigma[:, 2:10].mean() == pytest.approx(0.1, rel=0.15)
    assert sigma[:, 14:22].mean() == pytest.approx(1, rel=0.15)
    assert np.mean(np.abs(errors) <= 1.96 * sigma) == pytest.approx(0.95, abs=0.025)


def test_the_day_itself_is_never_used():
    def power(time):
        return math.sin(time.day) if time.date() < DAY.date else 1000

    made = [forecast_day(history(DAY, range(9, end, -1), power), "kw", DAY) for end in (0, -3)]
    assert all((made[0][name] == made[1][name]).all() for name in made[0])


def test_an_older_history_gives_a_wider_band():
    def sigma(age):
        drift = history(DAY, range(40 + age, age - 1, -1), lambda time: time.timestamp() / 864e3)
        return forecast_day(drift, "kw", DAY)["sigma_kw"].mean()

    assert sigma(1) < sigma(2) < sigma(7)


@pytest.mark.parametrize(
    ("ages", "power", "fault"),
    [
        ((2, 1), lambda time: 1, "too short"),
        (range(9, 0, -1), lambda time: math.nan if time.hour == 4 else 1, "04:00-05:00"),
        (range(90, 60, -1), lambda time: 1, "no reading"),
    ],
)
def test_too_little_history_is_refused(ages, power, fault):
    with pytest.raises(InputError, match=fault):
        forecast_day(history(DAY, ages, power), "kw", DAY)


def forecast_file(folder, *arguments):
    result = CliRunner().invoke(build(), ["forecast", *map(str, arguments)], catch_exceptions=False)
    (folder / "forecast.csv").write_text(result.stdout)
    names = ["demand_kw", "reactive_kvar", "generation_kw", "sigma_kw", "sigma_common_kw"]
    assert result.stdout.startswith(",".join(["time", *names]))
    return read_profile(folder / "forecast.csv", ZONE, required=names)


def test_the_command_writes_a_forecast_file(tmp_path):
    past = history(DAY, range(20, 1, -1), lambda time: 12 - time.hour)
    (tmp_path / "meter.csv").write_text(format_profile(past, ZONE))
    made = forecast_file(tmp_path, tmp_path / "meter.csv", "--day", DAY.date, "--timezone", ZONE)
    assert made.starts.tolist() == DAY.edges[:-1].tolist()
    assert net(made.columns) == pytest.approx(12 - np.arange(24))


def test_the_command_puts_the_errors_of_sunny_hours_down_to_the_sky(tmp_path):
    rng = np.random.default_rng(0)
    sky = dict(enumerate(rng.uniform(0, 6, 367)))

    def power(time):
        return rng.normal(1, 0.1) - sky[time.timetuple().tm_yday] * (9 <= time.hour < 16)

    past = history(DAY, range(40, 0, -1), power)
    (tmp_path / "meter.csv").write_text(format_profile(past, ZONE))
    made = forecast_file(tmp_path, tmp_path / "meter.csv", "--day", DAY.date, "--timezone", ZONE)
    part = made.columns["sigma_common_kw"] / made.columns["sigma_kw"]
    assert np.all((part[9:16] > 0.9) & (part[9:16] <= 1))
    assert not part[:8].any() and not part[17:].any()


def test_the_command_reads_an_export_at_the_markets_step(shared, tmp_path):
    export = shared / "samples/meters/homeassistant_history.csv"
    market = ("--market", shared / "cases/pscc2024")
    made = forecast_file(tmp_path, export, "--day", "2023-01-07", "--unit", "kWh", *market)
    assert len(made.starts) == 24
    # The export counts what is fed in.
    assert made.columns["demand_kw"].max() == 0 < made.columns["generation_kw"].max()
