"""An electric car, which is plugged in for some windows and makes a trip between them."""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar, Self

import numpy as np
from pydantic import model_validator

from lemd.market.assets.base import (
    Asset,
    AssetDay,
    AssetModel,
    Band,
    Efficiency,
    Fraction,
    NonNegative,
    Positive,
    Track,
    bounded_power,
    delay_cost,
    quadratic_cost,
    shortfall_cost,
)
from lemd.market.assets.storage import EnergyStorage
from lemd.market.assets.windows import Stay, Windows, stays
from lemd.market.timeline import Floats


class Car(Asset):
    """Its level stands still while it is away, and falls by the trip when it comes back."""

    kind: ClassVar[str] = "ev"
    level_unit: ClassVar[str | None] = "kWh"

    capacity_kwh: Positive
    charge_kw: Positive
    discharge_kw: NonNegative = 0.0
    plugged_in: Windows
    departure_kwh: NonNegative
    trip_kwh: NonNegative
    efficiency_charge: Efficiency = 1.0
    efficiency_discharge: Efficiency = 1.0
    soc_min: Fraction = 0.0
    soc_max: Fraction = 1.0
    soc_start: Fraction | None = None
    cost_quadratic_per_mw2h: NonNegative = 0.0
    cost_wear_per_mwh: NonNegative = 0.0
    cost_shortfall_per_mwh: Positive | None = None

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.soc_min > self.soc_max:
            raise ValueError(f"soc_min ({self.soc_min:g}) is above soc_max ({self.soc_max:g})")
        if self.trip_kwh > self.departure_kwh:
            raise ValueError(
                f"trip_kwh ({self.trip_kwh:g}) is above departure_kwh ({self.departure_kwh:g}); "
                "give only what a trip takes from the charge that the car leaves with"
            )
        return self

    @property
    def size_kw(self) -> float:
        return (self.charge_kw + self.discharge_kw) / 2

    @property
    def _need_kwh(self) -> float:
        return min(self.departure_kwh, self.soc_max * self.capacity_kwh)

    def _start_kwh(self, day: AssetDay, visits: list[Stay]) -> float:
        if day.level is not None:
            return min(max(day.level, 0.0), self.capacity_kwh)
        if self.soc_start is not None:
            return self.soc_start * self.capacity_kwh
        if not visits or not visits[0].hours_before:
            return self._need_kwh
        used, rate = min(self.trip_kwh, self._need_kwh), self.efficiency_charge * self.charge_kw
        return self._need_kwh - used + visits[0].done_yesterday_kwh(day, used, rate)

    def _store(self, day: AssetDay) -> tuple[EnergyStorage, list[Stay]]:
        visits = stays(self.plugged_in, day.day, join=True)
        plugged, draw = np.zeros((2, day.day.steps))
        for stay in visits:
            plugged += stay.share
            draw[stay.first] = 0 if stay.hours_before else self.trip_kwh
        store = EnergyStorage(
            day.day.step_hours,
            self._start_kwh(day, visits),
            self.capacity_kwh,
            self.charge_kw * plugged,
            self.discharge_kw * plugged,
            draw,
            self.efficiency_charge,
            self.efficiency_discharge,
        )
        return store, visits

    def _running_cost(self, power_kw: Floats) -> Floats:
        quadratic = self.cost_quadratic_per_mw2h / 1000 * power_kw**2
        return quadratic + self.cost_wear_per_mwh * abs(power_kw)

    def _limits(
        self, day: AssetDay, store: EnergyStorage, visits: list[Stay], fullest: Floats
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """For each step: the trip, the floor for discharging, and two levels as a stay ends.

        The first is due. The second is the least from which the car can still be ready in time.
        """
        draw, floor, due, least = np.zeros((4, len(fullest)))
        level = store.start_kwh  # the least that it can hold, so far
        for stay in visits:
            # What a trip takes beyond that is charged on the way.
            draw[stay.first] = min(store.draw_kwh[stay.first], level)
            level -= draw[stay.first]
            floor[stay.first :] = min(self.soc_min * self.capacity_kwh, level)
            rate_kw = self.efficiency_charge * self.charge_kw
            later = stay.left_for_tomorrow_kwh(day, self._need_kwh - level, rate_kw)
            level = max(min(self._need_kwh - later, fullest[stay.last]), floor[stay.last])
            due[stay.last] = level
            least[stay.last] = min(level, self._need_kwh - rate_kw * stay.hours_after)
        return draw, floor, due, least

    def model(self, day: AssetDay) -> AssetModel:
        import cvxpy as cp

        store, visits = self._store(day)
        power, limits = bounded_power(-store.charge_kw, store.discharge_kw)
        if not visits:
            return AssetModel(power, cp.Constant(0), limits)
        full_kwh = self.soc_max * self.capacity_kwh
        fullest = store.levels(-store.charge_kw, full_kwh)
        draw, floor, due, least = self._limits(day, store, visits, fullest)
        store, high = replace(store, draw_kwh=draw), np.maximum(full_kwh, fullest)
        discharging = store.directions(day, np.maximum(floor, due), high, self._running_cost)
        # A car that was left short may have to fetch energy on its trip.
        missing, fetched = (cp.Variable(len(visits)) for _ in range(2))
        arrivals = np.array([np.arange(day.day.steps) == stay.first for stay in visits], float)
        lower, upper, balance = store.model(power, discharging, added_kwh=arrivals.T @ fetched)
        ends = [stay.last for stay in visits]
        limits += [*balance, missing >= 0, fetched >= 0, lower[ends] + missing >= least[ends]]
        # Without discharging, the level is highest as a stay ends and lowest as it starts.
        plugged = np.flatnonzero(store.charge_kw)
        tops = plugged if self.discharge_kw else ends
        limits.append(upper[tops] <= high[tops])
        bottoms = plugged if self.discharge_kw else [stay.first for stay in visits]
        limits.append(lower[bottoms] >= floor[bottoms])
        cost = quadratic_cost(self.cost_quadratic_per_mw2h, power)
        cost += shortfall_cost(day, self.cost_shortfall_per_mwh, cp.sum(missing + 2 * fetched))
        if visits[-1].hours_after:
            behind = cp.Variable()
            limits += [behind >= 0, lower[-1] + missing[-1] + behind >= due[-1]]
            cost += delay_cost(day, self.cost_shortfall_per_mwh, behind / self.efficiency_charge)
        if self.cost_wear_per_mwh:
            throughput = cp.norm1(power[plugged]) if self.discharge_kw else -cp.sum(power)
            cost += self.cost_wear_per_mwh * throughput
        notes = self._notes(visits, fullest)
        return AssetModel(power, cost, limits, notes=notes, shortfall_kwh=cp.sum(missing))

    def _notes(self, visits: list[Stay], fullest: Floats) -> tuple[str, ...]:
        notes = []
        for stay in visits:
            later = self.efficiency_charge * self.charge_kw * stay.hours_after
            most = min(fullest[stay.last] + later, max(fullest[stay.last], self._need_kwh))
            if most < self.departure_kwh * (1 - 1e-6):
                cure = (
                    "plug it in for longer, or raise charge_kw"
                    if most < self._need_kwh
                    else "that is all that capacity_kwh and soc_max allow"
                )
                notes.append(
                    f"it can hold only {most:.1f} of the {self.departure_kwh:g} kWh that it needs "
                    f"by {stay.closes:%Y-%m-%d %H:%M}; {cure}"
                )
        return tuple(notes)

    def simulate(self, day: AssetDay, wanted_kw: Floats) -> Track:
        return self._store(day)[0].simulate(wanted_kw)

    def idle(self, day: AssetDay) -> Floats:
        """It spreads what it needs evenly over each stay, as its neighbours are charging too."""
        store, visits = self._store(day)
        wanted, level = np.zeros(day.day.steps), store.start_kwh
        for stay in visits:
            level = max(level - store.draw_kwh[stay.first], 0.0)
            pace_kw = max(self._need_kwh - level, 0.0) / stay.hours_left(day)
            wanted -= min(pace_kw / self.efficiency_charge, self.charge_kw) * stay.share
            level = store.levels(wanted)[stay.last]
        return store.simulate(wanted).power_kw

    def band(self, day: AssetDay, reserve_kw: Floats) -> Band:
        whole = np.full(day.day.steps, self.capacity_kwh)
        low = self.soc_min * whole
        for stay in stays(self.plugged_in, day.day, join=True):
            if not stay.hours_after:
                low[stay.last] = max(low[stay.last], self._need_kwh)
        return Band(low, self.soc_max * whole, np.zeros(day.day.steps))
