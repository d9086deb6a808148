"""Who acts for which bus, and who holds a copy of which coupling variable.

The first member on a bus acts for it, and the substation for the root. An empty bus goes to
whoever acts for its parent. Any other member on a bus hangs on the actor like a child on a line
without impedance. So the parties form a tree, and each but the substation has one link upward.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Literal

from lemd.market.limits import Limit
from lemd.market.openings import Opening
from lemd.market.sensitivity import Sensitivity

OPENINGS = (
    Opening.TOTALS,
    Opening.LIMIT_MOMENTS,
    Opening.NEIGHBOUR_AVERAGES,
    Opening.RESIDUALS,
    Opening.LIMIT_TOTALS,
    Opening.LIMIT_STATES,
    Opening.CONVERGED,
    Opening.BALANCED,
    Opening.RESERVE_HELD,
    Opening.RESERVE_PRICE,
)

FlowKind = Literal["power", "reactive", "reserve"]
VoltageKind = Literal["voltage", "reserve voltage"]
FLOWS: tuple[FlowKind, ...] = ("power", "reactive", "reserve")


@dataclass(frozen=True)
class Flow:
    """The sum of p, q or y over `node` and all parties below it: what its link carries."""

    kind: FlowKind
    node: str


@dataclass(frozen=True)
class Voltage:
    """How far a bus's squared voltage is from the root's, or how far its reserve would move it."""

    kind: VoltageKind
    bus: int


Coupling = Flow | Voltage


class Layout:
    """The tree of parties. With `uncertain`, the reserve's effect on voltages travels too."""

    def __init__(self, view: Sensitivity, uncertain: bool = True) -> None:
        self.view, self.root, parent = view, view.market.substation, view.grid.parent
        first = {view.bus[node]: node for node in reversed(view.members)}
        self.actor = [self.root]
        for bus in range(1, len(parent)):
            self.actor.append(first.get(bus, self.actor[parent[bus]]))
        self.buses: dict[str, list[int]] = {node: [] for node in view.members}
        for bus, node in enumerate(self.actor):
            self.buses[node].append(bus)
        # The bus at which each party's link ends.
        self.joint = {
            node: parent[bus] if self.buses[node] else bus
            for node, bus in view.bus.items()
            if node != self.root
        }
        self.children: dict[str, list[str]] = {node: [] for node in view.members}
        for node, bus in self.joint.items():
            self.children[self.actor[bus]].append(node)
        self.voltages: tuple[VoltageKind, ...] = ("voltage",)
        if uncertain:
            self.voltages += ("reserve voltage",)
        self.copies = {node: self._copies(node) for node in view.members}
        self.holders = Counter(copy for copies in self.copies.values() for copy in copies)
        self._below: list[int] = view.below(dict.fromkeys(view.members, 1))

    def members_below(self, copy: Coupling) -> int:
        """How many members a flow carries, or a voltage's bus feeds."""
        if isinstance(copy, Voltage):
            return self._below[copy.bus]
        return self._below[self.view.bus[copy.node]] if self.buses[copy.node] else 1

    def links(self, node: str) -> list[str]:
        """The links that end at `node`, each named by its lower end. Its own comes first."""
        return [node] * (node != self.root) + self.children[node]

    def _copies(self, node: str) -> list[Coupling]:
        links = self.links(node)
        # The root's voltage is fixed and public, so nobody has to agree on it.
        buses = dict.fromkeys(self.joint[k] for k in links if self.buses[k] and self.joint[k])
        flows: list[Coupling] = [Flow(kind, link) for link in links for kind in FLOWS]
        return flows + [Voltage(kind, bus) for bus in buses for kind in self.voltages]

    @property
    def owners(self) -> dict[Limit, str]:
        """A limit is in the local problem of whoever acts for its bus."""
        return {limit: self.actor[limit.bus] for limit in self.view.limits}


def shown_limits(view: Sensitivity) -> dict[str, list[Limit]]:
    """Each line flow and bus voltage that a party has a copy of, or is shown the moments of."""
    layout, grid, shown = Layout(view), view.grid, {}
    for node, buses in layout.buses.items():
        lines = {*buses, *(view.bus[k] for k in layout.children[node] if layout.buses[k])}
        voltages = {*buses, *(c.bus for c in layout.copies[node] if isinstance(c, Voltage))}
        shown[node] = sorted(
            [Limit(bus, "line", f"line {grid.line_name(bus)}") for bus in lines - {0}]
            + [Limit(bus, "voltage", f"voltage at bus {grid.buses[bus]}") for bus in voltages - {0}]
        )
    return shown


def shown_nodes(view: Sensitivity) -> dict[str, list[str]]:
    """The other nodes on a party's bus, whose injections it is shown if it acts for that bus."""
    layout = Layout(view)
    return {
        node: [child for child in children if not layout.buses[child]]
        for node, children in layout.children.items()
    }
