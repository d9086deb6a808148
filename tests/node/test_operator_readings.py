"""A grid operator's delivery, split by `lemd import meter` and settled by real daemons."""

import numpy as np
import pytest
from street import DAY, REAL, grid_money, street

from harness.daemons import Community, lemd
from harness.export_files import Flow, day_steps, mscons

pytestmark = pytest.mark.crowded


def test_a_substitute_is_provisional_until_the_operator_sends_the_reading(tmp_path):
    case = street(2, step=60, settlement=REAL, grid={"outsiders": True})
    homes = {
        node: day_steps(
            DAY, 1, 60, int(node), case.market.zone, substitutes={7} if node == "1" else ()
        )
        for node in "12"
    }

    def deliver(nodes, issued):
        total = [a._replace(kwh=a.kwh + b.kwh) for a, b in zip(homes["2"], homes["1"], strict=True)]
        flows = [Flow("0", True, total), *(Flow(n, False, steps) for n, steps in homes.items())]
        (tmp_path / "delivery").write_text(mscons(flows, issued))
        arguments = ("--market", nodes.folder, "--split", nodes.folder / "nodes")
        done = lemd("import", "meter", tmp_path / "delivery", *arguments)
        assert done.returncode == 0, done.stderr

    def plain_bill():
        return grid_money(case.public(DAY), -np.array([s.kwh for s in homes["1"]])).sum()

    with Community(case, tmp_path) as nodes:
        nodes.run(DAY, "cleared")
        deliver(nodes, "202601010000")
        nodes.run(DAY, "settled")
        first = nodes.books(DAY)
        assert (first["1"]["estimated_steps"], first["1"]["final"]) == ([7], False)
        assert not first["2"]["estimated_steps"]
        assert first["1"]["final_balance"] == pytest.approx(plain_bill(), abs=1e-3)

        homes["1"][7] = homes["1"][7]._replace(kwh=4.0, substitute=False)
        deliver(nodes, "202601020000")
        nodes.run(DAY, "final")
        final = nodes.books(DAY)["1"]
        assert (final["estimated_steps"], final["changes"]["steps"]) == ([], [7])
        assert final["final_balance"] == pytest.approx(plain_bill(), abs=1e-3)
