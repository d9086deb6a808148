"""A series as a file holds it: named cells with stamps, not yet given a unit or steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo
from typing import Literal

import numpy as np

from lemd.formats.local_time import Ints
from lemd.formats.stamps import Stamps
from lemd.formats.table import Table
from lemd.importers.exports.sources import Source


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


@dataclass(frozen=True, eq=False)
class Series:
    table: Table
    source: Source
    column: str
    key: str
    """What sets its rows apart from the column's others, such as an area or a register."""
    context: str
    """What all rows of the table say of themselves, such as their one area."""
    unit_texts: tuple[str, ...]
    """From the cells, then from the columns of units, nearest first."""
    title: str
    axis: Axis
    cells: Sequence[str]
    lines: Ints

    @property
    def name(self) -> str:
        return f"{self.key}: {self.column}" if self.key else self.column

    def place(self, row: int) -> str:
        return f"{self.table.label}, {self.table.row_word} {self.lines[row]}"
