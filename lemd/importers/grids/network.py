"""A grid model as its source has it: several voltage levels, switches, loops and all."""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from lemd.market.grid import Phases
from lemd.market.timeline import Day, Floats

MAX_BUSES = 10_000
SINGLE_PHASES: tuple[Phases, ...] = ("a", "b", "c")
NO_VOLTAGE_CONTROL = "Generators give the power that the source states, and hold no voltage."
BETWEEN_PHASES = "A load between two phases became a node on each, with the power that it carries."


@dataclass(frozen=True)
class Bus:
    """`band_pu` is the least and the greatest voltage, and `title` the source's own name."""

    kv: float
    band_pu: tuple[float, float] | None = None
    title: str = ""


@dataclass(frozen=True)
class Branch:
    """A line or a transformer that is switched in.

    An ideal transformer divides the per-unit voltage at `from_bus` by `tap`. The impedance
    follows it, in ohms at the nominal voltage of `to_bus`. The rating is a current, stated in kVA
    at that voltage. A transformer `blocks_zero` if no zero-sequence current passes it, as with a
    delta winding; its `z0_ohm` is then what the side away from the substation sees.
    """

    from_bus: str
    to_bus: str
    z_ohm: complex
    limit_kva: float | None = None
    tap: float = 1.0
    z0_ohm: complex | None = None
    blocks_zero: bool = False


@dataclass(frozen=True)
class Injector:
    """A load or a generator at its rated power, and the name of the shape that it follows.

    Reactive power is positive when drawn, for a generator too.
    """

    bus: str
    demand_kw: float = 0.0
    generation_kw: float = 0.0
    reactive_kvar: float = 0.0
    shape: str = "load"
    reactive_shape: str | None = None
    phases: Phases = "abc"


@dataclass(frozen=True)
class Storage:
    bus: str
    capacity_kwh: float
    charge_kw: float
    discharge_kw: float
    least_kwh: float = 0.0
    phases: Phases = "abc"


# A shape's value in each step of some days.
Shapes = Callable[[str, Sequence[Day]], Floats]


@dataclass(eq=False)
class ImportedGrid:
    """What a reader found.

    `feeds` has the setpoint in per unit at each bus where the upper grid connects, and `joins`
    the pairs of buses that a closed switch makes one. `shapes` is there if the source has real
    profiles; without, the shapes are load, solar, wind and flat. `home_phases` are for the
    homes that lemd makes up where the source has no loads. `notes` are for the user.
    """

    label: str
    name: str
    buses: dict[str, Bus] = field(default_factory=dict)
    branches: list[Branch] = field(default_factory=list)
    joins: list[tuple[str, str]] = field(default_factory=list)
    feeds: dict[str, float] = field(default_factory=dict)
    injectors: list[Injector] = field(default_factory=list)
    storages: list[Storage] = field(default_factory=list)
    shapes: Shapes | None = None
    home_phases: dict[str, Phases] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def add_power(
        self,
        bus: str,
        drawn_kva: Sequence[complex],
        shape: str = "load",
        reactive_shape: str | None = None,
    ) -> None:
        """An element that draws these powers from phases a, b and c."""
        parts = [(k, kva) for k, kva in zip(SINGLE_PHASES, drawn_kva, strict=True) if kva]
        if all(cmath.isclose(kva, drawn_kva[0], rel_tol=1e-6) for kva in drawn_kva):
            parts = [("abc", sum(drawn_kva))]
        self.injectors += [
            Injector(bus, max(s.real, 0), max(-s.real, 0), s.imag, shape, reactive_shape, phases)
            for phases, s in parts
        ]


def star_powers(between_kva: Sequence[complex]) -> list[complex]:
    """What powers drawn across a-b, b-c and c-a take from a, b and c, at balanced voltages."""
    turn = cmath.rect(1 / math.sqrt(3), -math.pi / 6)
    return [between_kva[k] * turn + between_kva[k - 1] * turn.conjugate() for k in range(3)]


def listing(names: Sequence[str]) -> str:
    return ", ".join(names[:10]) + (f" and {len(names) - 10} more" if len(names) > 10 else "")
