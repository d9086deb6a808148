"""Count the draws that take an asset, or a node's connection, beyond its limits."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from lemd.analysis.response import Moment
from lemd.analysis.saved_day import SavedDay
from lemd.analysis.tally import Kind, Tally, count_outside
from lemd.market.assets.battery import RETURN_RATE, Battery
from lemd.market.assets.car import Car
from lemd.market.assets.connection import Connection
from lemd.market.assets.generator import Generator
from lemd.market.timeline import Floats

_ALL_KW = 1e9
# An owner is told when the house is further out of its band than this.
_SLACK_K = 0.05
_SIDES = (("low", -1), ("high", 1))


class Watch(Protocol):
    """Sees every step of every draw, in the order of the steps."""

    def count(self, step: int, moment: Moment) -> None: ...

    def tallies(self) -> Iterator[Tally]: ...


class _Bounded:
    """A value with a limit on each side, by step."""

    def __init__(
        self,
        label: tuple[Kind, str, str],
        epsilon: float,
        scheduled: Floats,
        band: tuple[Floats | float, Floats | float],
        slack: float,
    ) -> None:
        self.label, self.epsilon, self.scheduled = label, epsilon, scheduled
        self.band = np.array([bound + 0 * scheduled for bound in band])
        self.loose = self.band + np.array([[-slack], [slack]])
        self.breaks = np.zeros(self.band.shape, dtype=np.int64)
        self.waived = np.zeros(self.band.shape, dtype=bool)

    def add(self, step: int, values: Floats, weight: int = 1) -> None:
        self.breaks[:, step] += weight * count_outside(values, *self.loose[:, step])

    def tallies(self) -> Iterator[Tally]:
        kind, name, unit = self.label
        for way, (side, _) in enumerate(_SIDES):
            waived = tuple(np.flatnonzero(self.waived[way]).tolist())
            found = self.breaks[way], unit, self.band[way], self.scheduled
            yield Tally(kind, name, side, self.epsilon, *found, waived)


class _Power(_Bounded):
    """Nothing is clipped, since a break is what is being counted."""

    def __init__(self, day: SavedDay, node: str, name: str, slack_kw: float) -> None:
        asset, own = day.nodes[node].assets[name], day.nodes[node].asset_day(name, day.public)
        plan = day.schedules[node].assets[name]
        self.share, whole = plan.participation, np.full(len(plan.power_kw), _ALL_KW)
        band: tuple[Floats | float, Floats | float]
        if isinstance(asset, Battery):
            band = _power_range(asset)
        elif isinstance(asset, Generator) or self.share.any():
            band = asset.simulate(own, -whole).power_kw, asset.simulate(own, whole).power_kw
        else:
            # What it can do depends on what it did before, so the device is asked for its plan.
            done = asset.simulate(own, plan.power_kw).power_kw
            band = done, done
        label, risk = f"power of {name} at node {node}", day.public.market.risk
        super().__init__(("power", label, "kW"), risk.generation, plan.power_kw, band, slack_kw)

    def asked_kw(self, step: int, moment: Moment) -> Floats:
        return np.asarray(self.scheduled[step] - self.share[step] * moment.signal_kw)

    def count(self, step: int, moment: Moment) -> None:
        if self.share[step]:
            self.add(step, self.asked_kw(step, moment))
        else:
            self.add(step, self.scheduled[step, None], len(moment.signal_kw))


def _power_range(battery: Battery) -> tuple[float, float]:
    both = battery.power_kw or 0.0
    return -(battery.charge_kw or both), battery.discharge_kw or both


class _BatteryEnergy(_Bounded):
    """A battery's stored energy, with its losses, from one step to the next."""

    def __init__(self, day: SavedDay, node: str, name: str, power: _Power, slack_kw: float) -> None:
        battery, own = day.nodes[node].assets[name], day.nodes[node].asset_day(name, day.public)
        assert isinstance(battery, Battery)
        self.battery, self.power, self.hours = battery, power, day.public.day.step_hours
        whole, steps = battery.capacity_kwh, day.public.day.steps
        start = battery.soc_start * whole if own.level is None else own.level
        self.start_kwh = self.stored_kwh = np.clip([start], 0, whole)
        scheduled = np.array([self._after(k, power.scheduled[k, None])[0] for k in range(steps)])
        band = battery.soc_min * whole, battery.soc_max * whole
        label, epsilon = f"energy of {name} at node {node}", day.public.market.risk.battery
        super().__init__(("energy", label, "kWh"), epsilon, scheduled, band, slack_kw * self.hours)
        # A battery that yesterday left outside its band is given the time to return to it.
        for way, (_, sign) in enumerate(_SIDES):
            if sign * (self.start_kwh[0] - band[way]) > 0:
                back_kw = np.full(steps, RETURN_RATE * _power_range(battery)[way])
                level = np.asarray(battery.simulate(own, back_kw).level)
                self.waived[way] = sign * (level - band[way]) > 0

    def _after(self, step: int, power_kw: Floats) -> Floats:
        battery = self.battery
        keep = (1 - battery.self_discharge_per_day) ** (self.hours / 24)
        slope = np.where(power_kw > 0, 1 / battery.efficiency_discharge, battery.efficiency_charge)
        before = self.stored_kwh if step else self.start_kwh
        self.stored_kwh = keep * before - self.hours * slope * power_kw
        return np.asarray(self.stored_kwh)

    def count(self, step: int, moment: Moment) -> None:
        self.add(step, self._after(step, self.power.asked_kw(step, moment)))


class _Level(_Bounded):
    """A car's charge, a house's temperature or a load's energy, which only a cap moves."""

    key: tuple[str, str]

    def count(self, step: int, moment: Moment) -> None:
        if (moved := moment.levels.get(self.key)) is None:
            self.add(step, self.scheduled[step, None], len(moment.signal_kw))
        else:
            self.add(step, self.scheduled[step] + moved)


def _level(day: SavedDay, node: str, name: str, slack_kw: float) -> Iterator[_Level]:
    asset, own = day.nodes[node].assets[name], day.nodes[node].asset_day(name, day.public)
    power_kw = day.schedules[node].assets[name].power_kw
    level, band = asset.simulate(own, power_kw).level, asset.band(own, 0 * power_kw)
    if level is None or band is None:
        return
    kind: Kind = "temperature" if asset.level_unit == "°C" else "energy"
    slack = _SLACK_K if kind == "temperature" else slack_kw * day.public.day.step_hours
    label = kind, f"{kind} of {name} at node {node}", asset.level_unit or ""
    found = _Level(label, day.public.market.risk.battery, level, (band.low, band.high), slack)
    found.key = node, name
    # The schedule may tell the owner of a need that it leaves unserved. A car may come home outside
    # its band, and need only not be taken further out.
    told = any(note.startswith(f"{name}:") for note in day.schedules[node].notes)
    came_low = isinstance(asset, Car) & (band.low == band.low.min()) & (power_kw < slack_kw)
    found.waived[0] = (level < band.low + slack) & told | (level < band.low) & came_low
    found.waived[1] = (level > band.high) & (told | (power_kw > -slack_kw))
    yield found


class _ConnectionRating(_Bounded):
    """The market keeps a node's schedule and its reserve within the rating, its own error aside."""

    def __init__(self, day: SavedDay, node: str, kva: float, slack_kw: float) -> None:
        schedule, risk = day.schedules[node], day.public.market.risk
        room_kw = np.sqrt(np.maximum(kva**2 - day.nodes[node].reactive_kvar ** 2, 0))
        self.share, epsilon = schedule.participation, min(risk.line, risk.voltage)
        label: tuple[Kind, str, str] = "connection", f"connection of node {node}", "kW"
        super().__init__(label, epsilon, schedule.injection_kw, (-room_kw, room_kw), slack_kw)

    def count(self, step: int, moment: Moment) -> None:
        self.add(step, self.scheduled[step] - self.share[step] * moment.signal_kw)


def asset_watches(day: SavedDay, slack_kw: float) -> Iterator[Watch]:
    """One for each limited quantity of each asset. The upper grid has no limits."""
    for node, own in day.nodes.items():
        for name, asset in own.assets.items():
            if isinstance(asset, Connection):
                continue
            yield (power := _Power(day, node, name, slack_kw))
            if isinstance(asset, Battery):
                yield _BatteryEnergy(day, node, name, power, slack_kw)
            else:
                yield from _level(day, node, name, slack_kw)
        if own.node.connection_kva is not None and own.assets:
            yield _ConnectionRating(day, node, own.node.connection_kva, slack_kw)
