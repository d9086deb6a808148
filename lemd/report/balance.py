"""Where a day's scheduled energy comes from, and where it goes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lemd.market.assets.connection import Connection
from lemd.market.assets.renewable import Renewable
from lemd.market.result import DayResult
from lemd.market.timeline import Floats


@dataclass(frozen=True, eq=False)
class Balance:
    """Totals in each step. `grid_kw` + `generation_kw` + Σ `assets_kw` = `demand_kw`.

    `generation_kw` is what remains after `curtailed_kw`. `assets_kw` is by kind.
    """

    step_hours: float
    demand_kw: Floats
    generation_kw: Floats
    curtailed_kw: Floats
    grid_kw: Floats
    assets_kw: Mapping[str, Floats]

    def kwh(self, power_kw: Floats) -> float:
        """The energy of a series' positive part."""
        return self.step_hours * float(np.maximum(power_kw, 0).sum())

    @property
    def imported_kwh(self) -> float:
        return self.kwh(self.grid_kw)

    @property
    def exported_kwh(self) -> float:
        return self.kwh(-self.grid_kw)

    @property
    def curtailed_kwh(self) -> float:
        return self.kwh(self.curtailed_kw)


def energy_balance(result: DayResult) -> Balance:
    day = result.public.day
    demand, generation, curtailed, grid = np.zeros((4, day.steps))
    assets: dict[str, Floats] = defaultdict(lambda: np.zeros(day.steps))
    for node in result.nodes.values():
        demand += node.inputs.series["demand_kw"]
        generation += node.inputs.series["generation_kw"]
        for name, plan in node.award.schedule.assets.items():
            if plan.kind == Connection.kind:
                grid += plan.power_kw
            elif isinstance(node.inputs.assets.get(name), Renewable):
                curtailed -= plan.power_kw
            else:
                assets[plan.kind] += plan.power_kw
    return Balance(day.step_hours, demand, generation - curtailed, curtailed, grid, dict(assets))


def traded_kwh(result: DayResult) -> float:
    """The energy that nodes sell to each other, as opposed to the substation."""
    root = result.public.market.substation
    power = np.array(
        [n.award.schedule.injection_kw * (name != root) for name, n in result.nodes.items()]
    )
    matched = np.minimum(np.maximum(power, 0).sum(axis=0), np.maximum(-power, 0).sum(axis=0))
    return result.public.day.step_hours * float(matched.sum())
