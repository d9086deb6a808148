"""The forecast port with the weather, which fills in what the node's forecast file leaves out."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from lemd.errors import InputError
from lemd.formats.node_file import OUTDOOR_COLUMN, NodeFile, read_household
from lemd.market.forecast import forecast_day
from lemd.market.private import COMMON_COLUMN, Household
from lemd.market.public import Market
from lemd.market.timeline import Day, Floats, Profile
from lemd.node.ports import ForecastPort
from lemd.records.weather import Weather

# How far back a day may lie whose temperatures stand in, and a history whose sun is known.
_EARLIER_DAYS = 31


@dataclass(eq=False)
class WeatherForecast:
    """`solar` is the panels' modelled output, over all the hours of `weather`."""

    inner: ForecastPort
    market: Market
    own: NodeFile
    weather: Weather | None = None
    solar: Profile | None = None

    @property
    def label(self) -> str:
        return self.inner.label

    def history(self, notes: list[str]) -> Profile | None:
        return self.inner.history(notes)

    def forecast(self, day: Day, notes: list[str]) -> dict[str, Floats]:
        series, written = self.inner.forecast(day, notes), self._written()
        if OUTDOOR_COLUMN in Household(self.own.id, self.own.assets).columns:
            own_c = _column(written, OUTDOOR_COLUMN, day)
            if np.isnan(own_c).any():
                own_c = np.where(np.isnan(own_c), self._outdoor_c(day, notes), own_c)
            series = series | {OUTDOOR_COLUMN: own_c}
        if not self.own.panels or np.isfinite(_column(written, "generation_kw", day)).all():
            return series
        if self.solar is None or np.isnan(self.solar.on(day, "generation_kw")).any():
            notes.append(f"The panels' output on {day.date} could not be had from the weather.")
            return series
        if np.isnan(_column(written, "demand_kw", day)).any():
            if history := self.history([]):
                # A meter's history is net of the panels, so their output must not count twice.
                with suppress(InputError):
                    demand = forecast_day(_without_sun(history, self.solar, day), "kw", day)
                    return self._with_sun(series | demand, self.solar, day)
            # So may any other stand-in be, unless it comes from a file of demand alone.
            of_demand = written is not None and "generation_kw" not in written.columns
            if (history or not of_demand) and (series["demand_kw"] + series["generation_kw"]).any():
                return series
        return self._with_sun(series, self.solar, day)

    def _written(self) -> Profile | None:
        with suppress(InputError):
            return read_household(self.own, self.market, skipped=[]).forecast
        return None

    def _with_sun(self, series: dict[str, Floats], solar: Profile, day: Day) -> dict[str, Floats]:
        sky_kw = solar.on(day, "sigma_kw")
        changes = {
            "generation_kw": series["generation_kw"] + solar.on(day, "generation_kw"),
            "sigma_kw": np.hypot(series["sigma_kw"], sky_kw),
        }
        if COMMON_COLUMN in series or self.market.grid.model == "ac-safe":
            changes[COMMON_COLUMN] = sky_kw  # all homes have the same weather, and so its error
        return series | changes

    def _outdoor_c(self, day: Day, notes: list[str]) -> Floats:
        for back in range(_EARLIER_DAYS if self.weather else 0):
            assert self.weather is not None
            earlier = day.shifted(-back)
            if np.isfinite(outdoor_c := self.weather.outdoor_c(earlier)).all():
                if back:
                    notes.append(f"No weather came, so it is taken to be as on {earlier.date}.")
                return outdoor_c[day.like_steps(earlier)]
        notes.append(f"No weather has come for {day.date}.")
        return np.full(day.steps, np.nan)


def _column(profile: Profile | None, name: str, day: Day) -> Floats:
    given = profile is not None and name in profile.columns
    return profile.on(day, name) if profile and given else np.full(day.steps, np.nan)


def _without_sun(history: Profile, solar: Profile, day: Day) -> Profile:
    days = [day.shifted(back) for back in range(-_EARLIER_DAYS, 0)]
    drawn_kw = [history.on(past, "kw") + solar.on(past, "generation_kw") for past in days]
    return Profile.of_days(days, {"kw": np.concatenate(drawn_kw)})
