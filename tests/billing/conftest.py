import shutil

import pytest
from months import BILLER, MAY, MonthStreet


@pytest.fixture(scope="session")
def settled(tmp_path_factory):
    """May is provisional, and home 1's meter was 1 kW off for a day. The state is kept aside."""
    with MonthStreet(tmp_path_factory.mktemp("month")) as nodes:
        nodes.first_kw = nodes.kw["1"].copy()
        nodes.first_kw[1] -= 1
        for count, day in enumerate(MAY, 1):
            for node, kw in (nodes.kw | {"1": nodes.first_kw}).items():
                nodes.meter(node, kw[:count])
            nodes.run(day, "settled")
        (nodes.state("0") / "biller.toml").write_text(BILLER, "utf-8")
        shutil.copytree(nodes.root / "state", nodes.root / "may")
        yield nodes


@pytest.fixture
def nodes(settled):
    shutil.rmtree(settled.root / "state")
    shutil.copytree(settled.root / "may", settled.root / "state")
    yield settled
    for node in settled.processes:
        settled.kill(node)
