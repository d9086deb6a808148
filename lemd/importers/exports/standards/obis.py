"""What an OBIS code such as 1-1:1.29.0 says of a channel (IEC 62056-61)."""

from __future__ import annotations

import re
from functools import lru_cache

from lemd.importers.exports.series import Declared
from lemd.importers.exports.standards.channel import MeterChannel
from lemd.importers.exports.words import Direction

_CODE = re.compile(r"(?:(\d{1,3})-\d{1,3}:)?(\d{1,3})\.(\d{1,3})\.\d")
_MEDIA = {4: "heat", 5: "cold", 6: "heat", 7: "gas", 8: "water", 9: "hot water"}
_FLOWS: dict[int, Direction] = {1: "drawn", 2: "fed in", 16: "drawn"}
_ENERGY, _POWER, _COUNTER = (9, 10, 29, 30), (4, 5, 7, 25), 8
# The codes of UN/ECE Recommendation 20, which EDIFACT and ebIX use.
_UNITS = {"KWH": "kWh", "MWH": "MWh", "WH": "Wh", "WHR": "Wh"}
_UNITS |= {"KWT": "kW", "KW": "kW", "MAW": "MW", "MW": "MW", "WTT": "W", "W": "W"}


def unit_of(code: str) -> str:
    """The unit of active energy or power that a code stands for; else empty."""
    return _UNITS.get(code.upper(), "")


@lru_cache(maxsize=256)
def channel(point: str, code: str, unit_code: str, aside: str = "") -> MeterChannel:
    key, unit = f"{point} {code}".strip(), unit_of(unit_code)
    foreign = f"a quantity in {unit_code}" if unit_code and not unit else ""
    match = _CODE.search(code)
    if not match:
        aside = "a series with no OBIS code"
        return MeterChannel(
            key, "value", unit, Declared(point, "open", aside=aside, foreign=foreign)
        )
    medium, quantity, kind = (int(part or 1) for part in match.groups())
    if medium != 1:
        foreign = _MEDIA.get(medium, "another medium")
    elif quantity not in _FLOWS:
        foreign = "reactive energy" if 3 <= quantity <= 8 else "no active energy"
    elif kind not in (*_ENERGY, *_POWER, _COUNTER):
        foreign = "a peak or another statistic"
    if quantity == 16:
        aside = "the balance of both directions"
    declared = Declared(
        point,
        _FLOWS.get(quantity),
        counter=kind == _COUNTER,
        aside=aside,
        foreign=foreign,
    )
    unit = unit or ("kW" if kind in _POWER else "kWh")
    column = "counter" if kind == _COUNTER else "power" if unit.endswith("W") else "energy"
    return MeterChannel(key, column, unit, declared)
