"""What a node remembers of a day's openings, and when it warns that it is exposed."""

from __future__ import annotations

from contextlib import suppress

import structlog

from lemd.clearing.drop_outs import Memory, Opened
from lemd.market.closeness import CLOSE, EXACT, Estimates
from lemd.market.outcome import Summary
from lemd.market.ownership import ownership
from lemd.market.public import MarketDay
from lemd.market.sensitivity import Sensitivity
from lemd.node.store import Store
from lemd.protocol.terms import clearing_terms
from lemd.records.codec import FLOATS, TEXT, TEXTS, MalformedError, by_name, listed, record
from lemd.records.transcript import digest

log = structlog.get_logger()

_FACT = "opened totals"
_OPENED = record(Opened, sessions=listed(TEXTS), totals=FLOATS, inputs=TEXT, sums=by_name(FLOATS))


def memory_of(store: Store, public: MarketDay) -> Memory:
    """It is on disk, so that a restart between two sessions opens nothing more."""
    terms = clearing_terms(public)
    key = digest([str(public.day.date), terms["market file"], terms["method"]])
    earlier = None
    with suppress(MalformedError, KeyError, TypeError):
        earlier = _OPENED.read(store.fact(_FACT)[key])
    return Memory(earlier, lambda opened: store.set_fact(_FACT, {key: _OPENED.write(opened)}))


def _concerns(me: str, public: MarketDay, node: str) -> bool:
    return public.method.consensus == "projection" and me in (node, public.market.substation)


def warn_of_members(
    me: str, public: MarketDay, members: tuple[str, ...], earlier: Opened | None
) -> None:
    """Before a session: what its members could isolate, told to that node and the substation."""
    day = str(public.day.date)
    if earlier and not set(members) <= set(earlier.sessions[0]):
        nodes = [node for node in members if node not in earlier.sessions[0]]
        if any(_concerns(me, public, node) for node in nodes):
            log.warning(
                "the totals are opened again, and differ by newcomers", day=day, nodes=nodes
            )
    if public.method.consensus != "projection":
        return
    sessions = earlier.sessions_with(members) if earlier else (members,)
    for (party, kind, node), error in ownership(public.market, sessions).close.items():
        if error < EXACT and _concerns(me, public, node):
            log.warning(
                f"with the members present, a party may be able to isolate a node's {kind}",
                day=day,
                party=party,
                of=node,
            )


def warn_of_limits(me: str, public: MarketDay, opened: Opened | None, summary: Summary) -> None:
    """After a session: the close estimates that the limits it really opened allow."""
    if opened is None or not summary.opened_limits:
        return
    chosen = ownership(public.market, opened.sessions)
    if not (risks := [key for key in chosen.close if _concerns(me, public, key[2])]):
        return
    view = Sensitivity(public.market, opened.sessions[0])
    estimates = Estimates(view, opened.sessions[1:], moments=public.method.chance == "full")
    for party, kind, node in risks:
        sights = sorted(s for s in chosen.shown[party] if s.limit.name in summary.opened_limits)
        if estimates.singled_out([party], sights, [kind]).get((kind, node), 1) < CLOSE:
            log.warning(
                f"a party was shown sums from which it can estimate a node's {kind} closely",
                day=str(public.day.date),
                party=party,
                of=node,
            )
