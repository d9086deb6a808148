"""Invitations, replies and editions, and which changes need a member's consent."""

import json
import os
import stat
import subprocess
from dataclasses import replace
from datetime import date, timedelta

import pytest

from harness.daemons import ENV, LEMD
from harness.markets import DAY, random_case
from lemd.adapters.public_files import PublicSide
from lemd.analysis.changes import concerns
from lemd.errors import InputError
from lemd.formats.folder import write_case
from lemd.formats.market_file import read_market
from lemd.formats.node_file import read_node
from lemd.market.grid import Grid, Line
from lemd.market.public import Method, Node, PriceSource, Risk, SettlementRules, WeatherSource
from lemd.node.clock import Clock
from lemd.node.editions.exchange import shelve_published
from lemd.node.editions.files import edition_paths, read_public_files, read_record
from lemd.node.former import under
from lemd.node.store import Store
from lemd.records.editions import EDITION, SIGNED, PublicFiles
from lemd.transport.identity import read_certificates
from tests.support.joining import bring_in, change_market, printed_fingerprint, run

CASE = random_case(3, 5, tight=False)
LATER = date(2999, 1, 1)


@pytest.fixture
def organiser(tmp_path):
    nodes = tuple(replace(n, address=f"127.0.0.1:2000{n.id}") for n in CASE.market.nodes)
    write_case(replace(CASE, market=replace(CASE.market, nodes=nodes)), tmp_path / "market")
    run("keygen", tmp_path / "market")
    return tmp_path / "market"


def invited(organiser, name="new", *words):
    path = organiser.parent / f"{name}.invitation"
    run("invite", organiser, "--node", "9", "--bus", "b1", "--out", path, *words)
    return path


def latest(organiser):
    return EDITION.read(read_record(edition_paths(organiser)[-1], SIGNED, "an edition"))


def test_a_newcomer_holds_no_shares_and_the_file_keeps_its_comments(organiser, tmp_path):
    file = organiser / "market.toml"
    file.write_text("# Agreed at the meeting.\n" + file.read_text())
    before = file.read_text()
    invitation = invited(organiser, "new", "--connection-kva", "11.5", "--phases", "b")
    assert file.read_text() == before and "PRIVATE" not in invitation.read_text()
    shown = run("join", invitation, tmp_path / "home", "--battery-kwh", 8, "--battery-kw", 4)
    assert "as node 9, a prosumer on bus b1" in shown and "committee (0, 1, 2, 3, 4)" in shown
    typed = printed_fingerprint(shown).upper().replace("-", " ")
    run("admit", organiser, tmp_path / "home/9.reply", input=typed + "\n")
    market = read_market(file)
    assert market.by_id["9"] == Node("9", "b1", "prosumer", None, 11.5, "b")
    assert market.holders == CASE.market.ids and file.read_text().startswith("# Agreed")
    home = tmp_path / "home"
    assert latest(organiser).files == read_public_files(home / "market.toml")
    assert 1 <= (latest(organiser).first_day - date.today()).days <= 3
    assert "no faults" in run("check", home, "--node", "9")
    for name in ("9.key", "9.toml"):
        assert stat.S_IMODE((home / "nodes" / name).stat().st_mode) == 0o600
    assert "PRIVATE" not in (home / "9.reply").read_text()


def test_a_new_holder_raises_the_quorum_and_gives_a_weeks_notice(organiser, tmp_path):
    change_market(organiser, quorum=3)
    said = bring_in(organiser, tmp_path / "home", "9", "--bus", "b1", "--address", "127.0.0.1:9")
    market = read_market(organiser / "market.toml")
    assert (len(market.holders), market.quorum) == (6, 4) and "lemd consent" in said
    first = latest(organiser).first_day
    assert (first - date.today()).days >= 6
    # The next edition includes that change, and so does not come earlier.
    bring_in(organiser, tmp_path / "other", "8", "--bus", "b2")
    assert latest(organiser).first_day == first


def test_join_asks_on_a_terminal(organiser, tmp_path):
    (tmp_path / "past.csv").write_text("time,kw\n")
    answers = ["mqtt://127.0.0.1", "shely", "shelly", "meter7", "nope.csv", "past.csv"]
    answers += ["6.5", "", "135", "9.5", "4"]
    change_market(organiser, weather=WeatherSource(50.0, 10.0, "http://127.0.0.1:1/"))
    keyboard, terminal = os.openpty()
    os.write(keyboard, "\n".join([*answers, ""]).encode())
    words = [*LEMD, "join", invited(organiser), "home"]
    ran = subprocess.run(
        words, stdin=terminal, cwd=tmp_path, env=ENV, capture_output=True, text=True, timeout=120
    )
    os.close(keyboard), os.close(terminal)
    assert ran.returncode == 0 and printed_fingerprint(ran.stdout), ran.stderr
    own = read_node(tmp_path / "home/nodes/9.toml", None)
    assert own.history == tmp_path / "past.csv" and own.assets["battery"].capacity_kwh == 9.5
    assert own.mqtt.meter.drawn[0].topic == "meter7/status/emdata:0"
    assert [(p.peak_kw, p.tilt_deg, p.azimuth_deg) for p in own.panels] == [(6.5, 30, 135)]


def test_a_file_that_was_changed_on_its_way_admits_nobody(organiser, tmp_path):
    invitation, before = invited(organiser), (organiser / "market.toml").read_text()
    true, other = (printed_fingerprint(run("join", invitation, tmp_path / n)) for n in "ab")
    with pytest.raises(InputError, match="another fingerprint"):
        run("admit", organiser, tmp_path / "b/9.reply", "--fingerprint", true)
    # An invitation from someone else's substation, which is sound in itself.
    write_case(replace(CASE, market=read_market(organiser / "market.toml")), tmp_path / "false")
    run("keygen", tmp_path / "false")
    false = printed_fingerprint(run("join", invited(tmp_path / "false", "false"), tmp_path / "c"))
    with pytest.raises(InputError, match="answers no invitation of this substation"):
        run("admit", organiser, tmp_path / "c/9.reply", "--fingerprint", false)
    invitation.write_text(invitation.read_text().replace("12.0", "13.0"))
    with pytest.raises(InputError, match="is damaged"):
        run("join", invitation, tmp_path / "d")
    assert (organiser / "market.toml").read_text() == before and not edition_paths(organiser)
    assert not (tmp_path / "d").exists()

    for _ in range(2):
        run("admit", organiser, tmp_path / "a/9.reply", "--fingerprint", true)
    assert (organiser / "certs/9.pem").read_text().count("BEGIN") == 1
    with pytest.raises(InputError, match="another member has become node 9"):
        run("admit", organiser, tmp_path / "b/9.reply", "--fingerprint", other)
    (organiser / "market.toml").write_text(before)
    with pytest.raises(InputError, match="has left since"):
        run("admit", organiser, tmp_path / "a/9.reply", "--fingerprint", true)


def test_faulty_options_leave_nothing_behind(organiser, tmp_path):
    invitation, home = invited(organiser, "new", "--role", "consumer"), tmp_path / "home"
    for words, message in [
        (["invite", organiser, "--node", "8"], "give its --bus"),
        (["invite", organiser, "--node", "../8", "--bus", "b1"], "cannot name a file"),
        (["invite", organiser, "--node", "8", "--bus", "b77"], "unknown bus"),
        (["invite", organiser, "--node", "1", "--bus", "b1"], "in market.toml already"),
        (["invite", tmp_path, "--node", "1"], "no market.toml here"),
        (["join", organiser / "market.toml", home], "is not an invitation"),
        (["join", invitation, organiser], "not an empty folder"),
        (["join", invitation, home, "--meter", "evcc"], "--meter goes with --mqtt"),
        (["join", invitation, home, "--mqtt", "broker"], "mqtt://host"),
        (["join", invitation, home, "--battery-kwh", 5, "--battery-kw", 2], "nothing to dispatch"),
        (["publish", organiser, "--from", "2020-01-01"], "its clearing has begun"),
    ]:
        with pytest.raises(InputError, match=message):
            run(*words)
    assert not home.exists() and not edition_paths(organiser)
    run("publish", organiser)
    change_market(organiser, currency="CHF")
    with pytest.raises(InputError, match="the currency of a running community cannot change"):
        run("publish", organiser)


def street(*buses, **changes):
    """Five holders at the head of a feeder, of which node 1 looks on, and homes further down."""
    nodes = [Node("0", "a", "substation"), *(Node(str(n), "b", "prosumer") for n in range(1, 5))]
    nodes += [Node(name, bus, "prosumer") for name, bus in buses]
    lines = tuple(Line(a, b, 0.01, 0.01, 50.0) for a, b in ("ab", "bc"))
    market = replace(CASE.market, nodes=tuple(nodes), grid=Grid("a", lines), committee=(*"01234",))
    return PublicFiles(replace(market, **changes), {node.id: f"key {node.id}" for node in nodes})


@pytest.mark.parametrize(
    ("changes", "concern"),
    [
        ({"name": "Elm Street", "risk": Risk(line=0.02), "prices_file": "other.csv"}, None),
        ({"quorum": 3}, None),
        ({"deadlines": replace(CASE.market.deadlines, retry_seconds=5.0)}, None),
        ({"committee": (*"012",)}, "held by 0, 1, 2, in place of 0, 1, 2, 3, 4"),
        ({"quorum": 5}, "quorum goes from 3 to 5"),
        ({"deadlines": replace(CASE.market.deadlines, keep_shares_days=900)}, "keep_shares_days"),
        ({"export_tariff_per_mwh": 40.0}, "export_tariff_per_mwh goes from 12.0 to 40.0"),
        ({"local_fee_per_mwh": 5.0}, "local_fee_per_mwh"),
        ({"settlement": SettlementRules(rent="members")}, "settlement.rent"),
        ({"price_source": PriceSource("entsoe", "CH")}, "prices.source.zone"),
    ],
)
def test_which_changes_need_consent(changes, concern):
    found = concerns("1", street(), street(**changes), Method())
    assert any(concern in text for text in found) if concern else not found, found


def test_members_and_keys_that_need_consent():
    def found(node, old, new):
        return " ".join(concerns(node, old, new, Method()))

    old = street(("5", "b"))
    assert not found("1", old, street(("5", "b"), ("6", "b")))
    assert not found("1", old, street())
    assert "your bus goes from b to c" in found("5", old, street(("5", "c")))
    # Where everyone holds shares, made-up members could outnumber the true ones.
    assert "held by" in found("1", street(committee=None), street(("5", "b"), committee=None))
    swapped = replace(old, certificates={**old.certificates, "5": "another"})
    assert "Node 5 has another key" in found("1", old, swapped)
    # A node that is taken out keeps its key in memory, so it cannot return with another.
    assert "Node 5 has another key" in found("1", replace(old, market=street().market), swapped)
    # Newcomers whose data the organiser knows would leave node 5 alone in the sums of its line.
    alone, hidden = street(("5", "c")), street(("5", "c"), *((name, "c") for name in "6789"))
    assert "together could then work out your" in found("5", alone, hidden)


def test_the_files_in_force(organiser, tmp_path):
    file, clock = organiser / "market.toml", Clock()

    def in_force(day):
        return PublicSide(file, store, "0").in_force(day, clock).market.import_tariff_per_mwh

    with Store.open(tmp_path / "state", "0") as store:
        assert in_force(DAY) == 12
        # Until something is published, an edit and a restart are all it takes.
        change_market(organiser, import_tariff_per_mwh=13.0)
        assert in_force(DAY) == 13
        change_market(organiser, import_tariff_per_mwh=14.0)
        run("publish", organiser, "--from", LATER)
        change_market(organiser, import_tariff_per_mwh=15.0)
        assert [in_force(LATER + timedelta(days=n)) for n in (-1, 0, 1)] == [13, 14, 14]
        run("publish", organiser)
        assert in_force(LATER) == 15

        # An edition that another key signed, or that was edited, is not taken.
        path = edition_paths(organiser)[-1]
        data = json.loads(path.read_text())
        data["text"] = data["text"].replace("15.0", "1.0")
        path.with_stem(str(int(path.stem) + 1)).write_text(json.dumps(data))
        shelf, signer = PublicSide(file, store, "0").shelf, read_certificates(organiser, "0")["0"]
        assert "did not sign it" in shelve_published(shelf, organiser, signer)[0]
        assert in_force(LATER) == 15


def test_a_substation_that_lost_its_state_lets_no_newcomer_in_early(organiser, tmp_path):
    bring_in(organiser, tmp_path / "home", "9", "--bus", "b1", admit=("--from", LATER))
    with Store.open(tmp_path / "state", "0") as store:
        side = PublicSide(organiser / "market.toml", store, "0")
        assert ["9" in side.in_force(day, Clock()).market.ids for day in (DAY, LATER)] == [0, 1]


def test_a_day_that_is_given_up_after_a_change_keeps_its_members_and_tariffs():
    public = CASE.public(DAY)
    earlier = replace(CASE.market, nodes=CASE.market.nodes[:4], import_tariff_per_mwh=7.0)
    kept = under(earlier, public)
    assert kept.market == earlier and set(kept.prices.import_tariff) == {7}
    assert set(kept.prices.export_tariff) == {12}
