"""The grid's limits, all in one form.

A limit watches a quantity m·p. With its share m·y of the reserve, the chance constraint is

    |m·p - centre| + z·‖(m·y - offset, floor)‖ ≤ width,

since the variance M₂ - 2b·M₁ + b²·s² equals (m·y - M₁/s)² + M₂ - M₁²/s², where b = m·y / s.
For a line, m marks the nodes that it feeds. For a voltage, m is its row of R, divided by the
largest entry, so both quantities are in kW.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from lemd.market.public import Market, MarketDay
from lemd.market.timeline import Floats

# The dodecagon's sides that face P > 0; the other six are their mirror images.
_ANGLES = np.radians([15, 45, 75])
_APOTHEM = 0.9659258262890683  # cos 15°, written out so that every party drops the same limits


@dataclass(frozen=True, order=True)
class Limit:
    """The rating of the line that feeds a bus, or the voltage band at it."""

    bus: int
    kind: Literal["line", "voltage"]
    name: str


@dataclass(frozen=True, eq=False)
class Bounds:
    """One limit's numbers for each step, in the module's form."""

    centre_kw: Floats
    width_kw: Floats
    offset_kw: Floats
    floor_kw: Floats
    z: float

    def excess_kw(self, power_kw: Floats, reserve_kw: Floats) -> Floats:
        """By how much the limit is broken; negative where it holds."""
        spread = np.hypot(reserve_kw - self.offset_kw, self.floor_kw)
        return np.asarray(abs(power_kw - self.centre_kw) + self.z * spread - self.width_kw)

    @property
    def unavoidable_kw(self) -> Floats:
        """The excess that no schedule at all can remove."""
        return self.z * self.floor_kw - self.width_kw


def market_limits(market: Market) -> tuple[Limit, ...]:
    """The limits that can bind.

    One with no node below it cannot, nor one that holds even with every node at its
    `connection_kva`.
    """
    grid = market.grid
    rating, count = [0.0] * len(grid.buses), [0] * len(grid.buses)
    for node in market.nodes:
        if node.role != "substation":
            rating[grid.number[node.bus]] += node.connection_kva or math.inf
            count[grid.number[node.bus]] += 1
    fed_kva, fed = grid.below(rating), grid.below(count)
    impedance = np.sqrt(grid.resistance * grid.resistance + grid.reactance * grid.reactance)
    swing = grid.along(
        [2 * z * kva if z else 0.0 for z, kva in zip(impedance, fed_kva, strict=True)]
    )
    setpoint = grid.substation_voltage_pu**2
    band = min(grid.voltage_max_pu**2 - setpoint, setpoint - grid.voltage_min_pu**2)
    limits = []
    for bus in range(1, len(grid.buses)):
        limit_kva = grid.limit_kva[bus]
        if fed[bus] and limit_kva is not None and fed_kva[bus] > _APOTHEM * limit_kva:
            limits.append(Limit(bus, "line", f"line {grid.line_name(bus)}"))
        if fed[bus] and swing[bus] > band:
            limits.append(Limit(bus, "voltage", f"voltage at bus {grid.buses[bus]}"))
    return tuple(limits)


def line_bounds(limit_kva: float, flow_kvar: Floats) -> tuple[Floats, Floats]:
    """Centre and width from the dodecagon (4k): cos θ·|P| + sin θ·|Q| ≤ cos 15°·limit."""
    sides = _APOTHEM * limit_kva - np.outer(np.sin(_ANGLES), abs(flow_kvar))
    return np.zeros(len(flow_kvar)), np.min(sides / np.cos(_ANGLES)[:, None], axis=0)


def voltage_bounds(market: Market, resistance: float, drop: Floats) -> tuple[Floats, Floats]:
    """Centre and width from the band (4i, 4j) on u = u₀ + 2(R·p - X·q), where `drop` is X·q."""
    grid = market.grid
    low, high = grid.voltage_min_pu**2, grid.voltage_max_pu**2
    centre = ((low + high) / 2 - grid.substation_voltage_pu**2 + 2 * drop) / (2 * resistance)
    return centre, np.full(len(drop), (high - low) / (4 * resistance))


def limit_bounds(
    public: MarketDay,
    limit: Limit,
    resistance: float,
    reactive: Floats,
    moments: tuple[Floats, Floats],
    total_sigma_kw: Floats,
) -> Bounds:
    """A limit's bounds.

    `reactive` is A·q for a line and X·q for a voltage; `moments` are M₁ and M₂; `resistance` is
    the bus's own entry of R.
    """
    if limit.kind == "line":
        limit_kva = public.market.grid.limit_kva[limit.bus]
        assert limit_kva is not None
        (centre, width), z = line_bounds(limit_kva, reactive), public.margins.line
    else:
        (centre, width), z = (
            voltage_bounds(public.market, resistance, reactive),
            public.margins.voltage,
        )
    # With 0 ≤ m ≤ 1 these bounds hold exactly; they only tame rounding where s is near zero.
    offset = np.clip(moments[0] / np.maximum(total_sigma_kw, 1e-300), 0, total_sigma_kw)
    floor = np.sqrt(np.clip(moments[1] - offset**2, 0, total_sigma_kw**2 / 4))
    return Bounds(centre, width, offset, floor, z)
