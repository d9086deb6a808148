"""Recovered readings beside the truth, which only a simulation knows."""

from __future__ import annotations

from typing import Any

import numpy as np

from lemd.market.result import DayResult
from lemd.report.page import series


def islands_data(result: DayResult) -> list[dict[str, Any]]:
    """Islands differ from step to step, so those that share a node are shown as one."""
    joined: list[list[str]] = []
    for names in result.islands:
        met = [group for group in joined if set(group) & set(names)]
        joined = [group for group in joined if group not in met]
        joined.append([n for n in result.nodes if any(n in group for group in (names, *met))])
    return [_island(result, names) for names in joined]


def _island(result: DayResult, names: list[str]) -> dict[str, Any]:
    day, nodes = result.public.day, [result.nodes[name] for name in names]
    missing = np.array([np.isin(np.arange(day.steps), node.bill.estimated) for node in nodes])
    whole_kw = np.array([node.actual_kw for node in nodes])
    settled_kw = np.array([node.bill.metered_kw for node in nodes], dtype=float)
    recovered_kw, actual_kw = np.where(missing, settled_kw, 0), np.where(missing, whole_kw, 0)
    error_kw, when = recovered_kw - actual_kw, missing.any(axis=0)
    # What one node is booked too much and another too little in the same step.
    swapped_kw = (abs(error_kw).sum(axis=0) - abs(error_kw.sum(axis=0))) / 2
    if result.public.market.grid.outsiders:
        swapped_kw[:] = 0  # Each gets its own plan, whatever its neighbour did.
    return {
        "nodes": names,
        "steps": int(when.sum()),
        "recovered": series(np.where(when, settled_kw.sum(axis=0), np.nan)),
        "actual": series(whole_kw.sum(axis=0)),
        "recovered_kwh": day.step_hours * float(recovered_kw.sum()),
        "actual_kwh": day.step_hours * float(actual_kw.sum()),
        "misplaced_kwh": day.step_hours * float(swapped_kw.sum()),
    }
