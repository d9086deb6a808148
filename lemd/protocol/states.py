"""Where a market day stands at one node, and how it may move."""

from __future__ import annotations

from enum import StrEnum


class State(StrEnum):
    NEW = "new"
    JOINING = "joining"
    CLEARING = "clearing"
    CONFIRMING = "confirming"
    FAILED = "failed"
    CLEARED = "cleared"
    GATHERING = "gathering"
    SETTLING = "settling"
    CLOSING = "closing"
    POSTPONED = "postponed"
    SETTLED = "settled"


class Event(StrEnum):
    JOIN = "join"  # the node reports for a roll call, also after a session broke off
    START = "start"  # the substation names a session's members
    PREPARE = "prepare"  # the session's outcome is on disk, but not yet final
    COMMIT = "commit"  # the substation has decided, with this node or without it
    FAIL = "fail"


def _phase(
    idle: State, joining: State, running: State, prepared: State, failed: State, done: State
) -> dict[tuple[State, Event], State]:
    table = {(joining, Event.START): running, (running, Event.PREPARE): prepared}
    for state in (idle, joining, running, prepared, failed):
        table |= {(state, Event.JOIN): joining, (state, Event.FAIL): failed}
        table[state, Event.COMMIT] = done
    return table


TRANSITIONS = _phase(
    State.NEW, State.JOINING, State.CLEARING, State.CONFIRMING, State.FAILED, State.CLEARED
) | _phase(
    State.CLEARED, State.GATHERING, State.SETTLING, State.CLOSING, State.POSTPONED, State.SETTLED
)


def advance(state: State, event: Event) -> State:
    """The next state. Nothing leads out of SETTLED, so no day is settled twice."""
    try:
        return TRANSITIONS[state, event]
    except KeyError:
        raise RuntimeError(f"a day that is {state} cannot {event}") from None
