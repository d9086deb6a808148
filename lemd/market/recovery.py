"""The islands of one step: which silent meters the flows around them account for."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from lemd.market.grid import Row
from lemd.market.public import Market


@dataclass(frozen=True)
class Island:
    """The silent nodes of one zone, and the meters that account for that zone.

    `inflow` reports the flow into the zone (None for the root's zone, which the substation's own
    injection feeds), and `outflows` the flows that leave it.
    """

    silent: tuple[str, ...]
    reporting: tuple[str, ...]
    inflow: str | None
    outflows: tuple[str, ...]

    def unexplained(self, injections: Mapping[str, Row], flows: Mapping[str, Row]) -> Row:
        """What the silent nodes injected together (8): P_out - P_in, less all that is metered."""
        known: list[Any] = [injections[node] for node in self.reporting]
        known += [flows[self.inflow]] if self.inflow else []
        total: Row = known[0] * 0
        for row in known:
            total = total - row
        for node in self.outflows:
            total = total + flows[node]
        return total


@dataclass(frozen=True)
class Recovery:
    """The islands of a step. They follow from who reports what, which is public."""

    islands: tuple[Island, ...]

    @classmethod
    def of(cls, market: Market, reporting: Collection[str], with_flow: Collection[str]) -> Recovery:
        """Cut the tree at every reported flow; a zone is named by its topmost bus."""
        grid = market.grid
        cut: dict[int, str] = {}
        for node in market.nodes:
            if node.id in with_flow and node.bus != grid.root:
                cut.setdefault(grid.number[node.bus], node.id)
        # Parents come before their children, so one pass does the work of union-find.
        zone = [0] * len(grid.buses)
        for bus in range(1, len(zone)):
            zone[bus] = bus if bus in cut else zone[grid.parent[bus]]
        inside: dict[int, list[str]] = defaultdict(list)
        for node in market.nodes:
            inside[zone[grid.number[node.bus]]].append(node.id)
        leaving: dict[int, list[str]] = defaultdict(list)
        for bus, reporter in cut.items():
            leaving[zone[grid.parent[bus]]].append(reporter)
        islands = [
            Island(
                tuple(node for node in nodes if node not in reporting),
                tuple(node for node in nodes if node in reporting),
                cut.get(top),
                tuple(leaving[top]),
            )
            for top, nodes in inside.items()
        ]
        place = {node: number for number, node in enumerate(market.ids)}
        found = [island for island in islands if island.silent]
        return cls(tuple(sorted(found, key=lambda island: place[island.silent[0]])))

    @property
    def groups(self) -> list[list[str]]:
        return [list(island.silent) for island in self.islands]

    @property
    def shown(self) -> list[str]:
        """The silent nodes that may see their recovered series.

        Either of a pair would get the other's from it, by taking away its own.
        """
        return [node for nodes in self.groups if len(nodes) != 2 for node in nodes]
