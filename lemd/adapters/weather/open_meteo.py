"""The weather from Open-Meteo."""

from __future__ import annotations

import json
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from lemd.adapters import web
from lemd.adapters.web import ServiceError
from lemd.market.public import WeatherSource
from lemd.market.timeline import Day
from lemd.records.weather import Weather

_NAME, _URL = "Open-Meteo", "https://api.open-meteo.com/v1/forecast"
# Each series, with the range outside of which a value is taken for a gap.
_SERIES = {
    "shortwave_radiation": (0, 1500),
    "diffuse_radiation": (0, 1500),
    "temperature_2m": (-90, 60),
}
# The past tells how much of a meter's history was sun, and the days ahead bridge an outage.
_DAYS_BEFORE, _DAYS_AFTER = 32, 4


async def fetch_weather(source: WeatherSource, day: Day) -> Weather:
    query = {
        "latitude": f"{source.latitude:.1f}",
        "longitude": f"{source.longitude:.1f}",
        "hourly": ",".join(_SERIES),
        "timeformat": "unixtime",
        "start_date": str(day.date - timedelta(days=_DAYS_BEFORE)),
        "end_date": str(day.date + timedelta(days=_DAYS_AFTER)),
    }
    body = await web.get(_NAME, source.url or _URL, query)
    try:
        weather = _read(json.loads(body), day)
    except (ValueError, TypeError, LookupError, ArithmeticError, RecursionError):
        raise ServiceError(f"{_NAME} sent no hourly radiation and temperature") from None
    if np.isnan(weather.outdoor_c(day)).any():
        raise ServiceError(f"{_NAME} has no weather for all of {day.date}")
    return weather


def _read(answer: Any, day: Day) -> Weather:
    hourly = answer["hourly"]
    times = [
        datetime.fromisoformat(time).replace(tzinfo=UTC).timestamp() - answer["utc_offset_seconds"]
        if isinstance(time, str)
        else time
        for time in hourly["time"]
    ]
    columns = []
    for name, (low, high) in _SERIES.items():
        values = np.array(hourly[name], float)
        if values.shape != (len(times),):
            raise ValueError(name)
        columns.append(np.where((low <= values) & (values <= high), values, np.nan))
    if (np.diff(times) != 3600).any() or not 0 <= times[0] < 2**33:
        raise ValueError("time")
    return Weather(day.date, int(times[0]), *columns)
