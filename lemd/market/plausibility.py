"""Hold back readings that cannot be right, such as watts for kW or a flipped sign."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lemd.market.outcome import Reading
from lemd.market.public import Node
from lemd.market.timeline import Day, Floats

# A fuse carries somewhat more than its rating for a while.
_OVER_CONNECTION = 1.5
# Without a connection_kva, a node may reach so many times its forecast, and at least so many kW.
_OVER_FORECAST, _ANY_HOME_KW = 20.0, 50.0
# A day's mean that is so many times the forecast's, and above so many kW, is in another unit.
_WRONG_UNIT, _BUSY_HOME_KW = 200.0, 10.0
_LEAST_HOURS = 4


@dataclass(frozen=True, eq=False)
class Expectation:
    """What a node's readings are held against.

    `injection_kw` is its plan, if it has one. `typical_kw` is a public size of such a node.
    """

    node: Node
    injection_kw: Floats | None
    typical_kw: float

    @property
    def ceiling_kw(self) -> float:
        if self.node.connection_kva is not None:
            return _OVER_CONNECTION * self.node.connection_kva
        peak_kw = 0.0 if self.injection_kw is None else float(np.max(abs(self.injection_kw)))
        return max(_ANY_HOME_KW, _OVER_FORECAST * peak_kw, 10 * self.typical_kw)


def _too_large(kw: Floats, expected: Expectation) -> tuple[np.ndarray, bool]:
    """The steps that are beyond belief, and whether that goes for the day as a whole."""
    known, plan = np.isfinite(kw), expected.injection_kw
    over = abs(kw) > expected.ceiling_kw
    whole = over.sum() > known.sum() / 2
    if plan is not None:
        mean_kw, planned_kw = np.mean(abs(kw[known])), np.mean(abs(plan[known]))
        whole |= planned_kw > 0 and mean_kw > max(_BUSY_HOME_KW, _WRONG_UNIT * planned_kw)
        if over.any():
            # Once a unit is wrong, a small load in watts passes for a large one in kW.
            over |= abs(kw) > max(_BUSY_HOME_KW, 4 * np.max(abs(plan)))
    return over, bool(whole)


def _flipped(kw: Floats, plan: Floats, step_hours: float) -> bool:
    """Whether the readings mirror the plan.

    Less sun than forecast also turns a sign, so it takes a close mirror image, or a feed-in in
    nearly all of the steps in which the node was to draw.
    """
    known = np.isfinite(kw)
    kw, plan = kw[known], plan[known]
    clear = abs(plan) > max(0.05 * np.max(abs(plan)), 0.02)
    if clear.sum() * step_hours < _LEAST_HOURS:
        return False
    draws, feeds = clear & (plan < 0), clear & (plan > 0)
    if np.sum((kw + plan) ** 2) < 0.1 * np.sum((kw - plan) ** 2):
        return True
    return bool(
        draws.sum() * step_hours >= _LEAST_HOURS
        and np.mean(kw[draws] > 0) >= 0.9
        and (not feeds.any() or np.mean(kw[feeds] < 0) >= 0.5)
    )


def screened(
    reading: Reading, expected: Expectation, day: Day
) -> tuple[Reading | None, str | None]:
    """The reading without what is implausible, and what to tell its owner about that."""
    kw, plan = reading.injection_kw, expected.injection_kw
    over, whole = _too_large(kw, expected)
    cure = "give mean power in kW, not W or Wh"
    if expected.node.connection_kva is None:
        cure += ", or list the node's connection_kva in market.toml if it really is that large"
    if whole:
        return None, f"the readings of {day.date} are far too large for this node; {cure}"
    kept = np.where(over, np.nan, kw)
    if np.isnan(kept).all():
        return None, f"the readings of {day.date} are far too large for this node; {cure}"
    if plan is not None and _flipped(kept, plan, day.step_hours):
        return None, (
            f"the readings of {day.date} have the opposite sign of the node's forecast; "
            "injection_kw is positive when fed in, and kw when drawn"
        )
    if not over.any():
        return reading, None
    when = f"{day.date} {day.describe(np.flatnonzero(over))}"
    return Reading(kept, reading.flow_kw), f"the readings of {when} are far too large; {cure}"
