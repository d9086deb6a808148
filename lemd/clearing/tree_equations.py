"""The sweeps of `Sensitivity` as sparse equations, whose size is linear in the grid's."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import Any

import scipy.sparse as sparse

from lemd.market.sensitivity import Sensitivity

Entry = tuple[int, int, float]


class TreeEquations:
    """With S the subtree sums of the nodes' rows v, and V the voltages' quantities:

        gather·S = at_bus·v,    V = inherit·V + drops·S,    m·v = watched·(S, V).

    Only buses that hold a node, a limit or a fork have variables. The first of S is the total.
    """

    def __init__(self, view: Sensitivity) -> None:
        self._view, size, parent = view, view.size, view.grid.parent
        kept = {0, *(place % size for place in view.bus.values()), *(k.bus for k in view.limits)}
        for bus in range(size - 1, 0, -1):
            if bus in kept:
                kept.add(view.fork[bus])
        buses, above = sorted(kept), [0] * size
        for bus in range(1, size):
            above[bus] = parent[bus] if parent[bus] in kept else above[parent[bus]]
        starts = range(0, size * len(view.blocks), size)
        self._sum = column = {k: n for n, k in enumerate(s + bus for s in starts for bus in buses)}
        children = [(column[s + above[k]], column[s + k], 1.0) for s in starts for k in buses[1:]]
        count = len(column)
        self.gather = sparse.eye_array(count, format="csr") - _matrix(children, count, count)

        phases = view.blocks[1:] or view.blocks
        voltage = {k: n for n, k in enumerate((phase, bus) for phase in phases for bus in buses)}
        inherit: list[Entry] = []
        drops: list[Entry] = []
        for (phase, bus), row in voltage.items():
            if bus:
                largest, terms = view.path[bus], view.terms(view.resistance, phase, bus, above[bus])
                inherit.append((row, voltage[phase, above[bus]], view.path[above[bus]] / largest))
                drops += [(row, column[place], weight / largest) for place, weight in terms]
        watched: list[Entry] = []
        for row, limit in enumerate(view.limits):
            if limit.kind == "voltage":
                watched.append((row, count + voltage[limit.phase, limit.bus], 1.0))
            else:
                terms = view.terms(view.resistance, limit.phase, limit.bus)
                watched += [(row, column[k], weight / view.largest(limit)) for k, weight in terms]
        self.inherit = _matrix(inherit, len(voltage), len(voltage))
        self.drops = _matrix(drops, len(voltage), count)
        self.watched = _matrix(watched, len(view.limits), count + len(voltage))

    def at_bus(self, nodes: Collection[str]) -> Any:
        """A column for each node, which marks its bus in the sums of all and of its phase."""
        view = self._view
        entries = [
            (self._sum[place], number, 1.0)
            for number, node in enumerate(nodes)
            for place in {view.bus[node], view.bus[node] % view.size}
        ]
        return _matrix(entries, len(self._sum), len(nodes))


def _matrix(entries: Iterable[Entry], rows: int, columns: int) -> Any:
    found = [entry for entry in entries if entry[2]]
    at_row, at_column, values = ([entry[k] for entry in found] for k in range(3))
    return sparse.csr_array((values, (at_row, at_column)), shape=(rows, columns), dtype=float)
