"""Daemons on a fast clock: a campaign of random faults, and a long quiet run."""

import resource
import signal
import time
from collections import Counter
from datetime import datetime, timedelta
from datetime import time as clock_time

import numpy as np
import psutil

from harness.daemons import Community, until
from harness.markets import random_case
from lemd.market.public import Deadlines

FAULTS = ("kill", "freeze", "partition", "full disk")


class FastMarket(Community):
    """A community whose clock starts on the day before `start`, and takes `day_seconds` a day."""

    def __init__(self, root, start, days, day_seconds, *, size=4, committee=None, wait=2.0):
        deadlines = Deadlines(
            clearing=clock_time(2),
            settlement=clock_time(1),
            join_seconds=wait,
            silence_seconds=wait,
            retry_seconds=7200.0,
            keep_shares_days=2,
        )
        case = random_case(
            3, size, start=start, days=days, tight=False, deadlines=deadlines, committee=committee
        )
        super().__init__(case, root, proxied=[case.market.holders[-1]])
        self.days = [start + timedelta(days=n) for n in range(days)]
        self.day_seconds = day_seconds
        self.actual = self.write_meters(self.days)

    def launch(self):
        eve = datetime.combine(self.days[0] - timedelta(days=1), clock_time(), self.market.zone)
        self.warm_up()
        self.clock = f"{eve.isoformat()},{time.time()},{86400 / self.day_seconds}"
        for node in self.ids:
            self.restart(node)

    def restart(self, node):
        self.start(node, "--metrics", "127.0.0.1:0", clock=self.clock)

    def closed(self, day):
        found = [self.read(node, lambda store: store.status(day)) for node in self.ids]
        return all(status and status.closed for status in found)

    def audit(self):
        """Each day settled everywhere, with a market or without, and no money was lost."""
        until(lambda: all(map(self.closed, self.days)), 120 + 3 * self.day_seconds, "all days")
        ends = Counter()
        for day in self.days:
            assert {self.status(node, day) for node in self.ids} == {"settled"}, day
            statements, members = self.books(day), self.entry("0", day, "clearing").record.members
            for node in members:
                won, bill = self.entry(node, day, "clearing").own.award, statements[node]
                added = bill["imbalance"] + bill["local_fee"] + bill["rent_returned"]
                billed = bill["final_balance"] - added
                assert abs(billed - won.energy_payoff - won.reserve_payoff) < 1e-7
            lacking = " without some node" if members else " without a market"
            ends["settled" + lacking * (len(members) < len(self.ids))] += 1
        for node in self.ids:
            assert "Traceback" not in self.log(node), self.log(node)
            assert "unexpected error" not in self.log(node), self.log(node)
            assert "crashed" not in self.log(node), self.log(node)
            settled = [e["day"] for e in self.events(node) if e["event"] == "day is settled"]
            assert len(settled) == len(set(settled)), f"node {node} settled a day twice"
        return ends


def fault_campaign(root, seed, start, days, day_seconds=6.0, **options):
    """Strike at random, often in mid-session, until the last day is due; then check the books."""
    rng, struck = np.random.default_rng(seed), Counter()
    with FastMarket(root, start, days, day_seconds, **options) as nodes:
        nodes.launch()
        end = time.monotonic() + (days + 2) * day_seconds
        while time.monotonic() < end:
            fault, node = str(rng.choice(FAULTS)), str(rng.choice(nodes.ids))
            pause, lasting = rng.uniform(0, 0.6) * day_seconds, rng.uniform(0.1, 3)
            busy = time.monotonic() + pause
            while time.monotonic() < busy and not _in_session(nodes):
                time.sleep(0.01)
            time.sleep(rng.uniform(0, 0.5))
            _strike(nodes, fault, node, lasting)
            struck[fault] += 1
            time.sleep(pause / 2)
        return struck, nodes.audit()


def _in_session(nodes):
    found = nodes.read("0", lambda store: store.open_days()) or ()
    return any(status.state in ("clearing", "settling") for status in found)


def _strike(nodes, fault, node, seconds):
    process = nodes.processes[node]
    assert process.poll() is None, nodes.log(node)
    if fault == "kill":
        nodes.kill(node)
        time.sleep(seconds)
        nodes.restart(node)
        # A daemon that cannot open its state refuses to start, so the next fault waits for that.
        until(lambda: nodes.read(node, lambda s: s.fact("process")) == nodes.processes[node].pid)
    elif fault == "freeze":
        nodes.kill(node, signal.SIGSTOP)
        time.sleep(seconds)
        nodes.kill(node, signal.SIGCONT)
    elif fault == "partition":
        nodes.cables.cut.add(nodes.market.holders[-1])
        time.sleep(seconds)
        nodes.cables.cut.clear()
    else:
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (0, -1))
        time.sleep(seconds)
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (-1, -1))


def soak(nodes):
    """Run a launched market without faults. After each day: every node's (RSS, open files)."""
    samples = []
    for day in nodes.days:
        until(lambda day=day: nodes.closed(day), 60 + 4 * nodes.day_seconds, f"the end of {day}")
        processes = [psutil.Process(nodes.processes[node].pid) for node in nodes.ids]
        # The least of a few looks leaves out a file or a buffer that is in use just then.
        looks = []
        for _ in range(5):
            looks.append([(p.memory_info().rss, p.num_fds()) for p in processes])
            time.sleep(0.02)
        samples.append(np.min(looks, axis=0))
    return np.array(samples)
