"""The screen's test: a disc in linear sums, inside which a limit holds whatever the errors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from lemd.clearing.exchange import Loads
from lemd.clearing.projection.maps import Network
from lemd.market.grid import Row
from lemd.market.limits import safe_kva, voltage_bounds
from lemd.market.moments import outsider_rows, outsider_scale
from lemd.market.private import NodeDay
from lemd.market.timeline import Floats
from lemd.market.uncertainty import Totals


class LimitLoads(Loads):
    """A test for each of `view.limits`, with the public bound on the spread as its margin.

    A line's rows are its active and reactive flow, and a voltage's one row is R·p - X·q.
    """

    def __init__(self, network: Network, totals: Totals) -> None:
        self.view, self.width = network.view, network.steps
        view, market = network.view, network.public.market
        self.gain, self.centre = np.zeros((2, len(view.limits), self.width))
        for test, limit in enumerate(view.limits):
            largest = view.largest(limit)
            if limit.kind == "line":
                z, centre, width = totals.margins.line, 0.0, safe_kva(market, limit, totals.worst)
            else:
                z, resistance = totals.margins.voltage, largest * view.resistance_unit
                (centre,), (width,) = voltage_bounds(market, resistance, np.zeros(1), totals.worst)
            room_kw = width - round(z, 6) * totals.spread_kw
            per_kw = largest / totals.power_kw
            with np.errstate(divide="ignore"):
                self.gain[test] = 1 / (np.maximum(room_kw, 0) * per_kw)
            self.centre[test] = centre * per_kw

    def inputs(self, node: str) -> int:
        market = self.view.market
        return 2 + 2 * len(self.view.limits) * (market.grid.outsiders and node == market.substation)

    def apply(self, rows: Mapping[str, Sequence[Row]]) -> Sequence[Sequence[Row]]:
        view = self.view
        active, reactive = (
            view.quantities(view.below({n: given[k] for n, given in rows.items()}), view.limits, m)
            for k, m in enumerate([view.resistance, view.reactance])
        )
        if view.grid.outsiders:
            outside = iter(rows[view.market.substation][2:])
            for limit in view.limits:
                reactive[limit] = reactive[limit] + next(outside) * outsider_scale(view, limit)
                active[limit] = active[limit] - next(outside) * outsider_scale(view, limit)
        return [
            [active[k], reactive[k]] if k.kind == "line" else [active[k] - reactive[k]]
            for k in view.limits
        ]


def load_rows(network: Network, own: NodeDay, totals: Totals, power_kw: Floats) -> Floats:
    """A node's rows for `LimitLoads`, where it injects `power_kw`."""
    rows_kw = np.array([power_kw, own.reactive_kvar])
    if network.view.grid.outsiders and own.node.role == "substation":
        rows_kw = np.vstack(
            [rows_kw, *outsider_rows(network.view, own, network.view.limits)[:, :2]]
        )
    return rows_kw / totals.power_kw
