"""The coordinator and the followers in memory, over a network that loses, delays and repeats."""

import heapq
import itertools
import random
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from harness.markets import DAY, random_case
from lemd.market.public import Deadlines
from lemd.mpc.storage import ShareLayout
from lemd.protocol.coordinator import Coordinator, fully_linked
from lemd.protocol.follower import (
    Abandon,
    Commit,
    Follower,
    GiveUp,
    Move,
    Report,
    RunSession,
    pace_seconds,
)
from lemd.protocol.states import Event, State, advance
from lemd.records.messages import Call, Decided, Failed, Job, Start, Status, is_of_market

MARKET = random_case(1, 6, committee=("1", "2", "3", "4")).market
JOB = Job(day=DAY, kind="clearing")


def test_the_node_that_causes_the_gaps_is_the_one_left_out():
    links = {node: set(MARKET.ids) for node in MARKET.ids}
    links["2"] -= {"0", "5"}
    assert fully_linked(MARKET, links) == ["0", "1", "3", "4", "5"]


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.lists(st.tuples(st.sets(st.sampled_from(MARKET.ids), max_size=2), st.integers(0, 9))))
def test_a_coordinator_always_ends_and_commits_only_what_all_members_prepared(script):
    numbers, prepared = itertools.count(), set()
    deadlines = Deadlines(join_seconds=3, silence_seconds=2, session_seconds=20)
    leader = Coordinator(JOB, MARKET, deadlines, {}, lambda: f"{next(numbers):016x}", 0)
    order = start = leader.poll(0)
    for now, (mute, luck) in enumerate([*script, *[(set(MARKET.ids), 0)] * 10], 1):
        if isinstance(order, Decided | Failed):
            break
        for node in set(MARKET.ids) - mute:
            state = "ready" if isinstance(order, Call) else "prepared"
            if isinstance(order, Start) and luck == int(node):
                state = "broken"
            prepared |= {(node, order.attempt)} if state == "prepared" else set()
            leader.hear(
                node, Status(job=JOB, state=state, attempt=order.attempt, links=MARKET.ids), now
            )
        order = leader.poll(now)
        start = order if isinstance(order, Start) else start
    assert isinstance(order, Decided | Failed)
    if isinstance(order, Decided):
        assert {(node, order.attempt) for node in start.members} <= prepared
        assert "0" in start.members and len(set(start.members) & set(MARKET.holders)) >= 3


DEADLINES = Deadlines(join_seconds=10, silence_seconds=5, session_seconds=60)
FIRST, SECOND = "0" * 16, "1" * 16


class Street:
    """Both sides of one job. A session takes a second once all of its members run it."""

    def __init__(self, seed, loss, delay, restarts):
        self.rng, self.loss, self.delay, self.restarts = random.Random(seed), loss, delay, restarts
        self.now, self.wire, self.count = 0.0, [], itertools.count()
        self.coordinator = Coordinator(
            JOB, MARKET, DEADLINES, {}, lambda: f"{next(self.count):016x}", 0
        )
        self.states = dict.fromkeys(MARKET.ids, State.NEW)
        self.followers, self.running, self.disk, self.ends, self.starts = {}, {}, {}, {}, {}
        for node in MARKET.ids:
            self.boot(node)

    def boot(self, node):
        self.running.pop(node, None)
        status = Status(JOB, "ready")
        self.followers[node] = Follower(node, "0", status, DEADLINES, self.disk.get(node), self.now)
        self.do(node, self.followers[node].begin(self.now))

    def send(self, node, message):
        for _ in range(1 + (self.rng.random() < self.loss)):
            if self.rng.random() >= self.loss:
                when = self.now + self.rng.uniform(0, self.delay)
                heapq.heappush(self.wire, (when, next(self.count), node, message))

    def do(self, node, effects):
        for effect in effects:
            match effect:
                case Report(status):
                    self.send(node, replace(status, links=MARKET.ids))
                case Move(event):
                    self.states[node] = advance(self.states[node], event)
                case RunSession(start):
                    assert node not in self.running, "two sessions at once"
                    self.running[node] = start
                    self.starts.setdefault(start.attempt, {})[node] = self.now
                case Abandon():
                    del self.running[node]
                case Commit(decision, prepared):
                    assert not prepared or self.disk[node] == decision.attempt
                    assert self.ends.setdefault(node, effect) is effect
                case GiveUp():
                    assert self.ends.setdefault(node, effect) is effect

    def tell(self, node, asked=False):
        order = self.coordinator.order
        self.send(node, replace(order, clearing="news") if asked and self.decided else order)

    @property
    def decided(self):
        return isinstance(self.coordinator.order, Decided)

    def tick(self):
        self.now += 0.1
        while self.wire and self.wire[0][0] <= self.now:
            _, _, node, message = heapq.heappop(self.wire)
            if not isinstance(message, Status):
                self.do(node, self.followers[node].hear(message, self.now))
            elif message.state != "done":
                self.coordinator.hear(node, message, self.now)
                self.tell(node, asked=True)
        for node, start in list(self.running.items()):
            began = self.starts[start.attempt]
            if set(began) == set(start.members) and self.now > max(began.values()) + 1:
                del self.running[node]
                self.disk[node] = start.attempt
                self.states[node] = advance(self.states[node], Event.PREPARE)
                self.do(node, self.followers[node].prepared(self.now))
        for node, follower in self.followers.items():
            self.do(node, follower.poll(self.now))
            if node not in self.ends and self.rng.random() < self.restarts:
                self.boot(node)
        before = self.coordinator.order
        if self.coordinator.poll(self.now) != before:
            for node in MARKET.ids:
                self.tell(node)

    def run(self):
        while len(self.ends) < len(MARKET.ids):
            assert self.now < 600, "somebody waits for ever"
            self.tick()
        return self


@pytest.mark.parametrize(
    ("loss", "delay", "restarts", "fewest"),
    [(0, 0.1, 0, 40), (0.3, 0.1, 0, 38), (0.2, 2, 0, 30), (0.2, 1, 0.003, 25), (0.7, 6, 0.01, 0)],
    ids=["perfect", "lost and repeated", "late", "restarts", "hopeless"],
)
def test_all_end_and_none_commits_what_another_does_not(loss, delay, restarts, fewest):
    complete = 0
    for seed in range(40):
        street = Street(seed, loss, delay, restarts).run()
        commits = {n: end for n, end in street.ends.items() if isinstance(end, Commit)}
        assert street.decided or not commits
        if street.decided:
            attempt = street.coordinator.order.attempt
            assert {end.decision.attempt for end in commits.values()} <= {attempt}
            for member in street.starts[attempt]:
                assert street.disk[member] == attempt, "a member lost what was decided"
                assert member not in commits or commits[member].prepared
        complete += len(commits) == len(MARKET.ids)
    assert complete >= fewest


def test_orders_of_an_earlier_attempt_change_nothing():
    follower = Follower("1", "0", Status(JOB, "ready"), DEADLINES, None, 0)
    for attempt in (FIRST, SECOND):
        follower.hear(Call(JOB, attempt, {}, ()), 0)
    assert isinstance(follower.hear(Start(JOB, SECOND, MARKET.ids, ()), 0)[-1], RunSession)
    for late in (
        Call(JOB, FIRST, {}, ()),
        Call(JOB, SECOND, {}, ()),
        Start(JOB, FIRST, MARKET.ids, ()),
        Start(JOB, SECOND, MARKET.ids, ()),
        Failed(JOB, "no quorum", FIRST),
    ):
        assert follower.hear(late, 1) == []
    failure = Failed(JOB, "no quorum", SECOND)
    assert follower.hear(failure, 1) == [Abandon(), GiveUp(failure)]


def test_a_failure_ends_a_session_only_if_it_names_its_attempt():
    follower = Follower("1", "0", Status(JOB, "ready"), DEADLINES, None, 0)
    follower.hear(Call(JOB, SECOND, {}, ()), 0)
    assert follower.hear(Failed(JOB, "held back since before the roll call"), 0) == []
    follower.hear(Start(JOB, SECOND, MARKET.ids, ()), 0)
    for attempt in (None, FIRST):
        assert follower.hear(Failed(JOB, "held back", attempt), 1) == []


@pytest.mark.parametrize(("nodes", "most"), [(16, 20), (1000, 2)])
def test_nodes_of_a_large_market_repeat_themselves_less_often(nodes, most):
    deadlines = Deadlines(join_seconds=300, silence_seconds=120)
    follower = Follower("1", "0", Status(JOB, "ready"), deadlines, None, 0, pace_seconds(nodes))
    follower.begin(0)
    effects = [effect for tick in range(1, 81) for effect in follower.poll(tick / 4)]
    assert sum(isinstance(effect, Report) for effect in effects) == most


def test_a_node_does_not_start_a_session_on_other_terms():
    follower = Follower("1", "0", Status(JOB, "ready", terms={"prices": "a"}), DEADLINES, None, 0)
    follower.hear(Call(JOB, FIRST, {"prices": "b"}, ()), 0)
    assert follower.hear(Start(JOB, FIRST, MARKET.ids, ()), 0) == []


def coordinator_of(market, job=JOB, **stored):
    numbers = itertools.count()
    return Coordinator(job, market, DEADLINES, {}, lambda: f"{next(numbers):016x}", 0, **stored)


def roll_call(coordinator, present, now=DEADLINES.join_seconds):
    for node in present:
        status = Status(
            coordinator.job, "ready", coordinator.order.attempt, {}, present, keeps=True
        )
        coordinator.hear(node, status, now)
    return coordinator.poll(now)


def homes(count, **changes):
    nodes = (MARKET.nodes[0], *(replace(MARKET.nodes[2], id=str(n + 1)) for n in range(count)))
    assert nodes[1].role == "consumer"
    return replace(MARKET, nodes=nodes, **{"committee": ("0", "1", "2"), **changes})


@pytest.mark.parametrize(("listed", "needed"), [(4, 3), (7, 3), (8, 4), (40, 4)])
def test_a_committee_alone_does_not_clear_but_settles(listed, needed):
    market = homes(listed)
    few, enough = market.ids[:needed], market.ids[: needed + 1]
    reason = roll_call(coordinator_of(market), few).reason
    assert f"{needed - 1} homes are in, of {needed} needed" in reason
    assert roll_call(coordinator_of(market), enough).members == enough
    assert roll_call(coordinator_of(market, Job(DAY, "settlement")), few).members == few


def test_a_settlement_waits_for_enough_holders_to_keep_the_stored_threshold():
    market, job = homes(15, committee=None), Job(DAY, "settlement")
    stored = {"stored": ShareLayout(market.ids, 6, 16, 50)}
    failure = roll_call(coordinator_of(market, job, **stored), market.ids[:12])
    assert "12 nodes that hold shares are in, of 13 needed" in failure.reason
    assert isinstance(roll_call(coordinator_of(market, job, **stored), market.ids[:13]), Start)

    format_1 = ShareLayout(market.ids, 7, 16, 50, tagged=False)
    assert isinstance(
        roll_call(coordinator_of(market, job, stored=format_1), market.ids[:9]), Start
    )


@pytest.mark.parametrize(("stayed", "members"), [("01234", "01234"), ("012", "0126")])
def test_a_newcomer_joins_after_a_break_only_if_it_is_needed(stayed, members):
    coordinator = coordinator_of(homes(6))
    start = roll_call(coordinator, tuple("012345"))
    coordinator.hear("1", Status(JOB, "broken", start.attempt, suspects=("5",)), 11)
    assert isinstance(coordinator.poll(11), Call)
    assert roll_call(coordinator, (*stayed, "6"), 12).members == tuple(members)


def test_an_outcome_counts_only_in_the_market_that_it_names():
    for order in (Decided(JOB, FIRST), Failed(JOB, "no quorum", FIRST, final=True)):
        assert not is_of_market(order, ["elm"])
        assert not is_of_market(replace(order, market=("oak",)), ["elm"])
        assert is_of_market(replace(order, market=("elm", "elm and oak")), ["elm"])
