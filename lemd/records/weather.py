"""The weather that the substation fetches, and hands to every node."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date
from typing import Annotated

import numpy as np
from pydantic import Field

from lemd.market.timeline import Day, Floats
from lemd.records.codec import DATE, GAPPY, MalformedError, checked, optional, record
from lemd.records.messages import Topic

_MOST_HOURS = 24 * 120


@dataclass(frozen=True, eq=False)
class Weather:
    """Hourly values around `day`, from `first` seconds since the epoch on. A gap is NaN.

    Radiation is the mean of the hour before each time, on level ground.
    """

    day: date
    first: int
    global_w_per_m2: Floats
    diffuse_w_per_m2: Floats
    temperature_c: Floats

    def __post_init__(self) -> None:
        lengths = map(len, (self.global_w_per_m2, self.diffuse_w_per_m2, self.temperature_c))
        if len(set(lengths)) > 1 or not 1 < len(self.temperature_c) <= _MOST_HOURS:
            raise MalformedError("has series of the wrong length")

    @property
    def times(self) -> Floats:
        return self.first + 3600.0 * np.arange(len(self.temperature_c))

    def outdoor_c(self, day: Day) -> Floats:
        """The temperature in the middle of each step, or NaN."""
        middles = (day.edges[:-1] + day.edges[1:]) / 2
        return np.asarray(np.interp(middles, self.times, self.temperature_c, np.nan, np.nan))


WEATHER = record(
    Weather,
    day=DATE,
    first=checked(Annotated[int, Field(ge=0, lt=2**33)]),
    global_w_per_m2=GAPPY,
    diffuse_w_per_m2=GAPPY,
    temperature_c=GAPPY,
)
# Every node asks, so that the question does not tell who has panels or a heat pump.
WEATHER_WANTED = Topic("weather wanted", DATE)
WEATHER_NEWS = Topic("weather", optional(WEATHER))
