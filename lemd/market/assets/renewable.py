"""PV and wind that can be turned down. Their output is in the node's `generation_kw`."""

from __future__ import annotations

from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from lemd.market.assets.base import (
    UNQUOTED,
    Asset,
    AssetDay,
    AssetModel,
    NonNegative,
    Number,
    Track,
    bounded_power,
    quadratic_cost,
)
from lemd.market.timeline import Floats


class Renewable(Asset):
    """Its power is what it takes off the forecast, so it is never positive.

    `export_limit_kw` caps the whole node's injection, so `node_model` applies it.
    """

    share: Annotated[float, Field(gt=0, le=1, strict=True), UNQUOTED] = 1.0
    export_limit_kw: NonNegative | None = None
    cost_curtailment_per_mwh: Number = 0.0
    cost_quadratic_per_mw2h: NonNegative = 0.0

    @property
    def size_kw(self) -> float:
        return 0.0  # the node's size counts its generation already

    def _available_kw(self, day: AssetDay) -> Floats:
        return self.share * np.maximum(day.series["generation_kw"], 0)

    def model(self, day: AssetDay) -> AssetModel:
        import cvxpy as cp

        power, limits = bounded_power(-self._available_kw(day), np.zeros(day.day.steps))
        cost = quadratic_cost(self.cost_quadratic_per_mw2h, power)
        return AssetModel(power, cost - self.cost_curtailment_per_mwh * cp.sum(power), limits)

    def simulate(self, day: AssetDay, wanted_kw: Floats) -> Track:
        return Track(np.clip(wanted_kw, -self._available_kw(day), 0))


class Solar(Renewable):
    kind: ClassVar[str] = "pv"


class Wind(Renewable):
    kind: ClassVar[str] = "wind"
