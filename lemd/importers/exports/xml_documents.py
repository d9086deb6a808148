"""XML as nested dictionaries; ENTSO-E and Green Button documents as plain records."""

from __future__ import annotations

import re
from datetime import datetime, timedelta
from typing import Any

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser, ParseError

from lemd.errors import InputError
from lemd.formats.text import quoted

_GREEN_BUTTON_UNITS = {"72": "Wh", "38": "W"}
_GREEN_BUTTON_FLOWS = {"1": "delivered", "4": "net", "19": "received"}
_GREEN_BUTTON_COUNTERS = ("1", "2", "3", "9")


class _Builder:
    """An element becomes its text, or a dictionary; a repeated child becomes a list."""

    def __init__(self, label: str, max_depth: int) -> None:
        self.label, self.max_depth = label, max_depth
        self.open: list[dict[str, Any]] = [{}]
        self.text: list[str] = []

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if len(self.open) > self.max_depth:
            raise InputError(
                f"{self.label}: is nested deeper than the limit of {self.max_depth}; "
                "export it as CSV"
            )
        self.open.append({name.rpartition("}")[2]: text for name, text in attributes.items()})
        self.text = []

    def data(self, text: str) -> None:
        self.text.append(text)

    def end(self, tag: str) -> None:
        children, text = self.open.pop(), "".join(self.text).strip()
        self.text = []
        node = children | {"value": text} if children and text else children or text
        parent, name = self.open[-1], tag.rpartition("}")[2]
        if name not in parent:
            parent[name] = node
        elif isinstance(parent[name], list):
            parent[name].append(node)
        else:
            parent[name] = [parent[name], node]

    def close(self) -> dict[str, Any]:
        return self.open[0]


def parse_xml(text: str, label: str, max_depth: int) -> Any:
    """The document in the shape that JSON has. No entity is expanded and nothing is fetched."""
    if re.match(r"\s*<(!doctype html|html)", text, re.I):
        raise InputError(f"{label}: is a web page; download the data as CSV or xlsx")
    parser = DefusedXMLParser(target=_Builder(label, max_depth), forbid_dtd=True)
    try:
        # The text is decoded already, and editors change the encoding but not its declaration.
        parser.feed(re.sub(r"\A(\s*)<\?xml[^>]*>", r"\1", text))
        ((name, root),) = parser.close().items()
    except DefusedXmlException:
        raise InputError(f"{label}: declares a DOCTYPE or entities; remove them") from None
    except ParseError as error:
        raise InputError(f"{label}: is not valid XML ({error}); download it again") from None
    try:
        if name.endswith("_MarketDocument"):
            return _entsoe(root, label)
        if name == "feed":
            return _green_button(root)
    except (ValueError, OverflowError):
        raise InputError(
            f"{label}: a period has no sound start, length or position; download it again"
        ) from None
    return {name: root}


def _all(node: Any, *path: str) -> list[Any]:
    nodes = [node]
    for name in path:
        found = [node[name] for node in nodes if isinstance(node, dict) and name in node]
        nodes = [one for item in found for one in (item if isinstance(item, list) else [item])]
    return nodes


def _text(node: Any, *path: str) -> str:
    found = next(iter(_all(node, *path)), "")
    return str(found.get("value", "") if isinstance(found, dict) else found)


def _entsoe(root: Any, label: str) -> list[dict[str, str]]:
    if not _all(root, "TimeSeries"):
        reason = quoted(_text(root, "Reason", "text"), 200)
        raise InputError(f"{label}: holds no time series (reason: {reason}); download it again")
    records = []
    for series in _all(root, "TimeSeries"):
        sequence = _text(series, "classificationSequence_AttributeInstanceComponent.position")
        area = _text(series, "in_Domain.mRID") + (f" sequence {sequence}" if sequence else "")
        unit = f"{_text(series, 'currency_Unit.name')}/{_text(series, 'price_Measure_Unit.name')}"
        # A curve of type A03 leaves out each point that repeats the one before it.
        repeats = _text(series, "curveType").upper() == "A03"
        for period in _all(series, "Period"):
            resolution = _text(period, "resolution").upper()
            step = timedelta(minutes=_minutes(resolution))
            start, end = (
                datetime.fromisoformat(_text(period, "timeInterval", edge))
                for edge in ("start", "end")
            )
            points = sorted(
                (start + (int(_text(point, "position")) - 1) * step, _text(point, "price.amount"))
                for point in _all(period, "Point")
            )
            nexts = [moment for moment, _ in points[1:]] + [end]
            records += [
                {
                    "start": moment.isoformat(),
                    "end": max(until if repeats else moment, moment + step).isoformat(),
                    "series": f"{resolution} series {area}",
                    "price": price,
                    "unit": unit,
                }
                for (moment, price), until in zip(points, nexts, strict=False)
            ]
    return records


def _minutes(resolution: str) -> int:
    match = re.fullmatch(r"PT([1-9]\d*)([MH])", resolution)
    if not match:
        raise ValueError(resolution)
    return int(match[1]) * (60 if match[2] == "H" else 1)


def _links(entry: Any, relation: str) -> list[str]:
    return [_text(link, "href") for link in _all(entry, "link") if _text(link, "rel") == relation]


def _green_button(feed: Any) -> list[dict[str, str]]:
    """A block of readings belongs to a MeterReading, which links to its ReadingType."""
    entries = _all(feed, "entry")
    types = {
        link: kind
        for entry in entries
        for kind in _all(entry, "content", "ReadingType")
        for link in _links(entry, "self") or [""]
    }
    meters: dict[str, tuple[int, Any]] = {}
    readers = (entry for entry in entries if _all(entry, "content", "MeterReading"))
    for number, entry in enumerate(readers, 1):
        related = _links(entry, "related")
        kind = next((types[link] for link in related if link in types), None)
        meters |= {link: (number, kind) for link in [*_links(entry, "self"), *related] if kind}
    only = next(iter(types.values())) if len(types) == 1 else None
    records = []
    for entry in entries:
        owners = [link.partition("/IntervalBlock")[0] for link in _links(entry, "self")]
        links = [*_links(entry, "up"), *owners]
        number, kind = next((meters[link] for link in links if link in meters), (1, only))
        unit = _GREEN_BUTTON_UNITS.get(_text(kind, "uom"), "")
        if kind and not unit:
            continue
        name = f"reading {number} {_GREEN_BUTTON_FLOWS.get(_text(kind, 'flowDirection'), '')}"
        if _text(kind, "accumulationBehaviour") in _GREEN_BUTTON_COUNTERS:
            name += " cumulative"
        power = int(_text(kind, "powerOfTenMultiplier") or 0)
        for reading in _all(entry, "content", "IntervalBlock", "IntervalReading"):
            start, value = int(_text(reading, "timePeriod", "start")), _text(reading, "value")
            end = start + int(_text(reading, "timePeriod", "duration"))
            value = f"{value}e{power}" if value and power else value
            records.append(
                {"start": str(start), "end": str(end), "series": name, "value": value, "unit": unit}
            )
    return records
