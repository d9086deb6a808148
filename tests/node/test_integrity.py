"""One party's fault among real processes. The day ends with the bills of an honest run."""

import hashlib
import json
import shutil
import sqlite3
from contextlib import closing
from functools import partial

import cheats
import pytest

from harness.daemons import Community, Forked
from harness.integrity import campaign
from harness.markets import DAY, random_case
from lemd.market.public import Deadlines
from lemd.node.store import Store, StoreError
from lemd.protocol.amounts import Account

pytestmark = pytest.mark.crowded
PATIENT = Deadlines(join_seconds=30.0, silence_seconds=10.0)


class Cheated(Community):
    """Holder 1 is the relay, and the substation holds no shares."""

    def __init__(self, root):
        committee = ("1", "2", "3", "4")
        super().__init__(
            random_case(11, 5, tight=False, deadlines=PATIENT, committee=committee), root
        )
        self.write_meters([DAY])
        self.run(DAY, "cleared")
        shutil.copytree(self.root / "state", self.root / "cleared")
        self.run(DAY, "settled")
        self.honest = self.books(DAY)
        shutil.copytree(self.root / "state", self.root / "honest")

    def rewind(self, *, cleared):
        shutil.rmtree(self.root / "state")
        for log in self.root.glob("*.log"):
            log.unlink()
        if cleared:
            shutil.copytree(self.root / "cleared", self.root / "state")

    def flip(self, holder, node, place, *, refit=False):
        """Flip a bit of a stored share in `node`'s account. `refit` mends the checksum."""
        with closing(sqlite3.connect(self.state(holder) / "state.sqlite")) as state, state:
            data = bytearray(state.execute("SELECT shares FROM outcomes").fetchone()[0])
            data[(int(node) * Account.size(24) + place) * 32 + 4] ^= 16
            data[-32:] = hashlib.sha256(data[:-32]).digest() if refit else data[-32:]
            state.execute("UPDATE outcomes SET shares = ?", [bytes(data)])

    def logged(self, key, words):
        """The values of `key` in the substation's events that have these words."""
        found = [event[key] for event in self.events("0") if words in event["event"]]
        return {node for value in found for node in ([value] if key == "peer" else value)}

    def assert_honest_bills(self, named=(), tolerance=2e-5):
        for node, statement in self.books(DAY).items():
            expected = self.honest[node]["final_balance"]
            assert statement["final_balance"] == pytest.approx(expected, abs=tolerance), node
            assert statement["verified"] or node in named
        assert self.logged("peer", "broke the protocol") == set(named)

    def verify(self, *arguments):
        log = self.root / "verify.txt"
        log.unlink(missing_ok=True)
        return Forked(["verify", *map(str, arguments)], log, None, None).wait(60), log.read_text()


@pytest.fixture(scope="module")
def market(tmp_path_factory):
    with Cheated(tmp_path_factory.mktemp("integrity")) as nodes:
        yield nodes


@pytest.fixture
def nodes(market):
    market.rewind(cleared=True)
    yield market
    for node in market.ids:
        market.kill(node)


def test_bits_that_flip_in_shares_of_a_schedule_and_of_a_balance(nodes):
    """Two of four holders are damaged, which only their checksums can put right."""
    nodes.flip("1", "3", place=7)
    nodes.flip("4", "2", place=0)
    nodes.run(DAY, "settled")
    nodes.assert_honest_bills()
    assert nodes.logged("nodes", "stored shares") == {"1", "4"}
    assert "stored shares are damaged" in nodes.log("1")


@pytest.mark.parametrize(("holder", "place"), [("1", 7), ("4", 0)], ids=["schedule", "balance"])
def test_a_stored_share_that_is_changed_under_a_fitting_checksum(nodes, holder, place):
    nodes.flip(holder, "3", place, refit=True)
    nodes.run(DAY, "settled")
    nodes.assert_honest_bills(named=[holder])


def test_a_holder_that_offsets_two_imbalances(nodes):
    nodes.run(DAY, "settled", hooks={"2": partial(cheats.offset_imbalances, "2", "3")})
    nodes.assert_honest_bills(named=["2"])


def test_another_price_row_schedule_or_sigma_share_in_the_payoff_step(nodes):
    nodes.rewind(cleared=False)
    lies = partial(cheats.false_payoff_inputs, "price row", "schedule", "σ share")
    nodes.run(DAY, "settled", hooks={"3": lies})
    nodes.assert_honest_bills(tolerance=1e-3)
    reasons = " ".join(nodes.log(node) for node in nodes.ids)
    for found in ("do not balance", "do not sum to one"):
        assert found in reasons
    assert "not at the prices" in reasons or "reserve price" in reasons


@pytest.mark.parametrize("what", ["reserve price", "signal"])
def test_a_relay_that_changes_what_it_passes_on(nodes, what):
    nodes.rewind(cleared=what == "signal")
    nodes.run(DAY, "settled", hooks={"1": partial(cheats.relay_changes, what)})
    nodes.assert_honest_bills(named=["1"], tolerance=2e-5 if what == "signal" else 1e-3)


def test_a_sign_bit_that_is_dealt_inconsistently(nodes):
    """The node is left out, and its reading recovered, which is exact on this lossless feeder."""
    nodes.run(DAY, "settled", hooks={"4": cheats.inconsistent_sign_bit})
    nodes.assert_honest_bills(named=["4"])


def test_a_substation_whose_stored_award_is_damaged_does_not_use_it(nodes):
    with closing(sqlite3.connect(nodes.state("0") / "state.sqlite")) as state, state:
        state.execute("UPDATE outcomes SET private = json_set(private, '$.award.energy_payoff', 1)")
    with Store.inspect(nodes.state("0")) as store, pytest.raises(StoreError, match="checksum"):
        store.cleared(DAY)


def test_verify_checks_every_statement_in_a_days_own_folder(market):
    day, forged = market.root / "honest/1/out" / str(DAY), market.root / "forged.json"
    statement = json.loads((day / "statement.json").read_text())
    forged.write_text(json.dumps(statement | {"final_balance": 9.0}))
    own, other = day / "statement.json", market.root / "honest/2/out" / str(DAY) / "statement.json"
    status, said = market.verify(day, "--statement", own, "--statement", other)
    assert status == 0 and "Node 1's final" in said and "Node 2's final" in said
    with_market = day / "transcript.json", "--market", day / "market.toml"
    status, said = market.verify(*with_market, "--statement", forged, "--statement", other)
    assert status == 1 and "forged.json: node 1: the statement's amount" in said


def test_a_few_runs_of_the_tampering_campaign(tmp_path):
    runs = list(campaign(tmp_path, 4, names=["committee of three"]))
    assert [run.wrong for run in runs] == [()] * 4
