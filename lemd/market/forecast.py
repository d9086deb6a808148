"""A node's forecast and its standard deviation, from its own meter history.

The forecast for a step is a weighted mean of the same clock time on earlier days. Its σ is the
root mean square of the errors that this method made, from as far ahead, in the last weeks.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from lemd.errors import InputError
from lemd.market.timeline import Day, Floats, Profile

MIN_DAYS = 3
MAX_AGE_DAYS = 31
WINDOW_DAYS = 56
POWER_FACTOR = 0.95

_HALF_LIFE_DAYS = 7
_LIKE_DAY_WEIGHT = 3
_ERROR_HALF_LIFE_DAYS = 14
_ERROR_REACH_MINUTES = 60
# The median correlation of the forecast errors of SimBench's PV plants.
_SKY_CORRELATION = 0.94


def forecast_day(
    history: Profile,
    column: str,
    day: Day,
    power_factor: float = POWER_FACTOR,
    *,
    common: bool = False,
) -> dict[str, Floats]:
    """The columns of a forecast file, from net consumption in kW, positive when drawn.

    Nothing from `day` or later is used. A meter sees only the net flow, so a step has demand or
    generation, never both. Reactive power follows from the demand and `power_factor`. With
    `common`, there is a column for the part of σ that neighbours share.
    """
    past_kw, ages = _by_clock(history, column, day)
    weekend = (day.date.weekday() - ages) % 7 >= 5
    (net_kw,) = _predict(
        past_kw, ages, weekend, np.zeros(1), np.array([day.date.weekday() >= 5]), 1
    )
    sigma_kw = _sigma(past_kw, ages, weekend, day.step_minutes)
    common_kw = _common(past_kw, sigma_kw, day.step_minutes)
    net_kw, sigma_kw, common_kw = (kw[_slots(day)] for kw in (net_kw, sigma_kw, common_kw))
    demand_kw = np.maximum(net_kw, 0)
    return {
        "demand_kw": demand_kw,
        "reactive_kvar": demand_kw * math.tan(math.acos(power_factor)),
        "generation_kw": np.maximum(-net_kw, 0),
        "sigma_kw": sigma_kw,
    } | ({"sigma_common_kw": common_kw} if common else {})


def _slots(day: Day) -> NDArray[np.int64]:
    """The place of each step on a 24-hour clock."""
    if day.edges[-1] - day.edges[0] == 86_400:
        return np.arange(day.steps)
    return np.array([(60 * time.hour + time.minute) // day.step_minutes for time in day.times])


def _by_clock(history: Profile, column: str, day: Day) -> tuple[Floats, NDArray[np.int64]]:
    """A row for each recent day with readings, newest first, and how many days ago each was."""
    slots = math.ceil(1440 / day.step_minutes)
    rows: dict[int, Floats] = {}
    for age in range(1, MAX_AGE_DAYS + WINDOW_DAYS):
        if age > (min(rows) + WINDOW_DAYS - 1 if rows else MAX_AGE_DAYS):
            break
        earlier = day.shifted(-age)
        values = history.on(earlier, column)
        if (known := np.isfinite(values)).any():
            places = _slots(earlier)[known]
            sums, counts = (np.bincount(places, part, slots) for part in (values[known], None))
            rows[age] = sums / np.where(counts, counts, np.nan)
    if not rows:
        raise InputError(
            f"the meter history has no reading in the {MAX_AGE_DAYS} days before {day.date}; "
            "add newer readings, or check the day"
        )
    past_kw = np.array(list(rows.values()))
    counts = np.isfinite(past_kw).sum(axis=0)[_slots(day)]
    # The day on which the clocks skip an hour counts as a whole one.
    if counts.min() < MIN_DAYS - 1 or np.median(counts) < MIN_DAYS:
        raise InputError(
            f"the meter history before {day.date} is too short: it has fewer than {MIN_DAYS} days "
            f"of readings for {day.describe(np.flatnonzero(counts < MIN_DAYS))}; add more, "
            "best four weeks"
        )
    return past_kw, np.array(list(rows))


def _predict(
    past_kw: Floats,
    ages: NDArray[np.int64],
    weekend: NDArray[np.bool_],
    target_ages: Floats | NDArray[np.int64],
    target_weekend: NDArray[np.bool_],
    lead_days: int,
) -> Floats:
    """The forecast for each target day, from the days at least `lead_days` before it."""
    distance = ages - target_ages[:, None]
    weights = 0.5 ** (distance / _HALF_LIFE_DAYS) * (distance >= lead_days)
    weights *= np.where(weekend == target_weekend[:, None], _LIKE_DAY_WEIGHT, 1)
    total = weights @ np.isfinite(past_kw)
    return np.asarray(weights @ np.nan_to_num(past_kw) / np.where(total > 0, total, np.nan))


def _sigma(
    past_kw: Floats, ages: NDArray[np.int64], weekend: NDArray[np.bool_], step_minutes: int
) -> Floats:
    # Each clock time is judged as far ahead as its newest reading is old, if the history allows.
    known = np.isfinite(past_kw)
    newest, oldest = ages[known.argmax(axis=0)], ages[::-1][known[::-1].argmax(axis=0)]
    leads = np.maximum(np.minimum(newest, (oldest - newest) // 2), 1)
    errors_kw = np.empty_like(past_kw)
    for lead in np.unique(leads).tolist():
        readings = past_kw[:, leads == lead]
        errors_kw[:, leads == lead] = readings - _predict(
            readings, ages, weekend, ages, weekend, lead
        )
    weights = np.isfinite(errors_kw) * 0.5 ** (ages[:, None] / _ERROR_HALF_LIFE_DAYS)
    squares, total = (weights * np.nan_to_num(errors_kw) ** 2).sum(axis=0), weights.sum(axis=0)
    # A few weeks give few errors for one clock time, so its neighbours lend theirs.
    reach = _ERROR_REACH_MINUTES // step_minutes
    squares, total = (
        np.sum([np.roll(part, shift) for shift in range(-reach, reach + 1)], axis=0)
        for part in (squares, total)
    )
    return np.asarray(np.sqrt(squares / np.where(total > 0, total, np.nan)))


def _common(past_kw: Floats, sigma_kw: Floats, step_minutes: int) -> Floats:
    """The part of σ that neighbours share, since they have one sky.

    Near a clock time at which the meter has fed in, what σ has beyond that of the other times is
    put down to generation.
    """
    reach = _ERROR_REACH_MINUTES // step_minutes
    fed = (past_kw < 0).any(axis=0)
    fed = np.any([np.roll(fed, shift) for shift in range(-reach, reach + 1)], axis=0)
    dark = sigma_kw[~fed & np.isfinite(sigma_kw)]
    household = float(np.mean(dark**2)) if len(dark) else 0.0
    return np.asarray(fed * np.sqrt(_SKY_CORRELATION * np.maximum(sigma_kw**2 - household, 0)))
