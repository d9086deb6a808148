"""The check between iterations: which pairs become active, and how stiff each is to be."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated

import numpy as np
from pydantic import Field

from lemd.clearing.exchange import EXCESS, Announce, Combine, Flags, Slice, Steps
from lemd.clearing.projection.blocks import TOLERANCE, Blocks
from lemd.clearing.projection.maps import LimitTotals, Network
from lemd.clearing.projection.penalties import (
    INACTIVE,
    TOP_LEVEL,
    Levels,
    Penalties,
    next_levels,
)
from lemd.market.limits import Limit
from lemd.market.openings import Opening
from lemd.market.outcome import Relaxation
from lemd.market.timeline import Floats

# A voltage's excess is told on a logarithmic scale, with this many grades for each doubling. A
# line's is not told, since it may be one home's power.
_GRADES = 16
# Other levels restart the acceleration, so they wait until this part of the residual is theirs.
_URGENT = 0.01
# A step, and a level or a grade.
_Entry = Annotated[
    list[Annotated[int, Field(ge=-(10**6), le=10**6)]], Field(min_length=2, max_length=2)
]


@dataclass(eq=False)
class Findings:
    """What a check made public, and `totals` for the pairs that this node's limits gain."""

    penalties: Penalties
    joined: bool = False
    urgent: bool = False
    giving_way: bool = False
    totals: Mapping[Limit, Floats] = field(default_factory=dict)
    summed: Floats = field(default_factory=lambda: np.zeros(0))
    flags: frozenset[str] = frozenset()


class ActiveSet:
    """One node's part in the checks. It remembers its limits' rows from the last one."""

    def __init__(self, blocks: Blocks) -> None:
        self._blocks, self._network = blocks, blocks.network
        self._before: dict[Limit, tuple[Floats, Floats, Flags]] = {}

    def check(
        self,
        watched: Mapping[Limit, Flags],
        own_row: Floats,
        shares: Floats,
        summed: Floats,
        flags: tuple[str, ...],
    ) -> Steps[Findings]:
        """Find the watched pairs that the nodes' `own_row`s break, and hear the owners' wishes.

        `shares` has each entry's part of the squared residual. `summed` is added up on the way,
        and the substation's `flags` are passed on.
        """
        blocks, network, steps = self._blocks, self._network, self._network.steps
        waiting = {k: when & ~blocks.penalties.active(k, steps) for k, when in watched.items()}
        linear = LimitTotals(network, {k: when for k, when in waiting.items() if when.any()})
        request = Combine(sum_opening=Opening.RESIDUALS, summed=summed)
        if linear.wanted:
            request = Combine(linear, own_row[None, : linear.width], Opening.RESIDUALS, summed)
        opened: Slice = yield request
        totals = {
            limit: row / network.view.largest(limit)
            for limit, row in zip(linear.limits(blocks.own.node.id), opened.rows, strict=True)
        }
        said = self._wishes(shares) | {flag: list[list[int]]() for flag in flags}
        for limit, row in totals.items():
            excess = blocks.bounds[limit].excess_kw(*blocks.in_kw(row)) / blocks.unit_kw
            if len(broken := np.flatnonzero(waiting[limit] & (excess > TOLERANCE))):
                grades = _GRADES * np.log2(excess[broken] * network.view.largest(limit))
                said[f"broken {limit.name}"] = _table(
                    broken, np.floor(grades) * (limit.kind == "voltage")
                )
        if any(map(np.any, self._excess_kw(blocks.x, hard=True).values())):
            said["giving way"] = []
        told = yield Announce(Opening.LIMIT_STATES, said, dict[str, list[_Entry]])
        found = self._read(told, waiting)
        found.giving_way = any("giving way" in heard for heard in told.values())
        found.totals, found.summed = totals, opened.summed
        return found

    def _wishes(self, shares: Floats) -> dict[str, list[list[int]]]:
        """The levels that this node wants changed, from how each pair has moved lately."""
        blocks, steps, said = self._blocks, self._network.steps, {}
        rows = zip(blocks.limits, blocks.z_of(blocks.point)[1:], blocks.point[1, 1:], strict=True)
        for place, (limit, z, w) in enumerate(rows, 1):
            old_z, old_w, moved = self._before.get(limit, (z, w, np.zeros(steps, bool)))
            self._before[limit] = z, w, blocks.moved[limit]
            price, power, share = (
                part.reshape(2, steps).sum(axis=0) + 1e-30
                for part in (
                    blocks.factor * (w - old_w) ** 2,
                    blocks.factor * (z - old_z) ** 2,
                    shares[place],
                )
            )
            soft = self._network.limit_inverse_penalty(limit) / blocks.penalties.factor
            levels, binding = blocks.penalties.levels[limit], moved & blocks.moved[limit]
            wished = next_levels(levels, binding, np.sqrt(price / power) * soft)
            if len(changed := np.flatnonzero(wished != levels)):
                said[f"levels {limit.name}"] = _table(changed, wished[changed])
                if share[changed].sum() > _URGENT or not binding[changed].all():
                    said["urgent"] = []
        return said

    def _read(
        self,
        told: Mapping[str, Mapping[str, list[list[int]]]],
        waiting: Mapping[Limit, Flags],
    ) -> Findings:
        network, penalties, steps = self._network, self._blocks.penalties, self._network.steps
        levels: dict[Limit, Levels] = {}
        grades: dict[Limit, Floats] = {}
        for limit in waiting:
            heard = told.get(network.owners[limit], {})
            for step, level in heard.get(f"levels {limit.name}", ()):
                if 0 <= step < steps and penalties.active(limit, steps)[step]:
                    row = levels.setdefault(limit, penalties.levels[limit].copy())
                    row[step] = min(max(level, 0), TOP_LEVEL)
            for step, grade in heard.get(f"broken {limit.name}", ()):
                if 0 <= step < steps and waiting[limit][step]:
                    grades.setdefault(limit, np.full(steps, -np.inf))[step] = grade
        for limit, joins in _worst(network, grades).items():
            row = levels.get(limit, penalties.levels.get(limit, np.full(steps, INACTIVE)))
            levels[limit] = np.where(joins, 0, row)
        urgent = any("urgent" in heard for heard in told.values())
        flags = frozenset(told.get(network.public.market.substation, ()))
        return Findings(penalties.with_levels(levels), bool(grades), urgent, flags=flags)

    def _excess_kw(self, rows: Floats, hard: bool = False) -> dict[Limit, Floats]:
        blocks, found = self._blocks, {}
        if hard and self._network.public.market.value_of_lost_load_per_mwh is not None:
            return {}
        for limit, row in zip(blocks.limits, rows[1:], strict=True):
            excess = blocks.bounds[limit].excess_kw(*blocks.in_kw(row))
            active = blocks.penalties.active(limit, self._network.steps)
            found[limit] = np.where(active & (excess > TOLERANCE * blocks.unit_kw), excess, 0)
        return found

    def announce_excess(self, rows: Floats) -> Steps[tuple[Relaxation, ...]]:
        """Each owner says when, and by how much, `rows` break its active limits."""
        said = {
            limit.name: [np.flatnonzero(kw).tolist(), kw[kw > 0].tolist()]
            for limit, kw in self._excess_kw(rows).items()
            if kw.any()
        }
        told = yield Announce(Opening.LIMIT_STATES, said, EXCESS)
        owned = self._network.owned
        found = {k: told[n][k.name] for n in told for k in owned[n] if k.name in told[n]}
        return tuple(
            Relaxation(k.name, k.kind, tuple(map(int, steps)), tuple(map(float, excess)))
            for k, (steps, excess) in sorted(found.items())
        )


def _table(steps: Levels, values: Floats | Levels) -> list[list[int]]:
    return [[int(step), int(value)] for step, value in zip(steps, values, strict=True)]


def _worst(network: Network, grades: Mapping[Limit, Floats]) -> dict[Limit, Flags]:
    """The broken pairs that join: each line, and each voltage that is the worst of its branch.

    Mending that one mostly mends the others. Of two that are equally bad, the outer one joins.
    """
    end = network.view.grid.subtree_end
    joins = {limit: row > -np.inf for limit, row in sorted(grades.items())}
    for phase in sorted({limit.phase for limit in joins}):
        above: list[Limit] = []
        for limit in (k for k in joins if (k.kind, k.phase) == ("voltage", phase)):
            above = [inner for inner in above if limit.bus < end[inner.bus]]
            for inner in above:
                joins[inner] &= grades[inner] > grades[limit]
                joins[limit] &= grades[limit] >= grades[inner]
            above.append(limit)
    return {limit: when for limit, when in joins.items() if when.any()}
