"""A seeded campaign: one wrong value in each run, and then a look at every bill.

The nodes are real daemons with real links and stores. They share one process, and their market is
small, which keeps a run cheap.
"""

import asyncio
import random
import shutil
import socket
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np

from harness.daemons import Community
from harness.markets import DAY, random_case
from harness.tampering import SENT, change_stored, sender, tampering
from lemd.adapters.inputs import file_ports
from lemd.adapters.outbox import Outbox
from lemd.clearing.clear import clear_admm
from lemd.errors import LemdError
from lemd.formats.meter_file import format_meter
from lemd.formats.node_file import read_node
from lemd.market.outcome import Award, Reading, Schedule
from lemd.market.public import Deadlines, Method, SettlementRules
from lemd.market.settlement import settle
from lemd.node.daemon import Daemon
from lemd.node.inputs import NodeInputs
from lemd.node.store import Store
from lemd.protocol.coordinator import Coordinator
from lemd.protocol.transcript import verify
from lemd.records.messages import Job, Start
from lemd.records.money import MONEY_UNITS
from lemd.records.transcript import TRANSCRIPT
from lemd.transport.identity import read_certificates

PHASES = ("clearing", "settlement", "revision")
MARKETS = {
    "all hold": {"settlement": SettlementRules(final_after_days=2)},
    "committee of three": {
        "committee": ("1", "2", "3"),
        "settlement": SettlementRules("netted", "scheduled", final_after_days=2),
    },
    "committee of four": {
        "committee": ("0", "1", "2", "3"),
        "settlement": SettlementRules("netted", "equal", final_after_days=2),
    },
}
KINDS = (*SENT, "bytes", "dealt", "stored", "stored", "stored")
ABSENT = "4"
# Settlement is exact but for rounding. A wrong value in an iteration heals, and the clearing then
# ends at another point within its tolerance. Bills are about one unit of currency.
SETTLED_TOLERANCE, CLEARED_TOLERANCE = 2e-5, 1e-3
_DEADLINES = Deadlines(join_seconds=15.0, silence_seconds=10.0)


@dataclass(frozen=True)
class Trial:
    """One run. `wrong` lists what should never happen."""

    seed: int
    market: str
    phase: str
    kind: str
    node: str
    end: str
    wrong: tuple[str, ...]


class Bench:
    """One market, with the nodes' state as honest runs leave it before each phase."""

    def __init__(self, root, name):
        case = random_case(11, 5, deadlines=_DEADLINES, **MARKETS[name])
        with Community(case, root) as nodes:
            self.root, self.folder, self.market = Path(root), nodes.folder, nodes.market
        self.public, self.private = case.public(DAY), case.private(DAY)
        self.public = replace(self.public, market=self.market)
        self.certificates = read_certificates(self.folder, self.market.ids)
        rng, steps = np.random.default_rng(0), self.public.day.steps
        kw = {n: own.forecast_kw + rng.normal(0, 0.4, steps) for n, own in self.private.items()}
        kw["0"] = -sum(kw[node] for node in self.market.ids[1:])
        self.signal_kw = rng.normal(0, 0.3, steps)
        # Node 2 lacks a step at first, and has it for the revision.
        late = np.where(np.arange(steps) == 3, np.nan, kw["2"])
        self.readings = {"revision": kw, "settlement": kw | {"2": late}}
        self.honest, self.cleared_by = cache(self._honest), cache(self._cleared_by)

    def _honest(self, phase, absent):
        """The state after `phase`, and how much each node sent in it."""
        state = self.fresh_state(phase, f"after-{phase}-{absent}")
        with tampering() as counts:
            self.run(state, phase, absent)
        assert self.decided(state, phase, "0"), "an honest run failed"
        return state, counts

    def _cleared_by(self, members):
        return clear_admm(self.public, {node: self.private[node] for node in members}).awards

    def fresh_state(self, phase, name):
        state = self.root / name
        shutil.rmtree(state, ignore_errors=True)
        if phase != "clearing":
            shutil.copytree(self.honest(PHASES[PHASES.index(phase) - 1], False)[0], state)
        return state

    def decided(self, state, phase, node):
        with suppress(LemdError), Store.inspect(state / node) as store:
            if store.is_final(job := Job(DAY, phase)):
                return store.outcome(job)
        return None

    def run(self, state, phase, absent):
        """Run a phase. Returns the nodes that were named, and how many sessions began.

        An `absent` node asks for the outcome afterwards.
        """
        named, sessions, gone, poll = set(), set(), {ABSENT} if absent else set(), Coordinator.poll

        def watched(coordinator, now):
            # To save time, the roll call does not wait for a node that is known to be gone.
            coordinator._out.update(gone)
            order = poll(coordinator, now)
            named.update(coordinator._named)
            sessions.update([order.attempt] * isinstance(order, Start))
            return order

        with mock.patch.object(Coordinator, "poll", watched):
            asyncio.run(self._run(state, phase, gone))
        return named, len(sessions)

    async def _run(self, state, phase, gone):
        listeners = {node: socket.create_server(("127.0.0.1", 0)) for node in self.market.holders}
        addresses = {node: listener.getsockname() for node, listener in listeners.items()}
        ended = {node: asyncio.Event() for node in self.market.ids}

        async def serve(node):
            sender.set(node)
            async with AsyncExitStack() as stack:
                try:
                    daemon = self._daemon(stack, state, node, phase)
                    await stack.enter_async_context(daemon.linked(listeners.get(node), addresses))
                    if node in gone:
                        await ended["0"].wait()
                    if phase == "clearing":
                        await daemon.clear(DAY)
                    else:
                        await daemon.settle(DAY, revise=phase == "revision")
                except LemdError:
                    gone.add(node)
                finally:
                    ended[node].set()
                await ended["0"].wait()
                for event in ended.values() if "0" not in gone else ():
                    await event.wait()

        tasks = [asyncio.create_task(serve(node)) for node in self.market.ids]
        try:
            await asyncio.wait_for(asyncio.shield(tasks[0]), 300)
        finally:
            for task in tasks:
                task.cancel()
            ends = await asyncio.gather(*tasks, return_exceptions=True)
            for listener in listeners.values():
                listener.close()
        for crash in (end for end in ends if isinstance(end, Exception)):
            raise crash

    def _daemon(self, stack, state, node, phase):
        store = stack.enter_context(Store.open(state / node, node))
        own = read_node(self.folder / f"nodes/{node}.toml", self.market)
        own = replace(own, meter=state / node / "meter.csv")
        if phase != "clearing":
            reading = Reading(self.readings[phase][node])
            signal_kw = self.signal_kw if node == "0" else None
            own.meter.write_text(format_meter(self.public.day, reading, signal_kw, {}))
        ports = file_ports(self.market, self.folder, own, Outbox(state / node, node))
        return Daemon(NodeInputs(self.market, node, Method(), ports), store, self.folder, own.key)

    def wrong_payoffs(self, state, honest):
        """Against the same members' clearing in the clear."""
        for node in honest:
            if (day := self.decided(state, "clearing", node)) and day.own:
                won = self.cleared_by(day.record.members)[node]
                gap = day.own.balance / MONEY_UNITS - won.energy_payoff - won.reserve_payoff
                if abs(gap) > CLEARED_TOLERANCE:
                    yield f"node {node}'s payoff is off by {gap:g}"

    def wrong_bills(self, state, phase, cleared, honest, tolerance):
        """Against the rules in the clear, from the awards in `cleared` and the true readings."""
        days = {node: self.decided(state, phase, node) for node in self.market.ids}
        record = next((days[node].record for node in honest if days[node]), None)
        if record is None:
            return
        zero = 0 * self.signal_kw
        awards = {
            node: day.own.award if day and day.own else Award(Schedule(zero, zero), zero, 0, 0)
            for node in self.market.ids
            for day in [self.decided(cleared, "clearing", node)]
        }
        kw = self.readings["settlement"] if phase == "revision" else {}
        kw = kw | {node: self.readings[phase][node] for node in record.members}
        readings = {node: Reading(series) for node, series in kw.items()}
        bills = settle(self.public, awards, readings, self.signal_kw).bills
        for node, day in days.items():
            if day and day.own:
                gap = day.own.opening.units / MONEY_UNITS - bills[node].final_balance
                if abs(gap) > tolerance:
                    yield f"node {node}'s bill is off by {gap:g}"
            if day and node in honest and day.record.transcript.whole:
                try:
                    written = TRANSCRIPT.write(day.record.transcript)
                    cheats = verify(written, self.market, self.certificates).cheated
                except LemdError as error:
                    if node in day.record.members:
                        yield f"node {node}'s transcript fails: {error}"
                else:
                    yield from (f"node {n} is called a cheat" for n in cheats if n in honest)


def trial(benches, names, kinds, seed):
    """`benches` gives the Bench of a market's name."""
    rng = random.Random(seed)
    name, phase = rng.choice(names), rng.choice(PHASES)
    bench, absent = benches(name), phase != "clearing" and rng.random() < 0.3
    kind = rng.choice(kinds)
    if (kind, phase) == ("stored", "clearing"):
        return None  # nothing is stored yet
    counts = bench.honest(phase, absent)[1]
    nodes = [node for node in bench.market.ids if kind == "stored" or counts[kind, node]]
    node = rng.choices(nodes, [counts[kind, n] ** 0.5 or 1 for n in nodes])[0]
    honest, state = [n for n in bench.market.ids if n != node], bench.fresh_state(phase, "trial")
    if kind == "stored":
        change_stored(state / node, rng)
    target = kind, node, rng.randint(1, max(1, counts[kind, node]))
    with tampering(target, rng) as sent:
        named, sessions = bench.run(state, phase, absent)
    if kind != "stored" and not sent["changed"]:
        return None  # how often a control message is repeated differs from run to run

    wrong = [f"node {n} was named" for n in named if n != node]
    cleared, tolerance, last = bench.honest("clearing", False)[0], SETTLED_TOLERANCE, phase
    if phase == "clearing":
        wrong += bench.wrong_payoffs(state, honest)
        cleared, tolerance, last = state, CLEARED_TOLERANCE, "settlement"
        # A later session is an honest one. The first may have left wrong shares to settle from.
        if sessions == 1 and all(bench.decided(state, phase, n) for n in bench.market.ids):
            with tampering():
                bench.run(state, last, False)
    wrong += bench.wrong_bills(state, last, cleared, honest, tolerance)
    day = next(filter(None, (bench.decided(state, phase, n) for n in honest)), None)
    end = "postponed"
    if day:
        whole = len(day.record.members) + absent >= len(bench.market.ids)
        end = (
            "right"
            + ", at a later attempt" * (sessions > 1)
            + ", with the node named" * bool(named)
        )
        end += ", without a node" * (not whole)
    return Trial(seed, name, phase, kind, node, end, tuple(wrong))


def campaign(root, runs, first_seed=0, names=tuple(MARKETS), kinds=KINDS):
    """Yield `runs` trials in which a value was really changed."""
    benches, seed = cache(lambda name: Bench(Path(root) / name, name)), first_seed
    while runs:
        if found := trial(benches, names, kinds, seed):
            runs -= 1
            yield found
        seed += 1
