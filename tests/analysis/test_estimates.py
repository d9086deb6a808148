"""How closely parties can estimate each other: by the weights, and by real estimators."""

import json
from dataclasses import replace

import numpy as np
import pytest

from harness.daemons import lemd
from harness.estimators import estimates
from harness.markets import random_case
from harness.recording import Recording
from harness.town import town_case
from lemd.analysis.privacy import Privacy, session_warnings
from lemd.clearing.projection import screen
from lemd.formats.folder import example_folder, read_case
from lemd.formats.market_file import read_market
from lemd.market import closeness
from lemd.market.closeness import EXACT, SCHEDULE, SIGMA
from lemd.market.ownership import ownership
from lemd.market.public import Method
from lemd.market.sensitivity import Sensitivity


def recorded(name):
    case = read_case(example_folder(name))
    return Recording(case.public(case.days[0]), case.private(case.days[0])).session()


def market_of(name):
    return read_market(example_folder(name) / "market.toml")


@pytest.mark.parametrize("name", ["example", "street"])
def test_no_estimator_gets_a_neighbour_to_within_ten_percent(name):
    day = recorded(name)
    found = estimates(day)
    assert 1 <= len(day.cleared[day.public.market.substation].summary.opened_limits) <= 3
    assert {estimate.kind for estimate in found} == {"σ", "demand", "schedule"}
    assert found[0].tracking > 0.1, found[0]


def test_with_every_limit_opened_the_estimators_find_what_is_reported_as_close(monkeypatch):
    monkeypatch.setattr(screen, "_MARGIN", 1e9)
    day = recorded("example")
    market = day.public.market
    reported = {(party, node) for party, _, node in ownership(market, (market.ids,)).close}
    assert reported and {(e.party, e.node) for e in estimates(day) if e.tracking < 0.1} == reported


@pytest.mark.parametrize("seed", range(4))
def test_the_errors_are_those_of_a_dense_projection(seed):
    market = random_case(seed, 7 + seed).market
    if seed % 2:
        phases = np.random.default_rng(seed).choice(["a", "b", "c", "abc"], len(market.nodes))
        nodes = [replace(n, phases=str(k)) for n, k in zip(market.nodes, phases, strict=True)]
        lines = [replace(k, r0_ohm=4 * k.r_ohm, x0_ohm=3 * k.x_ohm) for k in market.grid.lines]
        grid = replace(market.grid, lines=tuple(lines))
        market = replace(market, nodes=(market.nodes[0], *nodes[1:]), grid=grid)
    view, privacy = Sensitivity(market, market.ids), Privacy(market, Method())
    owners = ownership(market, (market.ids,)).owners
    for party in market.ids:
        others = [place for place, node in enumerate(market.ids) if node != party]
        rows = [view.row(k) / view.largest(k) for k, owner in owners.items() if owner == party]
        matrix = np.array([np.ones(len(market.ids)), *rows])[:, others]
        left = 1 - np.diag(np.linalg.pinv(matrix, rcond=1e-11) @ matrix)
        found = [errors[SCHEDULE] ** 2 for errors in privacy.estimates([party]).values()]
        np.testing.assert_allclose(found, left, atol=1e-7)


@pytest.mark.parametrize("name", ["example", "street"])
def test_nobody_is_isolated_whichever_node_is_absent(name):
    market = market_of(name)
    for absent in market.ids[1:]:
        members = tuple(node for node in market.ids if node != absent)
        privacy = Privacy(market, Method(), sessions=(members,))
        assert not any(privacy.exposure([party]).isolates for party in members), absent


@pytest.mark.parametrize(("name", "step"), [("example", 1), ("street", 3)])
def test_a_drop_out_exposes_only_the_schedule_of_the_node_that_left(name, step):
    market = market_of(name)
    for gone in market.ids[:0:-step]:
        sessions = market.ids, tuple(node for node in market.ids if node != gone)
        privacy = Privacy(market, Method(), sessions=sessions)
        found = {
            (node, kind)
            for party in market.ids
            for node, kinds in privacy.exposure([party]).isolates.items()
            for kind in kinds
        }
        assert found == {(gone, SCHEDULE)}


def test_the_work_for_each_limit_does_not_grow_with_the_market(monkeypatch):
    counted, original = [], closeness.residuals

    def residuals(rows, counts):
        counted.append(len(rows) * len(counts))
        return original(rows, counts)

    monkeypatch.setattr(closeness, "residuals", residuals)
    each = []
    for size in (100, 1000):
        market = town_case(size, 60).market
        chosen = ownership.__wrapped__(market, (market.ids,))
        each.append(sum(counted) / len(chosen.owners))
        counted.clear()
        assert not chosen.close
    assert 0 < each[1] < 1.5 * each[0]


def test_the_command_with_absent_nodes_and_with_a_days_result(tmp_path):
    example = example_folder()
    told = lemd("privacy", example, "--absent", "5,13", "--json")
    report = json.loads(told.stdout)
    assert told.returncode == 0 and len(report["members"]) == len(report["views"]) == 14
    for view in report["views"]:
        assert len(view["estimates"]) == 13
        assert min(errors.get(SIGMA, 1) for errors in view["estimates"].values()) > EXACT

    result = tmp_path / "result.json"
    result.write_text(
        json.dumps({"solver": "secure", "opened_limits": ["line 4-9", "voltage at bus 15"]})
    )
    told = lemd("privacy", example, "--result", result)
    assert told.returncode == 1
    assert (
        "CLOSE: can estimate node 14's σ to 1.6 %, from the sums of voltage at bus 15"
        in told.stdout
    )
    result.write_text(json.dumps({"solver": "admm", "opened_limits": ["line 4-9"]}))
    assert lemd("privacy", example, "--result", result).returncode == 0
    result.write_text(json.dumps({"solver": "central", "opened_limits": []}))
    assert lemd("privacy", example, "--result", result).returncode == 2


@pytest.mark.parametrize(
    ("options", "code", "words"),
    [
        (["--absent", "0"], 2, "nothing clears without the substation"),
        (["--absent", "77"], 2, "--absent: 77 is not a node"),
        (["--absent", "3", "--dropped", "3"], 2, "3 is also --absent"),
        (["--absent", "1,2,3,4,5,6,7,8"], 0, "8 nodes that hold shares are in, of 9 needed"),
        (["--result", example_folder() / "prices.csv"], 2, "does not say which limits"),
    ],
)
def test_the_command_explains_what_it_cannot_do(options, code, words):
    told = lemd("privacy", example_folder(), *options)
    assert told.returncode == code and words in told.stdout + told.stderr


def test_check_warns_of_a_low_quorum_and_of_few_homes():
    def warnings(market):
        return " ".join(session_warnings(Privacy(market, Method())))

    market = market_of("example")
    assert "5 of the 16 holders can read every node's data; set quorum = 13" in warnings(market)
    assert "settles only with 13" in warnings(market)
    assert not warnings(replace(market, quorum=13)) and not warnings(market_of("street"))
    assert "with 3 homes" in warnings(replace(market, nodes=market.nodes[:4]))
