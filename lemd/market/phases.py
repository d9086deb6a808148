"""LinDistFlow by phase (Gan and Low), for lines that are given by their sequence impedances."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lemd.market.grid import Grid, Phases, Phasors, PowerFlow
from lemd.market.public import Node
from lemd.market.timeline import Floats

PHASES: tuple[Phases, ...] = ("a", "b", "c")
_SIN_120 = 0.8660254037844386


def relation(node: Phases, watched: Phases) -> int:
    """0 for a node on all phases; else 1, 2 or 3: on the watched phase, the next or the last."""
    if "abc" in (node, watched):
        return 0
    return 1 + (PHASES.index(node) - PHASES.index(watched)) % 3


def coupling(grid: Grid) -> Phasors:
    """What each line's impedance is to a node's power, with a row for each `relation`.

    These are z₁, z₀ + 2·z₁, and z₀ - z₁ turned by -120° and +120°. The turns are written out in
    real numbers, so that they give the same bits on every machine.
    """
    z1, z0 = grid.impedance, grid.zero_impedance
    r, x = (z0 - z1).real, (z0 - z1).imag
    turned = [(sin * x - r / 2) + 1j * (-sin * r - x / 2) for sin in (_SIN_120, -_SIN_120)]
    return np.array([z1, z0 + z1 + z1, *turned])


def by_phase(grid: Grid, nodes: Sequence[Node], values: Floats) -> Floats:
    """Add up the nodes' rows by phase and bus. A node on all phases puts a third on each."""
    buses = [node.bus for node in nodes]
    parts = [[(phase in node.phases) / len(node.phases) for node in nodes] for phase in PHASES]
    return np.array([grid.at_buses(buses, (values.T * part).T) for part in parts])


def phase_flow(grid: Grid, injection_kw: Floats, reactive_kvar: Floats) -> PowerFlow:
    """Like `Grid.power_flow`, with the phase as a first axis before the bus."""
    flow_kw = -np.array([grid.below(kw) for kw in injection_kw])
    flow_kvar = np.array([grid.below(kvar) for kvar in reactive_kvar])
    impedance, voltages = coupling(grid), []
    for watched in PHASES:
        seen = [impedance[relation(phase, watched)] for phase in PHASES]
        flows = zip(seen, flow_kw, flow_kvar, strict=True)
        drop = np.sum([(z.real * kw.T + z.imag * kvar.T).T for z, kw, kvar in flows], axis=0)
        voltages.append(grid.substation_voltage_pu**2 - 2 * np.array(grid.along(drop)))
    return PowerFlow(flow_kw, flow_kvar, np.sqrt(np.maximum(voltages, 0)))
