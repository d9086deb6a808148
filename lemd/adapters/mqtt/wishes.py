"""What the owner has asked for by MQTT: assets out of the market, and a car's next trip."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from datetime import datetime, time, timedelta
from typing import Any

from lemd.adapters.mqtt.payloads import moment, number
from lemd.market.assets.base import Asset
from lemd.market.assets.car import Car
from lemd.market.assets.connection import Connection
from lemd.market.assets.windows import stays
from lemd.market.public import Market
from lemd.market.timeline import midnight
from lemd.node.ports import AssetPort
from lemd.node.store import Store, StoreError

# A trip is written into the car's weekly windows, so it must lie well within a week.
_FURTHEST_DAYS = 4
_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_SWITCH = {"on": True, "true": True, "1": True, "off": False, "false": False, "0": False}
_FACT = "wishes"

Interval = tuple[float, float]


@dataclass(frozen=True)
class Trip:
    """The car is plugged in from `arrival` to `departure`. The owner asked at `since`."""

    since: float
    arrival: float
    departure: float
    need_kwh: float


def _usual_stays(car: Car, market: Market, now: float) -> list[Interval]:
    """The car's stays in the week from yesterday on."""
    first = datetime.fromtimestamp(now, market.zone).date() - timedelta(days=1)
    found: list[Interval] = []
    for later in range(7):
        day = replace(market.day(first + timedelta(days=later)), step_minutes=1)
        for stay in stays(car.plugged_in, day, join=True):
            start, end = float(day.edges[stay.first]), float(day.edges[stay.last + 1])
            if found and found[-1][1] == start:
                start = found.pop()[0]
            found.append((start, end))
    return found


def _windows(spans: list[Interval], market: Market) -> tuple[str, ...]:
    windows = []
    for start, end in spans:
        while start < end:
            opens = datetime.fromtimestamp(start, market.zone)
            start = midnight(opens.date() + timedelta(days=1), market.zone)
            closes = (
                "24:00" if end >= start else f"{datetime.fromtimestamp(end, market.zone):%H:%M}"
            )
            if f"{opens:%H:%M}" < closes:
                windows.append(f"{_WEEKDAYS[opens.weekday()]} {opens:%H:%M}-{closes}")
    return tuple(windows)


def with_trip(car: Car, trip: Trip, market: Market) -> Car:
    """The car with one stay that ends at the trip's departure, in place of those it touches."""
    usual = _usual_stays(car, market, trip.since)
    others = [(a, b) for a, b in usual if b <= trip.arrival or a > trip.departure]
    windows = _windows([*others, (trip.arrival, trip.departure)], market)
    return car.model_copy(update={"plugged_in": windows, "departure_kwh": trip.need_kwh})


class Wishes:
    """The asset port, with the owner's commands applied. They outlast a restart."""

    def __init__(
        self, port: AssetPort, market: Market, store: Store, now: Callable[[], float]
    ) -> None:
        self._port, self._market, self._store, self._now = port, market, store, now
        kept = store.fact(_FACT) or {"out": [], "trips": {}}
        self.out: set[str] = set(kept["out"])
        self._trips = {name: Trip(**trip) for name, trip in kept["trips"].items()}
        self._refusal: tuple[float, str] | None = None
        self._usual: dict[str, tuple[Car, Trip]] = {}
        # The assets of the node's file, as it was last read.
        self.described: Mapping[str, Asset] = {}
        self.reread()

    def reread(self) -> Mapping[str, Asset]:
        found = self._port.assets()
        self.described = {k: a for k, a in found.items() if not isinstance(a, Connection)}
        return found

    def assets(self) -> Mapping[str, Asset]:
        """What tomorrow is planned with. A trip that begins today is no part of that."""
        now, zone = self._now(), self._market.zone
        tomorrow = midnight(datetime.fromtimestamp(now, zone).date() + timedelta(days=1), zone)
        found = {name: asset for name, asset in self.reread().items() if name not in self.out}
        for name, asset in found.items():
            if isinstance(asset, Car) and (trip := self.trip(name, tomorrow)):
                found[name] = with_trip(asset, trip, self._market)
        return found

    def trip(self, name: str, now: float) -> Trip | None:
        trip = self._trips.get(name)
        return trip if trip and trip.departure > now else None

    def next_trip(self, name: str, car: Car, now: float) -> Trip:
        """The trip that the owner has set, or else the next that the car's file describes."""
        if trip := self.trip(name, now):
            return trip
        known, usual = self._usual.get(name, (None, None))
        if usual is None or known != car or not usual.since <= now < usual.departure:
            coming = [stay for stay in _usual_stays(car, self._market, now) if stay[1] > now]
            usual = Trip(now, *(coming or [(now, now + 86400)])[0], car.departure_kwh)
            self._usual[name] = car, usual
        return usual

    def command(self, name: str, what: str, value: Any) -> None:
        now = self._now()
        try:
            self._apply(name, what, value, now)
        except ValueError as error:
            self._refusal = now, f"A command for {name:.40} was ignored: {error}."
            return
        self._refusal = None
        trips = {name: asdict(trip) for name, trip in self._trips.items()}
        with suppress(StoreError):
            self._store.set_fact(_FACT, {"out": sorted(self.out), "trips": trips})

    def _apply(self, name: str, what: str, value: Any, now: float) -> None:
        asset, word = self.described.get(name), str(value).lower()
        if asset is None:
            raise ValueError("the node's file has no asset of that name")
        if what == "in_market":
            if word not in _SWITCH:
                raise ValueError("send ON or OFF")
            self.out = self.out - {name} if _SWITCH[word] else self.out | {name}
        elif what not in ("departure", "need") or not isinstance(asset, Car):
            raise ValueError("it takes in_market, and a car also departure and need")
        elif word in ("", "none"):
            self._trips.pop(name, None)
        elif what == "need":
            need_kwh = number(value)
            if need_kwh is None or not 0 <= need_kwh <= asset.capacity_kwh:
                raise ValueError(f"send the need in kWh, from 0 to {asset.capacity_kwh:g}")
            trip = self.next_trip(name, asset, now)
            if trip.departure > now + 86400 * _FURTHEST_DAYS:
                raise ValueError(f"set a departure within {_FURTHEST_DAYS} days first")
            self._trips[name] = replace(trip, since=now, need_kwh=need_kwh)
        else:
            trip, departure = self.next_trip(name, asset, now), self._departure(value, now)
            # A car that is to leave before it would come back must be at home already.
            arrival = trip.arrival if trip.arrival < departure else now
            self._trips[name] = Trip(now, arrival, departure, trip.need_kwh)

    def _departure(self, value: Any, now: float) -> float:
        zone = self._market.zone
        found = moment(value, zone, now)
        if found is None:
            with suppress(AttributeError, ValueError):
                clock, today = time.fromisoformat(value.zfill(5)), datetime.fromtimestamp(now, zone)
                days = (today.date(), today.date() + timedelta(days=1))
                times = [datetime.combine(day, clock, zone).timestamp() for day in days]
                found = next(seconds for seconds in times if seconds > now)
        if found is None or not now + 60 <= found <= now + 86400 * _FURTHEST_DAYS:
            raise ValueError(
                f"send a time within the next {_FURTHEST_DAYS} days, as 07:30 or 2027-01-31T07:30"
            )
        return found

    def alerts(self, now: float) -> list[str]:
        return [self._refusal[1]] if self._refusal and now - self._refusal[0] < 86400 else []
