"""The converter, on a small made-up checkout in the authors' layout."""

import runpy
from pathlib import Path

import pytest

from lemd.formats.folder import read_case
from lemd.formats.market_file import market_digest
from lemd.market.grid import Line

SCRIPT = Path(__file__).resolve().parents[2] / "scripts" / "convert-pscc2024"
HEADER = (
    "Timestep,Demand (MW),Generation (MWh),Wind Power (MW) Left,Wind Power (MW) Right,"
    "Spot Price (CHF/MWh),Up Reg Price (CHF/MWh),Down Reg Price (CHF/MWh)\n"
)
FILES = {
    "Processed/joint.csv": HEADER
    + "".join(
        f"2013-11-01 {h:02}:00:00,0.001,0.002,0.004,0.006,{50 + h},{100 + h},{h}\n"
        for h in range(24)
    ),
    "DLMP/lines.csv/lines.csv": "index,from_node,to_node,r,x,b,s_max\n"
    + "".join(f"{n},{n},{n + 1},0.0{n},0.1,1,0.25\n" for n in range(1, 7)),
    "DLMP/generators.csv/generators.csv": "index,node,p_max,q_max,cost\ng1,1,9,9,9\ng2,2,4,1,20\n",
}


@pytest.fixture
def convert(tmp_path):
    for name, text in FILES.items():
        (tmp_path / "data" / name).parent.mkdir(parents=True)
        (tmp_path / "data" / name).write_text(text)
    main = runpy.run_path(str(SCRIPT))["main"]
    return lambda *options: main([str(tmp_path), str(tmp_path / "out"), *options])


def test_units_and_the_lag_of_regulation_prices_are_converted(tmp_path, convert):
    assert convert() == 0
    case = read_case(tmp_path / "out", every_day=True)
    assert case.market.grid.lines[0] == Line("0", "1", 0.0016, 0.016, 500)
    assert case.market.grid.lines[-1] == Line("6", "7", 0.0096, 0.016, 500)
    prices, nodes = case.public(case.days[0]).prices, case.private(case.days[0])
    assert (prices.spot[0], prices.up[0], prices.down[0], prices.up[-1]) == (50, 101, 1, 73)
    assert [nodes[node].forecast_kw[0] for node in "157"] == [3, -1, 5]
    assert (nodes["5"].reactive_kvar[0], nodes["5"].sigma_kw[0]) == (0.25, 0.2)
    assert [nodes[node].assets["battery"].capacity_kwh for node in "17"] == [20, 60]
    assert nodes["1"].assets["battery"].cost_linear_per_mwh == pytest.approx(19.06, abs=0.001)
    assert nodes["5"].node.role == "consumer"


def test_its_constants_are_those_of_the_papers_case(tmp_path, convert, shared):
    (tmp_path / "data/DLMP/generators.csv/generators.csv").write_text(
        "p_max,q_max,cost\n1,1,1\n2,1,10\n"
    )
    convert()
    ours, theirs = read_case(tmp_path / "out"), read_case(shared / "cases" / "pscc2024")
    assert ours.market.import_tariff_per_mwh == theirs.market.import_tariff_per_mwh
    assert all(home.assets == theirs.households[n].assets for n, home in ours.households.items())


def test_congested_follows_from_the_papers_case(shared):
    paper, theirs = (read_case(shared / "cases" / name) for name in ("pscc2024", "congested"))
    ours = runpy.run_path(str(SCRIPT))["congested"](paper, Path("feeder"))
    assert market_digest(ours.market) == market_digest(theirs.market)
    for name, home in theirs.households.items():
        assert ours.households[name].assets == home.assets
        for column, values in home.forecast.columns.items() if home.forecast else ():
            assert ours.households[name].forecast.columns[column] == pytest.approx(values, abs=1e-7)


def test_congested_is_written_only_for_a_feeder_with_its_weak_lines(tmp_path, convert, capsys):
    assert convert("--case", "congested") == 2
    assert "has no line from 10 to 11" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
    with (tmp_path / "data/DLMP/lines.csv/lines.csv").open("a") as file:
        file.writelines(f"{n},{n},{n + 1},0.01,0.1,1,0.25\n" for n in range(7, 11))
    assert convert("--case", "congested") == 0
    case = read_case(tmp_path / "out")
    assert case.market.grid.lines[-1] == Line("10", "11", 0.0016, 0.016, 7)
    assert case.households["1"].assets["battery"].cost_quadratic_per_mw2h == 200
    assert case.private(case.days[0])["1"].sigma_kw[0] == pytest.approx(0.2 * (1 + 4))


def test_a_missing_file_is_named(tmp_path, convert, capsys):
    (tmp_path / "data/DLMP/lines.csv/lines.csv").unlink()
    assert convert() == 2
    assert "has no lines.csv" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
