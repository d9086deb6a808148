"""What particular sources leave unsaid in their files. All else is the general reader's."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Literal

from lemd.importers.exports.words import squashed


@dataclass(frozen=True)
class Source:
    signature: str
    """A pattern for the column names, as lower-case letters and digits, with | around each."""
    stamps: Literal["start", "end"] | None = None
    unit: str = ""
    """For the columns that state none, or only a currency."""
    column: str = ""
    """The series to take when the user names none."""
    signed: bool = False
    """Whether power that is fed in is known to be positive, even if no value is."""


SOURCES = {
    "lemd's meter file": Source(
        r"^(?=.*\|time\|)(?=.*\|injectionkw\|)", stamps="start", column="injection_kw", signed=True
    ),
    "lemd": Source(
        r"^(?=.*\|time\|)(\|(time|kw|provisional|spot|up|down))+\|$", stamps="start", unit="/MWh"
    ),
    "Energy-Charts": Source(r"\|unixseconds\|", stamps="start"),
    "Energinet": Source(r"\|(hour|time)utc\|", stamps="start", unit="/MWh"),
    "Nord Pool": Source(r"\|entryperarea", unit="/MWh"),
    "Netz NÖ": Source(r"\|messzeitpunkt\|", stamps="end"),
    "SMA": Source(r"\|meteringtotwhout", stamps="end", column="Metering.TotWhOut"),
}


def recognise(names: list[str]) -> Source:
    header = f"|{'|'.join(map(squashed, names))}|"
    known = (source for source in SOURCES.values() if re.search(source.signature, header))
    return next(known, Source(""))
