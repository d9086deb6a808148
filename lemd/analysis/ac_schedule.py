"""A schedule in the AC power flow, beside the linear model that cleared it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lemd.analysis.feeder_load import FeederLoad, feeder_load
from lemd.analysis.saved_day import SavedDay
from lemd.market.grid import PowerFlow
from lemd.market.phases import by_phase, phase_flow
from lemd.market.public import Node
from lemd.market.timeline import Floats


@dataclass(frozen=True)
class Extreme:
    """A value, and the bus or line and the step that have it."""

    value: float
    where: str
    step: int


@dataclass(frozen=True)
class AcFlow:
    """Errors are the linear model's value less the AC one, where the two are furthest apart.

    Loading is a current in percent of the rated one, and `busiest_current_a` the current where it
    is highest. The steps in `failed_steps` have no solution, and count in nothing else.
    """

    failed_steps: tuple[int, ...]
    losses_kwh: float
    demand_kwh: float
    voltage_error_pu: Extreme | None
    lowest_voltage_pu: Extreme | None
    highest_voltage_pu: Extreme | None
    loading_error_percent: Extreme | None
    highest_loading_percent: Extreme | None
    busiest_current_a: Extreme | None


def linear_flow(load: FeederLoad) -> PowerFlow:
    """LinDistFlow by bus, phase and step. Each flow is that of three phases like the given one."""
    grid, rows = load.grid, (load.injection_kw, load.reactive_kvar)
    if not load.ac.phases:
        buses = [bus for bus, _ in load.places]
        flow = grid.power_flow(*(grid.at_buses(buses, row) for row in rows))
        return PowerFlow(flow.flow_kw[:, None], flow.flow_kvar[:, None], flow.voltage_pu[:, None])
    nodes = [Node("", bus, "consumer", phases=phases) for bus, phases in load.places]
    flow = phase_flow(grid, *(by_phase(grid, nodes, row) for row in rows))
    parts = 3 * flow.flow_kw, 3 * flow.flow_kvar, flow.voltage_pu
    return PowerFlow(*(part.swapaxes(0, 1) for part in parts))


def ac_flow(day: SavedDay) -> AcFlow:
    """One power flow for each step, with the substation as the slack."""
    grid, hours = day.public.market.grid, day.public.day.step_hours
    load = feeder_load(grid, day.nodes, day.schedules)
    state, linear = load.state, linear_flow(load)
    rating = np.array([kva or np.nan for kva in grid.limit_kva])[:, None, None]
    voltage = np.where(state.solved, state.voltage_pu, np.nan)
    loading = state.loading_percent + 0 * rating
    loading_error = 100 * np.hypot(linear.flow_kw, linear.flow_kvar) / rating - loading
    voltage_error = linear.voltage_pu - voltage

    def extreme(values: Floats, score: Floats, line: bool = False) -> Extreme | None:
        if np.isnan(score).all():
            return None
        bus, phase, step = map(int, np.unravel_index(np.nanargmax(score), score.shape))
        where = f"line {grid.line_name(bus)}" if line else f"bus {grid.buses[bus]}"
        where += f", phase {load.ac.phases[phase]}" if load.ac.phases else ""
        return Extreme(float(values[bus, phase, step]), where, step)

    demand_kw = np.sum([own.series["demand_kw"] for own in day.nodes.values()], axis=0)
    demand_kw -= np.minimum(load.injection_kw[load.members :], 0).sum(axis=0)
    return AcFlow(
        tuple(np.flatnonzero(~state.solved).tolist()),
        hours * float(state.losses_kw[state.solved].sum()),
        hours * float(demand_kw[state.solved].sum()),
        extreme(voltage_error, abs(voltage_error)),
        extreme(voltage, -voltage),
        extreme(voltage, voltage),
        extreme(loading_error, abs(loading_error), line=True),
        extreme(loading, loading, line=True),
        extreme(state.current_a, loading, line=True),
    )
