"""A radial grid, and LinDistFlow on it by linear-time sweeps."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeVar

import numpy as np
from numpy.typing import NDArray

from lemd.market.timeline import Floats

# Whatever adds and scales like a vector: an array in the clear, or a vector of shares.
Row = TypeVar("Row", bound=Any)
GridModel = Literal["lindistflow", "ac-safe"]
Phases = Literal["abc", "a", "b", "c"]
Phasors = NDArray[np.complex128]
# z₀ / z₁ of a line that states no z₀: its neutral is taken to be like its phase conductors.
NEUTRAL_RETURN = 4.0


@dataclass(frozen=True)
class Line:
    """A line between two buses, in either direction. Without a rating it has no limit."""

    from_bus: str
    to_bus: str
    r_ohm: float
    x_ohm: float
    limit_kva: float | None = None
    r0_ohm: float | None = None
    x0_ohm: float | None = None


def tree_problems(root: str, lines: Sequence[Line]) -> list[str]:
    """Why `lines` are not one tree that holds `root`: each loop, and the buses cut off."""
    neighbours: dict[str, list[tuple[str, int]]] = defaultdict(list)
    for number, line in enumerate(lines):
        neighbours[line.from_bus].append((line.to_bus, number))
        neighbours[line.to_bus].append((line.from_bus, number))
    parent: dict[str, str] = {}
    used: set[int] = set()
    problems: list[str] = []

    def path_up(bus: str) -> list[str]:
        path = [bus]
        while parent[path[-1]] != path[-1]:
            path.append(parent[path[-1]])
        return path

    for start in [root, *neighbours]:
        if start in parent:
            continue
        parent[start] = start
        reached = [start]
        for bus in reached:
            for other, number in neighbours.get(bus, ()):
                if number in used:
                    continue
                used.add(number)
                if other not in parent:
                    parent[other] = bus
                    reached.append(other)
                elif len(problems) < 20:
                    left, right = path_up(bus), path_up(other)
                    while len(left) > 1 and len(right) > 1 and left[-2] == right[-2]:
                        del left[-1], right[-1]
                    loop = " - ".join([*reversed(left), *right])
                    problems.append(f"the lines form a loop, {loop}; remove one of its lines")
        if start != root:
            names = ", ".join(reached[:10]) + (", ..." if len(reached) > 10 else "")
            problems.append(
                f"buses {names} are not connected to the substation's bus {root}; add the line"
            )
    return problems


@dataclass(frozen=True)
class Grid:
    """A tree of lines below the substation's bus.

    Buses are numbered depth first from the root, so a subtree is a range of numbers, and a line
    has the number of the bus that it feeds.
    """

    root: str
    lines: tuple[Line, ...]
    nominal_kv: float = 0.4
    voltage_min_pu: float = 0.95
    voltage_max_pu: float = 1.05
    substation_voltage_pu: float = 1.0
    model: GridModel = "lindistflow"
    outsiders: bool = False

    @cached_property
    def _walk(self) -> list[tuple[str, int, Line | None]]:
        neighbours: dict[str, list[tuple[str, Line]]] = defaultdict(list)
        for line in reversed(self.lines):
            neighbours[line.from_bus].append((line.to_bus, line))
            neighbours[line.to_bus].append((line.from_bus, line))
        walk: list[tuple[str, int, Line | None]] = []
        stack: list[tuple[str, int, Line | None]] = [(self.root, -1, None)]
        seen = {self.root}
        while stack:
            walk.append(stack.pop())
            for bus, line in neighbours[walk[-1][0]]:
                if bus not in seen:
                    seen.add(bus)
                    stack.append((bus, len(walk) - 1, line))
        return walk

    @cached_property
    def buses(self) -> tuple[str, ...]:
        return tuple(bus for bus, _, _ in self._walk)

    @cached_property
    def number(self) -> dict[str, int]:
        return {bus: number for number, bus in enumerate(self.buses)}

    @cached_property
    def parent(self) -> tuple[int, ...]:
        """Each bus's parent; -1 for the root."""
        return tuple(parent for _, parent, _ in self._walk)

    @cached_property
    def subtree_end(self) -> list[int]:
        """Bus k and all below it are the numbers in `range(k, subtree_end[k])`."""
        return [k + size for k, size in enumerate(self.below([1] * len(self.buses)))]

    @cached_property
    def limit_kva(self) -> tuple[float | None, ...]:
        return tuple(line.limit_kva if line else None for _, _, line in self._walk)

    @cached_property
    def resistance(self) -> Floats:
        """Each line's r / (1000·kV²): per unit of squared voltage for a kW, halved."""
        return self._per_unit([line.r_ohm if line else 0.0 for _, _, line in self._walk])

    @cached_property
    def reactance(self) -> Floats:
        return self._per_unit([line.x_ohm if line else 0.0 for _, _, line in self._walk])

    @cached_property
    def impedance(self) -> Phasors:
        return np.asarray(self.resistance + 1j * self.reactance)

    @cached_property
    def zero_impedance(self) -> Phasors:
        """Each line's zero-sequence impedance, in the unit of `impedance`."""
        lines = [line for _, _, line in self._walk if line]
        r = [NEUTRAL_RETURN * k.r_ohm if k.r0_ohm is None else k.r0_ohm for k in lines]
        x = [NEUTRAL_RETURN * k.x_ohm if k.x0_ohm is None else k.x0_ohm for k in lines]
        return np.asarray(self._per_unit([0.0, *r]) + 1j * self._per_unit([0.0, *x]))

    def _per_unit(self, ohms: list[float]) -> Floats:
        return np.divide(ohms, 1000 * self.nominal_kv * self.nominal_kv, dtype=float)

    def line_name(self, bus: int) -> str:
        return f"{self.buses[self.parent[bus]]}-{self.buses[bus]}"

    def below(self, at_bus: Sequence[Row] | Floats) -> list[Row]:
        """For each bus, the sum over its subtree: A·v."""
        sums: list[Any] = list(at_bus)
        for bus in range(len(sums) - 1, 0, -1):
            sums[self.parent[bus]] = sums[self.parent[bus]] + sums[bus]
        return sums

    def along(self, at_line: Sequence[Row] | Floats) -> list[Row]:
        """For each bus, the sum over its path from the root: Aᵀ·v."""
        sums: list[Any] = list(at_line)
        for bus in range(1, len(sums)):
            sums[bus] = sums[bus] + sums[self.parent[bus]]
        return sums

    def at_buses(self, buses: Sequence[str], values: Floats) -> Floats:
        """Add up the rows of `values`, whose places are `buses`, bus by bus."""
        totals = np.zeros((len(self.buses), *values.shape[1:]))
        np.add.at(totals, [self.number[bus] for bus in buses], values)
        return totals

    def power_flow(self, injection_kw: Floats, reactive_kvar: Floats) -> PowerFlow:
        """LinDistFlow (4e-4g): P = -A·p, Q = A·q and u = u₀ - 2·Aᵀ(r·P + x·Q).

        Both arguments have a row for each bus; reactive power is positive when drawn.
        """
        flow_kw = -np.array(self.below(injection_kw))
        flow_kvar = np.array(self.below(reactive_kvar))
        drop = (self.resistance * flow_kw.T + self.reactance * flow_kvar.T).T
        squared = self.substation_voltage_pu**2 - 2 * np.array(self.along(drop))
        return PowerFlow(flow_kw, flow_kvar, np.sqrt(np.maximum(squared, 0)))


@dataclass(frozen=True, eq=False)
class PowerFlow:
    """A row for each bus. Flows are on the line that feeds it, positive away from the root."""

    flow_kw: Floats
    flow_kvar: Floats
    voltage_pu: Floats
