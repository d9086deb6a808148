"""`lemd compare`, from the command line to its files."""

import csv
import json
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest
from feeders import DAY, small_feeder

from lemd.clearing.central import clear_central
from lemd.errors import InputError
from lemd.formats.folder import write_case
from lemd.report.comparison import write_comparison
from lemd.simulation.compare import compare


def lemd(*arguments):
    command = [sys.executable, "-m", "lemd", "compare", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=600)


def rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_tables_hold_each_solver_and_price_origin(tmp_path):
    case, out = small_feeder(), tmp_path / "out"
    write_case(case, tmp_path / "market")
    done = lemd(tmp_path / "market", "--out", out, "--solvers", "c-1,default", "--nodes", "store")
    assert done.returncode == 0, done.stderr
    assert "Table I:" in done.stdout and "Sec-Bal" in done.stdout and "Node store" in done.stdout
    best = clear_central(case.public(DAY), case.private(DAY)).awards["store"].energy_payoff
    first, second = rows(out / "table1.csv"), rows(out / "table2.csv")
    assert [(row["solver"], int(row["iterations"]) > 1) for row in first] == [
        ("C-1", False),
        ("default", True),
    ]
    origins = [("C-1", "duals"), ("default", "duals"), ("default", "secure")]
    assert [(row["solver"], row["prices"]) for row in second] == origins
    saved = json.loads((out / "comparison.json").read_text())["solvers"]
    for row in second:
        assert float(row["energy_payoff"]) == pytest.approx(best, abs=0.005)
        payoffs = saved[row["solver"]]["energy_payoffs"][row["prices"]]
        assert payoffs["store"] == float(row["energy_payoff"])


def test_the_page_draws_residuals_and_keeps_names_as_text(tmp_path):
    name = "=<img src=x>"
    found = compare(small_feeder(step_minutes=360, home=name), solvers=["N-3"])
    page = write_comparison(found, tmp_path).read_text(encoding="utf-8")
    assert name not in page
    assert [row["node"] for row in rows(tmp_path / "table2.csv")][:2] == ["grid", f"'{name}"]
    data = json.loads(page.split('<script id="data" type="application/json">')[1].split("</")[0])
    (chart,), result = data["residuals"], found.runs["N-3"].result
    assert [node["id"] for node in chart["nodes"]] == ["grid", name, "store"]
    assert chart["nodes"][2]["values"][-1] == pytest.approx(result.traces["store"][-1], rel=0.01)
    assert [balance["solver"] for balance in data["balances"]] == ["N-3"]
    signed = result.array("injection_kw").sum() / (4 * (2 + 1 + 1.5))
    assert found.performance["N-3"]["signed_surplus"] == pytest.approx(signed)


def test_a_solver_that_fails_does_not_stop_the_next():
    found = compare(small_feeder(limit_kva=1.0, step_minutes=360), solvers=["C-1", "N-3"])
    assert not found.runs
    assert ["line b-c" in why for why in found.failures.values()] == [True, True]


def test_wrong_names_are_all_reported_before_any_work():
    with pytest.raises(InputError) as caught:
        compare(small_feeder(), solvers=["S-4"], nodes=["stor"])
    assert [problem.split(":")[0] for problem in caught.value.problems] == ["--solvers", "--nodes"]


def test_every_function_that_the_docs_name_exists():
    text = (Path(__file__).parents[2] / "docs/paper.md").read_text(encoding="utf-8")
    named = re.findall(r"`(lemd(?:\.\w+)+)`", text)
    assert len(named) >= 20
    assert [name for name in named if not callable(pkgutil.resolve_name(name))] == []
    assert all(f"| ({number}" in text for number in range(1, 9))
