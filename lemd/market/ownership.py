"""Give each limit to a party that can isolate nobody's data with it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from lemd.market.limits import Limit
from lemd.market.public import Market
from lemd.market.sensitivity import Sensitivity

Integers = NDArray[np.int64]

# Ranks are taken modulo this prime: exact, so every party arrives at the same owners.
_PRIME = 2**31 - 1
# So many parties are tried for a limit in search of one that sees no lone dispatch either.
_PATIENCE = 4
_MOST_CANDIDATES = 40
_MOST_PASSES = 8

# The kinds of data that must stay hidden. "dispatch" is a lesser fourth: a node's participation,
# and how its assets' output moves between iterations.
PROTECTED = ("schedule", "reactive demand", "σ")
KINDS = (*PROTECTED, "dispatch")


class Span:
    """The linear combinations of unknown values that a party can form, in reduced echelon form."""

    def __init__(self, unknown: NDArray[np.bool_], rows: Integers | None = None) -> None:
        self.unknown = unknown
        self.rows = np.zeros((0, len(unknown)), np.int64) if rows is None else rows

    def extended(self, new: Iterable[Integers]) -> Span:
        rows = self.rows
        for row in new:
            row = row % _PRIME * self.unknown
            for known in rows:
                row = (row - row[np.argmax(known != 0)] * known) % _PRIME
            if row.any():
                pivot = np.argmax(row != 0)
                row = row * pow(int(row[pivot]), -1, _PRIME) % _PRIME
                rows = np.vstack([(rows - np.outer(rows[:, pivot], row)) % _PRIME, row])
        return Span(self.unknown, rows)

    @property
    def isolated(self) -> set[int]:
        """The unknowns that can be solved for: in this form, the rows with one entry."""
        alone = self.rows[np.count_nonzero(self.rows, axis=1) == 1]
        return {int(np.argmax(row != 0)) for row in alone}


def prior_spans(view: Sensitivity, coalition: Iterable[str]) -> dict[str, Span]:
    """What a coalition can form before it owns a limit.

    Power and reserve balance, and Σσ² is public. Its own values are no unknowns, nor those that
    a role gives away: a substation or a lone battery has no demand, and a consumer no dispatch.
    """
    roles = np.array([view.market.by_id[node].role for node in view.members])
    others = ~np.isin(view.members, list(coalition))
    demand = others & (roles != "substation") & (roles != "battery")
    ones = [np.ones(len(roles), np.int64)]
    return {
        "schedule": Span(others).extended(ones),
        "reactive demand": Span(demand),
        "σ": Span(demand).extended(ones),
        "dispatch": Span(others & (roles != "consumer")).extended(ones),
    }


def limit_rows(view: Sensitivity, limit: Limit) -> dict[str, list[Integers]]:
    """The sums that a limit's owner is shown. A voltage opens two moments of σ²."""
    row = view.row(limit)
    return {
        "schedule": [row],
        "reactive demand": [view.row(limit, view.reactance)],
        "σ": [row, row * row] if limit.kind == "voltage" else [row],
        "dispatch": [row],
    }


def spread_owners(view: Sensitivity) -> dict[Limit, str]:
    """Owners for a run in the clear, where it does not matter who sees what."""
    return {limit: view.members[n % len(view.members)] for n, limit in enumerate(view.limits)}


@lru_cache(maxsize=4)
def private_owners(market: Market, members: tuple[str, ...]) -> Mapping[Limit, str]:
    """Each limit's owner, chosen greedily.

    A sum over few nodes has few safe owners, so it chooses early. One that is left with none
    chooses first in the next pass.
    """
    view = Sensitivity(market, members)
    order = sorted(view.limits, key=lambda k: (np.count_nonzero(view.row(k)), k.kind, -k.bus))
    passes: list[tuple[dict[Limit, str], list[Limit]]] = []
    promoted: set[Limit] = set()
    while len(passes) < _MOST_PASSES:
        passes.append(_assign(view, order))
        leaking = passes[-1][1]
        if promoted.issuperset(leaking):
            break
        promoted.update(leaking)
        order = list(dict.fromkeys([*leaking, *order]))
    owners, _ = min(passes, key=lambda found: len(found[1]))
    return {limit: owners[limit] for limit in view.limits}


def _assign(view: Sensitivity, order: Sequence[Limit]) -> tuple[dict[Limit, str], list[Limit]]:
    """Give each limit to the first party that isolates nobody new, or else does the least harm.

    Also returns the limits that do harm.
    """
    spans: dict[str, dict[str, Span]] = {}
    load = dict.fromkeys(view.members, 0)
    owners, leaking = {}, []
    for limit in order:
        new = limit_rows(view, limit)
        best = None
        for tried, node in enumerate(_candidates(view.members, view.row(limit), load)):
            if node not in spans:
                spans[node] = prior_spans(view, [node])
            after = {kind: span.extended(new[kind]) for kind, span in spans[node].items()}
            more = {k: len(after[k].isolated) - len(spans[node][k].isolated) for k in KINDS}
            harm = (sum(more[kind] for kind in PROTECTED), more["dispatch"])
            if best is None or harm < best[0]:
                best = (harm, node, after)
            if best[0] == (0, 0) or tried >= (_MOST_CANDIDATES if best[0][0] else _PATIENCE):
                break
        assert best is not None
        harm, owner, spans[owner] = best
        owners[limit] = owner
        load[owner] += 1
        leaking += [limit] * (harm[0] > 0)
    return owners, leaking


def _candidates(members: Sequence[str], row: Integers, load: Mapping[str, int]) -> list[str]:
    """Who may own a limit, in the order in which they are tried."""
    inside = np.flatnonzero(row).tolist()
    if len(inside) == 1:
        return [members[inside[0]]]
    by_load = sorted(members, key=load.__getitem__)
    top = np.flatnonzero(row == row.max()).tolist()
    # A sum that one node dominates nearly isolates it, so that node comes first.
    first = [members[top[0]]] if len(top) == 1 else []
    near = [members[place] for place in top] if len(top) <= _PATIENCE else []
    # A node that alone has its weight shows up in the moments, to anyone but itself.
    weights, places, counts = np.unique(row, return_index=True, return_counts=True)
    lone = [members[place] for place in places[(counts == 1) & (weights > 0)].tolist()]
    return list(dict.fromkeys([*first, by_load[0], *near, *lone[:_PATIENCE], *by_load]))
