"""A grid model as its source has it: several voltage levels, switches, loops and all."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from lemd.market.timeline import Day, Floats

MAX_BUSES = 10_000
NO_VOLTAGE_CONTROL = "Generators give the power that the source states, and hold no voltage."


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
    follows it, in ohms at the nominal voltage of `to_bus`.
    """

    from_bus: str
    to_bus: str
    z_ohm: complex
    limit_kva: float | None = None
    tap: float = 1.0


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


@dataclass(frozen=True)
class Storage:
    bus: str
    capacity_kwh: float
    power_kw: float


# A shape's value in each step of some days.
Shapes = Callable[[str, Sequence[Day]], Floats]


@dataclass(eq=False)
class ImportedGrid:
    """What a reader found.

    `feeds` has the setpoint in per unit at each bus where the upper grid connects, and `joins`
    the pairs of buses that a closed switch makes one. `shapes` is there if the source has real
    profiles; without, the shapes are load, solar, wind and flat. `notes` are for the user.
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
    notes: list[str] = field(default_factory=list)


def listing(names: Sequence[str]) -> str:
    return ", ".join(names[:10]) + (f" and {len(names) - 10} more" if len(names) > 10 else "")
