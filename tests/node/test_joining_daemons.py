"""A community is founded, grows and changes its committee, while no daemon is restarted."""

import shutil
import signal
from datetime import datetime, timedelta

import pytest

from harness.daemons import Community, Forked, until
from harness.markets import DAY, random_case
from harness.steered_clock import SteeredClock
from lemd.market.public import Deadlines
from lemd.node.clock import Clock
from tests.support.joining import bring_in, change_market, consent, run, waiting

DAYS = [DAY + timedelta(days=n) for n in range(3)]


class Founders(Community):
    """Node 0 is the organiser. The market lists nodes 0 to 3, and nobody has a key."""

    def __init__(self, root):
        deadlines = Deadlines(join_seconds=6, silence_seconds=20, retry_seconds=14400)
        super().__init__(random_case(3, 5, days=3, tight=False, deadlines=deadlines), root)
        self.write_meters(DAYS)
        shutil.rmtree(self.folder / "certs")
        for key in self.folder.glob("nodes/*.key"):
            key.unlink()
        change_market(self.folder, nodes=self.market.nodes[:4])
        self.clock = SteeredClock(root / "clock", 30000, 0)
        self.at(-1, "09:00")
        self.warm_up()

    def at(self, day, time):
        moment = datetime.fromisoformat(f"{DAY + timedelta(days=day)}T{time}")
        self.clock.set(moment.replace(tzinfo=self.market.zone).timestamp())

    def home(self, node):
        return self.folder if node == "0" else self.root / f"home{node}"

    def launch(self, node):
        words = ["node", self.home(node) / f"nodes/{node}.toml", "--state", self.state(node)]
        words += ["--market", self.home(node) / "market.toml", "--metrics", "127.0.0.1:0"]
        log = self.root / f"{node}.log"
        self.processes[node] = Forked(list(map(str, words)), log, None, self.clock.hook)

    def logs(self, nodes, text, count=1):
        until(lambda: all(self.log(n).count(text) >= count for n in nodes), what=text)

    def reach(self, nodes, day, state):
        until(lambda: all(self.status(n, day) == state for n in nodes), what=f"{day} {state}")


@pytest.mark.crowded
def test_founding_joining_and_a_new_committee(tmp_path, monkeypatch):
    changed, come = "new public files are in force", "new public files have come"
    with Founders(tmp_path) as nodes:
        monkeypatch.setattr(Clock, "from_environment", lambda: nodes.clock)
        organiser = nodes.folder
        for node in "123":
            bring_in(organiser, nodes.home(node), node)
        for node in "0123":
            nodes.launch(node)
        # Those who came first have yet to confirm the keys of the later ones.
        nodes.logs("12", "new public files need consent")
        (change,) = waiting(nodes.state("2"))["changes"]
        assert waiting(nodes.state("3"))["own_key"] in change
        nodes.logs("0", "Node 1, 2 has not consented")
        for node in "12":
            consent(nodes.state(node))
        nodes.logs("123", changed)
        nodes.at(-1, "14:00")
        nodes.reach("0123", DAYS[0], "cleared")

        # Node 4 joins from the second day. Only those whom it might see are asked.
        before = {node: nodes.log(node).count(come) for node in "123"}
        entry = "--bus", nodes.market.by_id["4"].bus, "--role", "battery"
        bring_in(organiser, nodes.home("4"), "4", *entry, admit=("--from", DAYS[1]))
        nodes.launch("4")
        until(lambda: all(nodes.log(n).count(come) > before[n] for n in "123"))
        for node in "123":
            assert all("work out your" in text for text in waiting(nodes.state(node))["changes"])
            consent(nodes.state(node))
        # Not even a restart, of the organiser's daemon with its edited file, brings that forward.
        nodes.kill("0", signal.SIGTERM)
        assert nodes.wait("0") == {"0": 0}
        nodes.launch("0")
        nodes.logs("0", '"started"', 2)
        assert 'id = "4"' not in (nodes.state("0") / "public/market.toml").read_text()
        nodes.at(0, "00:00")
        nodes.logs("123", changed, 2)
        nodes.logs("04", changed)
        nodes.at(0, "14:00")
        nodes.reach("01234", DAYS[1], "cleared")
        second = nodes.entry("4", DAYS[1], "clearing").record
        assert (second.members, second.holders) == (tuple("01234"), tuple("0123"))

        # A smaller committee and a higher tariff, to which node 3 does not consent.
        change_market(organiser, committee=tuple("012"), import_tariff_per_mwh=30.0)
        run("publish", organiser, "--from", DAYS[2])
        until(lambda: all(waiting(nodes.state(node))["changes"] for node in "1234"))
        for node in "124":
            consent(nodes.state(node))
        nodes.at(1, "00:00")
        nodes.logs("12", changed, 3)
        nodes.logs("04", changed, 2)
        nodes.at(1, "14:00")
        nodes.reach("0123", DAYS[0], "settled")
        nodes.reach("01234", DAYS[2], "cleared")
        third = nodes.entry("3", DAYS[2], "clearing")
        assert (third.record.members, third.record.holders) == (tuple("0124"), tuple("012"))
        assert third.public.prices.import_tariff[0] == 30

        # Node 4 leaves, with both of its days still to be settled.
        change_market(organiser, nodes=nodes.market.nodes[:4])
        before = {node: nodes.log(node).count(come) for node in "124"}
        run("publish", organiser, "--from", DAY + timedelta(days=3))
        until(lambda: all(nodes.log(n).count(come) > before[n] for n in "124"))
        for node in "12":
            consent(nodes.state(node))
        nodes.at(2, "00:00")
        nodes.logs("12", changed, 4)
        nodes.logs("04", changed, 3)
        nodes.logs("4", "has left the market")

        # The days in flight settle among their own holders, and node 3 gives the new ones nothing.
        nodes.at(3, "06:00")
        for day in DAYS[1:]:
            nodes.reach("01234", day, "settled")
            until(lambda day=day: all(nodes.output(n, day, "statement.json") for n in "01234"))
            nodes.books(day)
        assert ["3" in nodes.entry("0", day, "settlement").record.members for day in DAYS] == [
            True,
            True,
            False,
        ]
        assert nodes.output("4", DAYS[0], "statement.json") is None
        transcript = nodes.state("1") / f"out/{DAYS[2]}/transcript.json"
        assert "holds for all 5" in run("verify", transcript, "--market", transcript.parent)

        # Node 2 loses its state and changes its key. Its folder still has the founders' files.
        assert all(nodes.log(node).count('"started"') == 1 for node in "1234")
        nodes.kill("2")
        shutil.rmtree(nodes.state("2"))
        run("keygen", nodes.home("2"), "--node", "2", "--replace")
        shutil.copy(nodes.home("2") / "certs/2.pem", organiser / "certs")
        run("publish", organiser)
        nodes.logs("0", changed, 4)
        nodes.launch("2")
        nodes.logs("2", '"started"', 2)
        until(lambda: waiting(nodes.state("1"))["changes"])
        (change,) = waiting(nodes.state("1"))["changes"]
        assert f"Node 2 has another key: {waiting(nodes.state('2'))['own_key']}" in change
        until(lambda: "held by 0, 1, 2," in " ".join(waiting(nodes.state("2"))["changes"]))

        for node in nodes.ids:
            assert "unexpected error" not in nodes.log(node), nodes.log(node)
            nodes.kill(node, signal.SIGTERM)
        assert not any(nodes.wait().values())
