"""Real forecast errors: what meters read on some days, less the market's forecasts for them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date

import numpy as np

from lemd.errors import InputError
from lemd.formats.text import printable
from lemd.market.case import Case
from lemd.market.timeline import Day, Floats, Profile


@dataclass(frozen=True, eq=False)
class Replay:
    """By node, a row for each step and a column for each of `days`.

    On the days of `left_out`, only some of these nodes have both readings and a forecast.
    """

    days: tuple[date, ...]
    errors_kw: Mapping[str, Floats]
    left_out: tuple[date, ...] = ()


def _errors_kw(forecast: Profile | None, readings: Profile, day: Day) -> Floats:
    """Readings are net consumption without the assets that the market schedules."""
    error_kw = -readings.on(day, "kw")
    for column, sign in (("demand_kw", 1), ("generation_kw", -1)):
        if forecast is not None and column in forecast.columns:
            error_kw = error_kw + sign * forecast.on(day, column)
    return error_kw


def real_errors(case: Case, readings: Mapping[str, Profile], steps: int) -> Replay:
    """Every day of `steps` steps that all of `readings`, and those nodes' forecasts, cover."""
    market, whole, left_out = case.market, {}, []
    dates = sorted({day for profile in readings.values() for day in profile.dates(market.zone)})
    for day in map(market.day, dates):
        found = {
            node: _errors_kw(case.households[node].forecast, profile, day)
            for node, profile in readings.items()
        }
        covered = [np.isfinite(error_kw).all() for error_kw in found.values()]
        if all(covered) and day.steps == steps:
            whole[day.date] = found
        elif any(covered):
            left_out.append(day.date)
    if not whole:
        raise InputError(
            f"--replay: no day of {steps} steps has both readings and a forecast in the market for "
            f"all of the nodes {printable(', '.join(readings), 200)}; add those days to their "
            "forecasts with `lemd forecast`, or take out a node's file that has gaps"
        )
    errors_kw = {node: np.array([day[node] for day in whole.values()]).T for node in readings}
    return Replay(tuple(whole), errors_kw, tuple(left_out))
