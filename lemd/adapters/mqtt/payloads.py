"""Find a number, and the time at which it was measured, in a message."""

from __future__ import annotations

import json
import math
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

from lemd.formats.mqtt_table import TopicValue

_LARGEST_BYTES = 2**16


def decoded(payload: bytes) -> Any:
    """A payload's JSON, or else its text."""
    text = payload[:_LARGEST_BYTES].decode("utf-8-sig", "replace").strip()
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return text


def _find(data: Any, key: str | None) -> Any:
    """Follow a dotted key through objects and lists. `a|b` is the first of two that is there."""
    if key is None:
        return data
    for path in key.split("|"):
        found = data
        # Names such as OBIS codes have dots of their own.
        while path and isinstance(found, dict | list):
            items = found if isinstance(found, dict) else {str(n): v for n, v in enumerate(found)}
            names = [name for name in items if f"{path}.".startswith(f"{name}.")]
            name = max(names, key=len, default=path)
            found, path = items.get(name), path[len(name) + 1 :]
        if found is not None and not path:
            return found
    return None


def number(value: Any) -> float | None:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return None
    try:
        found = float(value)
    except (ValueError, OverflowError):
        return None
    return found if math.isfinite(found) else None


def moment(value: Any, zone: ZoneInfo, near: float) -> float | None:
    """Unix seconds or milliseconds, or an ISO time, which without an offset is local.

    Of the two meanings that a local time has when the clocks go back, the one `near` is taken.
    """
    if (found := number(value)) is not None:
        return found / 1000 if found > 1e11 else found
    try:
        stamp = datetime.fromisoformat(value)
        if stamp.tzinfo:
            return stamp.timestamp()
        both = (stamp.replace(tzinfo=zone, fold=fold).timestamp() for fold in (0, 1))
        return min(both, key=lambda seconds: abs(seconds - near))
    except (TypeError, ValueError, OverflowError):
        return None


def value_of(source: TopicValue, data: Any) -> float | None:
    found = number(_find(data, source.key))
    return -found if source.invert and found is not None else found


def time_of(source: TopicValue, data: Any, zone: ZoneInfo, now: float) -> float | None:
    return moment(_find(data, source.time), zone, now) if source.time else None
