"""A stationary battery."""

from __future__ import annotations

import math
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from lemd.market.assets.base import (
    UNQUOTED,
    Asset,
    AssetDay,
    AssetModel,
    Band,
    Efficiency,
    Fraction,
    NonNegative,
    Number,
    Positive,
    Track,
    dispatch_cost,
    power_limits,
)
from lemd.market.assets.storage import EnergyStorage
from lemd.market.timeline import Floats

# A battery that starts outside its band returns to it with at least this part of its power.
RETURN_RATE = 0.25
# E|x| of a standard normal x: at most this much throughput comes of a kW of reserve.
MEAN_SWING = math.sqrt(2 / math.pi)


class Battery(Asset):
    kind: ClassVar[str] = "battery"
    level_unit: ClassVar[str | None] = "kWh"

    capacity_kwh: Positive
    power_kw: Positive | None = None
    charge_kw: Positive | None = None
    discharge_kw: Positive | None = None
    efficiency_charge: Efficiency = 1.0
    efficiency_discharge: Efficiency = 1.0
    self_discharge_per_day: Annotated[float, Field(ge=0, lt=1, strict=True), UNQUOTED] = 0.0
    soc_min: Fraction = 0.0
    soc_max: Fraction = 1.0
    soc_start: Fraction = 0.5
    soc_end: Fraction | None = None
    cost_linear_per_mwh: Number = 0.0
    cost_quadratic_per_mw2h: NonNegative = 0.0
    cost_wear_per_mwh: NonNegative = 0.0

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if not all(self._limits_kw):
            raise ValueError("power_kw is missing; add it, or both charge_kw and discharge_kw")
        for name in ("soc_min", "soc_end"):
            value = getattr(self, name)
            if value is not None and value > self.soc_max:
                raise ValueError(f"{name} ({value:g}) is above soc_max ({self.soc_max:g})")
        return self

    @property
    def _limits_kw(self) -> tuple[float, float]:
        return self.charge_kw or self.power_kw or 0.0, self.discharge_kw or self.power_kw or 0.0

    @property
    def size_kw(self) -> float:
        return sum(self._limits_kw) / 2

    def _store(self, day: AssetDay) -> EnergyStorage:
        level = self.soc_start * self.capacity_kwh if day.level is None else day.level
        charge_kw, discharge_kw = (np.full(day.day.steps, kw) for kw in self._limits_kw)
        return EnergyStorage(
            day.day.step_hours,
            min(max(level, 0.0), self.capacity_kwh),
            self.capacity_kwh,
            charge_kw,
            discharge_kw,
            np.zeros(day.day.steps),
            self.efficiency_charge,
            self.efficiency_discharge,
            (1 - self.self_discharge_per_day) ** (day.day.step_hours / 24),
        )

    def _reachable(self, store: EnergyStorage) -> tuple[Floats, Floats, float]:
        """Its band and its level at the end, as far as it can reach them from its start."""
        low, high = self.soc_min * self.capacity_kwh, self.soc_max * self.capacity_kwh
        end = (self.soc_start if self.soc_end is None else self.soc_end) * self.capacity_kwh
        # One that starts below its band owes no more than its way back into it.
        end = min(end, high) if end >= low else 0.0
        ceiling = np.maximum(high, store.levels(RETURN_RATE * store.discharge_kw))
        fullest, stored = ceiling.copy(), store.start_kwh
        for step, gain in enumerate(store.gain_kwh(-store.charge_kw)):
            fullest[step] = stored = min(store.keep * stored + gain, ceiling[step])
        rising = store.levels(-RETURN_RATE * store.charge_kw) if store.start_kwh < low else fullest
        return np.minimum(np.minimum(low, rising), fullest), ceiling, min(end, fullest[-1])

    def _running_cost(self, power_kw: Floats) -> Floats:
        slope = self.cost_linear_per_mwh + self.cost_quadratic_per_mw2h / 1000 * power_kw
        return slope * power_kw + self.cost_wear_per_mwh * abs(power_kw)

    def model(self, day: AssetDay) -> AssetModel:
        """The energy balance (4h) and its chance constraints (4n, 4o).

        Planned energy ± z·w stays in the band, where w_t ≥ ‖(w_{t-1}, Δt·y_t/η_d)‖. A reserve that
        swings both ways also loses energy on average, which the lower limits allow for.
        """
        import cvxpy as cp

        store, hours = self._store(day), day.day.step_hours
        power, reserve = cp.Variable(day.day.steps), cp.Variable(day.day.steps)
        low, high, end = self._reachable(store)
        due = np.append(low[:-1], max(low[-1], end))
        discharging = store.directions(day, due, high, self._running_cost)
        lost = hours * store.loss * MEAN_SWING / 2 * reserve
        lower, upper, balance = store.model(power, discharging, lost_kwh=lost)
        limits = power_limits(day, power, reserve, -store.charge_kw, store.discharge_kw)
        limits += [*balance, lower[-1] >= end]
        if day.margins.battery:
            spread = cp.Variable(day.day.steps)
            before = store.keep * cp.hstack([0, spread[:-1]])
            swing = hours / self.efficiency_discharge * reserve
            limits.append(cp.SOC(spread, cp.vstack([before, swing]), axis=0))
            margin = day.margins.battery * spread
            lower, upper = lower - margin, upper + margin
        limits += [upper <= high, lower >= low]
        cost = dispatch_cost(self.cost_linear_per_mwh, self.cost_quadratic_per_mw2h, power, reserve)
        if self.cost_wear_per_mwh:
            cost += self.cost_wear_per_mwh * (cp.norm1(power) + MEAN_SWING * cp.sum(reserve))
        return AssetModel(power, cost, limits, reserve)

    def simulate(self, day: AssetDay, wanted_kw: Floats) -> Track:
        return self._store(day).simulate(wanted_kw)

    def band(self, day: AssetDay, reserve_kw: Floats) -> Band:
        whole, keep = np.full(day.day.steps, self.capacity_kwh), self._store(day).keep
        fading = keep ** (2 * np.arange(day.day.steps))
        variance = np.convolve(reserve_kw**2, fading)[: day.day.steps]
        spread = day.day.step_hours / self.efficiency_discharge * np.sqrt(variance)
        return Band(self.soc_min * whole, self.soc_max * whole, day.margins.battery * spread)
