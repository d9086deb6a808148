"""Fit placeholder forecasts and the voltage band to each other, so that a first market clears."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from lemd.errors import InputError
from lemd.importers.grids.headroom import carries
from lemd.importers.grids.network import ImportedGrid
from lemd.market.case import Case
from lemd.market.grid import Grid
from lemd.market.public import Market
from lemd.market.timeline import Day, Floats, Profile
from lemd.scaffold import synthetic

_LOST_LOAD_PER_MWH = 5000.0
# A market on the very edge of a limit is hard to clear, so placeholders use only this part of
# each. They may come closer where that keeps the source's own loads.
_USABLE, _USABLE_AT_MOST = 0.95, 0.99


def around_setpoint(grid: Grid, room_pu: float) -> Grid:
    """The grid with a band that holds the setpoint, with `room_pu` to either side."""
    low, high, setpoint = grid.voltage_min_pu, grid.voltage_max_pu, grid.substation_voltage_pu
    if setpoint - room_pu < low:
        low = math.floor(100 * setpoint - 1) / 100
    if setpoint + room_pu > high:
        high = math.ceil(100 * setpoint + 1) / 100
    return replace(grid, voltage_min_pu=low, voltage_max_pu=high)


def fitted(
    network: ImportedGrid,
    market: Market,
    days: Sequence[Day],
    series: Mapping[str, Floats],
    invented: bool,
    notes: list[str],
) -> tuple[Market, dict[str, Profile]]:
    """Forecasts by node, and a market that clears with them. Real profiles stay as they are."""
    prices, starts = synthetic.prices(days), np.cumsum([0, *(day.steps for day in days)])
    columns = {
        node: np.vstack([rows, synthetic.sigma_kw(*rows[::2])]) for node, rows in series.items()
    }

    def fits(size: float, error: float, usable: float = _USABLE) -> bool:
        case, scale = Case(market, prices, {}), size / usable * np.array([[1], [1], [1], [error]])
        return all(
            carries(
                case.public(day.date),
                {
                    node: scale * rows[:, start : start + day.steps]
                    for node, rows in columns.items()
                },
            )
            for day, start in zip(days, starts, strict=False)
        )

    size = error = 1.0
    if not fits(size, error):
        market = replace(market, grid=around_setpoint(market.grid, 0.005))
    if network.shapes is None:
        error = next((part for part in (1.0, 0.5) if fits(1.0, part)), 0.25)
        sizes = [float(f"{0.95**power:.2g}") for power in range(140 if invented else 46)]
        if not fits(size, error, _USABLE_AT_MOST):
            size = [*sizes, 0.0][bisect_left(sizes, True, key=lambda part: fits(part, error))]
        if not size:
            raise InputError(
                f"{network.label}: the grid carries less than a tenth of its loads within its "
                f"limits at {market.grid.nominal_kv:g} kV; check the units of its impedances, "
                "ratings and loads, and for a table of lines --kv"
            )
        if size < 1:
            notes.append(
                f"At full load the grid breaks a voltage or line limit, so the forecasts are "
                f"scaled to {100 * size:g} % of that load."
            )
    elif not fits(size, error):
        market = replace(market, value_of_lost_load_per_mwh=_LOST_LOAD_PER_MWH)
        notes.append(
            "These profiles reach the grid's limits, so value_of_lost_load_per_mwh is set: where "
            "batteries cannot keep a limit, it is broken at that price and reported."
        )
    forecasts = {}
    for node, values in series.items():
        demand_kw, reactive_kvar, generation_kw = size * values
        forecasts[node] = synthetic.forecast(days, demand_kw, reactive_kvar, generation_kw, error)
    return market, forecasts
