"""The AC power flow of a market's grid, balanced or by phase, for many cases at once.

It is the check on the market's linear model, so it shares nothing with it but the tree.
power-grid-model finds the voltages where power is drawn. In a tree, Kirchhoff's laws then give
every current and every other voltage, also across a line without impedance.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lemd.analysis.skeleton import sequence_ohms, skeleton
from lemd.market.grid import Grid, Phases
from lemd.market.public import Market
from lemd.market.timeline import Floats

Phasors = NDArray[np.complex128]

# A line with less than this part of the longest path's impedance is a closed switch, since the
# solver divides by impedances.
NEGLIGIBLE = 1e-7
_TOLERANCE_PU = 1e-9
_MOST_ITERATIONS = 200
# The substation holds its voltage: its short-circuit power is this many times the grid's own.
_STIFFNESS = 1e12


@dataclass(frozen=True, eq=False)
class AcState:
    """Phasors by bus, phase and case; NaN in a case without a solution.

    A balanced grid has one phase, which stands for all three. A current is that of the line which
    feeds the bus, away from the root; the root's is the sum of all. `rating_a` is by bus, and
    infinite for a line without a rating.
    """

    voltage: Phasors
    current: Phasors
    rating_a: Floats
    losses_kw: Floats

    @property
    def solved(self) -> NDArray[np.bool_]:
        return ~np.isnan(self.losses_kw)

    @cached_property
    def voltage_pu(self) -> Floats:
        """From phase to neutral."""
        return np.abs(self.voltage)

    @cached_property
    def current_a(self) -> Floats:
        return np.abs(self.current)

    @property
    def loading_percent(self) -> Floats:
        return 100 * self.current_a / self.rating_a[:, None, None]


class AcGrid:
    """A grid with constant power at `places`, each a bus and the phases that it uses.

    It is solved by phase if any place has a single one.
    """

    def __init__(self, grid: Grid, places: Sequence[tuple[str, Phases]]) -> None:
        self.grid, self.places = grid, places
        self.phases = "abc" if any(phases != "abc" for _, phases in places) else ""
        self.bus = np.array([grid.number[bus] for bus, _ in places], dtype=np.int64)
        # The part of a place's power that each phase carries.
        self.split = np.array(
            [[(k in used) / len(used) for k in self.phases or "a"] for _, used in places]
        ).reshape(len(places), len(self.phases) or 1)
        self.phase_volts = 1000 * grid.nominal_kv / math.sqrt(3)
        turns = np.arange(self.split.shape[1]) / 3
        self.source: Phasors = grid.substation_voltage_pu * np.exp(-2j * np.pi * turns)
        self.rating_a = np.array(
            [1000 * (kva or math.inf) / (3 * self.phase_volts) for kva in grid.limit_kva]
        )
        self.positive_ohm, self.zero_ohm = sequence_ohms(grid)

    @classmethod
    def of(cls, market: Market) -> AcGrid:
        """With a place for each node, in the market's order."""
        return cls(market.grid, [(node.bus, node.phases) for node in market.nodes])

    def solve(self, injection_kw: Floats, reactive_kvar: Floats) -> AcState:
        """Both have a row for each place and a column for each case; kvar are positive if drawn."""
        drawn_kva = 1j * reactive_kvar - injection_kw
        voltage = self._core.voltages(1000 * drawn_kva, self.source)
        with np.errstate(invalid="ignore"):
            current = self.currents(drawn_kva, voltage)
        drop = self.drops(current)
        losses = (drop * current.conj()).real.mean(axis=1).sum(axis=0) * 3 * self.phase_volts / 1000
        voltage = self.source[:, None] - self.falls(current)
        return AcState(voltage, current, self.rating_a, losses)

    def currents(self, drawn_kva: Phasors | Floats, voltage: Phasors) -> Phasors:
        """Each line's amperes, from each place's power and the voltages at the places."""
        each = self.split[:, :, None] * (drawn_kva[:, None] / voltage).conj()
        at_bus = np.zeros((len(self.grid.buses), *each.shape[1:]), dtype=complex)
        for bus, row in zip(self.bus, each, strict=True):
            at_bus[bus] += row
        return np.array(self.grid.below(list(at_bus * (1000 / self.phase_volts))))

    def drops(self, current: Phasors) -> Phasors:
        """Each line's voltage drop in per unit: z₁·I + (z₀ - z₁)·I₀."""
        drop: Phasors = self.positive_ohm[:, None, None] / self.phase_volts * current
        if self.phases:
            extra = (self.zero_ohm - self.positive_ohm)[:, None, None] / self.phase_volts
            drop += extra * current.mean(axis=1, keepdims=True)
        return drop

    def falls(self, current: Phasors) -> Phasors:
        """The drops from the root to each bus."""
        return np.array(self.grid.along(list(self.drops(current))))

    @cached_property
    def _core(self) -> _Core:
        return _Core(self)


class _Core:
    """power-grid-model's model of the tree, in which a switch's ends are one node."""

    def __init__(self, ac: AcGrid) -> None:
        import power_grid_model as pgm

        self.symmetric, self.split = not ac.phases, ac.split
        grid = skeleton(ac.grid, (bus for bus, _ in ac.places))
        ohms = sequence_ohms(grid)[[0, 0 if self.symmetric else 1]].T
        longest = max(grid.along(abs(ohms).max(axis=1))) or 1.0
        least, node_of, lines = NEGLIGIBLE * longest, [0], []
        for bus, parent in enumerate(grid.parent[1:], 1):
            if real := abs(ohms[bus]).max() > least:
                lines.append((node_of[parent], ohms[bus]))
            node_of.append(len(lines) if real else node_of[parent])
        self.node = np.array([node_of[grid.number[bus]] for bus, _ in ac.places], dtype=np.int64)
        self.load = "sym_load" if self.symmetric else "asym_load"
        sizes = {"node": len(lines) + 1, "line": len(lines), "source": 1, self.load: len(ac.bus)}
        data: dict[Any, Any] = {}
        for kind, size in sizes.items():
            first = sum(map(len, data.values()))
            data[kind] = pgm.initialize_array("input", kind, size)
            data[kind]["id"] = first + np.arange(size)

        def fill(kind: str, **values: Any) -> None:
            for name, value in values.items():
                data[kind][name] = value

        volts = 1000 * ac.grid.nominal_kv
        z = np.array([z for _, z in lines]).reshape(-1, 2)
        z1, z0 = np.where(abs(z) < least, least, z).T
        fill("node", u_rated=volts)
        fill("line", from_node=[above for above, _ in lines], to_node=np.arange(len(lines)) + 1)
        fill("line", r1=z1.real, x1=z1.imag, r0=z0.real, x0=z0.imag, from_status=1, to_status=1)
        fill("line", c1=0, c0=0, tan1=0, tan0=0)
        fill("source", node=0, status=1, u_ref=ac.grid.substation_voltage_pu, u_ref_angle=0)
        fill("source", sk=_STIFFNESS * volts**2 / longest)
        fill(self.load, node=self.node, status=1, type=pgm.LoadGenType.const_power)
        fill(self.load, p_specified=0, q_specified=0)
        self.model: Any = pgm.PowerGridModel(data)

    def voltages(self, drawn_va: Phasors, source: Phasors) -> Phasors:
        """By place, phase and case."""
        places, cases = drawn_va.shape
        if not drawn_va.size:
            return np.zeros((places, len(source), cases), dtype=complex)
        power = drawn_va.T if self.symmetric else drawn_va.T[:, :, None] * self.split
        update = {"p_specified": power.real.copy(), "q_specified": power.imag.copy()}
        found = self.model.calculate_power_flow(
            symmetric=self.symmetric,
            error_tolerance=_TOLERANCE_PU,
            max_iterations=_MOST_ITERATIONS,
            calculation_method="iterative_current",
            update_data={self.load: update},
            output_component_types={"node": ["u_pu", "u_angle"]},
            continue_on_batch_error=True,
            decode_error=False,
        )["node"]
        if (error := self.model.batch_error) is not None:
            found["u_pu"][error.failed_scenarios] = np.nan
            found["u_angle"][error.failed_scenarios] = 0
        voltage = found["u_pu"][:, self.node] * np.exp(1j * found["u_angle"][:, self.node])
        return np.ascontiguousarray(voltage.reshape(cases, places, -1).transpose(1, 2, 0))
