"""The substation's connection to the upper grid, which its `[reserve]` table prices."""

from __future__ import annotations

from typing import ClassVar

from lemd.market.assets.base import Asset, AssetDay, AssetModel, NonNegative, Track
from lemd.market.timeline import Floats


class Connection(Asset):
    kind: ClassVar[str] = "reserve"

    price_per_mwh: NonNegative = 0.0
    cost_quadratic_per_mw2h: NonNegative = 0.0

    @property
    def size_kw(self) -> float:
        return 0.0

    def model(self, day: AssetDay) -> AssetModel:
        """Tariff switching (4a-4d): l·Φ⁺ - s·Φ⁻ with an inflow l ≥ 0 and an outflow s ≥ 0."""
        import cvxpy as cp

        power, inflow, reserve = (cp.Variable(day.day.steps) for _ in range(3))
        cost = day.prices.sell @ power + (day.prices.buy - day.prices.sell) @ inflow
        cost += self.price_per_mwh * cp.sum(reserve)
        if self.cost_quadratic_per_mw2h:
            cost += self.cost_quadratic_per_mw2h / 1000 * cp.sum_squares(reserve)
        return AssetModel(power, cost, [inflow >= power, inflow >= 0, reserve >= 0], reserve)

    def simulate(self, day: AssetDay, wanted_kw: Floats) -> Track:
        return Track(wanted_kw)
