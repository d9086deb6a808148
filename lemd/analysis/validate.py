"""Is the promise kept? Judge each limit's sampled rate of breaks against its ε."""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np
from scipy.special import bdtrc

from lemd.analysis.replay import Replay
from lemd.analysis.sampling import count_breaks
from lemd.analysis.saved_day import SavedDay
from lemd.analysis.tally import Kind, Tally
from lemd.errors import InputError

# The chance that sampling alone condemns a day that keeps every promise, over all of its tests.
FALSE_ALARM = 0.001
MOST_SAMPLES = 10_000_000

Verdict = Literal["kept", "waived", "broken"]


@dataclass(frozen=True)
class Check:
    """One side of one limit, at its worst step.

    Up to `allowed`, a `rate` is ε within sampling error. A limit is `waived` where it goes beyond
    that only in steps for which the market promised nothing. `bound` is the limit in that step, and
    `scheduled` the value there without forecast errors, both in `unit`. `mean_rate` is over all
    steps. For a line, `circle_rate` repeats `rate`.
    """

    kind: Kind
    limit: str
    side: str
    epsilon: float
    allowed: float
    rate: float
    step: int
    steps_over: int
    circle_rate: float | None
    verdict: Verdict
    phase: str | None
    unit: str
    bound: float
    scheduled: float | None
    mean_rate: float


@dataclass(frozen=True)
class Validation:
    """`tests` counts the pairs of a limit's side and a step.

    `grid_breaks` has, by step, the draws in which any voltage or current broke its limit.
    """

    samples: int
    seed: int
    tests: int
    checks: tuple[Check, ...]
    grid_breaks: tuple[int, ...]

    @property
    def kept(self) -> bool:
        return all(check.verdict != "broken" for check in self.checks)


@lru_cache(maxsize=256)
def most_breaks(samples: int, epsilon: float, tests: int) -> int:
    """The most breaks that chance explains: an exact binomial test, with Bonferroni's level."""
    level = FALSE_ALARM / max(tests, 1)
    return bisect_left(
        range(samples), True, key=lambda k: bool(bdtrc(k, samples, epsilon) <= level)
    )


def _judge(tally: Tally, samples: int, tests: int, pooled: bool) -> Check:
    most = most_breaks(samples, tally.epsilon, tests)
    over = tally.breaks > most
    promised = ~np.isin(np.arange(len(over)), tally.waived)
    verdict: Verdict = "broken" if (over & promised).any() else "waived" if over.any() else "kept"
    # A few real days show little about any one step, so the steps are also judged together.
    if pooled and tally.kind in ("voltage", "line"):
        together = most_breaks(samples * int(promised.sum()), tally.epsilon, tests // len(over))
        verdict = "broken" if tally.breaks[promised].sum() > together else verdict
    counts = tally.breaks * promised if verdict == "broken" else tally.breaks
    # Of a limit that never broke, the step in which the schedule comes nearest to it.
    beyond = (tally.scheduled - tally.bound) * (-1 if tally.side == "low" else 1)
    step = int(np.argmax(counts if counts.any() else np.nan_to_num(beyond, nan=-np.inf)))
    rate, scheduled = int(tally.breaks[step]) / samples, float(tally.scheduled[step])
    return Check(
        tally.kind,
        tally.name,
        tally.side,
        tally.epsilon,
        most / samples,
        rate,
        step,
        int(over.sum()),
        rate if tally.kind == "line" else None,
        verdict,
        tally.phase,
        tally.unit,
        float(np.broadcast_to(tally.bound, over.shape)[step]),
        None if np.isnan(scheduled) else scheduled,
        float(tally.breaks.mean()) / samples,
    )


def validate(
    day: SavedDay, samples: int = 10_000, seed: int = 0, replay: Replay | None = None
) -> Validation:
    """With a `replay`, its days are the samples."""
    if not 1 <= samples <= MOST_SAMPLES:
        raise InputError(f"--samples {samples}: give a number from 1 to {MOST_SAMPLES}")
    if seed < 0:
        raise InputError(f"--seed {seed}: give zero or more")
    samples = len(replay.days) if replay else samples
    found = count_breaks(day, samples, seed, replay)
    tests = len(found.tallies) * day.public.day.steps
    checks = tuple(_judge(tally, samples, tests, replay is not None) for tally in found.tallies)
    return Validation(samples, seed, tests, checks, tuple(found.anywhere.tolist()))
