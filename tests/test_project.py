"""The layers, the public API with its manual, and what earlier releases stored."""

import ast
import asyncio
import re
import shutil
import sqlite3
import subprocess
import sys
from collections import defaultdict
from contextlib import closing
from datetime import date
from pathlib import Path

import numpy as np
import pytest

import lemd
from harness.daemons import ENV, Community
from harness.daemons import lemd as command
from lemd.formats.folder import read_case

ROOT = Path(__file__).parents[1]
LAYERS = ["errors", "market", "clearing", "formats", "records", "transport", "mpc", "protocol"]
LAYERS += ["analysis", "node", "report", "scaffold", "importers", "adapters", "simulation"]
LAYERS += ["api", "cli"]
# The released name of the importers, which nothing inside lemd uses.
ALIAS = ROOT / "lemd/formats/exports.py"


def test_imports_point_down_and_one_module_imports_mpyc():
    with_mpyc = set()
    for path in (ROOT / "lemd").rglob("*.py"):
        layer = path.relative_to(ROOT / "lemd").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            for name in [node.module] if isinstance(node, ast.ImportFrom) else names:
                top, below, *_ = [*name.split("."), ""]
                with_mpyc |= {path.relative_to(ROOT).as_posix()} if top == "mpyc" else set()
                assert top != "pickle", path
                if top == "lemd" and below and layer[0] != "_" and path != ALIAS:
                    assert name != "lemd.formats.exports", path
                    assert LAYERS.index(below) <= LAYERS.index(layer), (path, name)
                if layer in ("protocol", "clearing", "market"):
                    assert top not in ("socket", "sqlite3", "asyncio", "subprocess"), (path, name)
    assert with_mpyc == {"lemd/mpc/runtime.py"}


def test_no_two_classes_share_a_name():
    places = defaultdict(list)
    for path in sorted((ROOT / "lemd").rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ClassDef):
                places[node.name].append(path.relative_to(ROOT).as_posix())
    # The public Market is a thin wrapper around the other.
    assert {name: paths for name, paths in places.items() if len(paths) > 1} == {
        "Market": ["lemd/api.py", "lemd/market/public.py"]
    }


def test_no_script_imports_the_tests():
    support = "|".join(["tests", *(path.stem for path in ROOT.glob("tests/support/*.py"))])
    for path in [*ROOT.glob("scripts/*"), *ROOT.glob("harness/*.py")]:
        if path.is_file():
            assert not re.search(rf"^\s*(from|import) ({support})\b", path.read_text(), re.M), path


def test_the_manual_lists_the_whole_api_and_its_examples_run(tmp_path, monkeypatch):
    manual = (ROOT / "docs/python.md").read_text()
    members = [name for kind in (lemd.Market, lemd.Result) for name in vars(kind) if name[0] != "_"]
    assert [name for name in [*lemd.__all__, *members] if f"`{name}" not in manual] == []
    monkeypatch.chdir(tmp_path)
    scope = {}

    async def notebook():
        for block in re.findall(r"```python\n(.*?)```", manual, re.S):
            exec(block, scope)

    asyncio.run(notebook())
    result = scope["result"]
    assert result.nodes == ["grid", "anna", "ben"] and result.to_dict()["solver"] == "secure"
    # Ben's 2 kW at 60 + 10 for twelve hours, and at 140 + 10 for twelve.
    assert result.frame("energy_payoff")["ben"].item() == pytest.approx(-5.28, abs=0.001)
    assert np.isnan(result.array("battery_kw")[2]).all()
    assert result.array("imbalance") == pytest.approx(0, abs=1e-4)
    assert str(result.frame("injection_kw").index[0]) == "2025-06-02 00:00:00+02:00"


def test_importing_and_clearing_leave_argv_and_logging_alone():
    code = (
        "import sys, logging, lemd; lemd.clear(lemd.load_market(), solver='central'); "
        "print(sys.argv[1:], logging.root.handlers, logging.root.level)"
    )
    found = subprocess.run(
        [sys.executable, "-c", code, "-M3"], capture_output=True, env=ENV, timeout=120
    )
    assert found.stdout.strip() == b"['-M3'] [] 30"


def test_the_api_refuses_bad_input_by_name():
    with pytest.raises(lemd.InputError, match="choose from secure, admm, central"):
        lemd.clear(lemd.load_market(), solver="fast")
    with pytest.raises(lemd.InputError, match="market: name is missing"):
        lemd.build_market({}, prices={"spot": 1}, nodes={}, start="2025-01-01")


def test_links_between_the_docs_lead_somewhere():
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    for page in pages:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
        assert page == pages[0] or f"docs/{page.name}" in pages[0].read_text()


def test_what_format_1_stored_still_opens_and_settles(tmp_path):
    """tests/format-1 holds a market, one settled day's transcript, and the next day cleared."""
    kept, day = ROOT / "tests/format-1", date(2024, 6, 4)
    check = [kept / "transcript.json", "--market", kept / "market.toml"]
    assert command("verify", *check, "--statement", kept / "statement.json").returncode == 0

    with Community(read_case(kept), tmp_path) as nodes:
        for node in nodes.ids:
            nodes.state(node).mkdir(parents=True)
            with closing(sqlite3.connect(nodes.state(node) / "state.sqlite")) as state:
                state.executescript((kept / f"state/{node}.sql").read_text())
            # The nodes have new keys, so their old certificates stand behind the new ones.
            with (nodes.folder / f"certs/{node}.pem").open("a") as file:
                file.write((kept / f"certs/{node}.pem").read_text())
        assert (
            "2024-06-03  settled\n2024-06-04  cleared"
            in command("status", "--state", nodes.state("1")).stdout
        )
        nodes.write_meters([day])
        nodes.run(day, "settled")
        assert all(statement["verified"] for statement in nodes.books(day).values())

    newer = shutil.copytree(nodes.state("1"), tmp_path / "newer")
    with closing(sqlite3.connect(newer / "state.sqlite")) as state:
        state.execute("PRAGMA user_version = 99")
    refused = command("status", "--state", newer)
    assert refused.returncode == 2 and "upgrade lemd" in refused.stderr
