"""Switzerland's SDAT: validated metered data (E66) in ebIX XML."""

from __future__ import annotations

from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

from lemd.errors import InputError
from lemd.importers.exports.series import Declared, Flow, Series
from lemd.importers.exports.standards.channel import MeterChannel, Readings, issue_time
from lemd.importers.exports.standards.obis import unit_of
from lemd.importers.exports.xml_documents import children, leaf, text_at

_POINTS: dict[str, tuple[str, Flow]] = {
    "ConsumptionMeteringPoint": ("consumption", "drawn"),
    "ProductionMeteringPoint": ("production", "fed in"),
    "ExchangeMeteringPoint": ("exchange", "open"),
}
_ACTIVE = ("", "8716867000030", "8716867000016")
# A local electricity community also gets the two parts into which it divides the metered energy.
_SHARES = {"2404050010123": "local share", "2404050010124": "residual share"}
_SECONDS = {"": 60, "MIN": 60, "HUR": 3600, "H": 3600, "SEC": 1, "DAY": 86_400}
_CANCELLED, _NO_VALUE = "1", "46"
_ZONE = ZoneInfo("Europe/Zurich")


def read(root: Any, label: str) -> list[Series]:
    headers = [
        n for name in root if name.endswith("HeaderInformation") for n in children(root, name)
    ]
    document = children(headers, "InstanceDocument")
    if leaf(document, "Status") == _CANCELLED:
        raise InputError(
            f"{label}: cancels an earlier delivery; leave out both, and import the one that "
            "replaces them"
        )
    issued = issue_time(text_at(document, "Creation"))
    readings = Readings(label, "observation")
    number = 0
    for block in children(root, "MeteringData"):
        channel = _channel(block)
        observations = children(block, "Observation")
        try:
            start, end = (_instant(block, edge) for edge in ("StartDateTime", "EndDateTime"))
            step = int(text_at(block, "Resolution", "Resolution"))
            step *= _SECONDS[text_at(block, "Resolution", "Unit").upper()]
        except (ValueError, KeyError, OverflowError):
            readings.fault(channel, number + 1, "its block has no sound interval or resolution")
            number += len(observations)
            continue
        for observation in observations:
            number += 1
            position = leaf(observation, "Position")
            sequence = int(position) if position.isdecimal() and len(position) < 9 else 0
            if step <= 0 or not 0 < sequence * step <= end - start:
                readings.fault(channel, number, "its position lies outside its block's interval")
                continue
            span = (start + (sequence - 1) * step, 0), (start + sequence * step, 0)
            # A measured value has no condition; 21 is temporary, and 56 a substitute.
            condition = leaf(observation, "Condition")
            value = "" if condition == _NO_VALUE else text_at(observation, "Volume")
            readings.add(channel, span, value.replace(",", "."), number, bool(condition), issued)
    return readings.series()


def _instant(block: Any, edge: str) -> float:
    time = datetime.fromisoformat(text_at(block, "Interval", edge))
    return (time if time.tzinfo else time.replace(tzinfo=_ZONE)).timestamp()


def _channel(block: Any) -> MeterChannel:
    element = next((name for name in _POINTS if children(block, name)), "")
    word, flow = _POINTS.get(element, ("", "open"))
    point = text_at(block, element, "VSENationalID") or leaf(block, element)
    product, unit_code = leaf(block, "Product", "ID"), leaf(block, "Product", "MeasureUnit")
    unit, share = unit_of(unit_code), _SHARES.get(product, "")
    active = (product in _ACTIVE or share) and (unit or not unit_code)
    declared = Declared(
        point,
        flow,
        counter=False,
        aside=share and "a share of the metered energy",
        foreign="" if active else f"the product {product} in {unit_code}",
    )
    column = share or (("power" if unit.endswith("W") else "energy") if active else product)
    return MeterChannel(f"{point} {word}".strip(), column, unit, declared)
