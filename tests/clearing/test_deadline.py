"""A run that reaches its deadline uses a schedule that keeps all limits, and says so."""

import asyncio
import json
from types import SimpleNamespace

import numpy as np
import pytest
from sessions import run_parties
from sunny_street import sunny_street
from typer.testing import CliRunner

from harness.daemons import Community
from harness.markets import DAY
from lemd.clearing import methods
from lemd.clearing.central import clear_central, grid_bounds
from lemd.clearing.clear import clear_admm
from lemd.clearing.projection import admm
from lemd.cli.app import build
from lemd.errors import ClearingError
from lemd.formats.folder import write_case
from lemd.market.sensitivity import Sensitivity
from lemd.protocol.clearing import clear

CASE = sunny_street(4, battery=True)
PUBLIC, NODES = CASE.public(DAY), CASE.private(DAY)


def assert_keeps_all_limits(schedules):
    view = Sensitivity(PUBLIC.market, tuple(NODES))
    totals, bounds = grid_bounds(PUBLIC, view, NODES)
    power = {node: plan.injection_kw for node, plan in schedules.items()}
    reserve = {node: plan.participation * totals.sigma_kw for node, plan in schedules.items()}
    sums = [view.quantities(view.below(rows), view.limits) for rows in (power, reserve)]
    excess_kw = [bounds[k].excess_kw(*(rows[k] / view.largest(k) for rows in sums)) for k in bounds]
    assert -0.01 < np.max(excess_kw) < 0.002, "some limit binds, and none is broken"
    assert abs(sum(power.values())).max() < 0.002


def hurry():
    admm.LATE = 0.005


def test_a_run_that_is_out_of_iterations_settles_for_a_safe_schedule(monkeypatch):
    monkeypatch.setattr(admm, "LATE", 0.005)
    found, best = clear_admm(PUBLIC, NODES), clear_central(PUBLIC, NODES)
    assert not found.summary.converged
    assert_keeps_all_limits({node: won.schedule for node, won in found.awards.items()})
    errors = [abs(found.awards[n].price_per_mwh - best.awards[n].price_per_mwh) for n in NODES]
    assert 0.1 < found.summary.price_gap_per_mwh / np.max(errors) < 10


def test_a_run_that_meets_only_widened_tolerances_does_not_count_as_converged(monkeypatch):
    assert clear_admm(PUBLIC, NODES).summary.converged
    monkeypatch.setattr(admm, "DOUBLED_AT", 10)
    found = clear_admm(PUBLIC, NODES)
    assert not found.summary.converged and found.summary.price_gap_per_mwh > 0
    assert_keeps_all_limits({node: won.schedule for node, won in found.awards.items()})


def on_shares(monkeypatch, part_used):
    """A secure run in which `part_used(iteration)` of `session_seconds` has gone by."""
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(methods, "time", clock)

    def tick(progress):
        clock.now = part_used(progress.iteration) * PUBLIC.market.deadlines.session_seconds

    async def party(session):
        return await clear(session, PUBLIC, NODES[session.me], tick)

    return asyncio.run(run_parties(NODES, party, ["0", "1", "2"]))


def test_so_does_a_run_on_shares_that_is_out_of_time(monkeypatch):
    found = on_shares(monkeypatch, lambda iteration: 0.75 * (iteration > 15))
    ((converged, gap),) = {
        (each.summary.converged, each.summary.price_gap_per_mwh) for each in found.values()
    }
    assert not converged and gap > 0
    assert_keeps_all_limits({node: each.schedule for node, each in found.items()})
    surplus_kw = abs(sum(each.schedule.injection_kw for each in found.values())).max()
    assert surplus_kw <= found["0"].surplus_kw < 0.01


def test_one_with_no_such_schedule_says_why_before_its_time_is_up(monkeypatch):
    with pytest.raises(ClearingError, match="did not converge in 10 iterations; still unsettled"):
        on_shares(monkeypatch, lambda iteration: iteration / 11)


def test_the_result_and_the_command_say_how_far_off_it_is(monkeypatch, tmp_path):
    monkeypatch.setattr(admm, "LATE", 0.005)
    write_case(CASE, tmp_path / "market")
    arguments = ["simulate", str(tmp_path / "market"), "--solver", "admm", "--out", str(tmp_path)]
    done = CliRunner().invoke(build(), arguments)
    result = json.loads((tmp_path / str(DAY) / "result.json").read_text())
    assert done.exit_code == 0 and not result["converged"] and result["price_gap_per_mwh"] > 0
    said = " ".join(done.output.split())
    assert "Not converged" in said and f"{result['price_gap_per_mwh']:.3g} per MWh" in said


@pytest.mark.crowded
def test_every_daemon_uses_the_schedule_and_warns(tmp_path):
    with Community(CASE, tmp_path) as nodes:
        nodes.run(DAY, "cleared", hooks=dict.fromkeys(nodes.ids, hurry))
        for node in nodes.ids:
            assert nodes.output(node, DAY, "schedule.json")["cleared"]
            (warning,) = [event for event in nodes.events(node) if "price_gap_per_mwh" in event]
            assert warning["level"] == "warning" and warning["price_gap_per_mwh"] > 0
