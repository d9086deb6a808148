"""The built-in example: its script, and the congestion that it is meant to show."""

import subprocess
import sys
from dataclasses import replace
from itertools import cycle
from pathlib import Path

import numpy as np
import pytest

from lemd.clearing.central import clear_central
from lemd.formats.folder import example_folder, read_case

SCRIPT = Path(__file__).resolve().parents[2] / "scripts" / "make-example"


@pytest.fixture(scope="module")
def case():
    return read_case(example_folder(), every_day=True)


def test_the_script_writes_the_committed_files(tmp_path):
    def texts(folder):
        files = [*folder.rglob("*.toml"), *folder.rglob("*.csv")]
        return {path.relative_to(folder): path.read_text() for path in files}

    subprocess.run([sys.executable, SCRIPT, tmp_path], check=True, timeout=120)
    assert len(texts(tmp_path)) == 33
    assert texts(tmp_path) == texts(example_folder())


def test_it_is_the_papers_feeder(case, shared):
    def facts(case):
        lines = {
            (*sorted([x.from_bus, x.to_bus]), x.r_ohm, x.x_ohm) for x in case.market.grid.lines
        }
        return lines, {node for node, home in case.households.items() if "battery" in home.assets}

    assert facts(case) == facts(read_case(shared / "cases" / "pscc2024"))


def test_the_weak_line_splits_the_price_on_most_days(case):
    spreads = []
    for day in case.days[:4]:
        awards = clear_central(case.public(day), case.private(day)).awards
        spreads.append(np.abs(awards["12"].price_per_mwh - awards["0"].price_per_mwh).max())
    assert len(case.days) == 7
    assert min(spreads) > 20


def test_every_day_clears_from_the_edge_of_the_band_with_a_fifth_to_spare(case):
    grid = case.market.grid
    lines = tuple(replace(line, limit_kva=0.8 * line.limit_kva) for line in grid.lines)
    tight = replace(case, market=replace(case.market, grid=replace(grid, lines=lines)))
    for day, edge in zip(case.days, cycle(["soc_min", "soc_max"])):
        levels = {
            node: {"battery": getattr(battery, edge) * battery.capacity_kwh}
            for node, home in case.households.items()
            if (battery := home.assets.get("battery"))
        }
        assert not clear_central(tight.public(day), tight.private(day, levels)).summary.relaxed
