"""Plausible, made-up demand, generation and prices, for the example and as placeholders.

Every series depends on its seed and the date alone, so it is the same on every machine and in
every run of days.
"""

from __future__ import annotations

import random
from collections.abc import Sequence
from datetime import date

import numpy as np

from lemd.market.timeline import Day, Floats, Profile

# The forecast error that made-up forecasts state, as parts of demand and of generation.
DEMAND_ERROR = 0.2
GENERATION_ERROR = 0.1
FIRST_DAY = date(2025, 6, 2)
PLACEHOLDER = "Its forecast is a made-up placeholder; replace it with one from real readings."


def _clock_hours(day: Day) -> Floats:
    """The middle of each step on the local clock."""
    return np.array([t.hour + t.minute / 60 + day.step_hours / 2 for t in day.times])


def _bump(hours: Floats, centre: float, width: float) -> Floats:
    return np.asarray(np.exp(-0.5 * (((hours - centre + 12) % 24 - 12) / width) ** 2))


def _wander(seed: str, day: Day, every_hours: int) -> Floats:
    """A series between -1 and 1 that takes a new course every few hours, across midnight too."""
    position = (day.date.toordinal() * 24 + _clock_hours(day)) / every_hours
    knots = range(int(position.min()), int(position.max()) + 2)
    # Of the standard generators, only random() promises the same numbers in every release.
    draws = [2 * random.Random(f"{seed} {knot}").random() - 1 for knot in knots]
    return np.interp(position, knots, draws)


def demand_shape(days: Sequence[Day], seed: str) -> Floats:
    """A household's demand as a part of its peak, which it never exceeds."""
    habit = 2 * random.Random(f"habit {seed}").random() - 1
    parts = []
    for day in days:
        hours, weekend = _clock_hours(day), day.date.weekday() >= 5
        shape = (
            0.2
            + 0.3 * _bump(hours, 7.5 + 1.5 * weekend + 0.7 * habit, 1.2)
            + (0.25 + 0.15 * weekend) * _bump(hours, 12.5, 2.0)
            + 0.65 * _bump(hours, 19.3 + habit, 2.0)
        )
        parts.append(shape * (1 + 0.15 * _wander(f"demand {seed}", day, 2)))
    return np.minimum(np.concatenate(parts), 1.0)


def solar_shape(days: Sequence[Day]) -> Floats:
    """Rooftop PV in central Europe as a part of its rating. All roofs see the same clouds."""
    parts = []
    for day in days:
        summer = np.cos(2 * np.pi * (day.date.timetuple().tm_yday - 172) / 365)
        from_noon = (_clock_hours(day) - 13) / (6 + 1.8 * summer)
        clear = (0.6 + 0.25 * summer) * np.maximum(1 - from_noon**2, 0) ** 2
        parts.append(clear * (0.75 + 0.25 * _wander("clouds", day, 9)))
    return np.concatenate(parts)


def wind_shape(days: Sequence[Day], seed: str) -> Floats:
    """A small turbine's output as a part of its rating."""
    speed = [
        0.55 + 0.35 * _wander("wind", day, 10) + 0.1 * _wander(f"gusts {seed}", day, 2)
        for day in days
    ]
    return np.concatenate(speed) ** 2


def sigma_kw(demand_kw: Floats, generation_kw: Floats) -> Floats:
    return np.hypot(DEMAND_ERROR * demand_kw, GENERATION_ERROR * generation_kw)


def forecast(
    days: Sequence[Day],
    demand_kw: Floats,
    reactive_kvar: Floats,
    generation_kw: Floats,
    error: float = 1.0,
) -> Profile:
    """A node's forecast to the watt, with `error` times the σ that follows from its size."""
    columns = {
        "demand_kw": demand_kw,
        "reactive_kvar": reactive_kvar,
        "generation_kw": generation_kw,
        "sigma_kw": error * sigma_kw(demand_kw, generation_kw),
    }
    return Profile.of_days(days, {name: np.round(v, 3) for name, v in columns.items()})


def prices(days: Sequence[Day]) -> Profile:
    """Spot prices with two peaks and a dip under the sun; regulation goes one way at a time."""
    spots, shorts = [], []
    for day in days:
        hours, working = _clock_hours(day), day.date.weekday() < 5
        spots.append(
            70
            + 10 * working
            + (15 + 20 * working) * _bump(hours, 8, 1.5)
            + (55 + 25 * working) * _bump(hours, 20, 1.5)
            - 15 * _bump(hours, 3.5, 2.5)
            - 70 * solar_shape([day])
            + 10 * _wander("level", day, 30)
            + 4 * _wander("spot", day, 1)
        )
        shorts.append(45 * _wander("regulation", day, 3))
    spot, short = np.concatenate(spots), np.concatenate(shorts)
    columns = {"spot": spot, "up": spot + short.clip(min=0), "down": spot + short.clip(max=0)}
    return Profile.of_days(days, {name: np.round(v, 2) for name, v in columns.items()})
