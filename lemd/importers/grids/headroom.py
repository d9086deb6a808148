"""Whether a grid carries its forecasts with every asset idle, found without a solver."""

from __future__ import annotations

import numpy as np

from lemd.market.grid import Grid
from lemd.market.limits import line_bounds
from lemd.market.public import Margins, Risk
from lemd.market.timeline import Floats

# A market on the very edge of a limit is hard to clear, so only this part of each is used.
USABLE = 0.95


def carries(grid: Grid, injection_kw: Floats, reactive_kvar: Floats, sigma_kw: Floats) -> bool:
    """Whether all chance constraints hold when the substation alone balances and holds reserve.

    Each argument has a row for each bus. If they hold, the market is feasible.
    """
    margins = Margins.of(Risk(), "full")
    flow = grid.power_flow(injection_kw, reactive_kvar)
    variance = np.array(grid.below(sigma_kw**2))
    for bus, limit_kva in enumerate(grid.limit_kva):
        if limit_kva is not None:
            _, width_kw = line_bounds(USABLE * limit_kva, flow.flow_kvar[bus])
            if (abs(flow.flow_kw[bus]) + margins.line * np.sqrt(variance[bus]) > width_kw).any():
                return False
    path = np.array(grid.along(grid.resistance))
    weight = grid.resistance * (2 * path - grid.resistance)
    spread = 2 * margins.voltage * np.sqrt(grid.along(weight[:, None] * variance))
    setpoint = grid.substation_voltage_pu**2
    rise = flow.voltage_pu**2 - setpoint
    return bool(
        (rise + spread <= USABLE * (grid.voltage_max_pu**2 - setpoint) + 1e-12).all()
        and (rise - spread >= USABLE * (grid.voltage_min_pu**2 - setpoint) - 1e-12).all()
    )
