"""`lemd init`: copies, users' grids, and added nodes."""

import codecs
import subprocess
import sys

import pytest
import typer
from typer.testing import CliRunner

from lemd.cli.init import register
from lemd.errors import InputError
from lemd.formats.folder import example_folder, read_case
from lemd.formats.market_file import read_market
from lemd.market.public import Node, SettlementRules
from lemd.mpc.session import threshold_of
from lemd.scaffold.rules import safe_quorum

LINES = 'from,to,r_ohm,x_ohm\nTrafo,a/b,0.02,0.01\na/b,A_B,0.03,0.01\na/b,"..ü ""x""",0.04,0.02\n'
TABLES = """name = "t"  # ours
currency = "EUR"
timezone = "UTC"
step_minutes = 30
[[nodes]]
id = "s"
bus = "0"
role = "substation"
[[nodes]]
id = "a"
bus = "0"
role = "consumer"
[[nodes]]
id = "b"
bus = "0"
role = "consumer"  # the bakery

# From the operator.
[grid]
nominal_kv = 0.4
"""


def init(*arguments):
    app = typer.Typer()
    register(app)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).output


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@pytest.fixture
def market(tmp_path):
    (tmp_path / "lines.csv").write_text(LINES, encoding="utf-8")
    init(tmp_path / "m", "--grid", tmp_path / "lines.csv", "--days", 1)
    return tmp_path / "m"


def test_the_example_is_copied_with_private_node_files(tmp_path):
    init(tmp_path)
    assert contents(tmp_path) == contents(example_folder())
    assert {path.stat().st_mode & 0o777 for path in tmp_path.glob("nodes/*")} == {0o600}


def test_a_grid_becomes_a_whole_market_with_the_users_choices(tmp_path):
    (tmp_path / "lines.txt").write_text(LINES, encoding="utf-16")
    options = "--day 2026-03-28 --days 2 --step 30 --timezone Europe/London --currency GBP --kv 11"
    output = init(tmp_path / "m", "--grid", tmp_path / "lines.txt", *options.split())
    case = read_case(tmp_path / "m", every_day=True)
    assert [case.market.day(day).steps for day in case.days] == [48, 46]
    assert (case.market.currency, case.market.grid.nominal_kv) == ("GBP", 11)
    assert [node.bus for node in case.market.nodes] == ["Trafo", "a/b", "A_B", '..ü "x"']
    assert case.market.committee is None
    assert "lemd import prices" in output
    assert "placeholder" in (tmp_path / "m/nodes/a_b.toml").read_text()


def test_a_large_market_gets_a_committee_and_is_told_the_price(tmp_path):
    rows = "".join(f"0,{bus},0.01,0.01\n" for bus in range(1, 21))
    (tmp_path / "lines.csv").write_text("from,to,r,x\n" + rows)
    output = init(tmp_path / "m", "--grid", tmp_path / "lines.csv", "--days", 1)
    assert read_market(tmp_path / "m/market.toml").committee == (
        "0",
        "1",
        "4",
        "7",
        "11",
        "14",
        "17",
    )
    assert "quorum of 5 of the 7 nodes" in " ".join(output.split())
    assert "As few as 3 of them" in " ".join(output.split())


def test_a_new_market_names_the_new_rules_and_the_example_does_not(market):
    for folder in (market, example_folder("street")):
        found = read_market(folder / "market.toml")
        assert found.settlement == SettlementRules("netted", "scheduled", "members", 16)
        assert (found.grid.model, found.quorum) == ("ac-safe", safe_quorum(len(found.nodes)))
        assert found.grid.outsiders == (folder != market)
    assert "\noutsiders = false\n" in (market / "market.toml").read_text()
    paper = read_market(example_folder() / "market.toml")
    assert (paper.settlement, paper.grid.model) == (SettlementRules(), "lindistflow")


def test_a_safe_quorum_costs_one_colluder_at_most_and_lets_some_be_away():
    for holders in range(4, 60):
        quorum = safe_quorum(holders)
        assert holders // 2 < quorum <= holders - (1 if holders < 7 else 2)
        assert threshold_of(quorum) >= threshold_of(holders) - 1


def test_the_quorum_grows_with_the_market(market):
    for count in range(5, 10):
        init(market, "--add-node", f"n{count}", "--bus", "A_B")
        assert read_market(market / "market.toml").quorum == safe_quorum(count)


def test_bad_input_exits_with_2_and_writes_nothing(tmp_path):
    (tmp_path / "lines.csv").write_text(LINES + "Trafo,A_B,1,1\n", encoding="utf-8")
    command = [sys.executable, "-m", "lemd", "init", "m", "--grid", "lines.csv"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.returncode == 2
    assert done.stderr.startswith("lines.csv: the lines form a loop, Trafo - ")
    assert not (tmp_path / "m").exists()


@pytest.mark.parametrize("role", ["consumer", "prosumer", "battery"])
def test_an_added_node_changes_only_its_line_and_the_quorum(market, role):
    file = market / "market.toml"
    file.write_bytes(codecs.BOM_UTF8 + file.read_bytes().replace(b"\n", b"\r\n"))
    before = file.read_bytes().replace(b"quorum = 3", b"quorum = 4").split(b"\r\n")
    init(market, "--add-node", "new one", "--bus", "A_B", "--role", role)
    assert [x for x in file.read_bytes().split(b"\r\n") if b"new one" not in x] == before
    case = read_case(market, every_day=True)
    assert case.market.nodes[-1] == Node("new one", "A_B", role, "127.0.0.1:17404")
    assert (market / "nodes/new one.toml").stat().st_mode & 0o777 == 0o600


def test_an_added_node_can_be_on_one_phase(market):
    init(market, "--add-node", "shed", "--bus", "A_B", "--phases", "B")
    assert read_case(market).market.by_id["shed"].phases == "b"


def test_a_node_is_added_to_a_list_of_tables_too(tmp_path):
    (tmp_path / "market.toml").write_text(TABLES)
    init(tmp_path, "--add-node", "c", "--bus", "0", "--address", "c.example:17400")
    text = (tmp_path / "market.toml").read_text()
    assert text.startswith(TABLES[: TABLES.index("\n\n")])
    assert text.endswith('address = "c.example:17400"' + TABLES[TABLES.index("\n\n") :])
    assert read_market(tmp_path / "market.toml").ids == ("s", "a", "b", "c")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "not an empty folder"),
        ("--add-node trafo --bus A_B", "used 2 times"),
        ("--add-node x --bus 99", "unknown bus 99"),
        ("--add-node ../x --bus A_B", "cannot name a file"),
        ("--add-node x --bus A_B --role substation", "--role"),
        ("--add-node x --bus A_B --address 127.0.0.1:17401", "have the address"),
        ("--add-node old --bus A_B", "old.csv: exists"),
        ("--add-node x --bus A_B --phases ab", "phases"),
        ("--add-node x", "--bus"),
        ("--days 2", "goes with --grid"),
    ],
)
def test_a_refusal_leaves_the_folder_as_it_was(market, arguments, message):
    (market / "nodes/old.csv").write_text("mine")
    before = contents(market)
    with pytest.raises(InputError, match=message):
        init(market, *arguments.split())
    assert contents(market) == before


def test_an_unknown_example_is_refused(tmp_path):
    with pytest.raises(InputError, match="did you mean example"):
        init(tmp_path, "--example", "exampel")
