"""The feeder as a tree to draw, with the curves of its voltages and loadings."""

from __future__ import annotations

from typing import Any

import numpy as np

from lemd.analysis.feeder_state import FeederState, feeder_risk
from lemd.market.grid import Grid
from lemd.market.result import DayResult
from lemd.report.page import series

# More curves than these in one chart cannot be told apart.
MOST_CURVES = 5


def _places(grid: Grid) -> tuple[list[int], list[int]]:
    """Each bus's depth and row. A first child stays in its parent's row, so no lines cross."""
    depth, row = [0], [0]
    for bus, parent in enumerate(grid.parent[1:], 1):
        depth.append(depth[parent] + 1)
        row.append(row[-1] + (parent != bus - 1))
    return depth, row


def feeder_data(result: DayResult, state: FeederState) -> dict[str, Any]:
    """What the tree, the voltage chart and the loading chart draw. Voltages are by phase."""
    grid, volts, risk = state.load.grid, state.voltage_pu, feeder_risk(result, state)
    depth, row = _places(grid)
    loading, phases = state.loading(), state.load.ac.phases
    worst = np.nan_to_num(risk.loading, nan=-1).max(axis=2)
    # Lines in series carry one current, so the first of equals stands for them.
    _, first = np.unique(np.nan_to_num(loading).sum(axis=2).round(6), return_index=True)
    first = first[np.argsort(-worst.ravel()[first], kind="stable")]
    busiest = zip(*np.unravel_index(first[:MOST_CURVES], worst.shape), strict=True)
    # The extremes lie at the ends of branches, and the ends are unlike each other.
    ends = [bus for bus, end in enumerate(grid.subtree_end) if end == bus + 1]
    ends.sort(key=lambda bus: -np.max(abs(volts[bus] - grid.substation_voltage_pu)))
    return {
        "buses": grid.buses,
        "parent": grid.parent,
        "depth": depth,
        "row": row,
        "rating": grid.limit_kva,
        "phases": list(phases),
        "flow": series(state.flow_kw.mean(axis=1), 4),
        "loading": series(loading.max(axis=1), 4),
        "voltage": np.round(volts, 4).tolist(),
        "limits": [grid.voltage_min_pu, grid.voltage_max_pu],
        "risk": series(np.array([risk.low_pu.min((0, 1)), risk.high_pu.max((0, 1))]), 6),
        "ends": ends[:MOST_CURVES],
        "busiest": [
            {
                "bus": int(bus),
                "phase": phases[phase : phase + 1],
                "planned": series(loading[bus, phase], 4),
                "risk": series(risk.loading[bus, phase], 4),
            }
            for bus, phase in busiest
            if grid.limit_kva[bus]
        ],
        "step": _telling_step(result, state),
    }


def _telling_step(result: DayResult, state: FeederState) -> int:
    """Where the slider starts: when prices are furthest apart, or else at the highest loading."""
    apart = np.ptp([node.award.price_per_mwh for node in result.nodes.values()], axis=0)
    if apart.max() > 0.01 * result.public.prices.scale:
        return int(apart.argmax())
    return int(np.nan_to_num(state.loading()).max(axis=(0, 1)).argmax())
