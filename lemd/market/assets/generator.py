"""An adjustable generator."""

from __future__ import annotations

from typing import ClassVar, Self

import numpy as np
from pydantic import model_validator

from lemd.market.assets.base import (
    Asset,
    AssetDay,
    AssetModel,
    NonNegative,
    Number,
    Track,
    dispatch_cost,
    power_limits,
)
from lemd.market.timeline import Floats


class Generator(Asset):
    kind: ClassVar[str] = "generator"

    min_kw: Number = 0.0
    max_kw: Number
    cost_linear_per_mwh: Number = 0.0
    cost_quadratic_per_mw2h: NonNegative = 0.0

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min_kw > self.max_kw:
            raise ValueError(f"min_kw ({self.min_kw:g}) is above max_kw ({self.max_kw:g})")
        return self

    @property
    def size_kw(self) -> float:
        return (self.max_kw - self.min_kw) / 2

    def model(self, day: AssetDay) -> AssetModel:
        import cvxpy as cp

        power, reserve = cp.Variable(day.day.steps), cp.Variable(day.day.steps)
        cost = dispatch_cost(self.cost_linear_per_mwh, self.cost_quadratic_per_mw2h, power, reserve)
        limits = power_limits(day, power, reserve, self.min_kw, self.max_kw)
        return AssetModel(power, cost, limits, reserve)

    def simulate(self, day: AssetDay, wanted_kw: Floats) -> Track:
        return Track(np.clip(wanted_kw, self.min_kw, self.max_kw))

    def idle(self, day: AssetDay) -> Floats:
        return np.clip(np.zeros(day.day.steps), self.min_kw, self.max_kw)
