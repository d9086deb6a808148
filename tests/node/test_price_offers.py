"""Real daemons that get their prices from the substation."""

import time
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
from pytest import approx

from harness.daemons import Community, until
from harness.markets import DAY, random_case
from harness.services import PriceService
from lemd.formats.profile_file import format_profile
from lemd.market.public import Deadlines

pytestmark = pytest.mark.crowded
TOKEN = "5e3c-secret-token"


def case_with(count, **keys):
    case = random_case(1, count)
    deadlines = Deadlines(join_seconds=4, silence_seconds=10, retry_seconds=3600)
    return replace(case, market=replace(case.market, deadlines=deadlines, **keys))


def test_a_node_with_no_prices_or_rounded_ones_takes_the_substations(tmp_path):
    with Community(case_with(4, quorum=3), tmp_path) as nodes:
        nodes.warm_up()
        prices, text = nodes.case.prices, (nodes.folder / "market.toml").read_text()
        spot = prices.columns["spot"]
        own = {"1": None, "2": spot + 0.004, "3": spot + 5 * (np.arange(len(spot)) == 17)}
        for node, values in own.items():
            market = nodes.folder / f"market{node}.toml"
            market.write_text(text.replace("prices.csv", f"prices{node}.csv"))
            if values is not None:
                profile = replace(prices, columns={**prices.columns, "spot": values})
                file = nodes.folder / f"prices{node}.csv"
                file.write_text(format_profile(profile, nodes.market.zone))
            nodes.start(node, "--day", DAY, "--until", "cleared", market=market)
        nodes.start_day(DAY, "cleared", ["0"])
        assert nodes.wait() == {"0": 0, "1": 0, "2": 0, "3": 1}
        for node in "012":
            cleared = nodes.entry(node, DAY, "clearing")
            assert cleared.record.members == ("0", "1", "2")
            assert cleared.public.prices.spot == approx(spot[:24], abs=1e-6)
        assert f"17:00-18:00; at 17:00, spot is {spot[17] + 5:g} here" in nodes.log("3")
        (told,) = [line for line in nodes.events("0") if line["event"] == "a peer's prices differ"]
        assert (told["peer"], told["when"]) == ("3", "17:00-18:00")


def test_late_prices_are_fetched_by_the_substation_alone_and_clear_at_once(tmp_path):
    spot = 40.0 + np.arange(24)
    with (
        PriceService(lambda _: None, token=TOKEN) as service,
        Community(case_with(3, price_source=service.source("entsoe")), tmp_path) as nodes,
    ):
        nodes.warm_up()
        (nodes.folder / "prices.csv").unlink()
        (nodes.folder / "nodes/entsoe.token").write_text(TOKEN)
        clock = f"{DAY - timedelta(days=1)}T14:00+02:00,{time.time()},100"
        for node in nodes.ids:
            nodes.start(node, "--metrics", "127.0.0.1:0", clock=clock)
        until(lambda: all("the substation has no prices yet" in nodes.log(n) for n in "12"))
        service.spot = lambda _: spot
        until(lambda: all(nodes.status(node, DAY) == "cleared" for node in nodes.ids))
        for node in nodes.ids:
            cleared = nodes.entry(node, DAY, "clearing")
            assert cleared.record.members == nodes.ids
            assert cleared.public.prices.spot == approx(spot)
            assert ("fetched the prices" in nodes.log(node)) == (node == "0")
        assert {query["securityToken"] for _, query in service.requests} == {TOKEN}
        written = [*tmp_path.glob("*.log"), *(tmp_path / "state").rglob("*")]
        assert not any(TOKEN.encode() in path.read_bytes() for path in written if path.is_file())
