"""What the user says about an export, and what an import gives back."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date, tzinfo
from typing import Literal
from zoneinfo import ZoneInfo

from lemd.errors import InputError
from lemd.market.timeline import Profile

STEPS_MINUTES = (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 60)


@dataclass(frozen=True)
class Options:
    """The options of `lemd import`. Those left at None are taken from the file."""

    zone: ZoneInfo
    columns: tuple[str, ...] = ()
    day: date | None = None
    step_minutes: int | None = None
    unit: str | None = None
    stamps: Literal["start", "end"] | None = None
    fill: Literal["linear", "previous", "zero"] | None = None
    counter: bool | None = None
    file_zone: tzinfo | None = None
    dates: Literal["dmy", "mdy"] | None = None
    decimal: Literal["point", "comma"] | None = None
    direction: Literal["drawn", "fed-in"] | None = None
    encoding: str | None = None
    skip_faults: bool = False
    """For a history, in which a faulty row is only a gap."""

    @property
    def tolerant(self) -> bool:
        """Whether the import can do without some of the file's rows."""
        return self.skip_faults or self.day is not None

    def __post_init__(self) -> None:
        if self.step_minutes not in (None, *STEPS_MINUTES):
            steps = ", ".join(map(str, STEPS_MINUTES))
            raise InputError(f"--step {self.step_minutes}: must divide an hour; use one of {steps}")
        try:
            b"\0\0\0\0".decode(self.encoding or "utf-8", "replace")
        except (LookupError, ValueError):
            raise InputError(
                f"--encoding {self.encoding!r:.60}: is unknown; use one like cp1250 or gbk"
            ) from None


@dataclass(frozen=True)
class Imported:
    """A profile with no NaN, and lines that tell the user how the file was read."""

    profile: Profile
    step_minutes: int
    notes: tuple[str, ...]
