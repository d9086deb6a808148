"""The grid's limits, all in one form.

A limit watches a quantity m·p. With its share m·y of the reserve, the chance constraint is

    |m·p - centre| + z·‖(m·y - offset, floor)‖ ≤ width,

since the variance M₂ - 2b·M₁ + b²·s² equals (m·y - M₁/s)² + M₂ - M₁²/s², where b = m·y / s.
For a line, m marks the nodes that it feeds. For a voltage, m is its row of R, divided by the
largest entry, so both quantities are in kW.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Literal

import numpy as np

from lemd.market.ac_safe import WorstCase, worst_case
from lemd.market.grid import Grid, Phases
from lemd.market.phases import PHASES, coupling, relation
from lemd.market.public import Market
from lemd.market.timeline import Floats

# The dodecagon's sides that face P > 0; the other six are their mirror images.
_ANGLES = np.radians([15, 45, 75])
_APOTHEM = 0.9659258262890683  # cos 15°, written out so that every party drops the same limits


@dataclass(frozen=True, order=True)
class Limit:
    """The rating of the line that feeds a bus, or the voltage band at it, on one phase or all."""

    bus: int
    kind: Literal["line", "voltage"]
    name: str
    phase: Phases = "abc"


@dataclass(frozen=True, eq=False)
class Bounds:
    """One limit's numbers for each step, in the module's form.

    Caps cut errors off on one side. The side below the centre then has its own offset and floor.
    """

    centre_kw: Floats
    width_kw: Floats
    offset_kw: Floats
    floor_kw: Floats
    z: float
    lower_offset_kw: Floats | None = None
    lower_floor_kw: Floats | None = None

    @property
    def lower(self) -> tuple[Floats, Floats]:
        """The offset and floor of the side below the centre."""
        if self.lower_offset_kw is None or self.lower_floor_kw is None:
            return self.offset_kw, self.floor_kw
        return self.lower_offset_kw, self.lower_floor_kw

    def at(self, steps: Any) -> Bounds:
        """The bounds of some steps, given as NumPy's indices."""
        rows = {name: kw[steps] for name, kw in vars(self).items() if isinstance(kw, np.ndarray)}
        return replace(self, **rows)

    def margins_kw(self, reserve_kw: Floats) -> tuple[Floats, Floats]:
        """The room that errors need above the quantity, and below it."""
        above = self.z * np.hypot(reserve_kw - self.offset_kw, self.floor_kw)
        if self.lower_floor_kw is None:
            return above, above
        offset_kw, floor_kw = self.lower
        return above, self.z * np.hypot(reserve_kw - offset_kw, floor_kw)

    def excess_kw(self, power_kw: Floats, reserve_kw: Floats) -> Floats:
        """By how much the limit is broken; negative where it holds."""
        (above, below), away = self.margins_kw(reserve_kw), power_kw - self.centre_kw
        return np.asarray(np.maximum(above + away, below - away) - self.width_kw)

    @property
    def unavoidable_kw(self) -> Floats:
        """The excess that no schedule at all can remove."""
        offset_kw, floor_kw = self.lower
        least = np.hypot(self.offset_kw - offset_kw, self.floor_kw + floor_kw) / 2
        return np.asarray(self.z * least - self.width_kw)


def voltage_band(market: Market, worst: WorstCase | None) -> tuple[float, float]:
    """The band in which the linear voltages must stay, in pu."""
    return worst.band_pu if worst else (market.grid.voltage_min_pu, market.grid.voltage_max_pu)


def rating_kva(market: Market, limit: Limit) -> float:
    """A line's rating, on the phases that the limit watches."""
    return (market.grid.limit_kva[limit.bus] or math.inf) / (1 if limit.phase == "abc" else 3)


def safe_kva(market: Market, limit: Limit, worst: WorstCase | None) -> float:
    """The apparent power up to which a line's limit holds, whatever its direction and angle."""
    if worst:
        drawing, _ = worst.line_voltages_pu(limit.bus, np.ones(1))
        return float(drawing[0]) * rating_kva(market, limit)
    return _APOTHEM * rating_kva(market, limit)


@lru_cache(maxsize=4)
def market_limits(market: Market) -> tuple[Limit, ...]:
    """The limits that can bind.

    One that no node can move cannot, nor one that holds even with every node at its
    `connection_kva`. Outsiders have no such rating.
    """
    grid = market.grid
    phases: tuple[Phases, ...] = PHASES if market.unbalanced else ("abc",)
    found = [limit for phase in phases for limit in _phase_limits(market, phase)]
    if market.unbalanced and not grid.outsiders:
        implied = _implied(market)
        found = [limit for limit in found if (limit.bus, limit.kind) not in implied]
    return tuple(sorted(found))


def _fed(market: Market, phase: Phases = "abc") -> list[int]:
    """For each bus, how many nodes in its subtree draw on `phase`."""
    count = [0] * len(market.grid.buses)
    for node in market.nodes:
        if node.role != "substation" and relation(node.phases, phase) <= 1:
            count[market.grid.number[node.bus]] += 1
    return market.grid.below(count)


def _phase_limits(market: Market, phase: Phases) -> list[Limit]:
    grid, worst = market.grid, worst_case(market)
    ratings = np.zeros((4, len(grid.buses)))
    ratings[0] = math.inf if grid.outsiders else 0.0
    for node in market.nodes:
        if node.role != "substation":
            place = relation(node.phases, phase), grid.number[node.bus]
            ratings[place] += node.connection_kva or math.inf
    fed_kva = np.array([grid.below(row) for row in ratings])
    seen = coupling(grid)
    impedance = np.sqrt(seen.real * seen.real + seen.imag * seen.imag)
    swing = grid.along(np.sum(2 * impedance * np.where(impedance > 0, fed_kva, 0), axis=0))
    setpoint, (low, high) = grid.substation_voltage_pu**2, voltage_band(market, worst)
    band = min(high**2 - setpoint, setpoint - low**2)
    on_phase, moved = _fed(market, phase), _fed(market)
    if grid.outsiders:
        # Members move the voltage of a branch that has none of them, through the lines above it.
        moved = grid.along([0, *moved[1:]])
    limits, suffix = [], "" if phase == "abc" else f", phase {phase}"
    for bus in range(1, len(grid.buses)):
        line = Limit(bus, "line", f"line {grid.line_name(bus)}{suffix}", phase)
        most_kva = fed_kva[0, bus] / (1 if phase == "abc" else 3) + fed_kva[1, bus]
        if on_phase[bus] and most_kva > safe_kva(market, line, worst):
            limits.append(line)
        if moved[bus] and swing[bus] > band:
            limits.append(Limit(bus, "voltage", f"voltage at bus {grid.buses[bus]}{suffix}", phase))
    return limits


def _implied(market: Market) -> set[tuple[int, str]]:
    """The limits inside a run of lines with one flow, which hold if the run's others do.

    Published feeders draw a cable as hundreds of pieces, and each phase would triple them.
    """
    grid, fed = market.grid, _fed(market)
    implied: set[tuple[int, str]] = set()
    weakest = list(range(len(fed)))
    for bus, parent in enumerate(grid.parent):
        if parent > 0 and fed[bus] == fed[parent]:
            pair = sorted([weakest[parent], bus], key=lambda k: grid.limit_kva[k] or math.inf)
            weakest[bus] = pair[0]
            implied.add((pair[1], "line"))
            if _same_cable(grid, parent, bus):
                implied.add((parent, "voltage"))
    return implied


def _same_cable(grid: Grid, first: int, second: int) -> bool:
    """Whether two lines' impedances differ only by their length, to within 2 %."""
    one, other = (
        [part for z in (grid.impedance[k], grid.zero_impedance[k]) for part in (z.real, z.imag)]
        for k in (first, second)
    )
    size, other_size = math.fsum(map(abs, one)), math.fsum(map(abs, other))
    apart = math.fsum(abs(a * other_size - b * size) for a, b in zip(one, other, strict=True))
    return 0 < size * other_size >= 50 * apart


def line_bounds(limit_kva: float, flow_kvar: Floats) -> tuple[Floats, Floats]:
    """Centre and width from the dodecagon (4k): cos θ·|P| + sin θ·|Q| ≤ cos 15°·limit."""
    sides = _APOTHEM * limit_kva - np.outer(np.sin(_ANGLES), abs(flow_kvar))
    return np.zeros(len(flow_kvar)), np.min(sides / np.cos(_ANGLES)[:, None], axis=0)


def current_bounds(
    market: Market, limit: Limit, flow_kvar: Floats, worst: WorstCase
) -> tuple[Floats, Floats]:
    """Centre and width from the rated current: P² + Q² ≤ (V·limit)², with each direction's V."""
    rating, reactive = rating_kva(market, limit), abs(flow_kvar)
    voltages = worst.line_voltages_pu(limit.bus, np.minimum(reactive / rating, 1))
    drawn, fed = (
        np.where(kva > reactive, np.sqrt(abs(kva**2 - reactive**2)), kva - reactive)
        for kva in (rating * voltage for voltage in voltages)
    )
    return (fed - drawn) / 2, (fed + drawn) / 2


def voltage_bounds(
    market: Market, resistance: float, drop: Floats, worst: WorstCase | None = None
) -> tuple[Floats, Floats]:
    """Centre and width from the band (4i, 4j) on u = u₀ + 2(R·p - X·q), where `drop` is X·q."""
    low, high = (pu * pu for pu in voltage_band(market, worst))
    setpoint = market.grid.substation_voltage_pu * market.grid.substation_voltage_pu
    centre = ((low + high) / 2 - setpoint + 2 * drop) / (2 * resistance)
    return centre, np.full(len(drop), (high - low) / (4 * resistance))
