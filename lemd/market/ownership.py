"""Give each limit to a party that can estimate nobody's data with it.

Which limits a day will open is private, so the choice is made as if all were opened.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections import OrderedDict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import islice

from lemd.market.closeness import CLOSE, DISPATCH, EXACT, SCHEDULE, Estimates, Sight
from lemd.market.limits import Limit
from lemd.market.public import Market
from lemd.market.sensitivity import Sensitivity

# The members of each session of a day since its totals were opened. All are within the first.
Sessions = tuple[tuple[str, ...], ...]
_Shown = frozenset[Sight]

# An estimate with the error e does the harm 1/e² - 2, which is none from a sum of two equal nodes.
# A party is good enough while it does no more harm than one estimate with an error of a half,
# and is relieved of limits if it does more than one with a third.
_GOOD_ENOUGH, _BAD = 2.0, 7.0
# Seeing a lone dispatch weighs as much as an error of 0.58.
_DISPATCH_HARM = 1.0
# A coarse limit needs a wider margin, so it is only worth avoiding an exact leak.
_COARSE_HARM = 0.5 / EXACT**2
# These bounds make the work for each limit independent of the market's size.
_NEARBY, _PATIENCE, _MOST_CANDIDATES, _MOST_PASSES = 4, 6, 20, 4
# What may be spent on improving a first choice, in all and for each limit. Weighing one party's
# limits costs their number, so this is about a second for a feeder.
_EFFORT, _EFFORT_PER_LIMIT = 8000, 20


@dataclass(frozen=True, eq=False)
class Ownership:
    """Who owns each limit in a day's latest session, and how it is shown.

    `shown` has all that each party may have been shown in any of the day's sessions, and `close`
    the estimates within `CLOSE` that this allows, as errors by party, kind and node.
    """

    owners: Mapping[Limit, str]
    sights: Mapping[Limit, Sight]
    shown: Mapping[str, _Shown]
    close: Mapping[tuple[str, str, str], float]


def spread_owners(view: Sensitivity) -> dict[Limit, str]:
    """Owners for a run in the clear, where it does not matter who sees what."""
    return {limit: view.members[n % len(view.members)] for n, limit in enumerate(view.limits)}


def private_owners(market: Market, members: tuple[str, ...]) -> Mapping[Limit, str]:
    """Each limit's owner in a day's first session."""
    return ownership(market, (members,)).owners


@lru_cache(maxsize=8)
def ownership(market: Market, sessions: Sessions) -> Ownership:
    """After a drop-out a limit keeps its owner, unless that is gone or would learn too much."""
    earlier = ownership(market, sessions[:-1]) if sessions[1:] else None
    return _Search(market, sessions, earlier).run()


class _Search:
    """A greedy choice, and then moves and swaps that lessen the harm."""

    def __init__(self, market: Market, sessions: Sessions, earlier: Ownership | None) -> None:
        self._view = view = Sensitivity(market, sessions[0])
        self._earlier, self._estimates = earlier, Estimates(view, sessions[1:])
        self._gone = tuple(sorted(set(sessions[0]).difference(sessions[-1])))
        # A whole market keeps its exact margins, so that it clears as `central` does.
        self._may_coarsen = len(sessions[-1]) < len(market.nodes) and not market.unbalanced
        # Parties that have waited longest for a limit come first.
        self._owned = OrderedDict.fromkeys(sessions[-1], _Shown())
        self._present = sessions[-1]
        self._by_bus = sorted((view.bus[node] % view.size, node) for node in sessions[-1])
        self._harms: dict[tuple[str, _Shown], float] = {}
        self._effort = 0

    def run(self) -> Ownership:
        """A sum over few nodes has few safe owners, so it chooses early."""
        order = sorted(self._view.limits, key=lambda k: (k.kind, len(self._inside(k.bus)), -k.bus))
        self._place(order)
        self._effort = _EFFORT + _EFFORT_PER_LIMIT * len(order)
        choices = [self._improved()]
        while self._effort > 0 and len(choices) < _MOST_PASSES and self._leaks():
            # An exact leak is left, so begin again, and let the limits that are in it choose first.
            leaking = {
                sight.limit
                for party, owned in self._owned.items()
                for sight in owned
                if self._added(party, owned - {sight}) < -_COARSE_HARM
            }
            order.sort(key=lambda limit: limit not in leaking)
            self._owned = OrderedDict.fromkeys(self._present, _Shown())
            self._place(order)
            choices.append(self._improved())
        return self._result(min(choices, key=lambda choice: choice[0])[1])

    def _leaks(self) -> bool:
        return any(
            self._harm(party, owned) > _COARSE_HARM * (1 + sum(sight.coarse for sight in owned))
            for party, owned in self._owned.items()
        )

    def _errors(self, party: str, owned: _Shown) -> dict[tuple[str, str], float]:
        """But for the load that two sessions differ by, which no choice of owners hides."""
        shown = owned | self._earlier.shown.get(party, owned) if self._earlier else owned
        kinds, gone = (*self._estimates.protected, DISPATCH), self._estimates.gone
        errors = self._estimates.singled_out([party], sorted(shown), kinds)
        return {
            k: e for k, e in errors.items() if k[1] not in gone or k[0] not in (SCHEDULE, DISPATCH)
        }

    def _harm(self, party: str, owned: _Shown) -> float:
        if (party, owned) not in self._harms:
            self._effort -= (len(owned) + 1) * len(self._view.blocks)
            harms = [
                _DISPATCH_HARM * (error < EXACT)
                if kind == DISPATCH
                else max(1 / max(error * error, EXACT * EXACT) - 2, 0)
                for (kind, _), error in self._errors(party, owned).items()
            ]
            self._harms[party, owned] = math.fsum(harms + [_COARSE_HARM * s.coarse for s in owned])
        return self._harms[party, owned]

    def _added(self, party: str, owned: _Shown) -> float:
        """How much more harm the party would do with these limits in place of its own."""
        return self._harm(party, owned) - self._harm(party, self._owned[party])

    def _inside(self, bus: int) -> range:
        """The places in `_by_bus` of the members below a bus."""
        ends = bus, self._view.grid.subtree_end[bus]
        return range(*(bisect_left(self._by_bus, (end, "")) for end in ends))

    def _candidates(self, limit: Limit) -> list[str]:
        """Nodes at the limit's bus weigh most in its sums, and their own values are no leak."""
        inside = self._inside(limit.bus)
        near = [self._by_bus[place][1] for place in inside[:_NEARBY]]
        above = range(inside.start - 1, -1, -1)[: _NEARBY // 2]
        waiting = list(islice(self._owned, _MOST_CANDIDATES))
        first = near[:1] if len(inside) == 1 else []
        others = [self._view.market.substation, *(self._by_bus[place][1] for place in above)]
        order = dict.fromkeys([*first, *waiting[:2], *near, *others, *waiting])
        return list(order)[:_MOST_CANDIDATES]

    def _ways(self, limit: Limit) -> Iterator[Sight]:
        for carried in (True, False) if self._gone else (False,):
            yield Sight(limit, self._gone, carried)
            if self._may_coarsen and limit.kind == "voltage":
                yield Sight(limit, self._gone, carried, coarse=True)

    def _with(self, party: str, owned: _Shown, limit: Limit) -> _Shown:
        """`owned` and the limit, in the way that does the least harm."""
        best: _Shown | None = None
        for sight in self._ways(limit):
            if best is None or self._harm(party, owned | {sight}) < self._harm(party, best):
                best = owned | {sight}
            if self._added(party, best) <= _GOOD_ENOUGH:
                break
        assert best is not None
        return best

    def _place(self, order: Sequence[Limit]) -> None:
        free = []
        for limit in order:
            if self._earlier and (owner := self._earlier.owners[limit]) in self._owned:
                sight = replace(
                    self._earlier.sights[limit], gone=self._gone, carried=bool(self._gone)
                )
                if self._added(owner, kept := self._owned[owner] | {sight}) <= _BAD:
                    self._owned[owner] = kept
                    continue
            free.append(limit)
        for limit in free:
            offers = []
            for tried, party in enumerate(self._candidates(limit), 1):
                owned = self._with(party, self._owned[party], limit)
                offers.append((self._added(party, owned), tried, party, owned))
                least = min(offers)[0]
                if least < _DISPATCH_HARM or (least <= _GOOD_ENOUGH and tried >= _PATIENCE):
                    break
            *_, party, self._owned[party] = min(offers)
            if limit.kind == "voltage" or len(self._inside(limit.bus)) > 1:
                self._owned.move_to_end(party)

    def _improved(self) -> tuple[float, dict[str, _Shown]]:
        """Relieve the parties that do much harm, the worst first. Returns all harm, and how."""

        def harm(party: str) -> float:
            return self._harm(party, self._owned[party])

        for _ in range(_MOST_PASSES):
            changed = False
            for party in sorted(self._owned, key=harm, reverse=True):
                for sight in sorted(self._owned[party]):
                    if self._effort > 0 and sight in self._owned[party] and harm(party) > _BAD:
                        changed |= self._hand_over(party, sight)
            if not changed:
                break
        return math.fsum(map(harm, self._owned)), dict(self._owned)

    def _hand_over(self, party: str, sight: Sight) -> bool:
        rest, limit = self._owned[party] - {sight}, sight.limit
        if self._added(party, rest) > -_GOOD_ENOUGH and not self._gone:
            return False
        offers = [{party: self._with(party, rest, limit)}]
        for other in self._candidates(limit):
            if other != party:
                offers.append({party: rest, other: self._with(other, self._owned[other], limit)})
        if self._gain(max(offers, key=self._gain)) < self._harm(party, self._owned[party]) / 2:
            for other in self._candidates(limit):
                swaps = other != party and self._effort > 0
                for given in sorted(self._owned[other] if swaps else ()):
                    taken = self._with(other, self._owned[other] - {given}, limit)
                    if self._added(other, taken) < -self._added(party, rest) - _GOOD_ENOUGH:
                        offers.append({party: self._with(party, rest, given.limit), other: taken})
        best = max(offers, key=self._gain)
        if self._gain(best) <= _GOOD_ENOUGH:
            return False
        self._owned.update(best)
        return True

    def _gain(self, offer: Mapping[str, _Shown]) -> float:
        return -math.fsum(self._added(party, owned) for party, owned in offer.items())

    def _result(self, choice: Mapping[str, _Shown]) -> Ownership:
        found = {s.limit: (party, s) for party, owned in choice.items() for s in owned}
        shown = dict(self._earlier.shown) if self._earlier else {}
        shown |= {party: owned | shown.get(party, owned) for party, owned in choice.items()}
        return Ownership(
            {limit: found[limit][0] for limit in self._view.limits},
            {limit: found[limit][1] for limit in self._view.limits},
            shown,
            {
                (party, kind, node): error
                for party, owned in choice.items()
                if self._harm(party, owned) > _BAD
                for (kind, node), error in self._errors(party, owned).items()
                if error < CLOSE and kind != DISPATCH
            },
        )
