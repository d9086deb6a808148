"""Draw forecast errors, let the assets answer, and count how often each limit breaks.

This is a check on the clearing, so it uses none of its variances or cones: every draw goes
through the power flow and through each battery's own physics.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from lemd.analysis.saved_day import SavedDay
from lemd.market.assets.battery import RETURN_RATE, Battery
from lemd.market.assets.generator import Generator
from lemd.market.timeline import Floats

Kind = Literal["voltage", "line", "power", "energy"]
Counts = NDArray[np.int64]

# Draws go in batches of about this many numbers, so memory does not grow with their count.
BATCH_NUMBERS = 500_000
# A limit that no error moves may sit on its bound, give or take the solvers' tolerance. So a break
# has to exceed this part of a typical flexible node's size.
SLACK = 2e-4


@dataclass(frozen=True, eq=False)
class Tally:
    """How many draws broke one side of one limit, in each step.

    A line's `breaks` are of the dodecagon, and `circle` those of its true rating. In the steps of
    `waived`, the market never promised to keep it.
    """

    kind: Kind
    name: str
    side: str
    epsilon: float
    breaks: Counts
    circle: Counts | None = None
    waived: tuple[int, ...] = ()


def _count(values: Floats, low: Floats, high: Floats) -> Counts:
    """For each row, the draws below `low` and those above `high`."""
    return np.array([(values < low[:, None]).sum(axis=1), (values > high[:, None]).sum(axis=1)])


class _SampledGrid:
    def __init__(self, day: SavedDay, slack_kw: float) -> None:
        self.day, self.slack_kw = day, slack_kw
        self.grid = grid = day.public.market.grid
        self.injection_kw, self.reactive_kvar = day.injection_kw, day.reactive_kvar
        self.share = day.at_buses([day.schedules[node].participation for node in day.nodes])
        self.rating = np.array([np.inf if kva is None else kva for kva in grid.limit_kva])
        slack_pu = slack_kw * np.array(grid.along(grid.resistance)) + 1e-9
        self.band = grid.voltage_min_pu - slack_pu, grid.voltage_max_pu + slack_pu
        shape = (3, 2, *self.injection_kw.shape)
        self.voltage, self.polygon, self.circle = np.zeros(shape, dtype=np.int64)

    def simulate(self, step: int, error_kw: Floats, signal_kw: Floats) -> None:
        at = slice(step, step + 1)
        injection = self.injection_kw[:, at] + error_kw - self.share[:, at] * signal_kw
        flow = self.grid.power_flow(injection, self.reactive_kvar[:, at])
        self.voltage[..., step] += _count(flow.voltage_pu, *self.band)
        # Errors move P alone, so each shape comes down to how far it reaches at this Q.
        kvar, normals = flow.flow_kvar[:, 0], np.radians(np.arange(-75, 76, 30))[:, None]
        sides = (np.cos(np.pi / 12) * self.rating - np.sin(normals) * kvar) / np.cos(normals)
        chord = self.rating**2 - kvar**2
        for counts, reach in (
            (self.polygon, sides.min(axis=0)),
            (self.circle, np.sign(chord) * np.sqrt(abs(chord))),
        ):
            counts[..., step] += _count(flow.flow_kw, -reach - self.slack_kw, reach + self.slack_kw)

    def tallies(self) -> Iterator[Tally]:
        grid, risk, relaxed = self.grid, self.day.public.market.risk, self.day.relaxed
        for bus in range(1, len(grid.buses)):
            name = f"voltage at bus {grid.buses[bus]}"
            for side, breaks in zip(("low", "high"), self.voltage[:, bus], strict=True):
                yield Tally(
                    "voltage", name, side, risk.voltage, breaks, None, relaxed.get(name, ())
                )
            if grid.limit_kva[bus] is not None:
                name = f"line {grid.line_name(bus)}"
                for way, side in enumerate(("export", "import")):
                    counts = self.polygon[way, bus], self.circle[way, bus]
                    yield Tally("line", name, side, risk.line, *counts, relaxed.get(name, ()))


class _Power:
    """The assets that hold reserve and have power limits. The upper grid has none."""

    def __init__(self, day: SavedDay, slack_kw: float) -> None:
        self.day = day
        self.assets = [
            (node, name, asset)
            for node, own in day.nodes.items()
            for name, asset in own.assets.items()
            if isinstance(asset, Battery | Generator)
        ]
        plans = [day.schedules[node].assets[name] for node, name, _ in self.assets]
        shape = (len(plans), day.public.day.steps)
        self.plan_kw = np.reshape([plan.power_kw for plan in plans], shape)
        self.share = np.reshape([plan.participation for plan in plans], shape)
        low, high = np.reshape([_power_range(asset) for *_, asset in self.assets], (-1, 2)).T
        self.limits = low - slack_kw, high + slack_kw
        self.breaks = np.zeros((2, *shape), dtype=np.int64)

    def simulate(self, step: int, signal_kw: Floats) -> Floats:
        """What each is asked for. Nothing is clipped, as a break is what is being counted."""
        power: Floats = self.plan_kw[:, step, None] - self.share[:, step, None] * signal_kw
        self.breaks[..., step] += _count(power, *self.limits)
        return power

    def tallies(self) -> Iterator[Tally]:
        epsilon = self.day.public.market.risk.generation
        for row, (node, name, _) in enumerate(self.assets):
            for side, breaks in zip(("low", "high"), self.breaks[:, row], strict=True):
                yield Tally("power", f"power of {name} at node {node}", side, epsilon, breaks)


def _power_range(asset: Battery | Generator) -> tuple[float, float]:
    if isinstance(asset, Generator):
        return asset.min_kw, asset.max_kw
    both = asset.power_kw or 0.0
    return -(asset.charge_kw or both), asset.discharge_kw or both


class _Energy:
    """The batteries' stored energy, with their losses, from one step to the next."""

    def __init__(self, power: _Power, slack_kw: float) -> None:
        self.day = day = power.day
        self.batteries = [(n, name, a) for n, name, a in power.assets if isinstance(a, Battery)]
        self.rows = [row for row, entry in enumerate(power.assets) if isinstance(entry[2], Battery)]
        self.hours = day.public.day.step_hours

        def column(field: str) -> Floats:
            return np.array([getattr(battery, field) for *_, battery in self.batteries], float)

        capacity = column("capacity_kwh")
        self.start = np.array([self._start_kwh(*entry) for entry in self.batteries])[:, None]
        self.keep = (1 - column("self_discharge_per_day")[:, None]) ** (self.hours / 24)
        self.inwards = column("efficiency_charge")[:, None]
        self.outwards = 1 / column("efficiency_discharge")[:, None]
        slack_kwh = slack_kw * self.hours
        self.band = (
            column("soc_min") * capacity - slack_kwh,
            column("soc_max") * capacity + slack_kwh,
        )
        self.stored_kwh = self.start
        self.breaks = np.zeros((2, len(self.rows), day.public.day.steps), dtype=np.int64)

    def _start_kwh(self, node: str, name: str, battery: Battery) -> float:
        level = self.day.nodes[node].levels.get(name, battery.soc_start * battery.capacity_kwh)
        return min(max(level, 0.0), battery.capacity_kwh)

    def simulate(self, step: int, asked_kw: Floats) -> None:
        power = asked_kw[self.rows]
        spent = self.hours * power * np.where(power > 0, self.outwards, self.inwards)
        self.stored_kwh = self.keep * (self.stored_kwh if step else self.start) - spent
        self.breaks[..., step] += _count(self.stored_kwh, *self.band)

    def tallies(self) -> Iterator[Tally]:
        """A battery that yesterday left outside its band is given the time to return to it."""
        public = self.day.public
        for row, (node, name, battery) in enumerate(self.batteries):
            own = self.day.nodes[node].asset_day(name, public)
            band = np.array([battery.soc_min, battery.soc_max]) * battery.capacity_kwh
            for way, (side, sign) in enumerate((("low", -1), ("high", 1))):
                waived: tuple[int, ...] = ()
                if sign * (self.start[row, 0] - band[way]) > 0:
                    back_kw = np.full(public.day.steps, RETURN_RATE * _power_range(battery)[way])
                    level = np.asarray(battery.simulate(own, back_kw).level)
                    waived = tuple(np.flatnonzero(sign * (level - band[way]) > 0).tolist())
                label, epsilon = f"energy of {name} at node {node}", public.market.risk.battery
                yield Tally("energy", label, side, epsilon, self.breaks[way, row], None, waived)


def count_breaks(day: SavedDay, samples: int, seed: int) -> list[Tally]:
    """Play `samples` whole days of independent normal errors, with the forecasts' σ."""
    sizes = [own.size_kw for own in day.nodes.values() if own.assets]
    slack_kw = SLACK * (sum(own.size_kw for own in day.nodes.values()) / max(len(sizes), 1) or 1)
    grid, power = _SampledGrid(day, slack_kw), _Power(day, slack_kw)
    energy = _Energy(power, slack_kw)
    # The errors of one bus's nodes act only through their sum, which is normal too.
    sigma = np.sqrt(day.at_buses([own.sigma_kw**2 for own in day.nodes.values()]))
    batch = max(BATCH_NUMBERS // max(len(sigma), len(power.assets)), 1)
    random = np.random.default_rng(seed)
    for done in range(0, samples, batch):
        for step in range(day.public.day.steps):
            error_kw = random.standard_normal((len(sigma), min(batch, samples - done)))
            error_kw *= sigma[:, step, None]
            signal_kw = error_kw.sum(axis=0)
            grid.simulate(step, error_kw, signal_kw)
            energy.simulate(step, power.simulate(step, signal_kw))
    return [*grid.tallies(), *power.tallies(), *energy.tallies()]
