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
    UNCLEARED = "uncleared"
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
    FORGO = "forgo"  # the substation has decided that the day settles without a market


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


for _state in (State.NEW, State.JOINING, State.CLEARING, State.CONFIRMING, State.FAILED):
    TRANSITIONS[_state, Event.FORGO] = State.UNCLEARED
for _event in (Event.JOIN, Event.COMMIT, Event.FAIL):
    TRANSITIONS[State.UNCLEARED, _event] = TRANSITIONS[State.CLEARED, _event]


def advance(state: State, event: Event) -> State:
    """The next state. Nothing leads out of SETTLED, where a day stays while it is revised."""
    try:
        return TRANSITIONS[state, event]
    except KeyError:
        raise RuntimeError(f"a day that is {state} cannot {event}") from None
