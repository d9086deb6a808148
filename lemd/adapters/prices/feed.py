"""The price port of a market with `[prices.source]`: the substation fetches, and nobody else."""

from __future__ import annotations

import asyncio
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import structlog

from lemd.adapters.prices.file import PriceFile
from lemd.adapters.prices.services import PartialDayError, PriceClient, price_clients
from lemd.adapters.web import Backoff, ServiceError
from lemd.adapters.wiring import Wiring
from lemd.errors import PriceError
from lemd.formats.service_tables import TOKEN_FILE
from lemd.market.public import Prices, PriceSource
from lemd.market.timeline import Day, Floats
from lemd.node.clock import Calendar
from lemd.node.daemon import Daemon
from lemd.node.store import StoreError
from lemd.records.codec import FLOATS
from lemd.records.messages import Job

log = structlog.get_logger()

# How long before `clearing` the asking begins, and before the day the waiting ends.
_LEAD_SECONDS = 3600
_LAST_RESORT_SECONDS = 7200
_EARLIER_DAYS = 14


def connect_prices(wiring: Wiring, source: PriceSource) -> None:
    if wiring.own.id != wiring.market.substation:
        wiring.ports = replace(wiring.ports, prices=NoOwnPrices())
        return
    feed = PriceFeed(wiring, source)
    wiring.ports = replace(wiring.ports, prices=feed)
    wiring.services.append(feed.run)


class NoOwnPrices:
    """A member's port. It has nothing, so the member takes the substation's prices."""

    def prices(self, day: Day, notes: list[str] | None = None) -> Prices:
        raise PriceError(f"{day.date}: the prices come from the substation")


class PriceFeed:
    """A day's prices are fetched once, and kept in the state."""

    def __init__(self, wiring: Wiring, source: PriceSource) -> None:
        self._market = market = wiring.market
        self._source, self._store, self._clock = source, wiring.store, wiring.clock
        self._one_day, self._calendar = wiring.one_day, Calendar(market)
        self._file = PriceFile(market, wiring.folder)
        self._clients = price_clients(source, market.currency, wiring.own.path.parent / TOKEN_FILE)
        self._banned_until: dict[PriceClient, float] = defaultdict(float)
        self._wanted: dict[date, dict[PriceClient, _Inquiry]] = {}
        self._asking = asyncio.Lock()

    def prices(self, day: Day, notes: list[str] | None = None) -> Prices:
        cleared = self._store.cleared(day.date)
        if cleared and cleared.final:
            # Regulation prices count against the spot price that the day was traded at.
            return self._file.completed(cleared.public.day, cleared.public.prices.spot)
        spot = self._stored(day)
        if spot is None:
            spot = self._last_resort(day, [] if notes is None else notes)
        return self._file.completed(day, spot)

    def alerts(self) -> list[str]:
        late = [day for day in self._wanted if self._clock.now() >= self._opens(day)]
        return [self._lack(day) for day in sorted(late)[-3:]]

    async def run(self, daemon: Daemon) -> None:
        """Ask for what is wanted, and have a clearing that waited for it tried at once."""
        if self.fetch not in daemon.preparations:
            daemon.preparations.append(self.fetch)
        woken = None
        while not self._one_day:
            now = self._clock.now()
            tomorrow = self._calendar.today(now) + timedelta(days=1)
            early = {tomorrow} if now >= self._opens(tomorrow) - _LEAD_SECONDS else set()
            for day in sorted({*self._wanted, *early}, reverse=True):
                if await self.fetch(day) and self._clock.now() >= self._opens(day):
                    daemon.on_call(Job(day, "clearing"))
            if tomorrow in self._wanted and woken != tomorrow and self._is_last_call(tomorrow):
                woken = tomorrow
                daemon.on_call(Job(tomorrow, "clearing"))
            late = " ".join(self.alerts())
            daemon.alerts.set("prices", late) if late else daemon.alerts.clear("prices")
            await asyncio.sleep(min(5, max(30 / self._clock.speed, 0.02)))

    async def fetch(self, day: date) -> bool:
        """Ask each service that is due. True if the day's prices have just come."""
        steps = self._market.day(day)
        async with self._asking:
            if self._stored(steps) is not None or self._store.is_final(Job(day, "clearing")):
                self._wanted.pop(day, None)
                return False
            for client, inquiry in self._inquiries(day).items():
                if self._clock.now() >= max(inquiry.backoff.due, self._banned_until[client]):
                    if (spot := await self._ask(client, inquiry, steps)) is None:
                        continue
                    log.info("fetched the prices", day=str(day), service=client.name)
                    with suppress(StoreError):
                        self._store.set_fact(self._key(day), FLOATS.write(spot))
                        del self._wanted[day]
                        return True
                    inquiry.backoff.failed(self._clock.now())
            return False

    def _inquiries(self, day: date) -> dict[PriceClient, _Inquiry]:
        return self._wanted.setdefault(day, {client: _Inquiry() for client in self._clients})

    async def _ask(self, client: PriceClient, inquiry: _Inquiry, day: Day) -> Floats | None:
        try:
            return await client.spot(day)
        except ServiceError as error:
            inquiry.backoff.failed(self._clock.now())
            self._banned_until[client] = self._clock.now() + error.ban_seconds
            if isinstance(error, PartialDayError):
                inquiry.partial = error.spot
            if str(error) != inquiry.fault:
                inquiry.fault = str(error)
                log.warning("no prices yet", day=str(day.date), reason=inquiry.fault)
            return None

    def _key(self, day: date) -> str:
        """What was fetched for another zone, rate or step is of no use."""
        source = self._source
        return f"spot {day} {source.zone} {source.rate} {self._market.step_minutes}"

    def _stored(self, day: Day) -> Floats | None:
        found = self._store.fact(self._key(day.date))
        return FLOATS.read(found) if found and len(found) == day.steps else None

    def _opens(self, day: date) -> float:
        return self._calendar.clearing_opens(day)

    def _is_last_call(self, day: date) -> bool:
        closes = self._calendar.clearing_closes(day)
        return self._clock.now() >= max(closes - _LAST_RESORT_SECONDS, self._opens(day))

    def _lack(self, day: date) -> str:
        faults = "; ".join(one.fault for one in self._inquiries(day).values() if one.fault)
        return (
            f"{day}: the prices have not come ({faults or 'not asked for yet'}). "
            f"If they stay away, add that day's rows to {self._market.prices_file}."
        )

    def _last_resort(self, day: Day, notes: list[str]) -> Floats:
        """The price file's rows. Else, only to hold a market at all, an earlier day's prices."""
        last_call, inquiries = self._is_last_call(day.date), self._inquiries(day.date).values()
        spot, origin = self._file.spot(day), f"those of {self._market.prices_file}"
        if np.isnan(spot).any() or not (last_call or self._one_day):
            in_time = last_call and self._clock.now() < self._calendar.clearing_closes(day.date)
            earlier = self._earlier(day) if self._source.last_resort == "earlier-day" else None
            if not in_time or earlier is None:
                raise PriceError(self._lack(day.date))
            for known in [one.partial for one in inquiries if one.partial is not None]:
                spot = np.where(np.isnan(spot), known, spot)
            gaps = np.isnan(spot)
            spot = np.where(gaps, earlier[1], spot)
            origin = f"those of {earlier[0]} at {day.describe(np.flatnonzero(gaps))}"
        notes.append(f"The prices of {day.date} did not come in time, so the market uses {origin}.")
        log.warning("the last resort for prices is used", day=str(day.date), prices=origin)
        return spot

    def _earlier(self, day: Day) -> tuple[date, Floats] | None:
        """The latest fetched day, a weekday for a weekday if possible, by the clock."""
        days = [day.shifted(-back) for back in range(1, _EARLIER_DAYS + 1)]
        days.sort(key=lambda other: (other.date.weekday() >= 5) != (day.date.weekday() >= 5))
        for other in days:
            if (spot := self._stored(other)) is not None:
                return other.date, spot[day.like_steps(other)]
        return None


class _Inquiry:
    """What has come of asking one service for one day."""

    def __init__(self) -> None:
        self.backoff, self.fault = Backoff(), ""
        self.partial: Floats | None = None
