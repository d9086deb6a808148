"""Draw or replay forecast errors, let the nodes respond, and count how often each limit breaks.

This is a check on the clearing, so it uses none of its variances or cones: every draw goes
through the caps, the AC power flow and each asset's own physics.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lemd.analysis.asset_breaks import asset_watches
from lemd.analysis.feeder_load import feeder_load
from lemd.analysis.grid_breaks import GridBreaks
from lemd.analysis.replay import Replay
from lemd.analysis.response import Response
from lemd.analysis.saved_day import SavedDay
from lemd.analysis.tally import Counts, Tally

# Draws go in batches of about this many numbers, so memory does not grow with their count.
BATCH_NUMBERS = 200_000
# A limit that no error moves may sit on its bound, give or take the solvers' tolerance. So a break
# has to exceed this part of a typical flexible node's size.
SLACK = 2e-4


@dataclass(frozen=True, eq=False)
class Breaks:
    """`anywhere` counts, by step, the draws in which any voltage or current broke its limit."""

    tallies: list[Tally]
    anywhere: Counts


def count_breaks(day: SavedDay, samples: int, seed: int, replay: Replay | None = None) -> Breaks:
    """Play `samples` whole days. A node's errors are `replay`'s, or else normal with its σ."""
    sizes = [own.size_kw for own in day.nodes.values() if own.assets]
    slack_kw = SLACK * (sum(own.size_kw for own in day.nodes.values()) / max(len(sizes), 1) or 1)
    load = feeder_load(day.public.market.grid, day.nodes, day.schedules)
    response, grid = Response(day, load), GridBreaks(day, load, slack_kw)
    watches = list(asset_watches(day, slack_kw))
    real = replay.errors_kw if replay else {}
    rows = {row: real[node] for row, node in enumerate(day.nodes) if node in real}
    batch = max(BATCH_NUMBERS // len(load.places), 1)
    random = np.random.default_rng(seed)
    for done in range(0, samples, batch):
        for step in range(day.public.day.steps):
            draws = random.standard_normal((len(load.places) + 1, min(batch, samples - done)))
            error_kw = load.own_sigma_kw[:, step, None] * draws[1:]
            error_kw += load.common_kw[:, step, None] * draws[0]
            for row, errors_kw in rows.items():
                error_kw[row] = errors_kw[step, done : done + batch]
            moment = response.at(step, error_kw)
            grid.count(step, moment.deviation_kw)
            for watch in watches:
                watch.count(step, moment)
    tallies = [*grid.tallies(), *(tally for watch in watches for tally in watch.tallies())]
    return Breaks(tallies, grid.any_break)
