"""Green Button (ESPI) feeds, in which North American utilities give out readings."""

from __future__ import annotations

from typing import Any

from lemd.formats.stamps import DAY
from lemd.importers.exports.series import Declared, Flow, Series
from lemd.importers.exports.standards.channel import MeterChannel, Readings
from lemd.importers.exports.xml_documents import children, text_at

_UNITS = {"72": "Wh", "38": "W"}
_OTHER_UNITS = {"169": "gas", "119": "gas", "42": "gas or water", "128": "water"}
_OTHER_UNITS |= {"73": "reactive energy", "63": "reactive power"}
_ELECTRICITY = ("", "0", "1", "2")
_COMMODITIES = {"7": "gas", "8": "gas", "9": "water", "10": "steam", "12": "heat"}
_SERVICES = {"1": "gas", "2": "water", "4": "heat", "5": "heat"}
_FLOWS: dict[str, tuple[str, Flow]] = {
    "": ("", "drawn"),
    "0": ("", "drawn"),
    "1": ("delivered", "drawn"),
    "4": ("net", "drawn"),
    "19": ("received", "fed in"),
}
_COUNTERS, _STEPS = ("1", "2", "3", "9"), "4"
# Edited, estimated, questionable, projected, mixed and normalised for the weather.
_PROVISIONAL = {"7", "8", "9", "10", "12", "13", "15"}


def _links(entry: Any, relation: str) -> list[str]:
    links = children(entry, "link")
    return [text_at(link, "href") for link in links if text_at(link, "rel") == relation]


def read(feed: Any, label: str) -> list[Series]:
    """A block of readings belongs to a MeterReading, which links to its ReadingType."""
    entries = children(feed, "entry")

    def by_link(name: str) -> dict[str, Any]:
        return {
            link: node
            for entry in entries
            for node in children(entry, "content", name)
            for link in _links(entry, "self") or [""]
        }

    types, usage_points = by_link("ReadingType"), by_link("UsagePoint")
    meters: dict[str, tuple[int, Any]] = {}
    readers = (entry for entry in entries if children(entry, "content", "MeterReading"))
    for number, entry in enumerate(readers, 1):
        related = _links(entry, "related")
        kind = next((types[link] for link in related if link in types), None)
        meters |= {link: (number, kind) for link in [*_links(entry, "self"), *related] if kind}
    only = next(iter(types.values())) if len(types) == 1 else None
    lone_point = next(iter(usage_points.values())) if len(usage_points) == 1 else None
    readings = Readings(label, "reading")
    for entry in entries:
        owners = [link.partition("/IntervalBlock")[0] for link in _links(entry, "self")]
        links = [*_links(entry, "up"), *owners]
        number, kind = next((meters[link] for link in links if link in meters), (1, only))
        place = next((link.partition("/MeterReading")[0] for link in links), "")
        service = text_at(usage_points.get(place, lone_point), "ServiceCategory", "kind")
        point = place.rpartition("/")[2] if "UsagePoint/" in place else ""
        for reading in children(entry, "content", "IntervalBlock", "IntervalReading"):
            try:
                start = int(text_at(reading, "timePeriod", "start"))
                length = int(text_at(reading, "timePeriod", "duration") or 0)
                power = int(text_at(kind, "powerOfTenMultiplier") or 0)
                span = (float(start), 0), (float(start + length), 0)
            except (ValueError, OverflowError):
                readings.fault(None, readings.count + 1, "has no sound start, length or multiplier")
                continue
            channel = _channel(number, point, kind, service, length)
            value = text_at(reading, "value")
            value = f"{value}e{power}" if value and power else value
            marks = [text_at(mark, "quality") for mark in children(reading, "ReadingQuality")]
            provisional = _PROVISIONAL & set(marks or [text_at(kind, "defaultQuality")])
            readings.add(channel, span, value, readings.count + 1, bool(provisional))
    return readings.series()


def _channel(number: int, point: str, kind: Any, service: str, seconds: int) -> MeterChannel:
    word, flow = _FLOWS.get(text_at(kind, "flowDirection"), ("", "open"))
    commodity, uom = text_at(kind, "commodity"), text_at(kind, "uom")
    foreign = _SERVICES.get(service, "")
    if commodity not in _ELECTRICITY:
        foreign = _COMMODITIES.get(commodity, f"the commodity {commodity}")
    elif uom and uom not in _UNITS:
        foreign = foreign or _OTHER_UNITS.get(uom, f"a quantity in the unit {uom}")
    behaviour = text_at(kind, "accumulationBehaviour")
    counter = True if behaviour in _COUNTERS else False if behaviour == _STEPS else None
    aside = "the balance of both directions" if word == "net" else ""
    totals = seconds >= DAY - 3600
    key = " ".join(f"reading {number} {word}{' cumulative' * bool(counter)}".split())
    declared = Declared(point, flow, counter, "", "totals" if totals else aside, foreign, False)
    return MeterChannel(key + " totals" * totals, "value", _UNITS.get(uom, ""), declared)
