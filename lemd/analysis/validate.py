"""Is the promise kept? Judge each limit's sampled rate of breaks against its ε."""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import bdtrc

from lemd.analysis.sampling import Kind, Tally, count_breaks
from lemd.analysis.saved_day import SavedDay
from lemd.errors import InputError

# The chance that sampling alone condemns a day that keeps every promise, over all of its tests.
FALSE_ALARM = 0.001
MOST_SAMPLES = 10_000_000

Verdict = Literal["kept", "waived", "broken"]


@dataclass(frozen=True)
class Check:
    """One side of one limit, at its worst step.

    Up to `allowed`, a `rate` is ε within sampling error. A limit is `waived` where it goes beyond
    that only in steps for which the market promised nothing. `circle_rate` is a line's worst rate
    against its true rating.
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


@dataclass(frozen=True)
class Validation:
    """`tests` counts the pairs of a limit's side and a step."""

    samples: int
    seed: int
    tests: int
    checks: tuple[Check, ...]

    @property
    def kept(self) -> bool:
        return all(check.verdict != "broken" for check in self.checks)


def most_breaks(samples: int, epsilon: float, tests: int) -> int:
    """The most breaks that chance explains: an exact binomial test, with Bonferroni's level."""
    level = FALSE_ALARM / max(tests, 1)
    return bisect_left(
        range(samples), True, key=lambda k: bool(bdtrc(k, samples, epsilon) <= level)
    )


def _judge(tally: Tally, samples: int, most: int) -> Check:
    over = tally.breaks > most
    promised = ~np.isin(np.arange(len(over)), tally.waived)
    verdict: Verdict = "broken" if (over & promised).any() else "waived" if over.any() else "kept"
    step = int(np.argmax(tally.breaks * promised if verdict == "broken" else tally.breaks))
    return Check(
        tally.kind,
        tally.name,
        tally.side,
        tally.epsilon,
        most / samples,
        int(tally.breaks[step]) / samples,
        step,
        int(over.sum()),
        None if tally.circle is None else int(tally.circle.max()) / samples,
        verdict,
    )


def validate(day: SavedDay, samples: int = 10_000, seed: int = 0) -> Validation:
    if not 1 <= samples <= MOST_SAMPLES:
        raise InputError(f"--samples {samples}: give a number from 1 to {MOST_SAMPLES}")
    if seed < 0:
        raise InputError(f"--seed {seed}: give zero or more")
    tallies = count_breaks(day, samples, seed)
    tests = len(tallies) * day.public.day.steps
    most = {e: most_breaks(samples, e, tests) for e in {tally.epsilon for tally in tallies}}
    checks = tuple(_judge(tally, samples, most[tally.epsilon]) for tally in tallies)
    return Validation(samples, seed, tests, checks)
