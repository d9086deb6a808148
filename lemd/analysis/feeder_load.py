"""Everything that draws from a feeder under a day's schedule: its nodes, then the outsiders."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lemd.analysis.ac_flow import AcGrid, AcState
from lemd.market.grid import Grid, Phases
from lemd.market.outcome import Schedule
from lemd.market.private import NodeDay
from lemd.market.timeline import Floats


@dataclass(frozen=True, eq=False)
class FeederLoad:
    """A row for each place, and a column for each step. The first `members` places are nodes.

    An error is `own_sigma_kw` times a draw of the place's own, plus `common_kw` times one that all
    share.
    """

    grid: Grid
    places: tuple[tuple[str, Phases], ...]
    members: int
    injection_kw: Floats
    reactive_kvar: Floats
    participation: Floats
    own_sigma_kw: Floats
    common_kw: Floats

    @cached_property
    def ac(self) -> AcGrid:
        return AcGrid(self.grid, self.places)

    @cached_property
    def state(self) -> AcState:
        """The AC power flow of each step, without forecast errors."""
        return self.ac.solve(self.injection_kw, self.reactive_kvar)


def feeder_load(
    grid: Grid, nodes: Mapping[str, NodeDay], schedules: Mapping[str, Schedule]
) -> FeederLoad:
    places, rows = [], []
    for name, own in nodes.items():
        plan, alone = schedules[name], np.sqrt(np.maximum(own.sigma_kw**2 - own.common_kw**2, 0))
        places.append((own.node.bus, own.node.phases))
        rows.append(
            [plan.injection_kw, own.reactive_kvar, plan.participation, alone, own.common_kw]
        )
    for others in (own.outsiders for own in nodes.values() if own.outsiders is not None):
        for row, bus in enumerate(others.buses):
            kw, zero = -others.load_kw[row], np.zeros_like(others.load_kw[row])
            places.append((bus, "abc"))
            rows.append([kw, others.reactive_kvar[row], zero, others.sigma_kw[row], zero])
    return FeederLoad(grid, tuple(places), len(nodes), *np.array(rows).swapaxes(0, 1))
