"""The substation fetches the weather once a day, and the other nodes ask it.

So the service sees one address and one rounded location, however many homes there are.
"""

from __future__ import annotations

import asyncio
from contextlib import suppress
from dataclasses import replace
from datetime import date, timedelta

import structlog

from lemd.adapters.weather.forecast import WeatherForecast
from lemd.adapters.weather.open_meteo import fetch_weather
from lemd.adapters.weather.solar import solar_profile
from lemd.adapters.web import TIMEOUT_SECONDS, Backoff, ServiceError
from lemd.adapters.wiring import Wiring
from lemd.errors import InputError, LemdError
from lemd.formats.node_file import read_node
from lemd.formats.panels_table import Panels
from lemd.market.public import WeatherSource
from lemd.node.clock import Calendar
from lemd.node.daemon import Daemon
from lemd.node.store import StoreError
from lemd.records.weather import WEATHER, WEATHER_NEWS, WEATHER_WANTED, Weather

log = structlog.get_logger()

# How long before `clearing` the asking begins.
_LEAD_SECONDS = 3600


def connect_weather(wiring: Wiring, source: WeatherSource) -> None:
    forecast = WeatherForecast(wiring.ports.forecasts, wiring.market, wiring.own)
    wiring.ports = replace(wiring.ports, forecasts=forecast)
    wiring.services.append(WeatherFeed(wiring, source, forecast).run)


class WeatherFeed:
    """Keeps the weather of `forecast` and its panels' output up to date."""

    _daemon: Daemon

    def __init__(self, wiring: Wiring, source: WeatherSource, forecast: WeatherForecast) -> None:
        self._source, self._forecast, self._one_day = source, forecast, wiring.one_day
        self._calendar, self._backoff = Calendar(wiring.market), Backoff()
        self._fact = f"weather {source.latitude} {source.longitude}"
        if stored := wiring.store.fact(self._fact):
            forecast.weather = WEATHER.read(stored)
        self._busy, self._answered = asyncio.Lock(), asyncio.Event()
        self._asking: dict[str, date] = {}
        self._asked = asyncio.Event()
        self._modelled: tuple[Weather, tuple[Panels, ...]] | None = None

    async def run(self, daemon: Daemon) -> None:
        self._daemon = daemon
        daemon.listen(WEATHER_NEWS, self._hear)
        daemon.listen(WEATHER_WANTED, self._wanted)
        if self.prepare not in daemon.preparations:
            daemon.preparations.append(self.prepare)
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(min(30, 300 / daemon.clock.speed)):
                    await self._asked.wait()
            self._asked.clear()
            while self._asking:
                node, day = self._asking.popitem()
                await self.prepare(day)
                daemon.send(node, WEATHER_NEWS, self._forecast.weather)
            now = daemon.clock.now()
            tomorrow = self._calendar.today(now) + timedelta(days=1)
            early = 0 < self._calendar.clearing_opens(tomorrow) - now <= _LEAD_SECONDS
            if early and not self._one_day:
                await self.prepare(tomorrow)

    async def prepare(self, day: date) -> None:
        """Get the day's weather if that can be done. An older forecast serves if not."""
        daemon, now = self._daemon, self._daemon.clock.now()
        if not self._one_day and day != self._calendar.today(now) + timedelta(days=1):
            return
        async with self._busy:
            if not self._has(day):
                await (self._fetch(day) if daemon.leader else self._ask(day))
            await self._model()

    def _has(self, day: date) -> bool:
        return self._forecast.weather is not None and self._forecast.weather.day == day

    async def _fetch(self, day: date) -> None:
        daemon = self._daemon
        if daemon.clock.now() < self._backoff.due:
            return
        try:
            self._keep(await fetch_weather(self._source, daemon.market.day(day)))
        except ServiceError as error:
            self._backoff.failed(daemon.clock.now(), error.ban_seconds)
            log.warning("no weather", day=str(day), reason=str(error))
            daemon.alerts.set("weather", f"The weather for {day} has not come: {error}.")
        else:
            self._backoff = Backoff()
            daemon.alerts.clear("weather")

    async def _ask(self, day: date) -> None:
        daemon = self._daemon
        self._answered.clear()
        # Most of the roll call must be left, for the node to answer it.
        seconds = min(TIMEOUT_SECONDS + 1, daemon.deadlines.join_seconds / 2)
        for _ in range(max(round(4 * seconds), 1)):
            daemon.send(daemon.market.substation, WEATHER_WANTED, day)
            with suppress(TimeoutError):
                async with asyncio.timeout(0.25):
                    await self._answered.wait()
                return

    def _wanted(self, sender: str, day: date) -> None:
        if self._daemon.leader and 1971 < day.year < 2200:
            self._asking[sender] = day
            self._asked.set()

    def _hear(self, sender: str, weather: Weather | None) -> None:
        if sender == self._daemon.market.substation:
            if weather and not self._has(weather.day):
                self._keep(weather)
            self._answered.set()

    def _keep(self, weather: Weather) -> None:
        self._forecast.weather = weather
        with suppress(StoreError):
            self._daemon.store.set_fact(self._fact, WEATHER.write(weather))

    async def _model(self) -> None:
        forecast, daemon = self._forecast, self._daemon
        with suppress(InputError):
            if (own := read_node(forecast.own.path, daemon.market)).id == daemon.me:
                forecast.own = own
        weather, roofs = forecast.weather, forecast.own.panels
        if weather is None or self._modelled == (weather, roofs):
            return
        try:
            forecast.solar = await solar_profile(roofs, weather, self._source) if roofs else None
        except (LemdError, OSError) as error:
            daemon.alerts.set("panels", f"Your panels' output cannot be forecast: {error}.")
        else:
            self._modelled = weather, roofs
            daemon.alerts.clear("panels")
