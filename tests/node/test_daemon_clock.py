"""Daemons that follow the market's clock."""

import asyncio
import json
import signal
import stat
import time
import urllib.error
import urllib.request
from contextlib import suppress
from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pytest

from harness.campaigns import FastMarket, fault_campaign, soak
from harness.daemons import Community, lemd, until
from harness.markets import DAY, random_case
from lemd.adapters.inputs import file_ports
from lemd.formats.node_file import read_node
from lemd.formats.profile_file import format_profile
from lemd.market.meter import Meter
from lemd.market.timeline import Profile
from lemd.node.daemon import Daemon
from lemd.node.inputs import start_level
from lemd.records.plan import PLAN


def fetch(address, path):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://{address}{path}", timeout=10) as answer:
        return answer.read().decode()


def test_days_in_flight_across_a_clock_change(tmp_path):
    with FastMarket(tmp_path, date(2024, 10, 25), 5, 4.0, wait=10.0) as nodes:
        # Node 2's forecast ends a day early, and the last day's prices come only later.
        forecast, prices = nodes.folder / "nodes/2.csv", nodes.folder / "prices.csv"
        forecast.write_text("".join(forecast.read_text().splitlines(True)[:-24]))
        all_prices = prices.read_text()
        prices.write_text("".join(all_prices.splitlines(True)[:-24]))
        nodes.launch()
        until(lambda: nodes.status("1", nodes.days[1]) == "cleared")
        prices.with_suffix(".new").write_text(all_prices)
        prices.with_suffix(".new").replace(prices)
        samples = soak(nodes)

        assert nodes.audit() == {"settled": 5}
        assert len(nodes.output("1", date(2024, 10, 27), "schedule.json")["steps"]) == 25
        order = [
            (e["day"], e["event"]) for e in nodes.events("1") if e["event"].startswith("day is")
        ]
        assert order.index(("2024-10-27", "day is cleared")) < order.index(
            ("2024-10-26", "day is settled")
        )
        (note,) = nodes.output("2", nodes.days[-1], "schedule.json")["notes"]
        assert "no forecast for 2024-10-29, so it repeated that of 2024-10-28" in note
        today, tomorrow = (nodes.output("1", day, "schedule.json") for day in nodes.days[:2])
        assert tomorrow["start_levels"]["battery"] == today["assets"]["battery"]["level"][-1]
        assert (samples[-1, :, 1] <= samples[0, :, 1] + 1).all(), "open files grow"
        until(lambda: nodes.entry("1", nodes.days[0], "clearing").shares is None)
        assert nodes.entry("1", nodes.days[-1], "clearing").shares

        shown = json.loads(lemd("status", "--state", nodes.state("1"), "--json").stdout)
        assert shown["running"] and shown["monitor"].startswith("127.0.0.1:")
        assert fetch(shown["monitor"], "/healthz") == "ok\n"
        metrics = fetch(shown["monitor"], "/metrics")
        assert (
            'lemd_day_events_total{event="commit",job="settlement",kind="settlement"} 5.0'
            in metrics
        )
        assert "lemd_peers_linked 3.0" in metrics
        with pytest.raises(urllib.error.HTTPError, match="404"):
            fetch(shown["monitor"], "/state")

        files = [nodes.folder / "nodes/1.toml", "--market", nodes.folder / "market.toml"]
        second = lemd("node", *files, "--state", nodes.state("1"))
        assert second.returncode == 2 and "another daemon" in second.stderr
        for path in [nodes.state("1"), *nodes.state("1").rglob("*")]:
            assert stat.S_IMODE(path.stat().st_mode) & 0o077 == 0, path
        for node in nodes.ids:
            nodes.kill(node, signal.SIGTERM)
        assert not any(nodes.wait().values())
        assert nodes.events("1")[-1]["event"] == "stopped"


def lose_a_cancellation():
    async def clear(*_, **__):
        print("clearing", flush=True)
        with suppress(asyncio.CancelledError):
            await asyncio.Event().wait()
        await asyncio.Event().wait()

    Daemon.clear = clear


def test_sigterm_stops_a_daemon_whose_day_loses_the_cancellation(tmp_path):
    with Community(random_case(1, 4), tmp_path) as nodes:
        clock = f"{DAY - timedelta(days=1)}T00:00:00+00:00,{time.time()},43200"
        nodes.start("0", "--metrics", "off", clock=clock, hook=lose_a_cancellation)
        until(lambda: "clearing" in nodes.log("0").splitlines())
        nodes.kill("0", signal.SIGTERM)
        assert nodes.wait(["0"]) == {"0": 0}
        assert nodes.events("0")[-1]["event"] == "stopped"


def test_a_small_campaign_of_random_faults(tmp_path):
    struck, ends = fault_campaign(tmp_path, 1, DAY, 3, 5.0, size=5, committee=("1", "2", "3", "4"))
    assert sum(struck.values()) >= 3
    assert sum(ends.values()) == 3 and ends["failed"] < 3


def test_status_names_whom_a_day_waits_for(tmp_path):
    with Community(random_case(1, 4), tmp_path) as nodes:
        nodes.start("0", "--day", DAY, fresh=True)
        nodes.start_day(DAY, "settled", ["1", "2"])
        until(lambda: nodes.read("1", lambda store: store.status(DAY).waiting) == ("3",))
        shown = lemd("status", "--state", nodes.state("1")).stdout
        assert "joining" in shown and "waits for 3" in shown
        nodes.start_day(DAY, "settled", ["3"])
        assert not any(nodes.wait().values())
        # Nobody has a meter file, so this was a trial.
        for statement in nodes.books(DAY).values():
            assert statement["imbalance"] == pytest.approx(0, abs=1e-6)
            assert "A trial" in statement["notes"][-1]


def test_tomorrow_starts_from_the_plan_corrected_by_the_latest_reading():
    day = random_case(1, 4).market.day(DAY)

    def plan(first, slope):
        level = (first + slope * np.arange(1, 25)).tolist()
        battery = {"kind": "battery", "power_kw": [-slope] * 24, "participation": [0] * 24}
        battery |= {"level": level, "level_unit": "kWh", "band": None}
        schedule = {"injection_kw": [], "participation": [], "cost": 0, "notes": []}
        schedule |= {"assets": {"battery": battery}}
        return PLAN.read(
            {"levels": {"battery": first}, "schedule": schedule, "notes": [], "cleared": True}
        )

    plans = {DAY - timedelta(days=2): plan(1.0, 0.25), DAY - timedelta(days=1): plan(7.0, -0.125)}

    def start(hours_before, value):
        end = np.array([day.edges[0] - 3600 * hours_before])
        meter = Meter(Profile(end - 3600, end, {"battery_level": np.array([value])}))
        return start_level("battery", day, plans.get, meter)

    assert start_level("battery", day, plans.get, None) == 4.0
    assert start_level("battery", day, {}.get, None) is None
    missed = {DAY - timedelta(days=2): plan(8.0, -0.25)}
    assert start_level("battery", day, missed.get, None) == 2.0
    assert start(0, 9.0) == 9.0
    assert start(10, 5.25 + 0.5) == 4.5  # the plan had 5.25 at 14:00
    assert start(28, 6.0 - 1) == 3.0  # the plan before had 6 at 20:00
    assert start(-3, 9.0) == 4.0  # a reading from within the day comes too late


def test_a_node_with_a_meter_history_makes_its_own_forecast(tmp_path):
    with Community(random_case(1, 4), tmp_path) as nodes:
        past = [nodes.market.day(DAY - timedelta(days=n)) for n in range(15, 1, -1)]
        history = Profile.of_days(past, {"kw": np.full(14 * 24, 0.75)})
        (nodes.folder / "nodes/past.csv").write_text(format_profile(history, nodes.market.zone))
        (nodes.folder / "nodes/2.csv").unlink()
        (nodes.folder / "nodes/2.toml").write_text('id = "2"\nhistory = "past.csv"\n')
        own = read_node(nodes.folder / "nodes/2.toml", nodes.market)
        notes = []

        def net_kw(own):
            forecasts = file_ports(nodes.market, nodes.folder, own, None).forecasts
            series = forecasts.forecast(nodes.market.day(DAY), notes)
            return series["generation_kw"] - series["demand_kw"]

        assert net_kw(own) == pytest.approx(-0.75)
        assert "meter history" in notes[0]
        assert not net_kw(replace(own, history=nodes.folder / "nodes/none.csv")).any()
        assert "a forecast of zero" in notes[-1]
