"""The messages with which a clearing fails. They hold public facts alone."""

from __future__ import annotations

from collections.abc import Sequence

from lemd.errors import ClearingError, OwnProblemError
from lemd.market.outcome import Relaxation
from lemd.market.timeline import Day

_MOST_NAMED = 12


def _name(day: Day, limits: Sequence[Relaxation]) -> str:
    named = [f"{limit.limit} at {day.describe(limit.steps)}" for limit in limits[:_MOST_NAMED]]
    more = len(limits) - len(named)
    return "; ".join(named) + (f"; and {more} more" if more else "")


def infeasible(day: Day, limits: Sequence[Relaxation]) -> ClearingError:
    return ClearingError(
        f"{day.date}: the market is infeasible: no schedule keeps "
        f"{_name(day, limits) or 'all limits'}. Raise the limit, accept more risk, or set "
        "value_of_lost_load_per_mwh in market.toml."
    )


def unconverged(
    day: Day, iterations: int, limits: Sequence[Relaxation], steps: Sequence[int]
) -> ClearingError:
    where = _name(day, limits) or f"the balance of energy and reserve at {day.describe(steps)}"
    return ClearingError(
        f"{day.date}: the market did not converge in {iterations} iterations; still unsettled: "
        f"{where}. `--solver central` tells whether any schedule exists."
    )


def unable(day: Day, node: str) -> ClearingError:
    return OwnProblemError(
        f"{day.date}: node {node}'s own problem is infeasible: no schedule keeps its assets' "
        "limits and its connection_kva. Check its file and its forecast."
    )
