"""The price documents of ENTSO-E's Transparency Platform."""

from __future__ import annotations

import re
from datetime import datetime
from typing import Any

from lemd.errors import InputError
from lemd.formats.text import printable, quoted
from lemd.importers.exports.series import Declared, Series
from lemd.importers.exports.standards.channel import MeterChannel, Readings, later, moment_of
from lemd.importers.exports.xml_documents import children, text_at

_DAY_AHEAD, _INTRADAY = ("", "A01"), "A07"


def read(root: Any, name: str, label: str) -> list[Series]:
    if name.startswith("Acknowledgement") or (
        name.startswith("Publication") and not children(root, "TimeSeries")
    ):
        reason = quoted(text_at(root, "Reason", "text"), 200)
        raise InputError(f"{label}: holds no time series (reason: {reason}); download it again")
    if not children(root, "TimeSeries", "Period", "Point", "price.amount"):
        raise InputError(
            f"{label}: is a {printable(name)}, which lemd does not read; of ENTSO-E's documents it "
            "reads the day-ahead prices (type A44), so download anything else as CSV"
        )
    readings = Readings(label, "point")
    for series in children(root, "TimeSeries"):
        for period in children(series, "Period"):
            channel = _channel(series, text_at(period, "resolution").upper())
            try:
                # A curve of type A03 leaves out each point that repeats the one before it.
                _period(period, text_at(series, "curveType").upper() == "A03", channel, readings)
            except (ValueError, OverflowError):
                fault = "its period has no sound start, length or position"
                readings.fault(channel, readings.count + 1, fault)
    return readings.series()


def _channel(series: Any, resolution: str) -> MeterChannel:
    area = text_at(series, "in_Domain.mRID")
    contract = text_at(series, "contract_MarketAgreement.type").upper()
    sequence = text_at(series, "classificationSequence_AttributeInstanceComponent.position")
    market = "" if contract in _DAY_AHEAD else f" contract {contract}"
    market = " intraday" if contract == _INTRADAY else market
    key = f"{resolution} series {area}{market}" + (f" sequence {sequence}" if sequence else "")
    unit = f"{text_at(series, 'currency_Unit.name')}/{text_at(series, 'price_Measure_Unit.name')}"
    return MeterChannel(key, "price", unit, Declared(area, aside=market.strip()))


def _period(period: Any, repeats: bool, channel: MeterChannel, readings: Readings) -> None:
    match = re.fullmatch(r"PT([1-9]\d{0,3})([MH])", text_at(period, "resolution").upper())
    if not match:
        raise ValueError("resolution")
    step = int(match[1]) * (3600 if match[2] == "H" else 60)
    start, end = (
        moment_of(datetime.fromisoformat(text_at(period, "timeInterval", edge)))
        for edge in ("start", "end")
    )
    count = int((end[0] - end[1] - start[0] + start[1]) // step)
    points = sorted(
        (int(text_at(point, "position")), text_at(point, "price.amount"))
        for point in children(period, "Point")
    )
    if points and not (points[0][0] > 0 and points[-1][0] <= count <= 366 * 1440):
        raise ValueError("position")
    following = [position for position, _ in points[1:]] + [count + 1]
    for (position, price), until in zip(points, following, strict=False):
        for number in range(position, max(until * repeats, position + 1)):
            span = later(start, (number - 1) * step), later(start, number * step)
            readings.add(channel, span, price, position)
