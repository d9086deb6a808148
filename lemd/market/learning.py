"""The paper's last step: a node corrects its σ and common part, and the substation the margins.

A node needs only its own errors and the reserve signal, which is public. So no error is shown to
anyone, and nothing is opened.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lemd.market.outcome import Schedule
from lemd.market.private import COMMON_COLUMN, NodeDay
from lemd.market.public import Margins, MarketDay
from lemd.market.timeline import Day, Floats

WINDOW_DAYS = 28
_HALF_LIFE_DAYS = 14
# The forecast's own σ counts as much as so many steps of evidence.
_PRIOR_STEPS = 24
# A quiet month may halve a σ, and a wild one double a margin, but no more.
_LEAST_SCALE, _MOST_MARGIN = 0.5, 2.0
# Errors are judged against those within this many minutes of their clock time.
_REACH_MINUTES = 60


@dataclass(frozen=True, eq=False)
class PastDay:
    """What one node saw of a settled day. Errors and the signal are NaN where they are unknown.

    `sigma_kw` and `generation_kw` are from its forecast, before any learning.
    """

    day: Day
    sigma_kw: Floats
    generation_kw: Floats
    error_kw: Floats
    signal_kw: Floats


def past_day(
    day: Day,
    series: Mapping[str, Floats],
    schedule: Schedule,
    metered_kw: Floats | None,
    signal_kw: Floats,
    estimated: Sequence[int] = (),
) -> PastDay:
    """Steps with caps are left out, since caps hide the errors.

    So are the `estimated` steps of the node's meter, and a signal of exactly zero, which stands
    for one that was not recorded.
    """
    hidden = np.zeros(day.steps)
    if schedule.signal_limit_kw is not None:
        hidden[np.isfinite(schedule.signal_limit_kw)] = np.nan
    asked_kw = schedule.injection_kw - schedule.participation * signal_kw
    error_kw = (np.nan if metered_kw is None else metered_kw) - asked_kw + hidden
    error_kw[list(estimated)] = np.nan
    return PastDay(
        day,
        series["sigma_kw"],
        series["generation_kw"],
        error_kw,
        np.where(signal_kw == 0, np.nan, signal_kw + hidden),
    )


def learnt(public: MarketDay, own: NodeDay, past: Sequence[PastDay]) -> NodeDay:
    """The node's side of a day, corrected by the days before it.

    The substation's margins count only in a market in which some node adapts.
    """
    past = [day for day in past if 0 < (public.day.date - day.day.date).days <= WINDOW_DAYS]
    if not past:
        return own
    if own.node.role == "substation":
        return replace(own, margins=_margins(public, past))
    if not own.adapts(public.market):
        return own
    ages = np.concatenate([np.full(k.day.steps, (public.day.date - k.day.date).days) for k in past])
    stated, generation, error, signal = (
        np.concatenate([getattr(day, name) for day in past])
        for name in ("sigma_kw", "generation_kw", "error_kw", "signal_kw")
    )
    weights = 0.5 ** (ages / _HALF_LIFE_DAYS) * np.isfinite(error + stated + generation)
    sigma_kw, common_kw = own.sigma_kw.copy(), own.common_kw.copy()
    # The sky and the household err in different ways, so steps with generation are kept apart.
    for sunny in (True, False):
        now = (own.series["generation_kw"] > 0) == sunny
        then = (weights > 0) & ((generation > 0) == sunny)
        part = np.divide(common_kw, sigma_kw, out=np.zeros(len(now)), where=sigma_kw > 0)[now]
        sigma_kw[now] = _sigma(sigma_kw[now], stated[then], error[then], weights[then])
        then &= np.isfinite(signal)
        others = len(public.market.nodes) - 2
        part = _common_part(part, error[then], signal[then] - error[then], weights[then], others)
        common_kw[now] = part * sigma_kw[now]
    return replace(own, series={**own.series, "sigma_kw": sigma_kw, COMMON_COLUMN: common_kw})


def _sigma(sigma_kw: Floats, stated_kw: Floats, error_kw: Floats, weights: Floats) -> Floats:
    """σ, scaled by how large the errors were against the σ that was stated for them."""
    count = float(weights.sum())
    if not count:
        return sigma_kw
    trust = count / (count + _PRIOR_STEPS)
    seen, stated = (float(weights @ kw**2) / count for kw in (error_kw, stated_kw))
    if not stated:
        return np.sqrt(np.maximum(sigma_kw**2, trust * seen))
    return sigma_kw * max(math.sqrt(1 - trust + trust * seen / stated), _LEAST_SCALE)


def _common_part(
    part: Floats, error_kw: Floats, rest_kw: Floats, weights: Floats, others: int
) -> Floats:
    """b/σ, from the covariance b·B of the node's error with the rest of the signal.

    B, the others' Σb, is at most the σ of that rest. Below that, the others are taken to be like
    this node.
    """
    count = float(weights.sum())
    covariance = float(weights @ (error_kw * rest_kw))
    if count < _PRIOR_STEPS / 2 or not covariance:
        return part
    shared = min(float(weights @ rest_kw**2), others * abs(covariance))
    seen = min(abs(covariance) / math.sqrt(shared * float(weights @ error_kw**2)), 1.0)
    trust = count / (count + _PRIOR_STEPS)
    # The signal says which way the common error points, whichever sign the forecast gave it.
    return math.copysign(1, covariance) * np.sqrt((1 - trust) * part**2 + trust * seen**2)


def _margins(public: MarketDay, past: Sequence[PastDay]) -> Margins:
    """The grid's margins, raised to the quantiles that the signal really had."""
    signal = np.concatenate([day.signal_kw for day in past])
    clock = np.array([60 * time.hour + time.minute for day in past for time in day.day.times])
    known = np.isfinite(signal)
    signal, clock = signal[known], clock[known]
    times, slot = np.unique(clock, return_inverse=True)
    near = abs((times[:, None] - times + 720) % 1440 - 720) <= _REACH_MINUTES
    squares, counts = (near @ np.bincount(slot, part, len(times)) for part in (signal**2, None))
    usual = np.sqrt(squares / counts)[slot]
    sizes = signal[usual > 0] / usual[usual > 0]

    def margin(z: float, risk: float) -> float:
        if not z or not len(sizes):
            return z
        seen = float(np.max(np.abs(np.quantile(sizes, [risk, 1 - risk]))))
        trust = len(sizes) * risk / (len(sizes) * risk + 1)
        return z + trust * min(max(seen - z, 0.0), (_MOST_MARGIN - 1) * z)

    normal, risk = public.margins, public.market.risk
    return replace(
        normal, voltage=margin(normal.voltage, risk.voltage), line=margin(normal.line, risk.line)
    )
