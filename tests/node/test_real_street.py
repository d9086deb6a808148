"""Real daemons on a feeder with losses and outsiders, whose readings come late and wrong."""

import json
import shutil
import time
from dataclasses import replace
from datetime import datetime, timedelta
from datetime import time as clock_time

import numpy as np
import pytest
from street import DAY, REAL, grid_money, street

from harness.daemons import Community, lemd, until
from lemd.formats.market_file import format_market
from lemd.formats.profile_file import format_profile
from lemd.market.timeline import Profile

pytestmark = pytest.mark.crowded

QUICK = {"join_seconds": 4, "silence_seconds": 5}
PATIENT = {"join_seconds": 30, "silence_seconds": 10}


class Street(Community):
    """Four homes that only draw, so each one's true bill is its plain metered one."""

    def __init__(self, root, deadlines=PATIENT, days=1, **tables):
        tables = {"settlement": REAL, "grid": {"outsiders": True}} | tables
        super().__init__(street(days=days, deadlines=deadlines, **tables), root)
        self.days = [DAY + timedelta(days=n) for n in range(days)]
        rng, inputs = np.random.default_rng(3), [self.case.private(day) for day in self.days]
        self.kw = {
            node: np.concatenate([each[node].forecast_kw for each in inputs])
            * rng.uniform(0.7, 1.3, 96 * days)
            for node in self.ids[1:]
        }
        self.kw["0"] = 1.03 * (6 - sum(self.kw.values()))

    def meter(self, node, kw=None):
        steps = [self.market.day(day) for day in self.days]
        columns = {"injection_kw": self.kw[node] if kw is None else kw}
        text = format_profile(Profile.of_days(steps, columns), self.market.zone)
        (self.folder / f"nodes/{node}.meter.csv").write_text(text)

    def meters(self):
        for node in self.ids:
            self.meter(node)

    def true_bill(self, node, day=DAY):
        kw = self.kw[node].reshape(-1, 96)[self.days.index(day)]
        return grid_money(self.case.public(day), kw).sum()

    def assert_true_bills(self, day=DAY):
        statements = self.books(day)
        for node in self.ids[1:]:
            found = statements[node]["final_balance"]
            assert found == pytest.approx(self.true_bill(node, day), abs=1e-3), node
        return statements

    def verify(self, transcript, statement):
        out = self.state("0") / "out" / str(DAY)
        own = self.state("1") / "out" / str(DAY) / statement
        return lemd("verify", out / transcript, "--market", self.folder, "--statement", own)


def test_a_day_is_provisional_and_then_final(tmp_path):
    with Street(tmp_path, QUICK) as nodes:
        nodes.run(DAY, "cleared")
        nodes.meters()
        nodes.meter("1", np.where(np.arange(96) == 72, np.nan, nodes.kw["1"]))
        nodes.meter("2", 1000 * nodes.kw["2"])
        nodes.run(DAY, "settled", ["0", "1", "2", "3"])
        first = {node: nodes.output(node, DAY, "statement.json") for node in "123"}
        assert (first["1"]["revision"], first["1"]["final"]) == (0, False)
        assert first["1"]["estimated_steps"] == [72]
        assert first["1"]["final_balance"] == pytest.approx(nodes.true_bill("1"), abs=0.02)
        assert first["2"]["final_balance"] == pytest.approx(nodes.true_bill("2"), abs=0.15)
        assert "not W" in first["2"]["notes"][0]
        assert "held back" in lemd("status", "--state", nodes.state("2")).stdout
        assert first["3"]["saving"] == pytest.approx(0, abs=1e-3)

        # The readings are mended, the regulation prices come, and node 3 is away this time.
        with (nodes.folder / "nodes/1.meter.csv").open("a") as file:
            file.write(f"{nodes.market.day(DAY).stamps[72]},{nodes.kw['1'][72]:.9f}\n")
        nodes.meter("2")
        spot = nodes.case.prices.columns["spot"]
        prices = replace(nodes.case.prices, columns={"spot": spot, "up": spot + 30})
        (nodes.folder / "prices.csv").write_text(format_profile(prices, nodes.market.zone))
        nodes.run(DAY, "final", ["0", "1", "2", "4"])
        nodes.run(DAY, "final", ["0", "3"])

        final, plans = nodes.books(DAY), nodes.case.private(DAY)
        deviation = {node: nodes.kw[node] - plans[node].forecast_kw for node in nodes.ids[1:]}
        short = sum(deviation.values()) < -3e-3
        for node, kw in deviation.items():
            expected = nodes.true_bill(node) + 30 * kw[short].sum() / 4000
            assert final[node]["final_balance"] == pytest.approx(expected, abs=2e-3)
            assert (final[node]["revision"], final[node]["final"]) == (1, True)
        assert final["1"]["changes"] == {
            "previous_balance": first["1"]["final_balance"],
            "change": pytest.approx(final["1"]["final_balance"] - first["1"]["final_balance"]),
            "steps": [72],
            "regulation_prices": True,
        }
        assert nodes.verify("transcript.json", "statement.json").returncode == 0
        provisional = "transcript-provisional.json", "statement-provisional.json"
        assert nodes.verify(*provisional).returncode == 0
        assert nodes.verify("transcript.json", provisional[1]).returncode == 1


def test_homes_are_told_that_the_substation_lacks_its_reading(tmp_path):
    with Street(tmp_path) as nodes:
        nodes.run(DAY, "cleared")
        nodes.meters()
        nodes.meter("0", np.full(96, np.nan))
        nodes.start_day(DAY, "settled")
        assert nodes.wait() == {"0": 2} | dict.fromkeys("1234", 1)
        assert "the substation lacks its own meter's readings" in nodes.log("3")
        assert "does not answer" not in nodes.log("3")
        nodes.meter("0")
        nodes.run(DAY, "settled")
        nodes.assert_true_bills()


def test_a_day_without_a_quorum_is_billed_at_the_grids_prices(tmp_path):
    with Street(tmp_path, QUICK, settlement={}, grid={}) as nodes:
        nodes.start_day(DAY, "cleared", ["0", "1"])
        assert set(nodes.wait(["0", "1"]).values()) == {1}
        nodes.meters()
        nodes.run(DAY, "settled")
        assert "No market was held" in nodes.assert_true_bills()["2"]["notes"][-1]
        assert nodes.verify("transcript.json", "statement.json").returncode == 0


def test_an_infeasible_day_is_billed_in_the_same_run(tmp_path):
    with Street(tmp_path, limit=0.1, prices={"local_fee_per_mwh": 50}) as nodes:
        nodes.meters()
        nodes.run(DAY, "final")
        nodes.assert_true_bills()
        assert "infeasible" in nodes.log("0")


@pytest.mark.parametrize("its_file", ["old", "new"])
def test_a_member_who_left_gets_its_statement(tmp_path, its_file):
    with Street(tmp_path) as nodes:
        nodes.run(DAY, "cleared")
        nodes.meters()
        old = shutil.copy(nodes.folder / "market.toml", nodes.folder / "old.toml")
        rest = tuple(node for node in nodes.market.nodes if node.id != "2")
        (nodes.folder / "market.toml").write_text(format_market(replace(nodes.market, nodes=rest)))
        nodes.start("2", "--day", DAY, market=old if its_file == "old" else None)
        nodes.run(DAY, "settled", ["0", "1", "3", "4"])
        assert nodes.wait(["2"]) == {"2": 0}
        assert not nodes.assert_true_bills()["2"]["recovered"]


@pytest.mark.parametrize("victim", ["0", "3"])
def test_a_lost_disk_before_and_after_settlement(tmp_path, victim):
    with Street(tmp_path) as nodes:
        nodes.run(DAY, "cleared")
        nodes.meters()
        shutil.rmtree(nodes.state(victim))
        nodes.run(DAY, "settled")
        before = nodes.assert_true_bills()
        shutil.rmtree(nodes.state(victim))
        if victim == "3":
            nodes.run(DAY, "settled", ["0", "3"])
            assert nodes.books(DAY)["3"]["opening"] == before["3"]["opening"]
        nodes.run(DAY, "final")
        final = nodes.assert_true_bills()[victim]
        assert final["final_balance"] == pytest.approx(before[victim]["final_balance"], abs=1e-4)
        assert final["changes"]


def test_by_the_clock_days_become_final_and_lost_disks_catch_up(tmp_path):
    deadlines = PATIENT | {"clearing": "02:00", "settlement": "01:00", "retry_seconds": 3600}
    rules = REAL | {"final_after_days": 1}
    with Street(tmp_path, deadlines, days=3, settlement=rules) as nodes:
        nodes.meters()
        nodes.warm_up()

        def run_from(days, done):
            """All run on a clock that starts at 03:00, so many days after the first, until done."""
            start = datetime.combine(DAY + timedelta(days=days), clock_time(3), nodes.market.zone)
            for node in nodes.ids:
                nodes.start(node, "--metrics", "off", clock=f"{start.isoformat()},{time.time()},60")
            until(lambda: all(map(done, nodes.ids)), 90)
            for node in nodes.ids:
                nodes.kill(node)

        def statement(node, day):
            return nodes.output(node, nodes.days[day], "statement.json") or {}

        run_from(-1, lambda node: nodes.status(node, DAY) == "cleared")
        run_from(0, lambda node: nodes.status(node, nodes.days[1]) == "cleared")
        shutil.rmtree(nodes.state("3"))
        run_from(
            1, lambda node: statement(node, 0) and nodes.status(node, nodes.days[2]) == "cleared"
        )
        assert not statement("3", 0)["final"] and not statement("3", 0)["recovered"]
        shown = json.loads(lemd("status", "--state", nodes.state("1"), "--json").stdout)["days"][0]
        assert (shown["state"], shown["final"]) == ("settled", False)
        shutil.rmtree(nodes.state("0"))
        run_from(4, lambda node: all(statement(node, day).get("final") for day in range(3)))
        for day in nodes.days:
            nodes.assert_true_bills(day)
        assert "unexpected error" not in "".join(map(nodes.log, nodes.ids))
