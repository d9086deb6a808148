"""A load that uses a given energy in each opening of its window, whenever that is cheapest."""

from __future__ import annotations

from datetime import date
from typing import ClassVar, Self
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import model_validator

from lemd.market.assets.base import (
    Asset,
    AssetDay,
    AssetModel,
    Band,
    NonNegative,
    Positive,
    Track,
    bounded_power,
    delay_cost,
    quadratic_cost,
    shortfall_cost,
)
from lemd.market.assets.windows import Stay, Windows, stays
from lemd.market.timeline import Day, Floats


class Shiftable(Asset):
    """Its level is the energy that it has used since its window last opened."""

    kind: ClassVar[str] = "shiftable"
    level_unit: ClassVar[str | None] = "kWh"

    energy_kwh: Positive
    power_kw: Positive
    window: Windows = ("00:00-24:00",)
    cost_quadratic_per_mw2h: NonNegative = 0.0
    cost_shortfall_per_mwh: Positive | None = None

    @model_validator(mode="after")
    def _closes(self) -> Self:
        any_day = Day(date(2000, 1, 1), ZoneInfo("UTC"), 60)
        if any(run.hours_after > 7 * 24 for run in stays(self.window, any_day)):
            raise ValueError("window never closes, as its parts overlap all week; shorten one")
        return self

    @property
    def size_kw(self) -> float:
        return self.power_kw / 2

    def _done_kwh(self, day: AssetDay, stay: Stay) -> float:
        if not stay.hours_before:
            return 0.0
        if day.level is None:
            return stay.done_yesterday_kwh(day, self.energy_kwh, self.power_kw)
        return min(max(day.level, 0.0), self.energy_kwh)

    def model(self, day: AssetDay) -> AssetModel:
        import cvxpy as cp

        runs, zero = stays(self.window, day.day), np.zeros(day.day.steps)
        power, limits = bounded_power(-self.power_kw * sum((r.share for r in runs), zero), zero)
        if not runs:
            return AssetModel(power, cp.Constant(0), limits)
        missing, notes = cp.Variable(len(runs)), []
        limits.append(missing >= 0)
        cost = quadratic_cost(self.cost_quadratic_per_mw2h, power)
        for number, run in enumerate(runs):
            left = self.energy_kwh - self._done_kwh(day, run)
            most = self.power_kw * day.day.step_hours * run.share.sum()
            due = min(left - run.left_for_tomorrow_kwh(day, left, self.power_kw), most)
            used = -day.day.step_hours * cp.sum(power[run.first : run.last + 1])
            if run.hours_after:
                least, behind = min(due, left - self.power_kw * run.hours_after), cp.Variable()
                served = used + missing[number]
                limits += [served >= least, served + behind >= due, behind >= 0, used <= left]
                cost += delay_cost(day, self.cost_shortfall_per_mwh, behind)
            else:
                limits.append(used + missing[number] == due)
            short = left - most - self.power_kw * run.hours_after
            if short > 1e-6 * self.energy_kwh:
                notes.append(
                    f"it can use only {self.energy_kwh - short:.1f} of its {self.energy_kwh:g} kWh "
                    f"by {run.closes:%Y-%m-%d %H:%M}; widen its window, or raise power_kw"
                )
        cost += shortfall_cost(day, self.cost_shortfall_per_mwh, cp.sum(missing))
        return AssetModel(power, cost, limits, notes=tuple(notes), shortfall_kwh=cp.sum(missing))

    def simulate(self, day: AssetDay, wanted_kw: Floats) -> Track:
        hours, (power, level) = day.day.step_hours, np.zeros((2, day.day.steps))
        for run in stays(self.window, day.day):
            done, steps = self._done_kwh(day, run), slice(run.first, run.last + 1)
            asked = np.clip(-wanted_kw, 0, self.power_kw * run.share)[steps]
            level[steps] = np.minimum(done + hours * np.cumsum(asked), self.energy_kwh)
            power[steps] -= np.diff(level[steps], prepend=done) / hours
        return Track(power, level)

    def idle(self, day: AssetDay) -> Floats:
        """It runs at full power from the moment that its window opens."""
        return self.simulate(day, np.full(day.day.steps, -self.power_kw)).power_kw

    def band(self, day: AssetDay, reserve_kw: Floats) -> Band:
        low, zero = np.zeros((2, day.day.steps))
        low[[r.last for r in stays(self.window, day.day) if not r.hours_after]] = self.energy_kwh
        return Band(low, zero + self.energy_kwh, zero)
