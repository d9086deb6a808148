"""`lemd simulate` as a user runs it, with a process for each node."""

import json
import signal
import subprocess
from dataclasses import replace

import numpy as np
import psutil
import pytest

from harness.daemons import ENV, LEMD, lemd, until
from harness.markets import DAY, random_case
from lemd.formats.folder import example_folder, read_case, write_case
from lemd.formats.profile_file import format_profile
from lemd.market.timeline import Profile
from lemd.simulation.run import simulate


def run(out, *arguments):
    done = lemd("simulate", *arguments, "--out", out, timeout=300)
    assert done.returncode == 0, done.stderr
    return done, [json.loads(path.read_text()) for path in sorted(out.glob("*/result.json"))]


@pytest.mark.parametrize(("name", "most_iterations"), [("pscc2024", 100), ("congested", 700)])
def test_a_secure_day_of_the_reference_cases(shared, tmp_path, name, most_iterations):
    folder = shared / "cases" / name
    done, (result,) = run(tmp_path, folder, "--silent", "2,3,5,7,9,11,13")
    expected = json.loads((folder / "expected.json").read_text())["2013-11-01"]["full"]
    nodes = result["nodes"]
    for node, wanted in expected["nodes"].items():
        assert nodes[node]["energy_payoff"] == pytest.approx(wanted["energy_payoff"], abs=0.01)
        assert nodes[node]["price_per_mwh"] == pytest.approx(wanted["price_per_mwh"], abs=0.1)
        assert nodes[node]["verified"]
    assert result["solver"] == "secure" and result["iterations"] <= most_iterations
    assert result["relative_surplus"] < 0.0005
    assert result["congestion_rent"] == pytest.approx(expected["congestion_rent"], abs=0.02)
    total = sum(node["final_balance"] for node in nodes.values())
    assert total + result["congestion_rent"] == pytest.approx(0, abs=1e-4)
    assert result["islands"] == [["2", "3", "13"], ["5", "9"], ["7"], ["11"]]
    assert nodes["7"]["recovered"]
    assert nodes["7"]["metered_kw"] == pytest.approx(nodes["7"]["actual_kw"], abs=1e-4)
    assert "iteration 20, residual" in done.stderr
    assert f"{nodes['7']['final_balance']:.3f}" in done.stdout

    day = tmp_path / "2013-11-01"
    check = [day / "transcript.json", "--market", tmp_path / "market/market.toml"]
    opened = lemd("verify", *check, "--statement", day / "statements/7.json")
    assert opened.returncode == 0
    assert f"confirmed: {nodes['7']['final_balance']:.9f} CHF" in opened.stdout
    transcript = json.loads(check[0].read_text())
    del transcript["entries"][9]
    check[0].write_text(json.dumps(transcript))
    refused = lemd("verify", *check)
    assert refused.returncode == 1 and "node 9:" in refused.stderr
    assert not list(tmp_path.rglob("*.key"))


def test_the_street_on_shares_is_the_central_optimum():
    case = read_case(example_folder("street"))
    case = replace(case, market=replace(case.market, committee=case.market.ids[:5], quorum=None))
    (secure,), (central,) = simulate(case), simulate(case, solver="central")
    assert secure.iterations <= 400
    assert secure.array("energy_payoff") == pytest.approx(central.array("energy_payoff"), abs=0.01)


def test_several_days_with_the_folders_keys_and_a_hostile_name(tmp_path):
    case, name = random_case(7, 5, days=2), "<b>=[red]'$x"
    nodes = tuple(replace(n, id=name) if n.id == "2" else n for n in case.market.nodes)
    households = {name: replace(case.households["2"], id=name)}
    households |= {node: home for node, home in case.households.items() if node != "2"}
    market = tmp_path / "market"
    write_case(
        replace(case, market=replace(case.market, nodes=nodes), households=households), market
    )
    assert lemd("keygen", market).returncode == 0
    done, (first, second) = run(tmp_path / "out", market, "--days", 2, "--payoffs", "duals")
    assert name in done.stdout and (tmp_path / "out/report.html").exists()

    before, after = first["nodes"]["4"], second["nodes"]["4"]
    real = before["stored_kwh"][0] + before["battery_kw"][0] - sum(before["actual_kw"])
    assert abs(real - before["stored_kwh"][-1]) > 0.01
    assert after["stored_kwh"][0] + after["battery_kw"][0] == pytest.approx(real, abs=1e-6)
    transcript = tmp_path / "out" / second["day"] / "transcript.json"
    assert lemd("verify", transcript, "--market", market / "market.toml").returncode == 0


def test_seeds_and_replayed_readings(tmp_path):
    case = random_case(7, 4)
    one, same, other = (next(simulate(case, solver="central", seed=s)) for s in (1, 1, 2))
    assert (one.array("actual_kw") == same.array("actual_kw")).all()
    assert not np.allclose(one.array("actual_kw"), other.array("actual_kw"))

    write_case(case, tmp_path / "market")
    drawn_kw = np.linspace(0.2, 2.5, 24)
    readings = Profile.of_days([case.market.day(DAY)], {"kw": drawn_kw})
    (tmp_path / "2.csv").write_text(format_profile(readings, case.market.zone))
    _, (result,) = run(
        tmp_path / "out", tmp_path / "market", "--solver", "central", "--replay", tmp_path
    )
    assert result["nodes"]["2"]["metered_kw"] == pytest.approx(-drawn_kw)


def started(tmp_path, name):
    """A running simulation of a small market, and its processes."""
    write_case(random_case(7, 4, days=30), tmp_path / name)
    command = [*LEMD, "simulate", tmp_path / name, "--days", "30", "--out", tmp_path / name / "out"]
    process = subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, env=ENV
    )
    until(lambda: "iteration" in process.stderr.readline() or process.poll() is not None)
    return process, psutil.Process(process.pid).children(recursive=True)


def assert_all_gone(family):
    def gone(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    until(lambda: all(map(gone, family)), 10, "the nodes to end")


def test_two_run_at_once_on_loopback_and_end_promptly_when_struck(tmp_path):
    runs = [started(tmp_path, "a"), started(tmp_path, "b")]
    try:
        for _, family in runs:
            assert len(family) == 5  # four nodes and their parent
            places = [
                c.laddr.ip for p in family for c in p.net_connections() if c.status == "LISTEN"
            ]
            assert places == ["127.0.0.1"] * 4
        runs[0][1][-1].kill()
        runs[1][0].send_signal(signal.SIGINT)
        for (process, family), reason in zip(runs, ["died (Killed)", "Interrupted"], strict=True):
            errors = process.communicate(timeout=20)[1]
            assert process.returncode == 1 and reason in errors and "Traceback" not in errors
            assert_all_gone(family)
    finally:
        for process, _ in runs:
            process.kill()


def test_no_node_outlives_a_killed_simulator(tmp_path):
    process, family = started(tmp_path, "a")
    process.kill()
    process.communicate(timeout=20)
    assert len(family) == 5
    assert_all_gone(family)


def test_an_infeasible_market_ends_with_its_limit_and_no_result(tmp_path):
    case = random_case(7, 4)
    lines = tuple(replace(line, limit_kva=0.2) for line in case.market.grid.lines)
    market = replace(case.market, grid=replace(case.market.grid, lines=lines))
    write_case(replace(case, market=market), tmp_path / "market")
    done = lemd("simulate", tmp_path / "market", "--out", tmp_path / "out")
    assert done.returncode == 1 and "infeasible: no schedule keeps line b" in done.stderr
    assert not list(tmp_path.rglob("result.json"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--silent", "0"], "always reports"),
        (["--silent", "99"], "99 is not a node"),
        (["--day", "1999-01-01"], "prices.csv: no price for 1999-01-01 00:00-24:00"),
        (["--day", "tomorrow"], "write YYYY-MM-DD"),
        (["--days", "8"], "prices.csv: no price for"),
    ],
)
def test_bad_options(tmp_path, arguments, message):
    done = lemd("simulate", "--out", tmp_path / "out", *arguments)
    assert done.returncode == 2 and message in done.stderr and "Traceback" not in done.stderr


@pytest.mark.crowded
def test_nodes_that_share_a_process_keep_their_own_logs_and_get_the_same_bills(tmp_path):
    write_case(random_case(1, 8, tight=False, committee=("1", "3", "4")), tmp_path / "m")
    words = ["--state", tmp_path / "state", "--nodes-per-process", "2"]
    _, (secure,) = run(tmp_path / "secure", tmp_path / "m", *words)
    _, (clear,) = run(tmp_path / "clear", tmp_path / "m", "--solver", "admm")
    for node, found in secure["nodes"].items():
        wanted = clear["nodes"][node]["final_balance"]
        assert found["verified"] and found["final_balance"] == pytest.approx(wanted, abs=1e-3)
        assert (tmp_path / "state" / node / "log.jsonl").read_text().count("cost of clearing") == 1
    refused = lemd("simulate", tmp_path / "m", "--nodes-per-process", "0", "--out", tmp_path / "no")
    assert refused.returncode == 2 and "give one or more" in refused.stderr
