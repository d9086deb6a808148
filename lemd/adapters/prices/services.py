"""One day's prices from Energy-Charts or ENTSO-E."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import quote, quote_plus
from zoneinfo import ZoneInfo

import numpy as np

from lemd.adapters import web
from lemd.adapters.web import ServiceError
from lemd.errors import InputError
from lemd.formats.bidding_zones import zone_code, zone_name
from lemd.formats.service_tables import TOKEN_FILE
from lemd.formats.text import printable, read_text
from lemd.market.public import PriceSource
from lemd.market.timeline import Day, Floats

TOKEN_VARIABLE = "LEMD_ENTSOE_TOKEN"

_NAMES = {"energy-charts": "Energy-Charts", "entsoe": "ENTSO-E"}
_URLS = {
    "energy-charts": "https://api.energy-charts.info/price",
    "entsoe": "https://web-api.tp.entsoe.eu/api",
}
# The auction's day is the Central European one.
_AUCTION_ZONE = "Europe/Berlin"
# Several times the auction's own limits, in euros per MWh.
_LARGEST_PRICE = 50_000


class PartialDayError(ServiceError):
    """Only some of a day's prices are out. `spot` has NaN for the others."""

    def __init__(self, message: str, spot: Floats) -> None:
        super().__init__(message)
        self.spot = spot


@dataclass(frozen=True)
class PriceClient:
    """One service. `token_file` is read for each request, so that a new token needs no restart."""

    source: PriceSource
    currency: str | None
    token_file: Path = field(repr=False)

    @property
    def name(self) -> str:
        return _NAMES[self.source.kind]

    @property
    def url(self) -> str:
        return self.source.url or _URLS[self.source.kind]

    async def spot(self, day: Day) -> Floats:
        """The price of each step, per MWh in the market's currency, or a ServiceError."""
        token = self._token() if self.source.kind == "entsoe" else ""
        query = self._query(day) | ({"securityToken": token} if token else {})
        unpublished = ServiceError(f"{self.name} has no prices for {day.date} yet")
        try:
            body = await web.get(self.name, self.url, query)
        except ServiceError as error:
            if error.status in (204, 404):
                raise unpublished from None
            if error.status in (401, 403) and self.source.kind == "entsoe":
                raise ServiceError(f"{error}; {self._token_cure}", error.status) from None
            raise
        if re.search(rb"Acknowledgement_MarketDocument|\"price\"\s*:\s*\[\s*\]", body):
            raise unpublished
        # An answer may echo the request, and the parser's messages quote the answer.
        for spelling in {token, quote(token), quote_plus(token)} - {""}:
            body = body.replace(spelling.encode(), b"TOKEN")
        return self._read(body, day)

    @property
    def _token_cure(self) -> str:
        return f"put your token in {TOKEN_FILE} beside the node's file, or in {TOKEN_VARIABLE}"

    def _token(self) -> str:
        token = os.environ.get(TOKEN_VARIABLE, "").strip()
        if not token and os.path.exists(self.token_file):
            try:
                token = read_text(self.token_file).strip()
            except InputError:
                raise ServiceError(f"{TOKEN_FILE} cannot be read; {self._token_cure}") from None
        if not token and not self.source.url:
            raise ServiceError(f"{self.name} needs a token; {self._token_cure}")
        if token and not self.url.startswith("https:") and not web.on_loopback(self.url):
            raise ServiceError(f"{self.name}'s token is not sent unencrypted; use an https url")
        return token

    def _query(self, day: Day) -> dict[str, str]:
        if self.source.kind == "entsoe":
            area = zone_code(self.source.zone) or self.source.zone
            start, end = (datetime.fromtimestamp(int(day.edges[n]), UTC) for n in (0, -1))
            period = {"periodStart": f"{start:%Y%m%d%H%M}", "periodEnd": f"{end:%Y%m%d%H%M}"}
            return {"documentType": "A44", "in_Domain": area, "out_Domain": area} | period
        first, last = (
            datetime.fromtimestamp(int(moment), ZoneInfo(_AUCTION_ZONE)).date()
            for moment in (day.edges[0], day.edges[-1] - 1)
        )
        return {"bzn": zone_name(self.source.zone), "start": str(first), "end": str(last)}

    def _read(self, body: bytes, day: Day) -> Floats:
        from lemd.importers.exports import Options, parse_prices

        def parsed(options: Options) -> Floats:
            found = parse_prices(body, self.name, options, self.currency, self.source.rate).profile
            spot = found.on(day, "spot") if "spot" in found.columns else np.full(day.steps, np.nan)
            if not (abs(spot) <= _LARGEST_PRICE * (self.source.rate or 1)).all():
                raise ServiceError(f"{self.name} sent prices for {day.date} that cannot be true")
            return spot

        whole = Options(day.zone, day=day.date, step_minutes=day.step_minutes)
        try:
            return parsed(whole)
        except InputError as error:
            fault = error.problems[-1]
        if "--rate" in fault:
            raise ServiceError(
                f"{self.name}'s prices are not in {printable(self.currency or '')}; give "
                "[prices.source] a rate, the worth of 1 EUR in that currency"
            )
        with suppress(InputError):
            # The gaps are where two ways of filling them disagree.
            spot = parsed(replace(whole, fill="zero"))
            gaps = spot != parsed(replace(whole, fill="linear"))
            if gaps.any():
                lacking = day.describe(np.flatnonzero(gaps))
                message = f"{self.name} has no prices for {day.date} {lacking} yet"
                raise PartialDayError(message, np.where(gaps, np.nan, spot))
        raise ServiceError(f"an answer cannot be used: {printable(fault.split('; ')[0], 200)}")


def price_clients(source: PriceSource, currency: str | None, token_file: Path) -> list[PriceClient]:
    """The source and its fallbacks, in order. A fallback with no rate has the source's."""
    clients = [PriceClient(source, currency, token_file)]
    if fallback := source.fallback:
        fallback = replace(fallback, rate=fallback.rate or source.rate)
        clients += price_clients(fallback, currency, token_file)
    return clients
