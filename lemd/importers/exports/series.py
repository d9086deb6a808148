"""A series as a file holds it: named cells with stamps, not yet given a unit or steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo
from functools import cached_property
from typing import Literal

import numpy as np

from lemd.formats.local_time import Flags, Ints
from lemd.formats.stamps import Stamps
from lemd.formats.table import Table
from lemd.importers.exports import meaning
from lemd.importers.exports.meaning import Fact, Flow
from lemd.importers.exports.sources import Source
from lemd.market.timeline import Floats

__all__ = ["MAX_SERIES", "Axis", "Declared", "Flow", "Series"]

MAX_SERIES = 5_000


@dataclass(frozen=True, eq=False)
class Axis:
    """The times of a table's rows."""

    stamps: Stamps
    ends: Stamps | None = None
    """Where the rows give a range."""
    marks: Literal["start", "end"] | None = None
    """What `stamps` marks, where the header says so."""
    zone: tzinfo | None = None
    """The zone that the header names."""

    def take(self, rows: Ints) -> Axis:
        def part(whole: Stamps) -> Stamps:
            return Stamps(whole.days[rows], whole.seconds[rows], whole.offsets[rows])

        return Axis(part(self.stamps), self.ends and part(self.ends), self.marks, self.zone)

    @property
    def valid(self) -> Ints:
        missing = np.isnan(self.stamps.wall + (self.ends.wall if self.ends else 0))
        return np.flatnonzero(~missing)


@dataclass(frozen=True)
class Declared:
    """What a standard format says of a series, which no word in its name can overrule."""

    point: str = ""
    """The metering point, or the bidding zone."""
    flow: Flow | None = None
    counter: bool | None = None
    part: str = ""
    """The meter's element, if the series is one of several that add up."""
    aside: str = ""
    """Why it is taken only if nothing else is there, or on request."""
    foreign: str = ""
    """What it measures, if that is not active electrical energy."""
    flagged: bool = True
    """Whether every value comes with its quality."""


@dataclass(frozen=True, eq=False)
class Series:
    table: Table
    column: str
    axis: Axis
    cells: Sequence[str]
    lines: Ints
    keys: tuple[Fact, ...] = ()
    """What sets its rows apart from the column's others, such as an area or a register."""
    facts: tuple[Fact, ...] = ()
    """What the table says of all its rows, such as their one area."""
    unit_texts: tuple[str, ...] = ("",)
    """From the cells, then from the columns of units, nearest first."""
    title: str = ""
    number: int = 0
    """Its column, counted from 1."""
    source: Source = Source("")  # noqa: RUF009
    declared: Declared | None = None
    provisional: Flags | None = None
    """Which values are substitutes or estimates, if the file tells."""
    issued: Floats | None = None
    """For each value, a number that grows with the time at which it was sent."""
    faults: tuple[str, ...] = ()
    """What is wrong with rows that had to be left out."""
    table_axis: Axis | None = None
    """The times of all the table's rows, of which a tariff has only some."""

    @cached_property
    def key(self) -> str:
        return " ".join(" ".join(text for _, text in self.keys).split())[:300]

    @cached_property
    def name(self) -> str:
        return f"{self.key}: {self.column}" if self.key else self.column

    @cached_property
    def context(self) -> str:
        return " ".join(text for _, text in self.facts)[:400]

    @cached_property
    def point(self) -> str:
        if self.declared:
            return self.declared.point
        return meaning.metering_point(self.column, (*self.keys, *self.facts))

    @cached_property
    def flow(self) -> Flow | None:
        if self.declared:
            return self.declared.flow
        return meaning.flow(self.column, self.keys, self.facts)

    @cached_property
    def foreign(self) -> str:
        if self.declared:
            return self.declared.foreign
        return meaning.medium((*self.keys, *self.facts)) or meaning.titled_medium(self.title)

    @property
    def aside(self) -> str:
        return self.declared.aside if self.declared else ""

    def place(self, row: int) -> str:
        return f"{self.table.label}, {self.table.row_word} {self.lines[row]}"

    def take(self, rows: Ints) -> Series:
        return replace(
            self,
            axis=self.axis.take(rows),
            cells=[self.cells[row] for row in rows.tolist()],
            lines=self.lines[rows],
            provisional=None if self.provisional is None else self.provisional[rows],
            issued=None if self.issued is None else self.issued[rows],
        )
