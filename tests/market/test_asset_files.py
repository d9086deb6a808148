"""Assets as users write them, the pages that describe them, and the street example."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from paper_market import SOLVERS, home_day, hourly

from lemd.clearing.central import clear_central
from lemd.errors import InputError
from lemd.formats.folder import example_folder, read_case, write_case
from lemd.formats.node_file import read_node
from lemd.market.assets import KINDS
from lemd.market.node_model import idle_schedule

ROOT = Path(__file__).resolve().parents[2]
CAR = "[ev]\ncapacity_kwh = 50\ncharge_kw = 11\ndeparture_kwh = 40\n"
LOAD = "[shiftable]\nenergy_kwh = 2\npower_kw = 1\n"
HOUSE = "[heat_pump]\npower_kw = 3\nheat_loss_kw_per_k = 0.2\nheat_capacity_kwh_per_k = 9\n"


def read(tmp_path, text):
    path = tmp_path / "home.toml"
    path.write_text(f'id = "home"\n{text}', encoding="utf-8")
    return read_node(path, None, "home.toml").assets


def blocks(page, language):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    return re.findall(rf"```{language}\n(.*?)```", text, re.S)


@pytest.fixture(scope="module")
def street():
    return read_case(example_folder("street"), every_day=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[battery]\ncapacity_kwh = 5\ncharge_kw = 2", "battery.power_kw is missing"),
        ("[battery]\ncapacity_kwh = 5\npower_kw = 2\nefficiency_charge = 95", "efficiency_charge"),
        (CAR + 'trip_kwh = 45\nplugged_in = "18:00-07:00"', "ev.trip_kwh (45) is above"),
        (CAR + 'trip_kwh = 5\nplugged_in = "6pm-7am"', "ev.plugged_in: '6pm-7am' is not a window"),
        (CAR + 'trip_kwh = 5\nplugged_in = "18:00-24:30"', "is not a window"),
        (CAR + "trip_kwh = 5\nplugged_in = [18, 7]", "18 is not a window"),
        (CAR + "trip_kwh = 5\nplugged_in = []", "there is no window"),
        (CAR + 'trip_kwh = 5\nplugged_in = "Mo-Fr 18:00-07:00"', "has unknown days"),
        (HOUSE + "min_c = 24", "heat_pump.min_c (24) is above max_c (23)"),
        (HOUSE + "target_c = 25", "heat_pump.target_c (25) is not between"),
        (LOAD + 'window = ["06:00-20:00", "18:00-08:00"]', "shiftable.window never closes"),
        ("[pv]\nexport_limit = 3", "did you mean export_limit_kw?"),
    ],
)
def test_a_faulty_table_is_explained(tmp_path, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(tmp_path, text)


def test_the_reference_has_every_key_and_its_examples_load(tmp_path):
    page = (ROOT / "docs/assets.md").read_text(encoding="utf-8")
    sections = re.split(r"^## ", page, flags=re.M)
    for name, kind in KINDS.items():
        (section,) = [text for text in sections if f"`[{name}]`" in text.splitlines()[0]]
        assert [key for key in kind.model_fields if f"`{key}`" not in section] == ["name"]
    assert all(read(tmp_path, block) for block in blocks("assets.md", "toml"))


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_new_asset_of_the_docs_clears(tmp_path, monkeypatch, solver):
    module = tmp_path / "electrolyser.py"
    module.write_text(*blocks("new-asset.md", "python"), encoding="utf-8")
    monkeypatch.setitem(KINDS, "electrolyser", runpy.run_path(str(module))["Electrolyser"])
    assets = read(tmp_path, *blocks("new-asset.md", "toml"))
    found = SOLVERS[solver](*home_day(assets, hourly(100, h13=40))).awards["home"].schedule
    assert found.injection_kw == pytest.approx(hourly(-1, h13=-5), abs=0.01)


def test_a_lossy_battery_is_close_to_the_mixed_integer_optimum():
    script = runpy.run_path(str(ROOT / "scripts/battery-gap"))
    cases = [script["draw"](0, *family) for family in script["FAMILIES"].values()]
    gaps = np.array([script["gaps"](case)[0] for case in cases])
    assert gaps.min() > -1e-3
    assert gaps.mean() < 1


def test_the_street_is_what_its_script_writes(tmp_path):
    subprocess.run([sys.executable, ROOT / "scripts/make-street", tmp_path], check=True, timeout=60)
    written = [path.relative_to(tmp_path) for path in tmp_path.rglob("*.*")]
    assert len(written) == 28
    for name in written:
        assert (tmp_path / name).read_text() == (ROOT / "configs/street" / name).read_text()


def test_the_street_survives_being_written_and_read(street, tmp_path):
    write_case(street, tmp_path)
    for node, again in read_case(tmp_path).households.items():
        before = street.households[node].assets
        assert {name: dict(asset, name=None) for name, asset in again.assets.items()} == {
            name: dict(asset, name=None) for name, asset in before.items()
        }


def test_the_market_keeps_the_street_within_its_transformer(street):
    levels = {}
    for day in street.days[4:6]:
        public, nodes = street.public(day), street.private(day, levels)
        assert public.prices.spot.min() < 0
        idle = [idle_schedule(public, own) for own in nodes.values()]
        safe_kw = sum(plan.injection_kw for plan in idle)
        assert safe_kw.min() > -50
        eager_kw = safe_kw.copy()
        for own, plan in zip(nodes.values(), idle, strict=True):
            for name, car in own.assets.items():
                if car.kind == "ev":
                    eager = car.model_copy(update={"capacity_kwh": car.departure_kwh})
                    track = eager.simulate(own.asset_day(name, public), np.full(96, -car.charge_kw))
                    eager_kw += track.power_kw - plan.assets[name].power_kw
        assert eager_kw.min() < -75
        found = clear_central(public, nodes)
        assert abs(found.awards["substation"].schedule.injection_kw).max() < 50
        assert not found.summary.relaxed
        for node, award in found.awards.items():
            assert not award.schedule.notes
            stores = {name: plan for name, plan in award.schedule.assets.items() if plan.band}
            levels[node] = {name: plan.level[-1] for name, plan in stores.items()}
            for plan in stores.values():
                assert np.all(plan.level - plan.band.margin >= plan.band.low - 1e-4)
                assert np.all(plan.level + plan.band.margin <= plan.band.high + 1e-4)
