"""A schedule in pandapower's AC power flow, beside the LinDistFlow that cleared it."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from lemd.analysis.saved_day import SavedDay
from lemd.market.grid import Grid
from lemd.market.timeline import Floats

# A line with less than this part of the longest path's impedance is a closed switch: Newton's
# method cannot divide by it.
NEGLIGIBLE = 1e-7


@dataclass(frozen=True)
class Extreme:
    """A value, and the bus or line and the step that have it."""

    value: float
    where: str
    step: int


@dataclass(frozen=True)
class AcFlow:
    """Errors are LinDistFlow's value less the AC one, where the two are furthest apart.

    Loading is the larger apparent power of a line's two ends, in percent of its rating. The steps
    in `failed_steps` did not converge, and count in nothing else.
    """

    failed_steps: tuple[int, ...]
    losses_kwh: float
    demand_kwh: float
    voltage_error_pu: Extreme | None
    lowest_voltage_pu: Extreme | None
    highest_voltage_pu: Extreme | None
    loading_error_percent: Extreme | None
    highest_loading_percent: Extreme | None


def _network(grid: Grid, base_mva: float) -> tuple[Any, list[int]]:
    """The grid with a load at each bus, and the buses that a real line feeds."""
    import pandapower as pp

    net = pp.create_empty_network(sn_mva=base_mva)
    buses = pp.create_buses(net, len(grid.buses), vn_kv=grid.nominal_kv)
    pp.create_ext_grid(net, 0, vm_pu=grid.substation_voltage_pu)
    pp.create_loads(net, buses, p_mw=0.0)
    ohms = 1000 * grid.nominal_kv**2 * (grid.resistance + 1j * grid.reactance)
    least = NEGLIGIBLE * max(grid.along(abs(ohms)))
    fed = [bus for bus in range(1, len(buses)) if abs(ohms[bus]) > least]
    for bus in set(range(1, len(buses))) - set(fed):
        pp.create_switch(net, grid.parent[bus], bus, et="b")
    if fed:
        pp.create_lines_from_parameters(
            net,
            [grid.parent[bus] for bus in fed],
            fed,
            length_km=1.0,
            r_ohm_per_km=ohms[fed].real,
            x_ohm_per_km=ohms[fed].imag,
            c_nf_per_km=0.0,
            max_i_ka=1.0,
        )
    return net, fed


def _extreme(values: Floats, score: Floats, names: list[str]) -> Extreme | None:
    if np.isnan(score).all():
        return None
    row, step = np.unravel_index(np.nanargmax(score), score.shape)
    return Extreme(float(values[row, step]), names[row], int(step))


def ac_flow(day: SavedDay) -> AcFlow | None:
    """One power flow for each step, with the substation as the slack; None without pandapower."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandapower's own, about pandas and singular matrices
        try:
            import pandapower  # noqa: F401
        except ImportError:
            return None
        return _compare(day, *_solve(day))


def _solve(day: SavedDay) -> tuple[Floats, Floats, Floats]:
    """Each bus's voltage, and the kVA into and the losses on its line; NaN in a failed step."""
    import pandapower as pp

    grid, power_kw, reactive_kvar = day.public.market.grid, day.injection_kw, day.reactive_kvar
    net, fed = _network(grid, float(abs(power_kw).max()) / 1000 or 1.0)
    voltage, losses = np.full(power_kw.shape, np.nan), np.zeros(power_kw.shape, complex)
    for step in range(day.public.day.steps):
        net.load["p_mw"] = -power_kw[:, step] / 1000
        net.load["q_mvar"] = reactive_kvar[:, step] / 1000
        try:
            pp.runpp(net, numba=False, init="flat", max_iteration=30, tolerance_mva=1e-7)
        except pp.LoadflowNotConverged:
            losses[:, step] = np.nan
            continue
        voltage[:, step] = net.res_bus["vm_pu"]
        losses[fed, step] = 1000 * (net.res_line["pl_mw"] + 1j * net.res_line["ql_mvar"])
    # pandapower gives no flow through a switch, but in a tree all flows follow from the losses.
    sent = np.array(grid.below(losses - power_kw + 1j * reactive_kvar))
    return voltage, np.maximum(abs(sent), abs(sent - losses)), losses.real


def _compare(day: SavedDay, voltage: Floats, flow_kva: Floats, losses_kw: Floats) -> AcFlow:
    grid, hours = day.public.market.grid, day.public.day.step_hours
    linear = grid.power_flow(day.injection_kw, day.reactive_kvar)
    rating = np.array([kva or np.nan for kva in grid.limit_kva])[:, None]
    loading = 100 * flow_kva / rating
    loading_error = 100 * np.hypot(linear.flow_kw, linear.flow_kvar) / rating - loading
    voltage_error = linear.voltage_pu - voltage
    buses = [f"bus {bus}" for bus in grid.buses]
    lines = [f"line {grid.line_name(bus)}" for bus in range(len(buses))]
    solved = ~np.isnan(voltage[0])
    demand_kw = np.sum([own.series["demand_kw"] for own in day.nodes.values()], axis=0)
    return AcFlow(
        tuple(np.flatnonzero(~solved).tolist()),
        hours * float(losses_kw[:, solved].sum()),
        hours * float(demand_kw[solved].sum()),
        _extreme(voltage_error, abs(voltage_error), buses),
        _extreme(voltage, -voltage, buses),
        _extreme(voltage, voltage, buses),
        _extreme(loading_error, abs(loading_error), lines),
        _extreme(loading, loading, lines),
    )
