"""The public linear maps of the neighbour method. Both only add."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from lemd.clearing.exchange import LinearMap
from lemd.clearing.neighbour.layout import Coupling, Layout
from lemd.market.grid import Row
from lemd.market.openings import Opening


class Averages(LinearMap):
    """The Z-update (5b). Each party gives its copies, already divided by their number."""

    opening = Opening.NEIGHBOUR_AVERAGES

    def __init__(self, layout: Layout, steps: int) -> None:
        self.copies, self.width = layout.copies, steps

    def inputs(self, node: str) -> int:
        return len(self.copies[node])

    outputs = inputs

    def apply(self, rows: Mapping[str, Sequence[Row]]) -> Mapping[str, Sequence[Row]]:
        sums: dict[Coupling, Any] = {}
        for node, given in rows.items():
            for copy, row in zip(self.copies[node], given, strict=True):
                sums[copy] = sums[copy] + row if copy in sums else row
        return {node: [sums[copy] for copy in self.copies[node]] for node in rows}


class NodalPrices(LinearMap):
    """A node's price: the multiplier of its first link's flow, plus its own markup.

    Each party gives its markup, which is what the limits in its own problem add, and then the
    multiplier of each of its links. A node's multiplier is taken from the link's other end.
    """

    opening = Opening.MULTIPLIERS  # never opened: the prices stay on shares

    def __init__(self, layout: Layout, steps: int) -> None:
        self.layout, self.width = layout, steps

    def inputs(self, node: str) -> int:
        return 1 + len(self.layout.links(node))

    def outputs(self, node: str) -> int:
        return 1

    def apply(self, rows: Mapping[str, Sequence[Row]]) -> Mapping[str, Sequence[Row]]:
        layout, prices = self.layout, {}
        for node, given in rows.items():
            links = layout.links(node)
            for link, multiplier in zip(links, given[1:], strict=True):
                if link != node:
                    prices[link] = [rows[link][0] + multiplier]
            if node == layout.root:
                prices[node] = [given[0] + rows[links[0]][1]]
        return prices
