"""The load of homes on the feeder that are not members, as the substation forecasts it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lemd.market.forecast import POWER_FACTOR
from lemd.market.grid import Grid
from lemd.market.timeline import Day, Floats, Profile

# A bus's columns in the forecast are its name with these endings.
LOAD, REACTIVE, SIGMA = "_kw", "_kvar", "_sigma_kw"


@dataclass(frozen=True, eq=False)
class Outsiders:
    """A row for each of `buses`, positive when drawn and spread evenly over the phases.

    The buses' errors are independent, and no part of the reserve signal.
    """

    buses: tuple[str, ...]
    load_kw: Floats
    reactive_kvar: Floats
    sigma_kw: Floats

    def problems(self, day: Day) -> list[str]:
        """What keeps this forecast from being used, without the file's name."""
        problems = []
        gaps = np.isnan([self.load_kw, self.reactive_kvar, self.sigma_kw]).any(axis=(0, 1))
        if gaps.any():
            when = day.describe(np.flatnonzero(gaps))
            problems.append(f"no forecast for {day.date} {when}; add those rows")
        for bus, sigma_kw in zip(self.buses, self.sigma_kw, strict=True):
            if len(steps := np.flatnonzero(sigma_kw < 0)):
                when = f"{day.date} {day.describe(steps)}"
                problems.append(f"{bus}{SIGMA} is negative on {when}; give zero or more")
        return problems


def outsiders_on(grid: Grid, forecast: Profile | None, day: Day) -> Outsiders | None:
    """One day of the outsiders' forecast, NaN where it has a gap."""
    if forecast is None:
        return None
    buses = tuple(bus for bus in grid.buses if bus + LOAD in forecast.columns)

    def rows(ending: str, defaults: Floats) -> Floats:
        found = [
            forecast.on(day, bus + ending) if bus + ending in forecast.columns else default
            for bus, default in zip(buses, defaults, strict=True)
        ]
        return np.reshape(found, defaults.shape)

    zero = np.zeros((len(buses), day.steps))
    load_kw = rows(LOAD, zero)
    usual_kvar = np.maximum(load_kw, 0) * math.tan(math.acos(POWER_FACTOR))
    return Outsiders(buses, load_kw, rows(REACTIVE, usual_kvar), rows(SIGMA, zero))
