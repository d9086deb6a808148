"""A node's side of agreement: answer the roll call, run the sessions, and take the decision.

It does no I/O. Each method takes an event, and returns what the node must now do, in order.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from lemd.market.public import Deadlines
from lemd.protocol.states import Event
from lemd.protocol.terms import differences
from lemd.records.messages import Call, Decided, Failed, Order, Standing, Start, Status

# A roll call that is over within this time is not worth a write to disk.
_BRIEF_SECONDS = 0.5
# The most messages a second that all nodes together repeat to the substation.
_MOST_REPEATS = 100


def pace_seconds(nodes: int) -> float:
    """How long a waiting node lets pass before it says the same again."""
    return max(1.0, nodes / _MOST_REPEATS)


@dataclass(frozen=True)
class Report:
    """Send this to the substation."""

    status: Status


@dataclass(frozen=True)
class Move:
    """Move the day's state, and note whom it waits for."""

    event: Event
    waiting: tuple[str, ...] = ()


@dataclass(frozen=True)
class RunSession:
    """Run this session. Its end comes back as `prepared`, `broke`, `stalled` or `withdrew`."""

    start: Start


@dataclass(frozen=True)
class Abandon:
    """Stop the running session, and report nothing of it."""


@dataclass(frozen=True)
class Differ:
    """Tell the owner in what this node and the substation differ."""

    names: tuple[str, ...]


@dataclass(frozen=True)
class Commit:
    """Make the outcome final: the `prepared` one, or else the one in the decision's news."""

    decision: Decided
    prepared: bool


@dataclass(frozen=True)
class GiveUp:
    """The job ends without an outcome. With no `failure`, the substation does not answer."""

    failure: Failed | None


Effect = Report | Move | RunSession | Abandon | Differ | Commit | GiveUp


class Follower:
    """One job at one node. Times are seconds on any steady clock.

    `status` is its first report. `prepared` is the attempt whose outcome it has on disk. It repeats
    a report after `pace` while it waits.
    """

    def __init__(
        self,
        me: str,
        substation: str,
        status: Status,
        deadlines: Deadlines,
        prepared: str | None,
        now: float,
        pace: float = 1.0,
    ) -> None:
        self._me, self._substation, self._deadlines = me, substation, deadlines
        self.status, self._prepared, self._pace = status, prepared, pace
        self._takes_part = status.state == "ready"
        self._heard = self._reported = self._called = now
        self._earlier: set[str | None] = set()
        self._differs: list[str] = []
        self._stalled = False

    def _report(self, now: float, state: Standing | None = None) -> Report:
        self.status, self._reported = replace(self.status, state=state or self.status.state), now
        return Report(self.status)

    def begin(self, now: float) -> list[Effect]:
        joining: list[Effect] = [Move(Event.JOIN, (self._substation,))] if self._takes_part else []
        return [*joining, self._report(now)]

    def poll(self, now: float) -> list[Effect]:
        """Repeat the last report when it is due, and give up on a silent substation."""
        state, deadlines = self.status.state, self._deadlines
        if state in ("done", "out"):
            return []
        answered = self.status.attempt is not None
        patience = max(deadlines.join_seconds, answered * deadlines.silence_seconds)
        if (state != "running" or self._stalled) and now - self._heard > patience:
            return self._end(GiveUp(None))
        tick = deadlines.silence_seconds / 5
        due = now - self._reported >= (tick if state == "running" else min(tick, self._pace))
        return [self._report(now)] if due else []

    def relinked(self, now: float) -> list[Effect]:
        return [self._report(now)] if self.status.state in ("ready", "asking", "prepared") else []

    def hear(self, order: Order, now: float) -> list[Effect]:
        if self.status.state in ("done", "out"):
            return []
        self._heard = now
        match order:
            case Decided():
                return self._decide(order, now)
            case Failed() if order.final or self._concerns(order.attempt):
                return self._end(GiveUp(order))
            case Call() if self._takes_part and order.attempt not in self._earlier:
                return self._answer(order, now)
            case Start() if self._takes_part and order.attempt not in self._earlier:
                return self._start(order, now) if self._me in order.members else []
        return []

    def _concerns(self, attempt: str | None) -> bool:
        """Whether a failure is of this node's attempt, or of one whose roll call it has missed."""
        if attempt == self.status.attempt:
            return True
        waiting = self.status.state not in ("running", "prepared")
        return waiting and attempt is not None and attempt not in self._earlier

    def prepared(self, now: float) -> list[Effect]:
        """The session's outcome is on disk."""
        self._prepared = self.status.attempt
        return [self._report(now, "prepared")]

    def broke(self, suspects: tuple[str, ...], now: float, *, seen: bool = False) -> list[Effect]:
        """`seen` means that this node saw the suspects break the protocol."""
        self.status = replace(self.status, suspects=suspects, culprits=suspects if seen else ())
        return [Move(Event.JOIN, suspects), self._report(now, "broken")]

    def stalled(self, now: float) -> None:
        """The market cannot clear. Every member finds that out, and the substation will say it."""
        self._stalled, self._heard = True, now

    def withdrew(self, now: float) -> list[Effect]:
        """This node cannot take part, and the others should not wait for it."""
        return [self._report(now, "out")]

    def _stop_session(self) -> list[Effect]:
        return [Abandon()] if self.status.state == "running" else []

    def _end(self, effect: Effect) -> list[Effect]:
        effects = [*self._stop_session(), effect]
        self.status = replace(self.status, state="done")
        return effects

    def _turn_to(self, attempt: str) -> None:
        if self.status.attempt is not None:
            self._earlier.add(self.status.attempt)
        self.status = replace(self.status, attempt=attempt, suspects=(), culprits=())

    def _answer(self, call: Call, now: float) -> list[Effect]:
        effects: list[Effect] = []
        if call.attempt != self.status.attempt:
            effects += self._stop_session()
            self._turn_to(call.attempt)
            self._called = now
            effects.append(self._report(now, "ready"))
        elif self.status.state != "ready":
            return []  # a repeat that its own Start has overtaken
        lasting = now - self._called > _BRIEF_SECONDS
        effects.append(Move(Event.JOIN, call.missing if lasting else (self._substation,)))
        differs = differences(self.status.terms, call.terms)
        if differs and differs != self._differs:
            effects.append(Differ(tuple(differs)))
        self._differs = differs
        return effects

    def _start(self, start: Start, now: float) -> list[Effect]:
        if start.attempt != self.status.attempt:
            # This process was restarted since the session began.
            effects = self._stop_session()
            self._turn_to(start.attempt)
            kept = self._prepared == start.attempt
            self.status = replace(self.status, suspects=() if kept else (self._me,))
            return [*effects, self._report(now, "prepared" if kept else "broken")]
        if self.status.state != "ready" or self._differs:
            return []
        self._stalled = False
        return [Move(Event.START), self._report(now, "running"), RunSession(start)]

    def _decide(self, decision: Decided, now: float) -> list[Effect]:
        prepared = self._prepared == decision.attempt
        if not prepared and not decision.has_news:
            return [*self._stop_session(), self._report(now, "asking")]
        return [*self._end(Commit(decision, prepared)), self._report(now)]
