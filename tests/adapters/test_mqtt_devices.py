"""Setpoints and commands, without a daemon; and the broker's faults."""

import asyncio
import subprocess
from datetime import datetime, timedelta
from types import SimpleNamespace

import numpy as np
import pytest

from harness.broker import MOSQUITTO, Client, Mosquitto
from harness.markets import DAY, random_case
from lemd.adapters.mqtt.broker import Broker
from lemd.adapters.mqtt.pace import LivePace
from lemd.adapters.mqtt.plans import PlanShelf
from lemd.adapters.mqtt.reserve import SignalReceiver
from lemd.adapters.mqtt.setpoints import cap_kw, setpoint_kw, trip_kw
from lemd.adapters.mqtt.wishes import Wishes
from lemd.formats.mqtt_table import MqttTable
from lemd.market.assets.battery import Battery
from lemd.market.assets.car import Car
from lemd.market.assets.renewable import Solar
from lemd.market.assets.windows import stays
from lemd.market.outcome import AssetPlan, Schedule
from lemd.node.store import Store
from lemd.records.plan import Plan
from lemd.records.signal import LiveSignal

MARKET = random_case(1, 4).market
MONDAY, ONES = MARKET.day(DAY), np.ones(24)
CAR = Car(capacity_kwh=60, charge_kw=11, plugged_in="18:00-07:00", departure_kwh=30, trip_kwh=10)
needs_broker = pytest.mark.skipif(not MOSQUITTO, reason="mosquitto is not installed")


def at(hour):
    return float(MONDAY.edges[0] + 3600 * hour)


@pytest.fixture
def store(tmp_path):
    with Store.open(tmp_path, "1") as found:
        yield found


def wishes_at(store, hour):
    return Wishes(SimpleNamespace(assets=lambda: {"ev": CAR}), MARKET, store, lambda: at(hour))


@pytest.mark.parametrize(
    ("hour", "departure", "tuesday", "need_kwh"),
    [
        (9, "5:00", "00:00-05:00, 18:00-24:00", 50),
        (9, "2024-06-04T10:00", "00:00-10:00, 18:00-24:00", 50),
        (9, "2024-06-05T06:00:00+00:00", "00:00-24:00", 50),
        (9, "16:00", "00:00-07:00, 18:00-24:00", 30),
        (20, "08:00", "00:00-08:00, 18:00-24:00", 50),
    ],
)
def test_a_trip_enters_tomorrows_bid_once(store, hour, departure, tuesday, need_kwh):
    wishes_at(store, hour).command("ev", "departure", departure)
    wishes_at(store, hour).command("ev", "need", 50)
    car, day = wishes_at(store, hour).assets()["ev"], MONDAY.shifted(1)
    plugged = sum(stay.share for stay in stays(car.plugged_in, day, join=True))
    assert (day.describe(np.flatnonzero(plugged)), car.departure_kwh) == (tuesday, need_kwh)
    assert wishes_at(store, 60).assets() == {"ev": CAR}


@pytest.mark.parametrize(
    "command",
    [
        *(("ev", "departure", bad) for bad in ("soon", "2024-06-02T07:00", "25:00", 1e30, [1], 7)),
        *(("ev", "need", bad) for bad in (61, -1, "much", True, {})),
        *(("ev", "in_market", "maybe"), ("ev", "fly", 1), ("boat", "in_market", "OFF")),
    ],
)
def test_a_bad_command_changes_nothing_and_is_explained(store, command):
    wishes = wishes_at(store, 9)
    wishes.command(*command)
    assert wishes.assets() == {"ev": CAR} and "was ignored" in wishes.alerts(at(9))[0]


@pytest.mark.parametrize("sensed", [False, True])
def test_a_trip_that_is_set_after_clearing_is_still_served(store, sensed):
    """The plans charge 10 kWh from 04:00 to 06:00, but the car is to leave at 05:00 with 50."""
    power_kw = np.where(np.isin(np.arange(24), (4, 5)), -5.0, 0)
    level = 20 - np.cumsum(power_kw) - 10 * (np.arange(24) >= 18)
    schedule = Schedule(power_kw, 0 * ONES, {"ev": AssetPlan("ev", power_kw, 0 * ONES, level)})
    for day in (DAY, DAY + timedelta(days=1)):
        store.set_plan(day, Plan(schedule, {}, (), True, ONES))
    wishes, plans, kwh = wishes_at(store, 20), PlanShelf(MARKET, store), 20.0
    wishes.command("ev", "departure", "05:00")
    wishes.command("ev", "need", 50)
    trip = wishes.trip("ev", at(20))
    assert datetime.fromtimestamp(trip.departure, MARKET.zone).hour == 5
    for hour in np.arange(20, 29, 0.25):
        kw = trip_kw(plans, "ev", CAR, trip, at(hour), kwh if sensed else None)
        assert -11 <= kw <= -25 / 9 + 0.01
        kwh -= kw / 4
    assert kwh == pytest.approx(50, abs=0.06)


def test_a_setpoint_answers_the_signal_within_the_assets_limits_and_caps_move_with_it(store):
    assets = {
        "battery": AssetPlan("battery", ONES, ONES / 2),
        "pv": AssetPlan("pv", -ONES, 0 * ONES),
    }
    caps = np.where(np.arange(24) == 12, [[7], [2]], np.inf)
    schedule = Schedule(4 * ONES, ONES / 2, assets, export_cap_kw=caps[0], signal_limit_kw=caps[1])
    store.set_plan(DAY, Plan(schedule, {}, (), True, ONES))
    noon, later = (PlanShelf(MARKET, store).at(at(hour)) for hour in (12.5, 13))
    battery = Battery(capacity_kwh=10, power_kw=3, soc_min=0.1)
    asked = [(1, 5), (-9, 5), (20, None), (0, 1), (4, 1), (4, 10)]
    assert [setpoint_kw(later, "battery", battery, *each) for each in asked] == [
        0.5,
        3,
        -3,
        0,
        -1,
        0,
    ]
    assert [cap_kw(noon, "pv", Solar(), signal_kw) for signal_kw in (-2, 0, 2)] == [7, 6, 5]
    assert cap_kw(later, "pv", Solar(), 0) == 4
    assert cap_kw(noon, "pv", Solar(export_limit_kw=3), 0) == 3


def test_only_the_substations_fresh_signal_counts():
    receiver = SignalReceiver("0", lambda: 1000.0, LivePace(1))
    for sender, time, kw in (("0", 999, 1), ("2", 1000, 2), ("0", 998, 3), ("0", 5000, 4)):
        receiver.hear(sender, LiveSignal(time, kw))
    assert [receiver.signal_kw(now) for now in (1000, 1030, 1031)] == [1, 1, 0]
    assert "Set the clock" in receiver.alerts()[0]


async def outcome(**table):
    """What a node's owner is told of the broker; nothing once it is connected."""
    broker = Broker(MqttTable(prefix="lemd/1", **table))
    task = asyncio.create_task(broker.run())
    async with asyncio.timeout(60):
        while not broker.connected and not broker.alerts():
            await asyncio.sleep(0.01)
    task.cancel()
    await asyncio.gather(task, return_exceptions=True)
    return " ".join(broker.alerts())


@needs_broker
async def test_a_login_over_tls(tmp_path):
    key, authority, users, password = (tmp_path / name for name in ("key", "ca", "users", "word"))
    make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=b"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", authority]
    subprocess.run([*make.split(), *names], check=True, capture_output=True)
    subprocess.run(["mosquitto_passwd", "-c", "-b", users, "me", "sé same"], check=True)
    settings = f"certfile {authority}", f"keyfile {key}", f"password_file {users}"
    with Mosquitto(tmp_path, *settings) as server:
        login = {
            "url": server.url.replace(":", "s:", 1),
            "username": "me",
            "password_file": password,
        }
        password.write_text("wrong\n")
        assert "cannot be verified" in await outcome(**login)
        assert "refuses the login" in await outcome(**login, ca_file=authority)
        password.write_text("sé same\r\n", "utf-8")
        assert await outcome(**login, ca_file=authority) == ""
    assert "does not answer" in await outcome(**login, ca_file=authority)


@needs_broker
async def test_a_new_broker_gets_everything_again_but_what_has_expired(tmp_path):
    with Mosquitto(tmp_path) as server:
        broker = Broker(MqttTable(prefix="lemd/1", url=server.url), speed=10)
        task = asyncio.create_task(broker.run())
        broker.publish("lemd/1/plan", "plan")
        broker.publish("lemd/1/price", "0.2", 0.01)
        for _ in range(2):
            with Client(server, "lemd/#") as home:
                async with asyncio.timeout(60):
                    while home.latest.get("lemd/1/status") != "online":
                        await asyncio.sleep(0.02)
            server.stop()
            server.start()
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)
    assert home.latest["lemd/1/plan"] == "plan" and not home.latest.get("lemd/1/price")
