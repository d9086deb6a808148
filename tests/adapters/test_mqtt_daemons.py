"""Real daemons at a real broker: setpoints, the live signal, its settlement, and expiry."""

import signal
from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest

from harness.broker import MOSQUITTO, Client, Mosquitto
from harness.daemons import Community, until
from harness.markets import DAY, random_case
from harness.steered_clock import SteeredClock
from lemd.market.assets.connection import Connection
from lemd.market.private import Household

pytestmark = [
    pytest.mark.crowded,
    pytest.mark.skipif(not MOSQUITTO, reason="mosquitto is not installed"),
]


def test_a_battery_answers_the_substations_meter_and_is_settled_on_what_was_sent(tmp_path):
    case = random_case(3, 3, tight=False)
    dear = Household("0", {"reserve": Connection(price_per_mwh=300.0)})
    case = replace(case, households={**case.households, "0": dear})
    with Community(case, tmp_path) as nodes, Mosquitto(tmp_path) as broker:
        for node in ("0", "1"):
            with (nodes.folder / f"nodes/{node}.toml").open("a") as file:
                file.write(f'\n[mqtt]\nurl = "{broker.url}"\n')
                file.write(
                    '[mqtt.meter]\npower = { topic = "feeder", unit = "kW" }\n' * (node == "0")
                )
        nodes.run(DAY, "cleared")
        root, home = (nodes.output(node, DAY, "schedule.json") for node in ("0", "1"))
        battery = home["assets"]["battery"]
        step = int(np.argmin(np.abs(battery["power_kw"][:13])))
        planned_kw, part = battery["power_kw"][step], battery["participation"][step]
        assert part > 0.5
        sigma_kw = np.hypot(*(case.private(DAY)[node].sigma_kw[step] for node in ("1", "2")))
        start = int(nodes.market.day(DAY).edges[step])
        clock = SteeredClock(tmp_path / "clock", 1000, start)
        for node in ("0", "1"):
            nodes.start(node, "--metrics", "off", hook=clock.hook)

        with Client(broker, "lemd/#", "homeassistant/#") as devices:

            def tick(seconds, error_kw=None, answer=True):
                """The feeder has `error_kw` more power than planned, less the battery's answer."""
                clock.set(start + seconds)
                if error_kw is not None:
                    moved_kw = devices.json("lemd/1/assets/battery")["setpoint_kw"] - planned_kw
                    devices.send(
                        "feeder", root["injection_kw"][step] - error_kw - answer * moved_kw
                    )

                def caught_up():
                    times = [devices.json(f"lemd/{n}/now").get("time") for n in ("0", "1")]
                    return all(
                        t and datetime.fromisoformat(t).timestamp() == clock.now() for t in times
                    )

                until(caught_up, what="a tick")
                return devices.json("lemd/0/now")["signal_kw"]

            def heard():
                return devices.json("lemd/1/now")["signal_kw"]

            tick(0)
            assert float(devices.latest["lemd/1/price"]) == pytest.approx(
                home["price_per_mwh"][step] / 1000, abs=1e-5
            )
            assert devices.json("lemd/1/plan")["assets"]["battery"]["power_kw"] == pytest.approx(
                battery["power_kw"], abs=1e-3
            )
            parts = devices.json("homeassistant/device/lemd_1/config")["components"].values()
            assert {each["state_topic"] for each in parts} <= devices.latest.keys()

            sent = [tick(seconds, sigma_kw) for seconds in range(20, 1200, 20)]
            assert sent[-1] == pytest.approx(sigma_kw, abs=0.02)
            until(lambda: heard() == sent[-1])
            assert devices.json("lemd/1/assets/battery")["setpoint_kw"] == pytest.approx(
                planned_kw - part * sent[-1], abs=1e-3
            )
            # The battery stops answering an error that is far too large, and then the meter fails.
            sent += [tick(seconds, -5.0, False) for seconds in range(1200, 1500, 20)]
            assert sent[-1] == pytest.approx(-3 * sigma_kw, abs=0.011)
            sent += [tick(seconds) for seconds in range(1500, 2000, 20)]
            assert sent[-1] == 0 and until(lambda: heard() == 0)

            devices.send("lemd/1/assets/battery/in_market/set", "OFF")
            until(lambda: not devices.json("lemd/1/assets/battery")["in_market"])
            assert devices.json("lemd/1/assets/battery")["setpoint_kw"] is None
            tick(3600)
            nodes.kill("0", signal.SIGTERM)
            nodes.kill("1")
            until(lambda: all(devices.latest[f"lemd/{n}/status"] == "offline" for n in "01"))
            assert devices.latest["lemd/0/now"] == "" and nodes.wait(["0"]) == {"0": 0}

        def kept():
            with Client(broker, "lemd/1/assets/#", "lemd/1/price", "lemd/1/status") as late:
                until(lambda: "lemd/1/status" in late.latest)
                return set(late.latest)

        until(lambda: kept() == {"lemd/1/status"}, what="the setpoints to expire")

        nodes.write_meters([DAY])
        nodes.run(DAY, "settled")
        settled = nodes.entry("0", DAY, "settlement").record.regulation.signal_kw
        assert settled[step] == pytest.approx(20 * sum(sent) / 3600, abs=1e-6)
        nodes.books(DAY)
