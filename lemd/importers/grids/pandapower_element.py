"""One row of a pandapower table, whose cells may hold anything."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from lemd.errors import InputError
from lemd.formats.text import printable


def index_name(value: Any) -> str:
    """An index as text. Tables with a gap hold their integers as floats."""
    whole = isinstance(value, float) and value.is_integer()
    return printable(str(int(value) if whole else value))


@dataclass(frozen=True)
class Element:
    place: str
    index: str
    values: Mapping[str, Any]

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.place} {self.index}: {problem}")

    def has(self, column: str) -> bool:
        value = self.values.get(column)
        return value is not None and value == value and value not in (math.inf, -math.inf)

    def number(self, column: str, default: float | None = None) -> float:
        value = self.values.get(column)
        if not self.has(column):
            if default is None:
                raise self.error(
                    f"{column} is missing; set it, and save with pandapower 2 or later"
                )
            return default
        if not isinstance(value, int | float) or abs(value) > 1e30:
            raise self.error(f"{column} is no usable number; correct it")
        return float(value)

    def positive(self, column: str, default: float | None = None) -> float:
        if (value := self.number(column, default)) < 1e-9:
            raise self.error(f"{column} is {value:g}; give a value above zero")
        return value

    def flag(self, column: str, default: bool) -> bool:
        return bool(self.number(column, default))

    def text(self, column: str) -> str:
        value = self.values.get(column)
        return value if isinstance(value, str) else ""

    def bus(self, column: str = "bus") -> str:
        return index_name(self.values.get(column))

    def rating_kva(self, kva: float) -> float | None:
        """A branch's rating, from that of one of its parallel systems at full load."""
        kva *= self.number("parallel", 1) * self.number("df", 1)
        return kva * (self.number("max_loading_percent", 0) or 100) / 100 if kva > 0 else None
