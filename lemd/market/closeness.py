"""How closely a party can estimate another's data from the weighted sums that it is shown.

Take each unknown value to stray from a guess by the same spread, independently. The best linear
estimate from sums with the weights W then leaves the part √(1 - h) of that spread, where h is the
node's entry on the diagonal of the projection onto W's rows. Zero is exact isolation.

Nodes that have the same weight in every sum form one cell, so the work follows the depth of the
tree and not the size of the market. Only correctly rounded operations are used, since every party
must arrive at the same owners.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from operator import mul

from lemd.market.limits import Limit
from lemd.market.phases import relation
from lemd.market.sensitivity import Sensitivity, Weights

SCHEDULE, REACTIVE, SIGMA = "schedule", "reactive demand", "σ"
# The σ of a node that can turn a plant down, which caps sum apart from the others'.
PLANT_SIGMA = "plant's σ"
# A node's participation, and how its assets' output moves between iterations.
DISPATCH = "dispatch"
# The roles that have data of each kind. A substation or a lone battery has no demand.
_ROLES = {
    SCHEDULE: ("substation", "prosumer", "battery", "consumer"),
    REACTIVE: ("prosumer", "consumer"),
    SIGMA: ("prosumer", "consumer"),
    PLANT_SIGMA: ("prosumer",),
    DISPATCH: ("substation", "prosumer", "battery"),
}

# The parts of the spread below which an estimate is exact but for rounding, and is close.
EXACT, CLOSE = 3e-5, 0.1
# What is left of a row that depends on earlier ones, and is below the precision of an opened sum.
_DEPENDENT = 1e-11


@dataclass(frozen=True, order=True)
class Sight:
    """One limit's sums, as a session shows them to the limit's owner.

    `gone` have dropped out since the day's totals were opened. If `carried`, they stay in the sums
    of σ and reactive demand, each with an equal part of their total. A `coarse` voltage opens one
    moment of σ² in place of two.
    """

    limit: Limit
    gone: tuple[str, ...] = ()
    carried: bool = False
    coarse: bool = False


class Cells:
    """Groups of nodes with equal weights in `sights`. A cell is a bus and a block of phases.

    It holds the nodes below its bus that are below no later cell's.
    """

    def __init__(self, view: Sensitivity, sights: Iterable[Sight]) -> None:
        self._view = view
        self._paths = {sight.limit.bus: self._path(sight.limit.bus) for sight in sights}
        self.buses = sorted({0}.union(*self._paths.values()))
        end, trail = view.grid.subtree_end, [0]
        self._above = [0] * len(self.buses)
        for cell, bus in enumerate(self.buses[1:], 1):
            while end[self.buses[trail[-1]]] <= bus:
                trail.pop()
            self._above[cell] = trail[-1]
            trail.append(cell)

    def _path(self, bus: int) -> set[int]:
        found = set()
        while bus > 0:
            found.add(bus)
            bus = self._view.fork[bus]
        return found

    def of(self, node: str) -> int:
        block, bus = divmod(self._view.bus[node], self._view.size)
        end = self._view.grid.subtree_end
        last = max(cell for cell, top in enumerate(self.buses) if top <= bus < end[top])
        return block * len(self.buses) + last

    def totals(self, below: Sequence[Sequence[int]]) -> list[int]:
        """Each cell's sum, from each block's sums by subtree."""
        found: list[int] = []
        for sums in below:
            own = [sums[bus] for bus in self.buses]
            for cell, bus in enumerate(self.buses[1:], 1):
                own[self._above[cell]] -= sums[bus]
            found += own
        return found

    def row(self, limit: Limit, weights: Weights) -> list[float]:
        found: list[float] = []
        for phases in self._view.blocks:
            kind, row = relation(phases, limit.phase), [0.0] * len(self.buses)
            for cell, bus in enumerate(self.buses[1:], 1):
                row[cell] = row[self._above[cell]]
                if limit.kind == "voltage" and bus in self._paths[limit.bus]:
                    row[cell] = float(weights.paths[kind][bus])
                elif limit.kind == "line" and bus == limit.bus:
                    row[cell] = float(weights.lines[kind])
            found += row
        return found


class Estimates:
    """What can be estimated of the nodes in `view`, whose totals are open.

    Schedules are taken to stay the same from one session to the next, which is the worst case.
    Without `moments`, a limit opens no sum of σ.
    """

    def __init__(
        self, view: Sensitivity, later: Iterable[Collection[str]] = (), *, moments: bool = True
    ) -> None:
        """`later` are the members of each session after a drop-out."""
        self.view, self._moments = view, moments
        self._gone_by = [[n for n in view.members if n not in left] for left in map(set, later)]
        self.gone = tuple(dict.fromkeys(node for gone in self._gone_by for node in gone))
        self.protected: tuple[str, ...] = (SCHEDULE, REACTIVE, SIGMA)
        if view.market.grid.model == "ac-safe":
            self.protected += (PLANT_SIGMA,)
        self._number = {node: number for number, node in enumerate(view.members)}
        self._counts = {kind: self._below(kind, numbered=False) for kind in _ROLES}
        self._numbers = {kind: self._below(kind, numbered=True) for kind in _ROLES}

    def has(self, node: str, kind: str) -> bool:
        return self.view.market.by_id[node].role in _ROLES[kind]

    def _below(self, kind: str, *, numbered: bool) -> list[list[int]]:
        """Counts of nodes by subtree, or sums of their numbers, which name one that is alone."""
        view = self.view
        sums = [[0] * view.size for _ in view.blocks]
        for node, number in self._number.items():
            if self.has(node, kind):
                block, bus = divmod(view.bus[node], view.size)
                sums[block][bus] += number if numbered else 1
        return [view.grid.below(row) for row in sums]

    def singled_out(
        self, parties: Collection[str], sights: Sequence[Sight], kinds: Iterable[str]
    ) -> dict[tuple[str, str], float]:
        """The error by kind and node, for the nodes that are alone in their cell.

        Every other node's is √½ or more.
        """
        cells = Cells(self.view, sights)
        found: dict[tuple[str, str], float] = {}
        places = {node: cells.of(node) for node in (*parties, *self.gone) if node in self._number}
        for kind in kinds:
            counts, numbers = cells.totals(self._counts[kind]), cells.totals(self._numbers[kind])
            for node, cell in places.items():
                if self.has(node, kind):
                    counts[cell] -= 1
                    numbers[cell] -= self._number[node]
            apart = self._apart(kind, parties)
            counts += [1] * len(apart)
            numbers += [self._number[node] for node in apart]
            if 1 in counts:
                for errors in self._errors(kind, parties, sights, cells, counts):
                    for count, number, error in zip(counts, numbers, errors, strict=True):
                        if count == 1:
                            key = kind, self.view.members[number]
                            found[key] = min(error, found.get(key, 1.0))
        return found

    def errors(
        self, parties: Collection[str], sights: Sequence[Sight], kind: str
    ) -> dict[str, float]:
        """The error for every other node that has data of this kind."""
        cells, apart = Cells(self.view, sights), self._apart(kind, parties)
        size = len(cells.buses) * len(self.view.blocks)
        at_bus: dict[int, int] = {}
        places = {}
        for node, bus in self.view.bus.items():
            if self.has(node, kind) and node not in parties and node not in self.gone:
                places[node] = at_bus[bus] if bus in at_bus else cells.of(node)
                at_bus[bus] = places[node]
        places |= {node: size + place for place, node in enumerate(apart)}
        counts = [0] * (size + len(apart))
        for cell in places.values():
            counts[cell] += 1
        found = self._errors(kind, parties, sights, cells, counts)
        return {node: min(errors[cell] for errors in found) for node, cell in places.items()}

    def _apart(self, kind: str, parties: Collection[str]) -> list[str]:
        """The nodes that are gone and still unknown. Each is a cell after all the others."""
        return [node for node in self.gone if node not in parties and self.has(node, kind)]

    def _errors(
        self,
        kind: str,
        parties: Collection[str],
        sights: Sequence[Sight],
        cells: Cells,
        counts: Sequence[int],
    ) -> list[list[float]]:
        """Each cell's error, from each set of sums that are linear in one quantity."""
        view, apart = self.view, self._apart(kind, parties)
        places = {node: cells.of(node) for node in self.gone}

        def rows(weights: Weights, shown: Iterable[Sight]) -> list[list[float]]:
            found = []
            for sight in shown:
                row = cells.row(sight.limit, weights)
                carried = sight.carried and kind not in (SCHEDULE, DISPATCH)
                pooled = math.fsum(row[places[node]] for node in sight.gone) * carried
                row += [
                    pooled / len(sight.gone) if n in sight.gone else row[places[n]] for n in apart
                ]
                found.append(row)
            return found

        # Power and reserve balance, and Σσ and Σσ² are public. The substation gets the rest.
        knows_total = kind not in (REACTIVE, PLANT_SIGMA) or view.market.substation in parties
        total = [[1.0] * len(counts)] * knows_total
        if kind in (SCHEDULE, DISPATCH) and view.market.substation in parties:
            # Its own schedule is the sum of the others', in each session anew.
            stayed = [1.0] * (len(counts) - len(apart))
            total += [stayed + [float(n not in gone) for n in apart] for gone in self._gone_by]
        if kind in (SIGMA, PLANT_SIGMA) and not self._moments:
            return [residuals(total, counts)]
        first = rows(view.reactance if kind == REACTIVE else view.resistance, sights)
        # Caps sum σ itself, and apart for the nodes that raise a limit's quantity.
        raising = [[max(weight, 0.0) for weight in row] for row in first]
        if kind == PLANT_SIGMA:
            return [residuals(total + first + raising * view.market.unbalanced, counts)]
        if kind != SIGMA:
            return [residuals(total + first, counts)]
        fine = [sight for sight in sights if sight.limit.kind == "voltage" and not sight.coarse]
        found = [residuals(total + first + rows(view.squared, fine), counts)]
        return [*found, residuals(total + raising, counts)] if view.market.unbalanced else found


def residuals(rows: Iterable[Sequence[float]], counts: Sequence[int]) -> list[float]:
    """√(1 - h) for a node of each cell, where `counts` are the cells' sizes."""
    used = [cell for cell, count in enumerate(counts) if count]
    roots = [math.sqrt(counts[cell]) for cell in used]
    basis: list[list[float]] = []
    for weights in rows:
        row = [weights[cell] * root for cell, root in zip(used, roots, strict=True)]
        whole = size = _norm(row)
        # Gram-Schmidt needs a second sweep where the first has cancelled most of the row.
        for _ in range(2):
            for known in basis:
                part = math.fsum(map(mul, row, known))
                row = [value - part * other for value, other in zip(row, known, strict=True)]
            if (size := _norm(row)) > whole / 100:
                break
        if size > whole * _DEPENDENT:
            basis.append([value / size for value in row])
    found = [1.0] * len(counts)
    for cell, column in zip(used, zip(*basis, strict=True), strict=False):
        found[cell] = math.sqrt(max(1 - math.fsum(map(mul, column, column)) / counts[cell], 0))
    return found


def _norm(row: Sequence[float]) -> float:
    return math.sqrt(math.fsum(map(mul, row, row)))
