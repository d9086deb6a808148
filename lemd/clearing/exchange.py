"""How a node's side of a distributed method talks to the others.

A method is a generator that yields these requests and is sent their answers. All members yield
the same sequence, each with its own values. `lemd.clearing.clear` answers in the clear and
`lemd.protocol.clearing` on shares.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from lemd.market.grid import Row
from lemd.market.openings import Opening
from lemd.market.outcome import Schedule, Summary
from lemd.market.timeline import Floats

Flags = NDArray[np.bool_]


class LinearMap(ABC):
    """A public map from the members' rows to each one's slice.

    `apply` may only add and subtract rows and multiply them by whole numbers, so it runs on
    shares too. Those numbers must be the same on every machine, and below 2**100 in all.
    """

    opening: Opening
    width: int
    shift: int = 0  # `apply` gives its results times 2**shift

    @abstractmethod
    def inputs(self, node: str) -> int:
        """How many rows `node` gives."""

    @abstractmethod
    def outputs(self, node: str) -> int:
        """How many rows `node` gets."""

    @abstractmethod
    def apply(self, rows: Mapping[str, Sequence[Row]]) -> Mapping[str, Sequence[Row]]:
        """Each member's slice; one that gets no row may be left out."""


def mix(matrix: Sequence[Sequence[int]], rows: Sequence[Row]) -> list[Row]:
    """A whole-number matrix times a column of rows."""
    if isinstance(rows[0], np.ndarray):
        return list(np.array(matrix, dtype=float) @ np.array(rows))
    mixed = []
    for weights in matrix:
        terms = [row * weight for row, weight in zip(rows, weights, strict=True)]
        mixed.append(sum(terms[1:], terms[0]))
    return mixed


def only(row: Row, steps: Flags) -> Row:
    """The row with zeros outside `steps`. A row of several days' length repeats them."""
    if isinstance(row, np.ndarray):
        kept: Row = np.where(np.resize(steps, len(row)), row, 0.0)  # type: ignore[assignment]
        return kept
    values = row.values()
    marks = np.resize(steps, len(values)).tolist()
    kept = type(row).of([value * mark for value, mark in zip(values, marks, strict=True)])
    return kept


class Loads(ABC):
    """Public tests of the members' rows, one for each limit and step.

    With r₀ and r₁ a test's rows, load² = (gain·(r₀ - centre))² + (gain·r₁)². `gain` and `centre`
    have a row for each test and a column for each step, and the same bits on every machine.
    """

    width: int
    gain: Floats
    centre: Floats

    @abstractmethod
    def inputs(self, node: str) -> int:
        """How many rows `node` gives."""

    @abstractmethod
    def apply(self, rows: Mapping[str, Sequence[Row]]) -> Sequence[Sequence[Row]]:
        """One or two rows for each test, by the rules of `LinearMap.apply`."""


@dataclass(frozen=True, eq=False)
class Screen:
    """The answer is, for each test and step, whether its load is above 1. No sum is opened.

    On shares, a load within 1 % of that may get either answer, and none may pass 2**12. A gain of
    zero asks nothing.
    """

    loads: Loads
    rows: Floats


@dataclass(frozen=True, eq=False)
class Combine:
    """One round: `rows` go through `map`, and `summed` is added up for all to see.

    The answer is a `Slice`. Rows should be in units of a typical size: they keep 34 bits after
    the point and 24 before it.
    """

    map: LinearMap | None = None
    rows: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    sum_opening: Opening | None = None
    summed: Floats = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True, eq=False)
class Slice:
    rows: Floats
    summed: Floats


@dataclass(frozen=True)
class Announce:
    """Publish a JSON value. The answer maps each member that gave a true one to its value.

    A member whose value is not of the type `shape` is blamed, as is one of `speakers` with none.
    """

    opening: Opening
    value: Any
    shape: Any
    speakers: tuple[str, ...] = ()


# The shape of what a member says of its limits: for each, the steps and the excess in them.
EXCESS = dict[str, Annotated[list[list[float]], Field(min_length=2, max_length=2)]]


def numbers(count: int) -> Any:
    """The shape of a list of `count` numbers."""
    return Annotated[list[float], Field(min_length=count, max_length=count)]


@dataclass(frozen=True)
class AllAgree:
    """The answer is the AND of all members' bits."""

    opening: Opening
    bit: bool


@dataclass(frozen=True)
class SumCovers:
    """The answer is whether the members' numbers, each within ±LARGEST_TERM, sum to 0 or more."""

    opening: Opening
    term: int


LARGEST_TERM = 1023


@dataclass(frozen=True)
class Progress:
    """Public news for whoever watches. It has no answer."""

    iteration: int
    residual: float


Request = Combine | Screen | Announce | AllAgree | SumCovers | Progress
Result = TypeVar("Result")
Steps = Generator[Request, Any, Result]


@dataclass(frozen=True, eq=False)
class Pricing:
    """How holders get every node's price on shares.

    Put through `map`, all members' `rows` give each its first row, whose first steps times
    `price_per_mwh` are its nodal prices. The substation's other steps times `reserve_per_unit`,
    if the method has it, are the reserve price.
    """

    map: LinearMap
    rows: Floats
    price_per_mwh: float
    reserve_per_unit: Floats | None = None


@dataclass(frozen=True, eq=False)
class Cleared:
    """What a distributed method leaves one node with.

    `price_per_mwh` comes from the global multipliers and `dual_per_mwh` from the node's own
    problem. `uncertainty_share` is its σ/Σσ, and `power_kw` the public size of a typical node.
    `surplus_kw` is a public bound on the sum of all schedules in any step. `carried` means that
    Σσ still counts nodes that have dropped out.
    """

    summary: Summary
    schedule: Schedule
    price_per_mwh: Floats
    dual_per_mwh: Floats
    uncertainty_share: Floats
    power_kw: float
    pricing: Pricing
    trace: tuple[float, ...] = ()
    surplus_kw: float = math.inf
    carried: bool = False
