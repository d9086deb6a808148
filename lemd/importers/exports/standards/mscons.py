"""EDIFACT's MSCONS, in which German grid operators send load profiles."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from lemd.errors import InputError
from lemd.formats.text import printable, quoted
from lemd.importers.exports.series import Series
from lemd.importers.exports.standards import obis
from lemd.importers.exports.standards.channel import Moment, Readings, later, moment_of

_MAX_PARTS = 200
# QTY's qualifier. Any other, such as 67 (substitute), 201 (proposed) or Z18, is provisional.
_MEASURED, _UNUSABLE = ("220", "46", "79", "136"), ("20",)
# STS names how or why a substitute was made.
_SUBSTITUTED = ("Z32", "Z40")
_START, _END, _PERIOD, _ISSUED, _READ_AT = "163", "164", "672", "137", ("7", "9")
_TIME = re.compile(r"([0-9]{8})([0-9]{4})?([0-9]{2})?(?:([-+][01][0-9])([0-5][0-9])?)?")


class _Segment(list[list[str]]):
    def part(self, element: int, component: int = 0) -> str:
        parts = self[element] if element < len(self) else []
        return parts[component].strip() if component < len(parts) else ""


@dataclass
class _Quantity:
    segment: _Segment
    number: int
    times: dict[str, str] = field(default_factory=dict)
    substituted: bool = False


def holds(text: str) -> bool:
    return re.match(r"\s*(UNA.{6}\s*UN[BH]|UN[BH]\+)", text, re.S) is not None


def read(text: str, label: str) -> list[Series]:
    reader = _Interchange(label)
    for number, segment in enumerate(_segments(text, label), 1):
        reader.take(segment, number)
    if reader.in_message:
        reader.readings.fault(None, reader.number, "the message is cut off")
    return reader.readings.series()


def _segments(text: str, label: str) -> Iterator[_Segment]:
    from pydifact.control.characters import Characters
    from pydifact.exceptions import EDISyntaxError
    from pydifact.token import Token
    from pydifact.tokenizer import Tokenizer

    # Line ends mean nothing, and mail systems put them anywhere.
    text = text.replace("\n", "").strip()
    marks = Characters()
    if text.startswith("UNA"):
        marks, text = Characters.from_str(text[:9].ljust(9)), text[9:].lstrip()
    segment = _Segment([[""]])
    try:
        for token in Tokenizer().get_tokens(text, marks):
            if token.type is Token.Type.CONTENT:
                segment[-1][-1] = token.value
            elif token.type is Token.Type.TERMINATOR:
                yield segment
                segment = _Segment([[""]])
            elif max(len(segment), len(segment[-1])) > _MAX_PARTS:
                raise InputError(f"{label}: has a segment without an end; ask for the file again")
            elif token.type is Token.Type.DATA_SEPARATOR:
                segment.append([""])
            else:
                segment[-1].append("")
    except EDISyntaxError:
        pass  # The text ends within a segment, which the reader sees from the missing UNT.
    yield segment if segment.part(0) == "UNT" else _Segment()


@lru_cache(maxsize=64)
def _moment(text: str) -> Moment | None:
    """A time in the formats 102, 203, 204, 303 or 304."""
    match = _TIME.fullmatch(text)
    if not match:
        return None
    try:
        time = datetime.fromisoformat(f"{match[1]}T{match[2] or '0000'}{match[3] or '00'}")
    except ValueError:
        return None
    if not match[4]:
        return moment_of(time)
    offset = 3600 * int(match[4]) + 60 * int(match[4][0] + (match[5] or "0"))
    return moment_of(time)[0], offset


class _Interchange:
    """Segments nest by their order: a message has locations, those products, those quantities."""

    def __init__(self, label: str) -> None:
        self.label = label
        self.readings = Readings(label, "segment", ZoneInfo("Europe/Berlin"))
        self.in_message = False
        self.number = self.position = 0
        self.point = self.code = ""
        self.issued = 0.0
        self.times: dict[str, str] = {}
        self.quantity: _Quantity | None = None

    def take(self, segment: _Segment, number: int) -> None:
        tag, qualifier, self.number = segment.part(0).upper(), segment.part(1), number
        if tag in ("QTY", "LIN", "LOC", "NAD", "UNH", "UNT") and self.quantity:
            self._record(self.quantity)
            self.quantity = None
        if tag == "UNH":
            self._begin(segment.part(2).upper())
        elif tag == "UNT":
            self.in_message = False
        elif tag == "BGM" and segment.part(3) == "1":
            raise InputError(
                f"{self.label}, segment {number}: cancels an earlier message; leave out both, "
                "and import the one that replaces them"
            )
        elif tag == "LOC" and (qualifier == "172" or not self.point):
            named = (segment.part(2, component) for component in (0, 3))
            self.point, self.code, self.times = next(filter(None, named), ""), "", {}
        elif tag == "LIN":
            self.code, self.position = "", 0
        elif tag == "PIA" and qualifier == "5":
            # Some senders forget to escape the colon in the code.
            parted = re.fullmatch(r"\d+-\d+", segment.part(2))
            self.code = segment.part(2) + (f":{segment.part(2, 1)}" if parted else "")
        elif tag == "QTY":
            self.quantity = _Quantity(segment, number)
        elif tag == "STS" and self.quantity and qualifier in _SUBSTITUTED:
            self.quantity.substituted = True
        elif tag == "DTM":
            self._time(qualifier, segment)

    def _begin(self, kind: str) -> None:
        if kind != "MSCONS":
            raise InputError(
                f"{self.label}: is an EDIFACT message of the type {printable(kind, 12)}, which "
                "lemd does not read; ask for the load profile as MSCONS"
            )
        if self.in_message:
            self.readings.fault(None, self.number, "the message before is cut off")
        self.in_message, self.point, self.code, self.times, self.issued = True, "", "", {}, 0

    def _time(self, qualifier: str, segment: _Segment) -> None:
        text = segment.part(1, 1)
        # An offset whose plus is not escaped has become an element of its own.
        if re.fullmatch(r"[01]\d", segment.part(2)):
            text += f"+{segment.part(2)}"
        if qualifier == _ISSUED and (issued := _moment(text)):
            self.issued = issued[0] - float(np.nan_to_num(issued[1]))
        (self.quantity.times if self.quantity else self.times)[qualifier] = text

    def _span(self, times: dict[str, str], counter: bool) -> tuple[Moment, Moment] | None:
        start, end = (_moment(times.get(edge, "")) for edge in (_START, _END))
        if start and end:
            return start, end
        read_at = (_moment(times.get(name, "")) for name in (*_READ_AT, _END, _START))
        if counter and (moment := next(filter(None, read_at), None)):
            return moment, moment
        # Older messages give one start and a period, and then only the values.
        first, minutes = _moment(self.times.get(_START, "")), self.times.get(_PERIOD, "")
        if times or not first or np.isnan(first[1]) or not re.fullmatch(r"[1-9][0-9]?", minutes):
            return None
        step = 60 * int(minutes)
        return later(first, (self.position - 1) * step), later(first, self.position * step)

    def _record(self, quantity: _Quantity) -> None:
        kind, value, unit = (quantity.segment.part(1, component) for component in range(3))
        channel = obis.channel(self.point, self.code, unit)
        self.position += 1
        span = self._span(quantity.times, bool(channel.declared.counter))
        if span is None:
            fault = f"the value {quoted(value)} has no sound start and end"
            self.readings.fault(channel, quantity.number, fault)
            return
        # EDIFACT allows either decimal mark, whatever UNA says, and never groups thousands.
        cell = "" if kind in _UNUSABLE else value.replace(",", ".")
        provisional = kind not in _MEASURED or quantity.substituted
        self.readings.add(channel, span, cell, quantity.number, provisional, self.issued)
