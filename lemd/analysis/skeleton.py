"""A grid without the buses that change nothing about its power flow."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from lemd.market.grid import Grid, Line

# z₀ / z₁ of a line that states no z₀: its neutral is taken to be like its phase conductors.
NEUTRAL_RETURN = 4.0


def sequence_ohms(grid: Grid) -> NDArray[np.complex128]:
    """The positive- and the zero-sequence impedance of the line that feeds each bus, as rows."""
    ohms = np.zeros((2, len(grid.buses)), dtype=complex)
    for line in grid.lines:
        r0_ohm = NEUTRAL_RETURN * line.r_ohm if line.r0_ohm is None else line.r0_ohm
        x0_ohm = NEUTRAL_RETURN * line.x_ohm if line.x0_ohm is None else line.x0_ohm
        bus = max(grid.number[line.from_bus], grid.number[line.to_bus])
        ohms[:, bus] = complex(line.r_ohm, line.x_ohm), complex(r0_ohm, x0_ohm)
    return ohms


def skeleton(grid: Grid, used: Iterable[str]) -> Grid:
    """The root, the used buses and the forks between them.

    Lines in series become one, with the lowest of their ratings.
    """
    wanted = set(used)
    fed = grid.below([int(bus in wanted) for bus in grid.buses])
    largest_child = [0] * len(fed)
    for bus, parent in enumerate(grid.parent[1:], 1):
        largest_child[parent] = max(largest_child[parent], fed[bus])
    ohms, lines = sequence_ohms(grid), []
    # For each bus: the last one kept above it, and the impedance and rating from there.
    since = [(grid.root, ohms[:, 0], math.inf)]
    for bus, parent in enumerate(grid.parent[1:], 1):
        above, z, kva = since[parent]
        z, kva = z + ohms[:, bus], min(kva, grid.limit_kva[bus] or math.inf)
        if fed[bus] > largest_child[bus]:
            limit = kva if kva < math.inf else None
            lines.append(
                Line(above, grid.buses[bus], z[0].real, z[0].imag, limit, z[1].real, z[1].imag)
            )
            above, z, kva = grid.buses[bus], ohms[:, 0], math.inf
        since.append((above, z, kva))
    return replace(grid, lines=tuple(lines))
