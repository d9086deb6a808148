"""What parties are shown: by `lemd privacy`, and by tapping real runs."""

import json
import struct
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import hooks
import numpy as np
import pytest
from scipy import stats

from harness.daemons import Community, lemd
from harness.markets import DAY, random_case
from lemd.analysis.privacy import Privacy
from lemd.formats.folder import example_folder, write_case
from lemd.formats.market_file import read_market
from lemd.market.grid import Grid, Line
from lemd.market.limits import market_limits
from lemd.market.ownership import private_owners
from lemd.market.public import Method, Node


def isolated(rows, unknown):
    """The unknowns whose unit vector lies in the rows' span, by floating-point least squares."""
    if not len(rows) or not unknown.any():
        return set()
    matrix = np.array(rows, dtype=float)[:, unknown]
    matrix /= np.maximum(abs(matrix).max(axis=1, keepdims=True), 1e-300)
    inside = np.diag(np.linalg.pinv(matrix, rcond=1e-11) @ matrix)
    return set(np.flatnonzero(unknown)[inside > 1 - 1e-9].tolist())


def leaks_by_dense_matrices(market, party):
    """The design's dense A, R and X, with nothing of lemd's but the owners."""
    grid = market.grid
    feeds = np.zeros((len(grid.buses), len(market.nodes)))
    for column, node in enumerate(market.nodes):
        bus = grid.number[node.bus]
        while bus > 0:
            feeds[bus, column], bus = 1, grid.parent[bus]
    ones = np.ones(len(market.nodes))
    rows = {"schedule": [ones], "reactive demand": [], "σ": [ones]}
    for limit, owner in private_owners(market, market.ids).items():
        if owner == party:
            on_path = np.array([k <= limit.bus < grid.subtree_end[k] for k in range(len(feeds))])
            m = q = feeds[limit.bus]
            if limit.kind == "voltage":
                m, q = (on_path * grid.resistance) @ feeds, (on_path * grid.reactance) @ feeds
            rows["schedule"].append(m)
            rows["reactive demand"].append(q)
            rows["σ"] += [m, m * m]
    others = np.array([node != party for node in market.ids])
    loads = others & [node.role in ("consumer", "prosumer") for node in market.nodes]
    return {
        (market.ids[place], kind)
        for kind, found in rows.items()
        for place in isolated(found, others if kind == "schedule" else loads)
    }


@pytest.mark.parametrize("name", ["pscc2024", "congested", "example", "street"])
def test_no_single_party_can_isolate_anything(name, request):
    built_in = name in ("example", "street")
    folder = (
        example_folder(name) if built_in else request.getfixturevalue("shared") / "cases" / name
    )
    told = lemd("privacy", folder)
    assert told.returncode == 0 and "No single party can" in told.stdout
    market = read_market(folder / "market.toml")
    assert not any(leaks_by_dense_matrices(market, party) for party in market.ids)


@pytest.mark.parametrize("seed", range(12))
def test_the_reported_leaks_are_those_of_dense_linear_algebra(seed):
    market = random_case(seed, 3 + seed).market
    privacy = Privacy(market, Method())
    for party in market.ids:
        isolates = privacy.exposure([party]).isolates
        found = {(node, kind) for node, kinds in isolates.items() for kind in kinds}
        assert found == leaks_by_dense_matrices(market, party)


def test_a_line_that_feeds_one_node_is_its_own():
    market = read_market(example_folder() / "market.toml")
    owners = {limit.name: owner for limit, owner in private_owners(market, market.ids).items()}
    leaves = {"line 6-7": "7", "line 9-8": "8", "line 11-12": "12", "line 14-15": "15"}
    assert {name: owners[name] for name in leaves} == leaves


def test_neighbour_averaging_coalitions_and_silent_meters():
    example = example_folder()
    paper = lemd("privacy", example, "--consensus", "neighbour", "--json")
    views = {view["parties"][0]: view for view in json.loads(paper.stdout)["views"]}
    assert paper.returncode == 1 and "schedule" in views["14"]["isolates"]["15"]

    majority = lemd("privacy", example, "--coalition", "1,2,3,4,5,6,7,8", "--json")
    report = json.loads(majority.stdout)
    assert majority.returncode == 1 and report["colluders_to_break_sharing"] == 8
    assert len(report["views"][0]["isolates"]) == 8

    privacy = Privacy(
        read_market(example / "market.toml"), Method(), ["2", "3", "5", "7", "9", "11", "13"]
    )
    assert not any(privacy.exposure([party]).isolates for party in privacy.market.ids)
    assert "metered energy" in privacy.exposure(["2", "3"]).isolates["13"]
    assert lemd("privacy", example, "--coalition", "1,x").returncode == 2


def test_check_names_an_unavoidable_leak_and_connection_kva_closes_it(tmp_path):
    case = random_case(1, 4)
    roles = ["substation", "prosumer", "consumer", "consumer"]
    nodes = tuple(Node(str(n), f"b{n}", role) for n, role in enumerate(roles))
    grid = Grid("b0", tuple(Line(f"b{n}", f"b{n + 1}", 0.01, 0.01, 100.0) for n in range(3)))
    households = {**case.households, "3": replace(case.households["2"], id="3")}
    case = replace(case, market=replace(case.market, nodes=nodes, grid=grid), households=households)
    write_case(case, tmp_path / "open")
    checked = lemd("check", tmp_path / "open")
    assert checked.returncode == 0 and "this grid leaks: node" in checked.stdout

    rated = replace(case.market, nodes=tuple(replace(n, connection_kva=17.0) for n in nodes))
    assert market_limits(rated) == ()
    tight = replace(rated, nodes=tuple(replace(n, connection_kva=40.0) for n in nodes))
    assert [limit.name for limit in market_limits(tight)] == ["line b0-b1"]
    write_case(replace(case, market=rated), tmp_path / "rated")
    assert "leaks" not in lemd("check", tmp_path / "rated").stdout


MARKERS = {"demand_kw": 0.731948265, "reactive_kvar": 0.219573841, "sigma_kw": 0.086421357}


def tapped_run(root, moved_kw):
    """Holder 1 and client 3 are tapped. Consumers 2 and 5, on one bus, trade some demand."""
    case = random_case(4, 7, committee=("0", "1", "4"))
    nodes = list(case.market.nodes)
    nodes[5] = replace(nodes[5], bus=nodes[2].bus)
    households = dict(case.households)
    for node, sign in (("2", 1), ("5", -1)):
        old = households[node].forecast
        columns = old.columns | {name: np.full(24, value) for name, value in MARKERS.items()}
        columns["demand_kw"] += sign * moved_kw
        households[node] = replace(households[node], forecast=replace(old, columns=columns))
    battery = households["6"].assets["battery"].model_copy(update={"capacity_kwh": 13.57924681})
    households["6"] = replace(households["6"], assets={"battery": battery})
    grid = case.market.grid
    grid = replace(grid, lines=tuple(replace(k, limit_kva=k.limit_kva + 2) for k in grid.lines))
    market = replace(case.market, nodes=tuple(nodes), grid=grid)
    root.mkdir()
    with Community(replace(case, market=market, households=households), root) as run:
        run.write_meters([DAY], silent=["6"])
        taps = {node: hooks.wiretap(root / f"{node}.tap") for node in ("1", "3")}
        taps["3"] = hooks.together(taps["3"], hooks.record_opened(root / "3.opened"))
        run.run(DAY, "settled", hooks=taps | {"4": hooks.audit(root / "audit")})
        return run


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    root = tmp_path_factory.mktemp("tapped")
    return [tapped_run(root / name, kw) for name, kw in (("a", 0.0), ("b", 0.4))]


def clients_words(run):
    """Each 32 bytes that holder 1 got from a node outside the committee, but for JSON values."""
    for peer, kind, payload in hooks.read_tap(run.root / "1.tap"):
        body = payload[16:]
        if kind == 3 and peer in "2356" and not any(is_json(body[at:]) for at in (0, 64)):
            yield from (body[n : n + 32] for n in range(0, len(body), 32))


def is_json(data):
    try:
        json.loads(data)
    except ValueError:
        return False
    return True


def test_received_shares_look_uniform_and_never_repeat(runs):
    first, second = (list(clients_words(run)) for run in runs)
    assert len(first) > 3000 and len({*first, *second}) == len(first) + len(second)
    numbers = [int.from_bytes(word, "little") % 2**252 / 2**252 for word in first]
    assert stats.kstest(numbers, "uniform").pvalue > 1e-6
    for byte in (0, 11, 16, 30):
        counts = np.bincount([word[byte] for word in first], minlength=256)
        assert stats.chisquare(counts).pvalue > 1e-6


def opened_while_clearing(run):
    """What client 3 reconstructs, round by round, as whole numbers."""
    return [json.loads(line) for line in (run.root / "3.opened").read_text().splitlines()]


def test_how_two_neighbours_split_their_demand_opens_the_same_values(runs):
    first, second = map(opened_while_clearing, runs)
    assert len(first) > 20 and [len(v) for v in first] == [len(v) for v in second]
    assert first[3] != second[3], "the low bits are not masked"
    for ours, theirs in zip(first, second, strict=True):
        # Sums and rows have different scales, so values are compared with others of their size.
        for large in (True, False):
            pairs = [
                (a, b) for a, b in zip(ours, theirs, strict=True) if (abs(a) > 2**170) == large
            ]
            scale = 2**222 if large else max([2**110, *(abs(a) for a, _ in pairs)])
            assert all(abs(Fraction(a - b, scale)) < 1e-4 for a, b in pairs)


def test_markers_turn_up_nowhere_else(runs):
    run = runs[0]
    markers = {value: {"2", "5"} for value in MARKERS.values()} | {13.57924681: {"6"}}
    for value, owners in markers.items():
        needles = [f"{value:.9f}"[:9].encode(), struct.pack("<d", value), struct.pack("<d", -value)]
        owned = [run.state(node) for node in owners] + [run.folder / "nodes"]
        files = [path for path in run.root.rglob("*") if path.is_file()]
        found = {path for path in files if any(needle in path.read_bytes() for needle in needles)}
        assert found, "the marker is not even in its owner's files"
        assert [p for p in found if not any(p.is_relative_to(place) for place in owned)] == []


def test_a_node_opens_only_public_files_and_its_own_and_unpickles_nothing(runs):
    run = runs[0]
    lines = (run.root / "audit").read_text().splitlines()
    assert not [line for line in lines if line.startswith("pickle")]
    paths = {Path(line[5:]) for line in lines if line[5:].startswith(str(run.root))}
    foreign = {
        path.relative_to(run.root) for path in paths if not path.is_relative_to(run.state("4"))
    }
    names = {str(path) for path in foreign if path.parent.name != "certs"}
    own = {f"market/nodes/4.{ending}" for ending in ("toml", "key", "meter.csv")}
    assert names == {"market/market.toml", "market/prices.csv", *own}


# The day has no caps, and a month is opened outside any session.
NOT_ON_THIS_DAY = {"cap_levels", "cap_sums", "month_total"}
OF_LIMITS = {"limit_moments", "limit_totals"}


def test_a_real_run_opens_what_the_command_reports(runs):
    run = runs[0]
    report = json.loads(lemd("privacy", run.folder, "--silent", "6", "--json").stdout)
    everything = set()
    opened = set(run.entry("0", DAY, "clearing").record.summary.opened_limits)
    for view in report["views"]:
        seen = {}
        for event in run.events(view["parties"][0]):
            seen |= event.get("openings", {})
        everything |= set(seen)
        # What is public anyway reaches a node outside the committee only as far as it needs it.
        unseen = set(view["shown"]) - set(seen) - NOT_ON_THIS_DAY - OF_LIMITS
        assert set(seen) <= set(view["shown"])
        assert unseen <= (
            set() if view["parties"][0] in report["holders"] else {"commitments", "rent"}
        )
        assert ("limit_moments" in seen) == bool(opened.intersection(view["limits"]))
    assert everything | OF_LIMITS == set(report["openings"]) - NOT_ON_THIS_DAY
