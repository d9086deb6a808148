"""A stationary battery."""

from __future__ import annotations

from typing import ClassVar, Self

import numpy as np
from pydantic import model_validator

from lemd.market.assets.base import (
    Asset,
    AssetDay,
    AssetModel,
    Band,
    Fraction,
    NonNegative,
    Number,
    Positive,
    Track,
    dispatch_cost,
    power_limits,
)
from lemd.market.timeline import Floats

# A battery that starts outside its band returns to it with at least this part of its power.
RETURN_RATE = 0.25


class Battery(Asset):
    kind: ClassVar[str] = "battery"
    level_unit: ClassVar[str | None] = "kWh"

    capacity_kwh: Positive
    power_kw: Positive
    soc_min: Fraction = 0.0
    soc_max: Fraction = 1.0
    soc_start: Fraction = 0.5
    soc_end: Fraction | None = None
    cost_linear_per_mwh: Number = 0.0
    cost_quadratic_per_mw2h: NonNegative = 0.0

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        for name in ("soc_min", "soc_start", "soc_end"):
            value = getattr(self, name)
            if value is not None and value > self.soc_max:
                raise ValueError(f"{name} ({value:g}) is above soc_max ({self.soc_max:g})")
        if self.soc_start < self.soc_min:
            raise ValueError(f"soc_start ({self.soc_start:g}) is below soc_min ({self.soc_min:g})")
        return self

    @property
    def size_kw(self) -> float:
        return self.power_kw

    def _start_kwh(self, day: AssetDay) -> float:
        level = self.soc_start * self.capacity_kwh if day.level is None else day.level
        return min(max(level, 0.0), self.capacity_kwh)

    def model(self, day: AssetDay) -> AssetModel:
        """The energy balance (3h) and its chance constraints (3n, 3o).

        Planned energy ± z·w stays in the band, where w_t ≥ ‖(w_{t-1}, Δt·y_t)‖.
        """
        import cvxpy as cp

        steps, hours = day.day.steps, day.day.step_hours
        power, reserve, stored = (cp.Variable(steps) for _ in range(3))
        start = self._start_kwh(day)
        reach = self.power_kw * hours * np.arange(1, steps + 1)
        low = np.minimum(self.soc_min * self.capacity_kwh, start + RETURN_RATE * reach)
        high = np.maximum(self.soc_max * self.capacity_kwh, start - RETURN_RATE * reach)
        end = (self.soc_start if self.soc_end is None else self.soc_end) * self.capacity_kwh
        limits = power_limits(day, power, reserve, -self.power_kw, self.power_kw)
        limits += [
            stored == cp.hstack([start, stored[:-1]]) - hours * power,
            stored[-1] >= min(end, start + reach[-1]),
        ]
        if day.margins.battery:
            spread = cp.Variable(steps)
            before = cp.hstack([0, spread[:-1]])
            margin = day.margins.battery * spread
            limits += [
                cp.SOC(spread, cp.vstack([before, hours * reserve]), axis=0),
                stored + margin <= high,
                stored - margin >= low,
            ]
        else:
            limits += [stored <= high, stored >= low]
        cost = dispatch_cost(self.cost_linear_per_mwh, self.cost_quadratic_per_mw2h, power, reserve)
        return AssetModel(power, cost, limits, reserve)

    def play(self, day: AssetDay, wanted_kw: Floats) -> Track:
        hours, stored = day.day.step_hours, self._start_kwh(day)
        power, level = np.clip(wanted_kw, -self.power_kw, self.power_kw), np.empty(len(wanted_kw))
        for step in range(len(power)):
            power[step] = min(
                max(power[step], (stored - self.capacity_kwh) / hours), stored / hours
            )
            level[step] = stored = stored - hours * power[step]
        return Track(power, level)

    def band(self, day: AssetDay, reserve_kw: Floats) -> Band:
        whole = np.full(day.day.steps, self.capacity_kwh)
        spread = day.day.step_hours * np.sqrt(np.cumsum(reserve_kw**2))
        return Band(self.soc_min * whole, self.soc_max * whole, day.margins.battery * spread)
