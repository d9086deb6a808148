"""The physics of stored energy, which batteries and cars share, and its convex limits.

A store that injects p gains f(p) = Δt·min(-η_c·p, -p/η_d). There is one power for each step, so
nothing can charge and discharge at once. As f is concave, a lower limit on the level is convex as
it stands. An upper limit is not: there, f is replaced in each step by one of its two pieces. Either
lies above f, so the limit holds whichever is taken, and it is exact where that piece is in use.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lemd.market.assets.base import AssetDay, Expression, Track
from lemd.market.timeline import Floats

Flags = NDArray[np.bool_]
# The owner's cost of a power, in price per MWh times kW.
Cost = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class EnergyStorage:
    """One day of a store. At the start of a step it keeps `keep` of its level, less `draw_kwh`."""

    hours: float
    start_kwh: float
    capacity_kwh: float
    charge_kw: Floats
    discharge_kw: Floats
    draw_kwh: Floats
    efficiency_charge: float = 1.0
    efficiency_discharge: float = 1.0
    keep: float = 1.0

    @property
    def loss(self) -> float:
        """The difference between the slopes of f's two pieces, where it can use both."""
        both = self.charge_kw.any() and self.discharge_kw.any()
        return 1 / self.efficiency_discharge - self.efficiency_charge if both else 0.0

    def _slope(self, discharging: Flags) -> Floats:
        return np.where(discharging, 1 / self.efficiency_discharge, self.efficiency_charge)

    def gain_kwh(self, power_kw: Floats) -> Floats:
        return -self.hours * self._slope(power_kw > 0) * power_kw

    def power_kw(self, gain_kwh: Floats) -> Floats:
        return -gain_kwh / (self.hours * self._slope(gain_kwh < 0))

    def simulate(self, wanted_kw: Floats, full_kwh: Floats | float | None = None) -> Track:
        """Follow `wanted_kw` within its power, until it is empty or has reached `full_kwh`."""
        gain = self.gain_kwh(np.clip(wanted_kw, -self.charge_kw, self.discharge_kw))
        full = np.broadcast_to(self.capacity_kwh if full_kwh is None else full_kwh, gain.shape)
        stored, level = self.start_kwh, np.empty(len(gain))
        for step in range(len(gain)):
            stored = max(self.keep * stored - self.draw_kwh[step], 0.0)
            gain[step] = max(min(gain[step], max(full[step] - stored, 0.0)), -stored)
            level[step] = stored = stored + gain[step]
        return Track(self.power_kw(gain) + 0.0, level)

    def levels(self, wanted_kw: Floats, full_kwh: Floats | float | None = None) -> Floats:
        level = self.simulate(wanted_kw, full_kwh).level
        assert level is not None
        return level

    def model(
        self,
        power_kw: Expression,
        discharging: Flags,
        added_kwh: Expression = 0,
        lost_kwh: Expression = 0,
    ) -> tuple[Expression, Expression, list[Expression]]:
        """Two levels that enclose the true one, and the constraints that define them.

        `added_kwh` comes from elsewhere in each step; `lost_kwh` may go missing.
        """
        import cvxpy as cp

        def unexplained(level: Expression) -> Expression:
            before = cp.hstack([self.start_kwh, level[:-1]])
            return level - self.keep * before + self.draw_kwh - added_kwh

        upper = cp.Variable(len(discharging))
        slope = self.hours * self._slope(discharging)
        limits = [unexplained(upper) == -cp.multiply(slope, power_kw)]
        if not self.loss:
            return upper, upper, limits
        lower = cp.Variable(len(discharging))
        limits += [
            unexplained(lower) + lost_kwh <= -self.hours * piece * power_kw
            for piece in (self.efficiency_charge, 1 / self.efficiency_discharge)
        ]
        return lower, upper, limits

    def directions(self, day: AssetDay, low_kwh: Floats, high_kwh: Floats, cost: Cost) -> Flags:
        """Guess in which steps it will discharge, from its node's data and the public prices.

        Some schedule must keep the level between `low_kwh` and `high_kwh`; then one does so under
        the guess too.
        """
        if not self.loss:
            return self.discharge_kw > 0
        # Below this floor, a later lower limit would be out of reach.
        floor, most = low_kwh.copy(), self.gain_kwh(-self.charge_kw) - self.draw_kwh
        for step in range(len(floor) - 1, 0, -1):
            needed = min((floor[step] - most[step]) / self.keep, high_kwh[step - 1])
            floor[step - 1] = max(floor[step - 1], needed)
        power, level = self._best(_outlooks(day), floor, high_kwh, cost, day.prices.scale)
        vote = power.mean(axis=0)
        # Where it would rest, a full store can only be asked to give, and an empty one to take.
        resting = abs(vote) < 1e-3 * self.charge_kw.max()
        guess = np.where(resting, level.mean(axis=0) > (floor + high_kwh) / 2, vote > 0)
        return self._feasible(guess, floor, high_kwh)

    def _best(
        self, prices: Floats, floor: Floats, high: Floats, cost: Cost, scale: float
    ) -> tuple[Floats, Floats]:
        """Its best power and level alone, for each row of `prices`, by dynamic programming."""
        count, steps = prices.shape
        moves = np.linspace(0, 1, 9)
        grid = np.linspace(floor, high, 33).T
        value = np.zeros((steps, count, grid.shape[1]))
        # A price that gives way a little spreads the plan over steps that are nearly as good.
        give = 0.02 * scale / max(self.charge_kw.max(), self.discharge_kw.max())

        def options(step: int, row: int, before: Floats) -> tuple[Floats, Floats, Floats]:
            tried = np.append(moves * self.discharge_kw[step], -moves[1:] * self.charge_kw[step])
            kept = np.maximum(self.keep * before[:, None] - self.draw_kwh[step], 0)
            after = np.clip(kept + self.gain_kwh(tried), floor[step], high[step])
            power = self.power_kw(after - kept)
            now = cost(power) + (give * power - prices[row, step]) * power
            return now + np.interp(after, grid[step], value[step, row]), power, after

        power, level = np.empty((2, count, steps))
        for row in range(count):
            for step in range(steps - 1, 0, -1):
                value[step - 1, row] = options(step, row, grid[step - 1])[0].min(axis=1)
            stored = self.start_kwh
            for step in range(steps):
                total, tried, after = options(step, row, np.array([stored]))
                power[row, step], stored = tried[0, total.argmin()], after[0, total.argmin()]
                level[row, step] = stored
        return power, level

    def _feasible(self, guess: Flags, floor: Floats, high: Floats) -> Flags:
        """The guess, corrected if it would rule out the schedule that moves only when it must."""
        gain, stored, upper, fits = np.empty(len(guess)), self.start_kwh, self.start_kwh, True
        for step, slope in enumerate(self.hours * self._slope(guess)):
            kept = max(self.keep * stored - self.draw_kwh[step], 0.0)
            error = self.keep * (upper - stored)
            stored = min(max(kept, floor[step]), high[step])
            gain[step] = stored - kept
            upper = kept + error - slope * self.power_kw(gain[step])
            fits &= upper <= high[step] + 1e-12 * self.capacity_kwh
        return guess if fits else np.where(gain == 0, guess, gain < 0)


def _outlooks(day: AssetDay) -> Floats:
    """The prices that a node may meet, if its neighbours are like it.

    The feeder imports all day, exports all day, exports when this node does, or is full when this
    node's surplus or demand peaks. A node with no forecast assumes a surplus by daylight.
    """
    buy, sell = day.prices.buy, day.prices.sell
    surplus = day.series["generation_kw"] - day.series["demand_kw"]
    if not surplus.any():
        hours = np.array([moment.hour + moment.minute / 60 for moment in day.day.times])
        daylight = np.maximum(np.cos((hours - 12) * np.pi / 12), 0)
        surplus = daylight - daylight.mean()
    crowded = (buy + sell) / 2 - day.prices.scale * surplus / abs(surplus).max()
    return np.array([buy, sell, np.where(surplus > 0, sell, buy), crowded])
