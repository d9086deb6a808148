"""The substation's side of agreement: roll call, start, and a two-phase commit.

No day clears or settles without the substation, so it may as well hold the one decision that
counts. An outcome is final only when every member has it on disk and the substation has stored
that fact; whoever misses the news asks again.

A node is named when more members saw it break the protocol than the t that may collude. A holder
then stays as a plain member, so that the day ends as it would have. A plain member is left out.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace

from lemd.market.public import Deadlines, Market
from lemd.mpc.session import threshold_of
from lemd.mpc.storage import ShareLayout
from lemd.protocol.terms import differences, lack_of_homes
from lemd.records.messages import Call, Decided, Failed, Job, Order, Start, Status, Terms

MOST_ATTEMPTS = 8
# A node that is blamed for this many broken sessions is left out, even if it answers again.
MOST_STRIKES = 3


def fully_linked(market: Market, links: Mapping[str, Collection[str]]) -> list[str]:
    """A large set of the nodes in `links` in which every holder reaches every other node."""
    members = [node for node in market.ids if node in links]
    holders = set(market.holders)
    gaps = {
        (holder, node)
        for holder in members
        if holder in holders
        for node in members
        if node != holder and (node not in links[holder] or holder not in links[node])
    }
    while gaps:
        blame = Counter(node for gap in {frozenset(gap) for gap in gaps} for node in gap)
        blame.pop(market.substation, None)
        worst = max(blame, key=lambda node: (blame[node], node not in holders, node))
        members.remove(worst)
        gaps = {gap for gap in gaps if worst not in gap}
    return members


@dataclass
class Coordinator:
    """One job at the substation. Times are seconds on any steady clock.

    `stored` describes the shares that a settlement needs. `obstacles` says why a node has no link,
    where that is known.
    """

    job: Job
    market: Market
    deadlines: Deadlines
    terms: Terms
    new_attempt: Callable[[], str]
    began: float
    stored: ShareLayout | None = None
    obstacles: Mapping[str, str] | None = None

    def __post_init__(self) -> None:
        self._out: set[str] = set()
        self._strikes: Counter[str] = Counter()
        self._differs: dict[str, list[str]] = {}
        self._last_members: tuple[str, ...] = ()
        # The nodes that the totals of a clearing count, once a session has begun.
        self._counted: set[str] = set()
        self._named: list[str] = []
        self._expelled: set[str] = set()
        # A session among the same members is careful after a failed check, or two other breaks.
        self._doubts = 0
        self._attempts = 0
        self._call(self.began)

    def _call(self, now: float) -> None:
        self._attempts += 1
        self._since = now
        self._accused_at: float | None = None
        self._statuses: dict[str, Status] = {}
        self._heard: dict[str, float] = {}
        self.order: Order = Call(
            job=self.job, attempt=self.new_attempt(), terms=self.terms, missing=self.market.ids
        )

    def hear(self, node: str, status: Status, now: float) -> None:
        order = self.order
        if node not in self.market.by_id or not isinstance(order, Call | Start):
            return
        if status.state == "out":
            self._out.add(node)
        elif status.state == "ready":
            self._differs[node] = differences(self.terms, status.terms)
        if status.attempt == order.attempt:
            self._statuses[node], self._heard[node] = status, now

    @property
    def present(self) -> set[str]:
        """The nodes that answered the latest roll call, whether they were let in or not."""
        return {node for node, status in self._statuses.items() if status.state != "out"}

    def give_up(self, reason: str) -> None:
        self.order = Failed(self.job, reason, self.order.attempt)

    def poll(self, now: float) -> Order:
        """What the substation now tells every node."""
        if isinstance(self.order, Start):
            self._watch(self.order, now)
        if isinstance(self.order, Call):
            self._count(self.order, now)
        return self.order

    def _watch(self, start: Start, now: float) -> None:
        states = {node: self._statuses[node].state for node in start.members}
        busy = [node for node, state in states.items() if state != "prepared"]
        broken = [node for node in busy if states[node] == "broken"]
        silent = [n for n in busy if now - self._heard[n] > 1.5 * self.deadlines.silence_seconds]
        if not busy:
            self.order = Decided(job=self.job, attempt=start.attempt)
        elif now - self._since > self.deadlines.session_seconds:
            self.give_up(self._failure("it took longer than session_seconds", busy))
        elif broken or silent or self._out.intersection(busy):
            if not self._blame(start, broken, silent, now):
                return
            self._last_members = start.members
            if self._attempts >= MOST_ATTEMPTS:
                self.give_up(self._failure(f"{MOST_ATTEMPTS} sessions broke off", self._strikes))
            else:
                self._call(now)

    def _blame(self, start: Start, broken: list[str], silent: list[str], now: float) -> bool:
        """Draw the consequences of a broken session, unless more witnesses may still speak."""
        holders = self._holders(start.members)
        witnesses = Counter(node for n in broken for node in set(self._statuses[n].culprits))
        named = [node for node in start.members if witnesses[node] > threshold_of(len(holders))]
        if named:
            self._expelled.update(node for node in named if node not in holders)
            self._named += [node for node in named if node not in self._named]
            self._doubts = 0
            return True
        if witnesses:
            self._accused_at = now if self._accused_at is None else self._accused_at
            waited = now - self._accused_at >= self.deadlines.silence_seconds / 5
            if not waited and len(broken) < len(start.members):
                return False
        reports = [self._statuses[node].suspects for node in broken]
        self._doubts += 1 if all(reports) else 2
        self._strikes.update(set(next(filter(None, reports), silent)))
        return True

    def _holders(self, members: Collection[str]) -> list[str]:
        present = set(members).difference(self._named)
        return [node for node in self.market.holders if node in present]

    def _count(self, call: Call, now: float) -> None:
        market = self.market
        barred = {node for node, count in self._strikes.items() if count >= MOST_STRIKES}
        barred = barred - {market.substation} | self._out | self._expelled
        links = {
            node: set(status.links)
            for node, status in self._statuses.items()
            if status.state == "ready"
            and node not in barred
            and not self._differs.get(node)
            and now - self._heard[node] < self.deadlines.silence_seconds
        }
        members = fully_linked(market, links)
        if self._counted and not self._counted.issuperset(members):
            # With a newcomer the totals are opened again, and the two differ by its σ.
            counted = fully_linked(market, {n: links[n] for n in links if n in self._counted})
            members = members if self._lack(counted, ()) else counted
        awaited = set(market.ids)
        if self._last_members:
            # After a broken session there is no need to wait for a node that nobody can reach.
            awaited = set(self._last_members) & set(links).union(*links.values())
        previous_holders = tuple(
            node
            for node in (self.stored.holders if self.stored else ())
            if node in members and self._statuses[node].keeps and node not in self._named
        )
        lack = self._lack(members, previous_holders)
        late = now - self._since >= self.deadlines.join_seconds
        present = set(members)
        missing = tuple(node for node in market.ids if node not in present)
        if not lack and (late or not awaited.intersection(missing) - barred):
            self._since = now
            if self.job.kind == "clearing" and not self._counted >= present:
                self._counted = present
            self._doubts *= tuple(members) == self._last_members
            self.order = Start(
                job=self.job,
                attempt=call.attempt,
                members=tuple(members),
                previous_holders=previous_holders,
                careful=self._doubts >= 2,
                named=tuple(self._named),
            )
        elif late or market.substation in barred or (self._named and not missing):
            self.give_up(self._failure(f"there is no quorum: {lack}", missing))
        elif missing != call.missing:
            self.order = replace(call, missing=missing)

    def _lack(self, members: Collection[str], previous_holders: Collection[str]) -> str | None:
        holders = len(self._holders(members))
        # Stored secrets are never reshared at a lower threshold, and products take 2t + 1 holders.
        fewest = max(self.market.fewest_holders, self.stored.fewest_holders if self.stored else 0)
        needed = self.stored.threshold + 1 if self.stored else 0
        if self.market.substation not in members:
            return "the substation cannot take part"
        if holders < fewest:
            return f"{holders} nodes that hold shares are in, of {fewest} needed"
        if self.job.kind == "clearing" and (lack := lack_of_homes(self.market, members)):
            return lack
        if len(previous_holders) < needed:
            present = len(previous_holders)
            return f"{present} nodes with the day's stored shares are in, of {needed} needed"
        return None

    def _failure(self, cause: str, nodes: Collection[str]) -> str:
        def name(node: str) -> str:
            why = (self.obstacles or {}).get(node)
            if differs := self._differs.get(node):
                why = f"differs in: {', '.join(differs)}"
            return f"{node} ({why})" if why else node

        return (
            f"{self.job.day}: {self.job.kind} failed, as {cause}. "
            f"Missing: {', '.join(map(name, nodes)) or 'nobody'}."
            + "".join(f" Node {node} broke the protocol." for node in self._named)
        )
