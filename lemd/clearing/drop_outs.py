"""Clear again after a drop-out, so that two sessions have no difference in σ to take.

A later session keeps the first one's totals, and as far as is safe its owners. What the nodes that
are gone gave to those totals stays in the limits' sums: on shares, it is the first session's total
less what the others give.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from lemd.clearing.exchange import Announce, Cleared, Combine, Request, Slice, Steps, numbers
from lemd.clearing.projection.maps import Network
from lemd.clearing.projection.setup import LimitSums
from lemd.clearing.projection.shown_sums import (
    CarriedSums,
    ShownSums,
    carried_rows,
    in_units,
    public_sums,
)
from lemd.market.openings import Opening
from lemd.market.ownership import Sessions, ownership
from lemd.market.private import NodeDay
from lemd.market.public import MarketDay
from lemd.market.sensitivity import Sensitivity
from lemd.market.timeline import Floats
from lemd.market.uncertainty import total_terms, totals_from


@dataclass(frozen=True, eq=False)
class Opened:
    """What a day's first session opened at one node, and the members of each session since.

    `inputs` is a digest of the node's own part in it. Only the substation has `sums`, by the names
    of `carried_rows`.
    """

    sessions: Sessions
    totals: Floats
    inputs: str
    sums: Mapping[str, Floats]

    def sessions_with(self, members: tuple[str, ...]) -> Sessions:
        """The day's sessions with one among `members`, which starts anew unless some are gone."""
        if not set(members) < set(self.sessions[0]):
            return (members,)
        return self.sessions + (members,) * (self.sessions[-1] != members)


@dataclass(frozen=True, eq=False)
class Memory:
    """What a node remembers of the day, and where it stores more."""

    earlier: Opened | None = None
    keep: Callable[[Opened], None] = lambda _: None


def clear_privately(
    method: Callable[[Network, NodeDay], Steps[Cleared]],
    public: MarketDay,
    view: Sensitivity,
    own: NodeDay,
    memory: Memory,
) -> Steps[Cleared]:
    """Run `method` with safe owners, and pass on its requests with what is carried."""
    earlier = yield from _agree_on_earlier(public, view.members, own, memory.earlier)
    session = _Session(public, view, own, earlier, memory)
    steps, answer = method(session.network, own), None
    while True:
        try:
            request = steps.send(answer)
        except StopIteration as stop:
            cleared: Cleared = stop.value
            return replace(cleared, carried=earlier is not None)
        answer = yield from session.answer(request)


def _inputs(public: MarketDay, own: NodeDay) -> str:
    rows = [total_terms(public, own), own.forecast_kw, own.reactive_kvar]
    return hashlib.sha256(np.concatenate(rows).tobytes()).hexdigest()


def _agree_on_earlier(
    public: MarketDay, members: tuple[str, ...], own: NodeDay, mine: Opened | None
) -> Steps[Opened | None]:
    """The earlier totals, if they count all `members` and more, and still hold.

    The substation names them. They hold if most holders were shown the same, and nobody was shown
    others or has another forecast by now.
    """
    market, root = public.market, own.node.role == "substation"
    if len(members) == len(market.nodes):
        return None
    offer = mine if root and mine and set(members) < set(mine.sessions[0]) else None
    told = yield Announce(
        Opening.EARLIER, offer and list(map(list, offer.sessions)), list[list[str]]
    )
    sessions = tuple(map(tuple, told.get(market.substation, ())))
    first = sessions[0] if sessions else ()
    if not set(members) < set(first) <= set(market.ids) or set().union(*sessions) != set(first):
        return None
    shape, speakers = numbers(len(total_terms(public, own))), (market.substation,)
    told = yield Announce(Opening.EARLIER, offer and offer.totals.tolist(), shape, speakers)
    totals, inputs, word = np.array(told[market.substation], float), _inputs(public, own), None
    if mine and mine.sessions[0] == first:
        same = np.array_equal(mine.totals, totals) and mine.inputs == inputs
        word = "differs" if not same else "same" if own.node.id in market.holders else None
    said = yield Announce(Opening.EARLIER, word, Literal["same", "differs"])
    words = [said.get(node) for node in set(market.holders).intersection(members)]
    if "differs" in said.values() or 2 * words.count("same") <= len(words):
        return None
    agreed = Opened(sessions, totals, inputs, offer.sums if offer else {})
    return replace(agreed, sessions=agreed.sessions_with(members))


class _Session:
    """One node's answers to the requests that open totals, and the limits' sums."""

    def __init__(
        self,
        public: MarketDay,
        view: Sensitivity,
        own: NodeDay,
        earlier: Opened | None,
        memory: Memory,
    ) -> None:
        self._own, self._opened, self._keep = own, earlier, memory.keep
        self._ownership = ownership(public.market, earlier.sessions if earlier else (view.members,))
        self._counted = Sensitivity(public.market, earlier.sessions[0]) if earlier else view
        self.network = Network(public, view, self._ownership.owners)
        # This node's terms of what each node that is gone is taken to have given, by name.
        self._carried: dict[str, Floats] = {}

    def answer(self, request: Request) -> Steps[Any]:
        if isinstance(request, Combine) and request.sum_opening is Opening.TOTALS:
            return (yield from self._totals(request))
        if isinstance(request, Combine) and isinstance(request.map, LimitSums):
            linear = ShownSums(request.map, self._counted, self._ownership.sights, self._carried)
            rows = np.vstack([request.rows, *(self._carried[name] for name in linear.carried)])
            request = replace(request, map=linear, rows=rows)
        return (yield request)

    def _totals(self, request: Combine) -> Steps[Slice]:
        network, own, opened = self.network, self._own, self._opened
        public, root = network.public, own.node.role == "substation"
        if opened is None:
            found: Slice = yield request
            opened = Opened((network.members,), found.summed, _inputs(public, own), {})
        self._keep(opened)
        totals = totals_from(public, opened.totals, network.flexible)
        if network.view.limits:
            rows, known = carried_rows(network, own, totals), public_sums(totals)
            names = [name for name in rows if name not in known]
            if self._opened is None:
                given = np.array([rows[name] for name in names])
                found = yield Combine(CarriedSums(network, len(names)), given)
                if root:
                    self._keep(replace(opened, sums=dict(zip(names, found.rows, strict=True))))
            else:
                lacking = root and not opened.sums
                # A session that broke before these sums were opened has opened no limit either.
                if (yield Announce(Opening.EARLIER, lacking, bool)).get(public.market.substation):
                    rows = {name: row for name, row in rows.items() if name in known}
                gone = len(self._counted.members) - len(network.members)
                sums = {**opened.sums, **known} if root else dict.fromkeys(rows, np.zeros(1))
                self._carried = {
                    name: in_units(name, (sums[name] - row) / gone, totals)
                    for name, row in rows.items()
                }
        return Slice(np.zeros((0, 0)), opened.totals)
