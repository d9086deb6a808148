"""A heat pump, with the house that it heats as one thermal mass."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from lemd.market.assets.base import (
    UNQUOTED,
    Asset,
    AssetDay,
    AssetModel,
    Band,
    NonNegative,
    Positive,
    Track,
    quadratic_cost,
    shortfall_cost,
)
from lemd.market.timeline import Floats

# Data sheets give the COP at this outdoor temperature.
RATED_AT_C = 7.0
ROOM_K = 1e-4

Celsius = Annotated[float, Field(ge=-50, le=150, strict=True), UNQUOTED]


@dataclass(frozen=True, eq=False)
class _House:
    """C·dT/dt = COP·P + gains - U·(T - outdoor). Over a step, T' = keep·T + drift + lift·P."""

    start_c: float
    keep: float
    drift_k: Floats
    lift_k_per_kw: Floats

    def run(self, most_kw: Floats | float, until_c: Floats | float) -> tuple[Floats, Floats]:
        """The power and temperature under a thermostat that heats up to `until_c`."""
        most, until = (np.broadcast_to(value, self.drift_k.shape) for value in (most_kw, until_c))
        (used, indoor), now = np.empty((2, len(most))), self.start_c
        for step, lift in enumerate(self.lift_k_per_kw):
            now = self.keep * now + self.drift_k[step]
            used[step] = min(max((until[step] - now) / lift, 0.0), most[step])
            indoor[step] = now = now + lift * used[step]
        return used, indoor


class HeatPump(Asset):
    kind: ClassVar[str] = "heat_pump"
    level_unit: ClassVar[str | None] = "°C"
    columns: ClassVar[tuple[str, ...]] = ("outdoor_c",)

    power_kw: Positive
    heat_loss_kw_per_k: Positive
    heat_capacity_kwh_per_k: Positive
    heat_gain_kw: NonNegative = 0.0
    cop: Annotated[float, Field(ge=1, le=20, strict=True), UNQUOTED] = 3.5
    cop_slope_per_k: Annotated[float, Field(ge=0, le=1, strict=True), UNQUOTED] = 0.08
    min_c: Celsius = 20.0
    max_c: Celsius = 23.0
    target_c: Celsius | None = None
    start_c: Celsius | None = None
    cost_discomfort_per_k2h: NonNegative = 0.0
    cost_quadratic_per_mw2h: NonNegative = 0.0
    cost_shortfall_per_mwh: Positive | None = None

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min_c > self.max_c:
            raise ValueError(f"min_c ({self.min_c:g}) is above max_c ({self.max_c:g})")
        if not self.min_c <= self._target_c <= self.max_c:
            raise ValueError(
                f"target_c ({self._target_c:g}) is not between min_c ({self.min_c:g}) "
                f"and max_c ({self.max_c:g})"
            )
        return self

    @property
    def size_kw(self) -> float:
        return self.power_kw / 2

    @property
    def _target_c(self) -> float:
        return (self.min_c + self.max_c) / 2 if self.target_c is None else self.target_c

    def _house(self, day: AssetDay) -> _House:
        outdoor, loss = day.series["outdoor_c"], self.heat_loss_kw_per_k
        cop = np.maximum(self.cop + self.cop_slope_per_k * (outdoor - RATED_AT_C), 1)
        settled = -math.expm1(-day.day.step_hours * loss / self.heat_capacity_kwh_per_k)
        start = next(c for c in (day.level, self.start_c, self._target_c) if c is not None)
        drift = settled * (outdoor + self.heat_gain_kw / loss)
        return _House(start, 1 - settled, drift, settled * cop / loss)

    def _reachable(self, house: _House) -> tuple[Floats, Floats]:
        """The band's top, raised where the weather demands, and the warmest course below it."""
        high = np.maximum(self.max_c, house.run(self.power_kw, self.min_c)[1])
        ceiling = high.copy()
        for step in range(len(high) - 1, 0, -1):
            room = ceiling[step] - house.drift_k[step]
            if room < house.keep * ceiling[step - 1] and house.keep > 1e-6:
                ceiling[step - 1] = room / house.keep
        warmest = house.run(self.power_kw, ceiling)[1]
        return np.maximum(high, warmest), warmest

    def model(self, day: AssetDay) -> AssetModel:
        """The house stays in its band and ends at its target, as far as the pump can do that."""
        import cvxpy as cp

        house, steps, hours = self._house(day), day.day.steps, day.day.step_hours
        high, warmest = self._reachable(house)
        low = np.minimum(self.min_c, warmest)
        low[-1] = min(self._target_c, warmest[-1])
        # Where the weather sets a limit, one course alone keeps it, and solvers need some room.
        low, top = low - ROOM_K * (low == warmest), high + ROOM_K * (high > self.max_c)
        # The state is the electricity that is stored as warmth, so that it is of the size of a kWh.
        kwh_per_k = hours / float(np.mean(house.lift_k_per_kw))
        power, missing, stored = (cp.Variable(steps) for _ in range(3))
        indoor = self._target_c + stored / kwh_per_k
        before = cp.hstack([house.start_c, indoor[:-1]])
        heated = cp.multiply(house.lift_k_per_kw, missing - power)
        limits = [
            kwh_per_k * (indoor - house.keep * before - house.drift_k - heated) == 0,
            stored >= kwh_per_k * (low - self._target_c),
            stored <= kwh_per_k * (top - self._target_c),
            power <= 0,
            missing >= 0,
            missing - power <= self.power_kw,
        ]
        shortfall = hours * cp.sum(missing)
        cost = quadratic_cost(self.cost_quadratic_per_mw2h, power)
        cost += shortfall_cost(day, self.cost_shortfall_per_mwh, shortfall)
        if self.cost_discomfort_per_k2h:
            cost += 1000 * self.cost_discomfort_per_k2h / kwh_per_k**2 * cp.sum_squares(stored)
        notes = self._notes(day, high, warmest)
        return AssetModel(power, cost, limits, notes=notes, shortfall_kwh=shortfall)

    def _notes(self, day: AssetDay, high: Floats, warmest: Floats) -> tuple[str, ...]:
        notes = []
        if len(cold := np.flatnonzero(warmest < self.min_c - 0.05)):
            notes.append(
                f"it cannot keep the house at min_c ({self.min_c:g} °C) during "
                f"{day.day.describe(cold)}; the house falls to {warmest.min():.1f} °C"
            )
        if len(warm := np.flatnonzero(high > self.max_c + 0.05)):
            notes.append(
                f"it cannot cool, and the house is above max_c ({self.max_c:g} °C) during "
                f"{day.day.describe(warm)}; it reaches {high.max():.1f} °C"
            )
        return tuple(notes)

    def simulate(self, day: AssetDay, wanted_kw: Floats) -> Track:
        used, indoor = self._house(day).run(np.clip(-wanted_kw, 0, self.power_kw), math.inf)
        return Track(0.0 - used, indoor)

    def idle(self, day: AssetDay) -> Floats:
        """A thermostat at the target."""
        return 0.0 - self._house(day).run(self.power_kw, self._target_c)[0]

    def band(self, day: AssetDay, reserve_kw: Floats) -> Band:
        zero = np.zeros(day.day.steps)
        return Band(zero + self.min_c, zero + self.max_c, zero)
