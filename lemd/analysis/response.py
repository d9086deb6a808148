"""What the nodes do with many draws of their errors at once, one step after the other.

These are the rules of `market.operation`, which plays a single day through each device.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from lemd.analysis.feeder_load import FeederLoad
from lemd.analysis.saved_day import SavedDay
from lemd.market.assets.base import Asset, AssetDay
from lemd.market.assets.renewable import Renewable
from lemd.market.operation import room_kw
from lemd.market.timeline import Floats
from lemd.market.uncertainty import CHARGERS

_ALL_KW = 1e9


@dataclass(frozen=True, eq=False)
class Moment:
    """One step of some draws.

    `deviation_kw` is what each place injects beyond its schedule. `levels` has, by node and asset,
    how far a capped charger's level is from its plan.
    """

    signal_kw: Floats
    deviation_kw: Floats
    levels: Mapping[tuple[str, str], Floats] = field(default_factory=dict)


class _Charger:
    """A car or a heat pump that draws less under an import cap, and catches up later."""

    def __init__(self, asset: Asset, day: AssetDay, plan_kw: Floats) -> None:
        steps = len(plan_kw)
        self.plan_kw = asset.simulate(day, plan_kw).power_kw
        self.most_kw, self.gain, self.keep = np.zeros((3, steps))
        rest = np.asarray(asset.simulate(day, np.zeros(steps)).level)
        # One step at full power shows what it can draw, what a kW adds, and how that fades.
        for step in range(steps):
            track = asset.simulate(day, -_ALL_KW * (np.arange(steps) == step))
            self.most_kw[step] = max(-track.power_kw[step], -self.plan_kw[step])
            if -track.power_kw[step] > 1e-9:
                added = (np.asarray(track.level) - rest)[step:]
                self.gain[step] = added[0] / -track.power_kw[step]
                self.keep[step + 1 :] = added[1:] / np.maximum(added[:-1], 1e-300)
        self.owed_kw = self.pace_kw = self.level = np.zeros(1)

    def more_kw(self, step: int, spare_kw: Floats) -> Floats:
        """What it draws beyond its plan."""
        if not step:
            self.owed_kw = self.pace_kw = self.level = np.zeros(1)
        spare_kw = np.where(np.isinf(spare_kw), self.pace_kw, spare_kw)
        planned = self.plan_kw[step]
        most = max(self.most_kw[step] + planned, 0)
        more: Floats = np.clip(np.minimum(self.owed_kw, spare_kw), min(planned, 0), most)
        self.owed_kw, self.pace_kw = self.owed_kw - more, np.maximum(self.pace_kw, -more)
        self.level = self.keep[step] * self.level + self.gain[step] * more
        return more


class _Node:
    """A node whose plants or chargers change what its error does to its meter."""

    def __init__(self, day: SavedDay, name: str) -> None:
        own, self.schedule = day.nodes[name], day.schedules[name]
        self.own, plans = own, self.schedule.assets
        self.above_kw, self.below_kw = room_kw(self.schedule)
        plants = {k: asset for k, asset in own.assets.items() if isinstance(asset, Renewable)}
        self.share = sum(plant.share for plant in plants.values())
        self.curtailed_kw = sum((-plans[k].power_kw for k in plants), 0 * own.sigma_kw)
        limits = [p.export_limit_kw for p in plants.values() if p.export_limit_kw is not None]
        self.limit_kw = min(limits, default=np.inf)
        self.chargers = {
            k: _Charger(asset, own.asset_day(k, day.public), plans[k].power_kw)
            for k, asset in own.assets.items()
            if isinstance(asset, CHARGERS) and self.schedule.import_cap_kw is not None
        }
        self._left_kw = np.zeros(1)

    def _available_kw(self, step: int, error_kw: Floats) -> Floats:
        expected, demand = (self.own.series[k][step] for k in ("generation_kw", "demand_kw"))
        generation = np.maximum(expected + error_kw, 0) if expected > 0 else expected + 0 * error_kw
        if self.schedule.export_cap_kw is not None:
            generation = np.maximum(generation, expected + error_kw - max(demand, 0))
        return np.asarray(self.share * np.maximum(generation, 0))

    def own_kw(self, step: int, error_kw: Floats) -> Floats:
        """What its caps leave of its error."""
        above, below, planned = self.above_kw[step], self.below_kw[step], self.curtailed_kw[step]
        available = self._available_kw(step, error_kw)
        cut = np.minimum(planned if np.isinf(above) else 0, available)
        deviation = error_kw + planned - cut
        for charger in self.chargers.values():
            deviation = deviation - charger.more_kw(step, deviation + below)
        further = np.clip(deviation - above, 0, available - cut)
        self._left_kw = available - cut - further
        return np.asarray(deviation - further)

    def limited_kw(self, step: int, deviation_kw: Floats) -> Floats:
        """Its plants turn down further to keep `export_limit_kw`."""
        excess = self.schedule.injection_kw[step] + deviation_kw - self.limit_kw
        return np.asarray(deviation_kw - np.clip(excess, 0, self._left_kw))


class Response:
    """Call `at` for each step in turn. The first step begins new days."""

    def __init__(self, day: SavedDay, load: FeederLoad) -> None:
        self.load = load
        nodes = {row: _Node(day, name) for row, name in enumerate(day.nodes)}
        self.nodes = {row: node for row, node in nodes.items() if node.share or node.chargers}
        self.signal_limit_kw = day.schedules[day.public.market.substation].signal_limit_kw

    def at(self, step: int, error_kw: Floats) -> Moment:
        """`error_kw` has a row for each place, and a column for each draw."""
        signal_kw, deviation_kw = error_kw[: self.load.members].sum(axis=0), error_kw.copy()
        levels: dict[tuple[str, str], Floats] = {}
        for row, node in self.nodes.items():
            deviation_kw[row] = node.own_kw(step, error_kw[row])
            if np.isfinite([node.above_kw[step], node.below_kw[step]]).any():
                signal_kw += deviation_kw[row] - error_kw[row]
            levels |= {(node.own.node.id, k): charger.level for k, charger in node.chargers.items()}
        if self.signal_limit_kw is not None:
            signal_kw = np.clip(signal_kw, -self.signal_limit_kw[step], self.signal_limit_kw[step])
        for row in np.flatnonzero(self.load.participation[:, step]).tolist():
            deviation_kw[row] -= self.load.participation[row, step] * signal_kw
        for row, node in self.nodes.items():
            if node.limit_kw < np.inf:
                deviation_kw[row] = node.limited_kw(step, deviation_kw[row])
        return Moment(signal_kw, deviation_kw, levels)
