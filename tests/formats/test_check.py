"""Market folders: their faults, and that writing one loses nothing."""

import re
import shutil

import numpy as np
import pytest
import tomli
from hypothesis import given, settings
from hypothesis import strategies as st

from harness.daemons import lemd
from harness.markets import random_case
from lemd.errors import InputError
from lemd.formats.folder import example_folder, read_case, write_case
from lemd.formats.market_file import market_data, market_digest, parse_market
from lemd.formats.node_file import parse_node


@pytest.fixture
def folder(tmp_path):
    write_case(random_case(1, 6), tmp_path / "market")
    return tmp_path / "market"


def edit(path, pattern, new):
    text, count = re.subn(pattern, new, path.read_text(), count=1)
    assert count
    path.write_text(text)


def test_every_fault_is_listed_at_once(folder):
    ring = '\n  { from = "b5", to = "b0", r_ohm = 0.1, x_ohm = 0.1 },'
    edit(folder / "market.toml", r"lines = \[", "lines = [" + ring)
    edit(folder / "market.toml", r'id = "2", bus = "b\d"', 'id = "2", bus = "nowhere"')
    edit(folder / "market.toml", "voltage = ", "voltge = ")
    edit(folder / "prices.csv", r"2024-06-03T05.*\n", "")
    edit(folder / "nodes/1.toml", "power_kw", "powr_kw")
    edit(folder / "nodes/4.toml", "soc_max = 0.9", "soc_max = 0.8\nsoc_end = 0.9")
    edit(folder / "nodes/2.csv", r"(T03:00:00\+02:00),[\d.]+", r"\1,NaN")
    edit(folder / "nodes/3.csv", r"(T04:00:00\+02:00),[\d.]+", r"\1,1e30")
    edit(folder / "nodes/5.csv", r"2024-06-03T07.*\n", "")
    done = lemd("check", folder)
    assert done.returncode == 2 and "Traceback" not in done.stderr
    for fault in [
        r"market.toml: grid.lines: the lines form a loop, b0 - .* - b0",
        r"market.toml: nodes: node 2 is on the unknown bus nowhere",
        r"market.toml: risk.voltge is not a known key; did you mean voltage\?",
        r"prices.csv: no price for 2024-06-03 05:00-06:00",
        r"nodes/1.toml: battery.powr_kw is not a known key; did you mean power_kw\?",
        r"nodes/4.toml: battery.soc_end \(0.9\) is above soc_max \(0.8\)",
        r"nodes/2.csv, line 5, column demand_kw",
        r"nodes/3.csv, line 6, .* too large to share",
        r"nodes/5.csv: no forecast for 2024-06-03 07:00-08:00",
    ]:
        assert re.search(fault, done.stderr), (fault, done.stderr)


@pytest.mark.parametrize(
    ("file", "pattern", "new", "message"),
    [
        ("market.toml", "format = 1", "format = 2", "upgrade lemd"),
        ("market.toml", r'(?s)  \{ id = "2".*?\]', "]", "fewer than three parties"),
        ("market.toml", "step_minutes = 60", "step_minutes = 7", "does not divide an hour"),
        ("market.toml", "Europe/Berlin", "Berlin", "not a time zone"),
        ("market.toml", '"prosumer"', '"substation"', "give it to exactly one"),
        ("market.toml", 'id = "1"', 'id = "../1"', "cannot name a file"),
        ("market.toml", 'id = "1"', 'id = "2"', "used 2 times"),
        ("market.toml", r"r_ohm = [\d.]+", "r_ohm = nan", "finite"),
        ("market.toml", r"limit_kva = [\d.]+", "limit_kva = 1e30", "too large to share"),
        ("market.toml", "nodes =", 'committee = ["0", "1"]\nnodes =', "fewer than three members"),
        ("market.toml", "nodes =", "quorum = 3\nnodes =", "more than half"),
        ("market.toml", '"prosumer"', '"consumer"', "nothing to dispatch"),
        ("nodes/1.toml", 'id = "1"', 'id = "3"', 'write id = "1"'),
        ("nodes/1.toml", "1.csv", "gone.csv", "nodes/gone.csv"),
        ("nodes/2.csv", r",([\d.]+)\n", r",-\1\n", "sigma_kw is negative"),
    ],
)
def test_one_fault(folder, file, pattern, new, message):
    edit(folder / file, pattern, new)
    with pytest.raises(InputError, match=re.escape(message)):
        read_case(folder, every_day=True)


def test_a_household_checks_its_own_files_and_hears_of_the_committee(folder):
    edit(folder / "market.toml", "nodes =", 'committee = ["0", "1", "3"]\nnodes =')
    for path in folder.glob("nodes/[!2]*"):
        path.unlink()
    done = lemd("check", folder, "--node", "2")
    assert done.returncode == 0, done.stderr
    assert "Privacy rests on the committee (0, 1, 3): any 2 of them" in done.stdout


@pytest.mark.parametrize("name", ["example", "street"])
def test_a_written_market_reads_back_the_same(tmp_path, name):
    case = read_case(example_folder(name), every_day=True)
    write_case(case, tmp_path / name)
    copy = read_case(tmp_path / name, every_day=True)
    assert copy.market == case.market and market_digest(copy.market) == market_digest(case.market)
    for node, own in case.private(case.days[-1]).items():
        other = copy.private(case.days[-1])[node]
        assert dict(other.assets) == dict(own.assets)
        assert np.allclose(list(other.series.values()), list(own.series.values()))
    with pytest.raises(InputError, match="not an empty folder"):
        write_case(case, tmp_path / name)


def test_a_folder_saved_by_german_excel_and_notepad_is_the_same_market(folder, tmp_path):
    saved = shutil.copytree(folder, tmp_path / "saved")
    for path in saved.rglob("*.csv"):
        text = path.read_text().replace(",", ";").replace(".", ",")
        text = re.sub(r"(\d{4})-(\d\d)-(\d\d)T(\d\d:\d\d):00\+02:00", r"\3.\2.\1 \4", text)
        path.write_text(text, encoding="utf-8-sig", newline="\r\n")
    for path in saved.rglob("*.toml"):
        quoted = re.sub(r"= ([\d.]+)\b", r'= "\1"', path.read_text())
        path.write_text(quoted, encoding="utf-16", newline="\r\n")
    ours, theirs = read_case(folder), read_case(saved)
    day = ours.days[0]
    assert theirs.market == ours.market
    assert (theirs.public(day).prices.up == ours.public(day).prices.up).all()
    assert (theirs.private(day)["1"].forecast_kw == ours.private(day)["1"].forecast_kw).all()


anything = st.recursive(
    st.one_of(st.booleans(), st.integers(), st.floats(), st.text(max_size=4), st.dates()),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=4,
)


def damage(data, table):
    """Put anything in place of one value, at any depth."""
    while True:
        key = data.draw(
            st.sampled_from(list(table if isinstance(table, dict) else range(len(table))))
        )
        if not (isinstance(table[key], dict | list) and table[key] and data.draw(st.booleans())):
            table[key] = data.draw(anything)
            return
        table = table[key]


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.data())
def test_any_value_in_a_toml_file_is_read_or_refused_by_name(data):
    market = random_case(1, 5, committee=("0", "1", "2")).market
    public = market_data(market)
    home = example_folder("street") / f"nodes/home0{data.draw(st.integers(1, 9))}.toml"
    private = tomli.loads(home.read_text()) | {"id": "1"}
    damage(data, public)
    damage(data, private)
    for read in (
        lambda: parse_market(public, "x").ids,
        lambda: parse_node(private, home, market, "x").id,
    ):
        try:
            assert read()
        except InputError as error:
            assert all(problem.startswith("x: ") for problem in error.problems)
