"""Forecasts from the weather, against a stand-in on loopback and a recorded answer."""

import json
import math
from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pytest
from pytest import approx

from harness.daemons import Community
from harness.markets import DAY, random_case
from harness.services import WeatherService
from lemd.adapters.inputs import file_ports
from lemd.adapters.weather.forecast import WeatherForecast
from lemd.adapters.weather.open_meteo import fetch_weather
from lemd.adapters.weather.solar import output_kw
from lemd.adapters.web import ServiceError
from lemd.errors import InputError
from lemd.formats.folder import read_case, write_case
from lemd.formats.market_file import market_data, parse_market
from lemd.formats.node_file import read_node
from lemd.formats.panels_table import Panels
from lemd.formats.profile_file import format_profile
from lemd.market.public import WeatherSource
from lemd.market.timeline import Profile

CASE = random_case(1, 3, tight=False)
MARKET = replace(CASE.market, weather=WeatherSource(50.0, 10.0, "http://127.0.0.1:1/"))
ROOF = "[[panels]]\npeak_kw = 7.3\ntilt_deg = 37\nazimuth_deg = 171\n"
HEAT_PUMP = "[heat_pump]\npower_kw = 3\nheat_loss_kw_per_k = 0.15\nheat_capacity_kwh_per_k = 8\n"


def summer(time):
    """A haze, and twice the light on DAY. It is as many degrees as it is o'clock in UTC."""
    light = max(math.sin((time.hour - 4) * math.pi / 16), 0) * (400 if time.date() == DAY else 200)
    return light, light, time.hour


@pytest.fixture
def service():
    with WeatherService(summer) as running:
        yield running


async def test_a_recorded_answer_gives_what_plain_geometry_does(shared, service):
    body = (shared / "samples/responses/open_meteo_forecast.json").read_bytes()
    service.fault, day = lambda *_: (200, body), MARKET.day(date(2026, 3, 3))
    weather = await fetch_weather(service.source(), day)
    hourly = json.loads(body)["hourly"]
    assert weather.outdoor_c(day)[11] == approx(np.mean(hourly["temperature_2m"][35:37]))

    def hourly_kw(tilt, azimuth, **keys):
        roof = Panels(peak_kw=1, tilt_deg=tilt, azimuth_deg=azimuth, losses=0, **keys)
        return output_kw(roof, weather, 50, 10).reshape(-1, 4).mean(axis=1)[:24]

    # Level panels give their peak power at 1000 W/m², but for their temperature.
    level = np.array(hourly["shortwave_radiation"][:24]) / 1000
    assert hourly_kw(0, 180) == approx(level, rel=0.1, abs=0.01)
    # From 12:00 to 13:00 on 2 March the sun is due south, and 90 - 50 - 7.2 degrees high.
    beam, diffuse = hourly["direct_radiation"][13], hourly["diffuse_radiation"][13]
    by_hand = beam * math.sin(math.radians(32.8 + 35)) / math.sin(math.radians(32.8)) + diffuse
    assert hourly_kw(35, 180)[13] == approx(by_hand / 1000, rel=0.08)
    assert hourly_kw(35, 90).argmax() < 13 < hourly_kw(35, 270).argmax()
    assert hourly_kw(35, 180, inverter_kw=0.5).max() == 0.5


@pytest.mark.parametrize(
    "body",
    [
        b"<html>",
        b"[]",
        b'{"error": true, "reason": "Out of range"}',
        b'{"hourly": {"time": [], "shortwave_radiation": [], "diffuse_radiation": [],'
        b' "temperature_2m": []}}',
    ],
)
async def test_an_answer_without_weather_is_refused(body, service):
    service.fault = lambda *_: (200, body)
    with pytest.raises(ServiceError, match="sent no hourly"):
        await fetch_weather(service.source(), MARKET.day(DAY))


async def test_a_gap_or_an_absurd_value_in_the_day_is_refused(service):
    for value in (None, 291.0):
        service.hour = lambda time, value=value: (0, 0, value if time.hour == 3 else 5)
        with pytest.raises(ServiceError, match="no weather for all of"):
            await fetch_weather(service.source(), MARKET.day(DAY))


def test_the_location_is_rounded_and_the_files_are_checked(tmp_path):
    data = market_data(MARKET) | {"weather": {"latitude": 47.37689, "longitude": 8.54169}}
    assert parse_market(data).weather == WeatherSource(47.4, 8.5)
    folder = tmp_path / "market"
    write_case(replace(CASE, market=MARKET), folder)
    own = folder / "nodes/1.toml"
    own.write_text(own.read_text() + ROOF + HEAT_PUMP)
    assert read_case(folder, every_day=True, for_daemons=True).market.weather
    with pytest.raises(InputError, match="only a daemon takes outdoor_c from the weather"):
        read_case(folder)
    with pytest.raises(InputError, match=r"add \[weather\] to market.toml"):
        read_node(own, CASE.market)
    own.write_text(own.read_text().replace("= 171", "= -90"))
    with pytest.raises(InputError, match=r"panels\[1\].azimuth_deg"):
        read_node(own, MARKET)


async def forecast_of(folder, service, text, day=DAY, **files):
    """A node whose roof gives 1 kW for each 100 W/m², with its forecast and its notes."""
    for name, (days, columns) in files.items():
        profile = Profile.of_days([MARKET.day(day) for day in days], columns)
        (folder / f"{name}.csv").write_text(format_profile(profile, MARKET.zone))
    (folder / "1.toml").write_text('id = "1"\n' + text)
    own, weather = read_node(folder / "1.toml", MARKET), None
    weather, notes = await fetch_weather(service.source(), MARKET.day(DAY)), []
    sun_kw, ends = weather.global_w_per_m2 / 100, weather.times.astype(int)
    solar = Profile(ends - 3600, ends, {"generation_kw": sun_kw, "sigma_kw": sun_kw / 4})
    inner = file_ports(MARKET, folder, own, None).forecasts
    port = WeatherForecast(inner, MARKET, own, weather, solar)
    return port.forecast(MARKET.day(day), notes), notes


def sun_kw(peak):
    return peak * np.sin((np.arange(24) - 5) * np.pi / 16).clip(0) * (np.arange(24) < 22)


async def test_the_sun_is_taken_out_of_a_meters_history_before_it_is_put_in(service, tmp_path):
    days = [DAY - timedelta(days=back) for back in range(14, 1, -1)]
    past = days, {"kw": np.tile(0.5 - sun_kw(2), len(days))}
    series, _ = await forecast_of(tmp_path, service, 'history = "past.csv"\n' + ROOF, past=past)
    assert series["demand_kw"] == approx(0.5, abs=0.01)
    assert series["generation_kw"] == approx(sun_kw(4), abs=0.01)
    assert series["sigma_kw"][13] == approx(1, abs=0.05)


async def test_the_forecast_file_counts_first(service, tmp_path):
    text, ones = 'forecast = "own.csv"\n' + ROOF + HEAT_PUMP, np.ones(24)
    series, notes = await forecast_of(tmp_path, service, text, own=([DAY], {"demand_kw": ones}))
    assert series["demand_kw"] == approx(1) and series["generation_kw"] == approx(sun_kw(4))
    assert series["outdoor_c"][2:] == approx(np.arange(22) + 0.5) and not notes
    whole = {"demand_kw": ones, "generation_kw": 3 * ones, "outdoor_c": -4 * ones}
    series, _ = await forecast_of(tmp_path, service, text, own=([DAY], whole))
    assert series["generation_kw"] == approx(3) and series["outdoor_c"] == approx(-4)


async def test_in_an_outage_the_last_answer_serves(service, tmp_path):
    series, notes = await forecast_of(tmp_path, service, ROOF + HEAT_PUMP, DAY + timedelta(days=3))
    assert series["generation_kw"] == approx(sun_kw(2)) and not notes
    series, notes = await forecast_of(tmp_path, service, ROOF + HEAT_PUMP, DAY + timedelta(days=9))
    assert series["outdoor_c"][14] == 12.5 and not series["generation_kw"].any()
    assert "as on 2024-06-07" in notes[0] and "could not be had" in notes[1]


@pytest.mark.crowded
def test_daemons_bid_with_the_weather_that_the_substation_alone_asks_for(service, tmp_path):
    case = replace(CASE, market=replace(MARKET, weather=service.source(47.4, 8.5)))
    with Community(case, tmp_path) as nodes:
        for node, text in (("1", HEAT_PUMP), ("2", ROOF)):
            (nodes.folder / f"nodes/{node}.toml").write_text(f'id = "{node}"\n{text}')
            (nodes.folder / f"nodes/{node}.csv").unlink()
        nodes.run(DAY, "cleared")
        ((_, query),) = service.requests
        assert len(query) == 6 and {"hourly", "timeformat", "start_date", "end_date"} < set(query)
        assert (query["latitude"], query["longitude"]) == ("47.4", "8.5")
        heating, roof = (nodes.entry(n, DAY, "clearing").own.award.schedule for n in "12")
        assert heating.injection_kw.sum() < -1
        # 400 W/m² of haze, less the losses and the part of the sky that the tilt hides.
        assert roof.injection_kw.max() == approx(7.3 * 0.4 * 0.86 * 0.92, rel=0.06)
        assert roof.injection_kw[:4] == approx(0, abs=1e-3)
