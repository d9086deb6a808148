"""The feeder under a day's schedule: its flows and voltages, their risk, and a tree to draw."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lemd.market.grid import Grid, PowerFlow
from lemd.market.public import Margins
from lemd.market.result import DayResult
from lemd.market.timeline import Floats
from lemd.report.page import series

# More curves than these in one chart cannot be told apart.
MOST_CURVES = 5


@dataclass(frozen=True, eq=False)
class FeederView:
    """A row for each bus. Loading is in percent, and NaN where a line has no rating.

    The `risk` values are those that forecast errors exceed with the market's ε.
    """

    flow: PowerFlow
    loading: Floats
    risk_loading: Floats
    risk_low_pu: Floats
    risk_high_pu: Floats


def _at_buses(result: DayResult, rows: list[Floats]) -> Floats:
    buses = [node.inputs.node.bus for node in result.nodes.values()]
    return result.public.market.grid.at_buses(buses, np.array(rows))


def power_flow(result: DayResult, instead_kw: Mapping[str, Floats]) -> PowerFlow:
    """LinDistFlow under the schedule, with other injections for the nodes in `instead_kw`."""
    nodes = result.nodes
    power = [instead_kw.get(name, n.award.schedule.injection_kw) for name, n in nodes.items()]
    reactive = [node.inputs.reactive_kvar for node in nodes.values()]
    grid = result.public.market.grid
    return grid.power_flow(_at_buses(result, power), _at_buses(result, reactive))


def loading(grid: Grid, flow_kw: Floats, flow_kvar: Floats) -> Floats:
    rating = np.array([kva or np.nan for kva in grid.limit_kva])
    return np.asarray(100 * np.hypot(flow_kw, flow_kvar) / rating[:, None])


def feeder(result: DayResult) -> FeederView:
    """A quantity m·p has the variance M₂ - 2b·M₁ + b²·s², where b = m·α."""
    market, nodes = result.public.market, result.nodes.values()
    grid, flow, z = market.grid, power_flow(result, {}), Margins.of(market.risk, "full")
    variance = np.array(grid.below(_at_buses(result, [n.inputs.sigma_kw**2 for n in nodes])))
    share = np.array(grid.below(_at_buses(result, [n.award.schedule.participation for n in nodes])))

    def spread(first: Floats, second: Floats, answer: Floats) -> Floats:
        squared: Floats = second - 2 * answer * first + answer**2 * variance[0]
        return np.sqrt(np.maximum(squared, 0))

    def along(weights: Floats, rows: Floats) -> Floats:
        return np.array(grid.along(weights[:, None] * rows))

    r = grid.resistance
    second = along(r * (2 * np.array(grid.along(r)) - r), variance)
    swing = 2 * z.voltage * spread(along(r, variance), second, along(r, share))
    risk_kw = abs(flow.flow_kw) + z.line * spread(variance, variance, share)
    return FeederView(
        flow,
        loading(grid, flow.flow_kw, flow.flow_kvar),
        loading(grid, risk_kw, flow.flow_kvar),
        np.sqrt(np.maximum(flow.voltage_pu**2 - swing, 0)),
        np.sqrt(flow.voltage_pu**2 + swing),
    )


def peak(percent: Floats) -> float | None:
    """The highest loading, where any line has a rating."""
    return None if np.isnan(percent).all() else float(np.nanmax(percent))


def overstepped(grid: Grid, flow: PowerFlow) -> tuple[int, int]:
    """How many lines and how many buses are clearly beyond their limits in some step."""
    lines = loading(grid, flow.flow_kw, flow.flow_kvar) > 100.1
    volts = flow.voltage_pu[1:]
    buses = (volts < grid.voltage_min_pu - 1e-4) | (volts > grid.voltage_max_pu + 1e-4)
    return int(lines.any(axis=1).sum()), int(buses.any(axis=1).sum())


def _places(grid: Grid) -> tuple[list[int], list[int]]:
    """Each bus's depth and row. A first child stays in its parent's row, so no lines cross."""
    depth, row = [0], [0]
    for bus, parent in enumerate(grid.parent[1:], 1):
        depth.append(depth[parent] + 1)
        row.append(row[-1] + (parent != bus - 1))
    return depth, row


def feeder_data(result: DayResult, state: FeederView) -> dict[str, Any]:
    """What the tree, the voltage chart and the loading chart draw."""
    grid, volts = result.public.market.grid, state.flow.voltage_pu
    depth, row = _places(grid)
    worst = np.nan_to_num(state.risk_loading, nan=-1)
    busiest = np.argsort(-worst.max(axis=1), kind="stable")[:MOST_CURVES]
    # The extremes lie at the ends of branches, and the ends are unlike each other.
    ends = [bus for bus, end in enumerate(grid.subtree_end) if end == bus + 1]
    ends.sort(key=lambda bus: -np.max(abs(volts[bus] - grid.substation_voltage_pu)))
    return {
        "buses": grid.buses,
        "parent": grid.parent,
        "depth": depth,
        "row": row,
        "rating": grid.limit_kva,
        "flow": series(state.flow.flow_kw, 4),
        "loading": series(state.loading, 4),
        "voltage": np.round(volts, 4).tolist(),
        "limits": [grid.voltage_min_pu, grid.voltage_max_pu],
        "risk": series(np.array([state.risk_low_pu.min(0), state.risk_high_pu.max(0)]), 6),
        "ends": ends[:MOST_CURVES],
        "busiest": [
            {"bus": int(bus), "risk": series(state.risk_loading[bus], 4)}
            for bus in busiest
            if grid.limit_kva[bus]
        ],
        "step": _telling_step(result, state),
    }


def _telling_step(result: DayResult, state: FeederView) -> int:
    """Where the slider starts: when prices are furthest apart, or else at the highest loading."""
    apart = np.ptp([node.award.price_per_mwh for node in result.nodes.values()], axis=0)
    if apart.max() > 0.01 * result.public.prices.scale:
        return int(apart.argmax())
    return int(np.nan_to_num(state.loading).max(axis=0).argmax())
