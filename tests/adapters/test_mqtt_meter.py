"""Readings from MQTT: the presets, what meters get wrong, and the ports on top of them."""

import json
import tomllib
from dataclasses import replace
from datetime import date, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

from harness.markets import DAY, random_case
from lemd.adapters.inputs import file_ports
from lemd.adapters.mqtt.levels import LevelRecorder
from lemd.adapters.mqtt.logbook import HeldMean, Logbook
from lemd.adapters.mqtt.meter import MeterRecorder
from lemd.adapters.mqtt.payloads import decoded
from lemd.adapters.mqtt.recorded import DISPATCH, RecordedForecast, RecordedMeter
from lemd.errors import InputError
from lemd.formats.node_file import parse_node

MARKET = random_case(1, 4, step_minutes=15).market
STEPS = MARKET.day(DAY)
START = int(STEPS.edges[0])
COUNTER = 'import = { topic = "in", unit = "kWh" }\nmax_kw = 30'
BATTERY = "[battery]\ncapacity_kwh = 10\npower_kw = 5\n"


def node(folder, meter=COUNTER, more=""):
    text = f'id = "1"\n{more}\n[mqtt]\nurl = "mqtt://127.0.0.1"\n[mqtt.meter]\n{meter}'
    return parse_node(tomllib.loads(text), Path(folder) / "1.toml", MARKET, "1.toml")


class Recording:
    def __init__(self, folder, meter=COUNTER, more="", planned=lambda time: 0.0):
        self.own, self.book = node(folder, meter, more), Logbook(folder, MARKET)
        self.recorder = MeterRecorder(self.own.mqtt.meter, MARKET, "1", self.book, planned, START)
        self.files = file_ports(MARKET, folder, self.own, None)
        self.port = RecordedMeter(self.files.readings, self.book, self.own)

    def hear(self, minute, messages, retained=False):
        for topic, payload in messages.items():
            text = payload if isinstance(payload, str) else json.dumps(payload)
            self.recorder.hear(topic, decoded(text.encode()), retained, START + 60 * minute)

    def count(self, minutes, kwh=lambda minute: 5000 + minute / 30):
        """By default the home draws 2 kW."""
        for minute in minutes:
            self.hear(minute, {"in": kwh(minute)})

    def column(self, name="injection_kw", steps=4, day=STEPS):
        return self.port.meter([]).profile.on(day, name)[:steps]


def sensors(drawn, fed):
    return {"ha/sensor/grid_in/state": drawn, "ha/sensor/grid_out/state": fed}


PRESETS = {
    'preset = "tasmota"\ndevice = "hall"': lambda i, e: {
        "tele/hall/SENSOR": {"Time": "1970-01-01T00:00:09", "SML": {"Total_in": i, "Total_out": e}}
    },
    'preset = "tasmota"\ndevice = "hall"\nimport.key = "MT.1.8.0"\nexport.key = "MT.out.1"': (
        lambda i, e: {"tele/hall/SENSOR": {"MT": {"1.8.0": str(i), "out": [0, e]}}}
    ),
    'preset = "dsmr-reader"': lambda i, e: {
        "dsmr/reading/electricity_delivered_1": i / 4,
        "dsmr/reading/electricity_delivered_2": 3 * i / 4,
        "dsmr/reading/electricity_returned_1": e,
        "dsmr/reading/electricity_returned_2": "0.000",
    },
    'preset = "shelly"\ndevice = "pro3em"': lambda i, e: {
        "pro3em/status/emdata:0": {"id": 0, "total_act": 1000 * i, "total_act_ret": 1000 * e}
    },
    'preset = "amsreader"\ndevice = "ams"': lambda i, e: {
        "ams/meter/import/active/accumulated": i,
        "ams/meter/export/active/accumulated": e,
    },
    'preset = "amsreader-json"\ndevice = "ams"': lambda i, e: {
        "ams": {"data": {"tPI": i, "tPO": e}}
    },
    'preset = "amsreader-json"\ndevice = "flat"': lambda i, e: {"flat": {"tPI": i, "tPO": e}},
    'preset = "evcc"': lambda i, e: {
        "evcc/site/grid/energy": i,
        "evcc/site/grid/returnEnergy": e,
        "evcc/site/grid/power": 1500,
    },
    'preset = "home-assistant"\ndevice = "ha"\nimport = { sensor = "grid_in", unit = "kWh" }\n'
    'export = { sensor = "grid_out", unit = "kWh" }': sensors,
    'power = { topic = "p", key = "w", unit = "W", invert = true }': lambda i, e: {
        "p": {"w": -1500}
    },
}


@pytest.mark.parametrize("meter", PRESETS)
def test_each_preset_reads_its_device(tmp_path, meter):
    home = Recording(tmp_path, meter)
    for minute in np.arange(-0.7, 63, 1.3):
        home.hear(minute, PRESETS[meter](8000 + minute / 30, 300 + minute / 120))
    assert home.column() == pytest.approx([-1.5] * 4) and not home.column("provisional").any()
    assert home.recorder.drawn_kw(START + 3800)[1] == pytest.approx(1.5)
    assert home.recorder.drawn_kw(START + 7200) is None


@pytest.mark.parametrize(
    "wrong", [0, "0.0", 99999999, -3, 4000, "unavailable", "NaN", "1e999", "", "[" * 5000, "true"]
)
@pytest.mark.parametrize("minutes", [(-2,), (14, 15), (20,)])
def test_false_values_cost_nothing(tmp_path, wrong, minutes):
    home = Recording(tmp_path)
    home.count(range(-2, 62), lambda minute: wrong if minute in minutes else 5000 + minute / 30)
    assert home.column() == pytest.approx([-2] * 4) and not home.column("provisional").any()


def test_hours_of_false_zeros_are_a_gap_and_no_reset(tmp_path):
    home = Recording(tmp_path)
    home.count(range(242), lambda minute: 0 if 20 < minute < 200 else 5000 + minute / 30)
    assert home.column(steps=16) == pytest.approx([-2] * 16)
    assert np.flatnonzero(home.column("provisional", 16)).tolist() == list(range(1, 14))


@pytest.mark.parametrize("anew", [0, 70_000])
def test_a_reset_or_a_new_meter_is_bridged(tmp_path, anew):
    home = Recording(tmp_path)
    home.count(range(62), lambda m: 5000 + m / 30 if m < 20 else anew + (m - 20) / 30)
    assert home.column() == pytest.approx([-2] * 4)
    assert home.column("provisional").tolist() == [0, 1, 0, 0]


def test_a_reset_within_a_gap_leaves_the_gap_unknown(tmp_path):
    home = Recording(tmp_path)
    home.count([*range(17), *range(40, 62)], lambda m: m / 30 + 5000 * (m < 20))
    assert home.column() == pytest.approx([-2, np.nan, np.nan, -2], nan_ok=True)


def test_a_retained_value_counts_only_if_it_says_its_age(tmp_path):
    home = Recording(tmp_path)
    home.hear(0, {"in": 4990}, retained=True)
    home.count(range(1, 17))
    home.hear(29, {"in": 5000 + 16 / 30}, retained=True)
    home.count(range(31, 62))
    assert home.column() == pytest.approx([np.nan, -2, -2, -2], nan_ok=True)


def test_a_devices_own_times_survive_delay_and_the_repeated_hour(tmp_path):
    home = Recording(tmp_path, 'preset = "tasmota"\ndevice = "m"\nexport = []\ntime = "Time"')
    day = MARKET.day(date(2024, 10, 27))
    for time in range(day.edges[0], day.edges[-1] + 1, 300):
        local = datetime.fromtimestamp(time, MARKET.zone).replace(tzinfo=None).isoformat()
        kwh = 10 + ((time - day.edges[0]) / 3600) ** 2 / 2
        message = {"tele/m/SENSOR": {"Time": local, "SML": {"Total_in": kwh}}}
        home.hear((time - START) / 60 + 7, message, retained=time == day.edges[0])
    assert home.column(steps=100, day=day) == pytest.approx(-(np.arange(100) + 0.5) / 4)


def test_a_restart_keeps_the_energy_and_the_plan_shapes_the_gap(tmp_path):
    home = Recording(tmp_path)
    home.count(range(16))
    home.book.save({"meter": home.recorder.state}, START)
    home = Recording(tmp_path, planned=lambda time: -3.0 * (time == START + 1800))
    home.count(range(60, 77))
    assert home.column(steps=5) == pytest.approx([-2, -1, -4, -1, -2])
    assert home.column("provisional", 5).tolist() == [0, 1, 1, 1, 0]


def test_a_gap_in_a_power_is_unknown(tmp_path):
    home = Recording(tmp_path, 'power = { topic = "in", unit = "kW" }')
    home.count([*range(20), *range(29, 61)], lambda minute: 3 * (minute >= 35))
    assert home.column() == pytest.approx([0, np.nan, -2, -3], nan_ok=True)


def test_a_sensor_that_is_sent_on_change_may_stand_still(tmp_path):
    home = Recording(tmp_path, next(meter for meter in PRESETS if "home-assistant" in meter))
    home.hear(-3, sensors(7999, 300), retained=True)
    for minute in range(-2, 63):
        home.hear(minute, {"ha/sensor/grid_in/state": 8000 + minute / 30})
    assert home.column() == pytest.approx([-2] * 4) and not home.column("provisional").any()
    home.hear(63, {"ha/sensor/grid_out/state": "unavailable"})
    for minute in range(63, 180):
        home.hear(minute, {"ha/sensor/grid_in/state": 8000 + minute / 30})
    assert np.isnan(home.column(steps=6)[4:]).all()
    (alert,) = home.recorder.alerts(START + 180 * 60)
    assert "no number on ha/sensor/grid_out/state" in alert


def test_the_operators_file_overrides_step_by_step_but_not_the_signal(tmp_path):
    home = Recording(tmp_path)
    home.count([*range(16), *range(45, 62)])
    sent = HeldMean(home.book, "signal_kw")
    sent.hold(START + 900, 3.0, START + 1200)
    sent.advance(START + 4000)
    rows = [f"{STEPS.stamps[step]},{kw},9" for step, kw in ((1, 2.5), (4, 7), (5, 8))]
    home.own.meter.write_text("\n".join(["time,kw,signal_kw", *rows, ""]))
    assert home.column(steps=6) == pytest.approx([-2, -2.5, -2, -2, -7, -8])
    assert home.column("provisional").tolist() == [0, 0, 1, 0]
    assert home.port.meter([]).signal_kw(STEPS)[:3] == pytest.approx([0, 1, 0])


def test_the_forecast_comes_from_the_readings_less_the_dispatch(tmp_path):
    home = Recording(tmp_path, more=BATTERY)
    port = RecordedForecast(home.files.forecasts, home.port, home.book, MARKET, home.own, lambda: 1)
    notes, target = [], STEPS.shifted(5)
    assert not port.forecast(target, notes)["demand_kw"].any() and "three days" in notes[0]
    asked, kwh, rng = HeldMean(home.book, DISPATCH, 0.9), 100.0, np.random.default_rng(0)
    for minute in range(0, 4 * 1440 + 20, 5):
        battery_kw, now = rng.uniform(-3, 1), START + 60 * minute
        home.hear(minute, {"in": kwh})
        # For some hours no setpoint gets out, and the battery does as it likes.
        asked.hold(now, battery_kw, now + 600 * (not 2000 < minute < 2300))
        kwh += (1 + minute % 1440 // 720 - battery_kw) / 12
    series = port.forecast(target, notes := [])
    assert series["demand_kw"] == pytest.approx([1] * 48 + [2] * 48, abs=0.02) and not notes
    assert series["sigma_kw"].max() < 0.05 and "sigma_common_kw" not in series
    safe = replace(port, market=replace(MARKET, grid=replace(MARKET.grid, model="ac-safe")))
    assert "sigma_common_kw" in safe.forecast(target, notes)

    stamps = [f"{stamp},0.7" for stamp in target.stamps]
    (tmp_path / "1.csv").write_text("\n".join(["time,demand_kw", *stamps, ""]))
    home.own = node(tmp_path, more=BATTERY)
    files = file_ports(MARKET, tmp_path, home.own, None).forecasts
    port = RecordedForecast(files, home.port, home.book, MARKET, home.own, lambda: 1)
    assert port.forecast(target, notes)["demand_kw"] == pytest.approx([0.7] * 96)
    assert port.forecast(target.shifted(1), notes)["demand_kw"][-1] == pytest.approx(2)


def test_levels_come_in_percent_and_survive_false_zeros(tmp_path):
    car = '[ev]\ncapacity_kwh = 50\ncharge_kw = 11\nplugged_in = "18:00-00:30"\n'
    car += "departure_kwh = 30\ntrip_kwh = 9\n"
    levels = 'battery = { topic = "b", unit = "%" }\nev = { topic = "e", key = "soc", unit = "%" }'
    home = Recording(tmp_path, f"{COUNTER}\n[mqtt.levels]\n{levels}", BATTERY + car)
    recorder = LevelRecorder(home.own.mqtt.levels, lambda: home.own.assets, MARKET, home.book)
    for minute, percent in ((5, 50), (15, 60), (20, 70), (29, 0), (40, 9), (50, 0), (70, 7000)):
        recorder.hear("b", percent, False, START + 60 * minute)
        recorder.hear("e", {"soc": 80}, False, START + 60 * minute)
    recorder.hear("b", 33, True, START + 4400)
    recorder.advance(START + 9000)
    assert home.column("battery_level", 5) == pytest.approx([6, 7, 0.9, 0, np.nan], nan_ok=True)
    late = int(START + timedelta(days=1).total_seconds())
    assert home.port.meter([]).latest_level("ev", late) == (START + 1800, 40)
    assert "battery reports is out of its range" in recorder.alerts()[0]


@pytest.mark.parametrize(
    ("meter", "message"),
    [
        ('preset = "tasmot"', "did you mean tasmota"),
        ('preset = "shelly"', "mqtt.meter.device is missing"),
        ('preset = "home-assistant"', "import is missing"),
        ('import = { topic = "a/#", unit = "kWh" }', "is not one topic"),
        ('import = { topic = "a", unit = "W" }', "import.unit is 'W'; choose from Wh, kWh"),
        ('import = { topic = "a" }', "unit is missing"),
        ("import = 5", "mqtt.meter.import"),
        (COUNTER + '\n[mqtt.levels]\nbatery = { topic = "a", unit = "%" }', "did you mean battery"),
        (COUNTER + '\n[mqtt.levels]\nbattery = { topic = "a", unit = "V" }', "choose from Wh"),
    ],
)
def test_a_faulty_table_is_named(tmp_path, meter, message):
    with pytest.raises(InputError, match=f"1.toml: .*{message}"):
        node(tmp_path, meter, BATTERY)


@pytest.mark.parametrize("url", ["http://a", "mqtt://me:secret@a", "mqtt://a:secret", "secret"])
def test_a_faulty_url_is_not_quoted(tmp_path, url):
    with pytest.raises(InputError, match=r"mqtt\.url") as found:
        parse_node({"id": "1", "mqtt": {"url": url}}, tmp_path / "1.toml", MARKET, "1.toml")
    assert "secret" not in str(found.value)
