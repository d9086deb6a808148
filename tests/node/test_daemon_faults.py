"""Real daemons that die, freeze, lose their links and run out of disk."""

import json
import resource
import signal
import sqlite3
from contextlib import closing
from dataclasses import replace
from datetime import timedelta

import hooks
import numpy as np
import pytest

from harness.daemons import Community, lemd, until
from harness.markets import DAY, random_case
from lemd.clearing.central import clear_central
from lemd.market.public import Deadlines

QUICK = Deadlines(join_seconds=3.0, silence_seconds=3.0)
PATIENT = Deadlines(join_seconds=20.0, silence_seconds=5.0)


def community(tmp_path, size=5, deadlines=QUICK, proxied=(), **changes):
    case = random_case(11, size, days=2, tight=False, deadlines=deadlines, **changes)
    return Community(case, tmp_path, proxied)


def others(nodes, *absent):
    return [node for node in nodes.ids if node not in absent]


def expected_balances(nodes, actual):
    """Each F = B + I by the design's formulas, from the schedules that the nodes wrote."""
    prices = nodes.case.public(DAY).prices
    plans = {node: nodes.output(node, DAY, "schedule.json") for node in nodes.ids}
    asked, left = {}, {}
    for node in others(nodes, "0"):
        traded = plans[node]["cleared"]
        asked[node] = -np.array(plans[node]["participation"]) * nodes.signal_kw * traded
        left[node] = actual[node] - np.array(plans[node]["injection_kw"]) * traded - asked[node]
    short = sum(left.values()) < 0
    buy = np.where(short, prices.up, prices.spot) + 12
    sell = np.where(short, prices.spot, prices.down) - 12
    money = {
        node: np.sum(prices.spot * asked[node] + sell * e.clip(0) - buy * (-e).clip(0)) / 1000
        for node, e in left.items()
    }
    money["0"] = -sum(money.values())
    for node, plan in plans.items():
        if plan["cleared"]:
            money[node] += np.dot(plan["price_per_mwh"], plan["injection_kw"]) / 1000
    return money


def assert_settled_right(nodes, actual):
    statements = nodes.books(DAY)
    for node, amount in expected_balances(nodes, actual).items():
        found = statements[node]["final_balance"] - statements[node]["reserve_payoff"]
        assert found == pytest.approx(amount, abs=2e-5), node
    return statements


def verify(nodes):
    transcript = nodes.state("0") / "out" / str(DAY) / "transcript.json"
    return lemd("verify", transcript, "--market", nodes.folder / "market.toml")


@pytest.mark.parametrize("committee", [None, ("1", "2", "3")])
def test_a_restart_between_clearing_and_settlement(tmp_path, committee):
    with community(tmp_path, deadlines=PATIENT, committee=committee) as nodes:
        actual = nodes.write_meters([DAY])
        nodes.run(DAY, "cleared")
        assert {nodes.status(node, DAY) for node in nodes.ids} == {"cleared"}
        nodes.run(DAY, "settled")
        statements = assert_settled_right(nodes, actual)
        assert all(statement["verified"] for statement in statements.values())
        assert (nodes.state("4") / "out" / str(DAY) / "statement.html").stat().st_size > 10_000

        nodes.write_meters([DAY], seed=1)
        nodes.run(DAY, "settled")
        assert nodes.books(DAY) == statements, "a day was settled twice"


@pytest.mark.parametrize(
    ("fault", "committee", "victim"),
    [
        (None, None, "3"),
        (hooks.kill("amid the iterations"), None, "3"),
        (hooks.freeze("amid the iterations"), None, "3"),
        (hooks.kill("before preparing"), None, "3"),
        (hooks.freeze("amid the iterations"), ("1", "2", "3", "4"), "1"),
        (hooks.kill("amid the iterations"), ("0", "1", "2"), "3"),
    ],
    ids=["absent", "dies", "freezes", "dies late", "a holder freezes", "a client dies"],
)
def test_the_rest_clear_without_a_node_whose_energy_is_imbalance(
    tmp_path, fault, committee, victim
):
    with community(tmp_path, committee=committee) as nodes:
        actual, rest = nodes.write_meters([DAY]), others(nodes, victim)
        if fault:
            nodes.start_day(DAY, "cleared", [victim], {victim: fault})
        nodes.run(DAY, "cleared", rest)
        assert {tuple(nodes.entry(n, DAY, "clearing").record.members) for n in rest} == {(*rest,)}
        public, private = nodes.case.public(DAY), nodes.case.private(DAY)
        optimum = clear_central(public, {node: private[node] for node in rest}).awards
        for node in rest:
            payoff = nodes.entry(node, DAY, "clearing").own.award.energy_payoff
            assert payoff == pytest.approx(optimum[node].energy_payoff, abs=0.01)
        *_, opened = (event["openings"] for event in nodes.events("2") if "openings" in event)
        assert ("totals" in opened) == (fault is None), "two sessions' totals differ by a σ"

        if fault:
            nodes.kill(victim)
        nodes.run(DAY, "settled")
        statements = assert_settled_right(nodes, actual)
        assert statements[victim]["energy_payoff"] == 0
        assert abs(statements[victim]["imbalance"]) > 0.1
        assert not nodes.output(victim, DAY, "schedule.json")["cleared"]


@pytest.mark.parametrize(
    ("fault", "committee"),
    [(hooks.kill("early in a session"), None), (None, ("0", "1", "3", "4"))],
    ids=["dies", "a holder is absent"],
)
def test_a_node_that_misses_settlement_is_billed_and_told_on_its_return(tmp_path, fault, committee):
    with community(tmp_path, committee=committee) as nodes:
        actual = nodes.write_meters([DAY])
        nodes.run(DAY, "cleared")
        if fault:
            nodes.start_day(DAY, "settled", ["3"], {"3": fault})
        nodes.run(DAY, "settled", others(nodes, "3"))
        assert nodes.output("3", DAY, "statement.json") is None
        assert "Node 3 was absent" in verify(nodes).stdout

        nodes.run(DAY, "settled", ["0", "3"])
        statement = assert_settled_right(nodes, actual)["3"]
        assert statement["recovered"] and not statement["verified"]


@pytest.mark.parametrize(
    ("phase", "moment", "victim"),
    [
        ("cleared", "after preparing", "3"),
        ("cleared", "before committing", "0"),
        ("cleared", "after committing", "0"),
        ("settled", "before committing", "0"),
        ("settled", "before committing", "3"),
        ("settled", "after committing", "0"),
    ],
)
def test_all_agree_after_a_kill_around_the_commit(tmp_path, phase, moment, victim):
    with community(tmp_path, 4, PATIENT) as nodes:
        actual = nodes.write_meters([DAY])
        if phase == "settled":
            nodes.run(DAY, "cleared")
        nodes.start_day(DAY, "settled", hooks={victim: hooks.kill(moment)})
        assert nodes.wait([victim]) == {victim: -signal.SIGKILL}
        nodes.start_day(DAY, "settled", [victim])
        assert not any(nodes.wait().values())
        assert_settled_right(nodes, actual)


def test_a_statement_that_a_kill_cut_off_is_written_on_restart(tmp_path):
    with community(tmp_path, 4, PATIENT) as nodes:
        actual = nodes.write_meters([DAY])
        nodes.start_day(DAY, "settled", hooks={"2": hooks.kill("before the statement")})
        assert nodes.wait() == {"0": 0, "1": 0, "2": -signal.SIGKILL, "3": 0}
        nodes.run(DAY, "settled", ["2"])
        assert_settled_right(nodes, actual)


@pytest.mark.parametrize(
    ("present", "missing"), [(["0", "1"], "2, 3, 4"), (["1", "2", "3", "4"], "0")]
)
def test_without_a_quorum_the_day_fails_safely_and_the_next_runs(tmp_path, present, missing):
    with community(tmp_path) as nodes:
        nodes.start_day(DAY, "cleared", present)
        assert set(nodes.wait(present).values()) == {1}
        for node in present:
            assert f"Missing: {missing}" in nodes.log(node)
            assert "Traceback" not in nodes.log(node)
        schedule = nodes.output("1", DAY, "schedule.json")
        assert not schedule["cleared"]
        assert not any(schedule["assets"]["battery"]["power_kw"] + schedule["participation"])
        shown = json.loads(lemd("status", "--state", nodes.state("1"), "--json").stdout)["days"][0]
        assert shown["state"] == "failed" and f"Missing: {missing}" in shown["detail"]
        nodes.run(DAY + timedelta(days=1), "cleared")


def test_a_settlement_without_a_quorum_is_tried_again(tmp_path):
    with community(tmp_path) as nodes:
        actual = nodes.write_meters([DAY])
        nodes.run(DAY, "cleared")
        nodes.start_day(DAY, "settled", ["0", "1"])
        assert set(nodes.wait(["0", "1"]).values()) == {1}
        assert nodes.status("1", DAY) == "postponed"
        nodes.run(DAY, "settled")
        assert_settled_right(nodes, actual)


def test_a_partition_that_heals(tmp_path):
    deadlines = replace(PATIENT, silence_seconds=2.0)
    with community(tmp_path, deadlines=deadlines, proxied=["4"]) as nodes:
        actual = nodes.write_meters([DAY])
        nodes.start_day(DAY, "settled", hooks={"1": hooks.freeze("amid the iterations")})
        until(lambda: nodes.stopped("1"))
        nodes.cables.cut.add("4")
        nodes.kill("1", signal.SIGCONT)
        until(lambda: nodes.status("0", DAY) == "gathering")
        assert "4" not in nodes.entry("0", DAY, "clearing").record.members
        nodes.cables.cut.clear()
        assert not any(nodes.wait().values())
        assert_settled_right(nodes, actual)


@pytest.mark.parametrize("victim", ["0", "3"])
def test_a_full_disk_loses_nothing(tmp_path, victim):
    with community(tmp_path) as nodes:
        actual = nodes.write_meters([DAY])
        nodes.run(DAY, "cleared")
        nodes.start_day(DAY, "settled", hooks={victim: hooks.freeze("early in a session")})
        until(lambda: nodes.stopped(victim))
        resource.prlimit(nodes.processes[victim].pid, resource.RLIMIT_FSIZE, (0, -1))
        nodes.kill(victim, signal.SIGCONT)
        codes = nodes.wait()
        assert codes[victim] != 0
        assert nodes.status("1", DAY) == ("postponed" if victim == "0" else "settled")
        nodes.run(DAY, "settled")
        assert_settled_right(nodes, actual)


def test_a_false_claim_fails_both_phases_and_changes_no_bill(tmp_path):
    with community(tmp_path, deadlines=PATIENT, committee=("0", "1", "2")) as nodes:
        actual = nodes.write_meters([DAY])
        nodes.run(DAY, "cleared")
        with closing(sqlite3.connect(nodes.state("3") / "state.sqlite")) as state, state:
            private = json.loads(state.execute("SELECT private FROM outcomes").fetchone()[0])
            private["balance"] += 5 * 10**9
            private["award"]["energy_payoff"] += 5
            # It also pretends to another schedule, so that the bits of its imbalance are false.
            private["award"]["schedule"]["injection_kw"] = [-50.0] * 24
            state.execute("UPDATE outcomes SET private = ?", [json.dumps(private)])
        honest = nodes.output("3", DAY, "schedule.json")
        nodes.run(DAY, "settled")
        (nodes.state("3") / "out" / str(DAY) / "schedule.json").write_text(json.dumps(honest))

        statements = assert_settled_right(nodes, actual)
        assert [node for node in nodes.ids if not statements[node]["verified"]] == ["3"]
        (warning,) = [event for event in nodes.events("1") if "failed_phases" in event]
        assert (warning["node"], warning["failed_phases"]) == ("3", [1, 2])
        checked = verify(nodes)
        assert checked.returncode == 0
        assert "Node 3 claimed another balance" in checked.stdout


def test_an_infeasible_day_fails_at_every_node_and_names_the_limit(tmp_path):
    case = random_case(11, 4, tight=False, deadlines=PATIENT)
    lines = tuple(replace(line, limit_kva=0.2) for line in case.market.grid.lines)
    market = replace(case.market, grid=replace(case.market.grid, lines=lines))
    with Community(replace(case, market=market), tmp_path) as nodes:
        nodes.start_day(DAY, "cleared")
        assert set(nodes.wait().values()) == {1}
        for node in nodes.ids:
            assert "infeasible: no schedule keeps line b" in nodes.log(node)
            assert not nodes.output(node, DAY, "schedule.json")["cleared"]
