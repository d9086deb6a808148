"""The tables of `market.toml` that name outside services: `[prices.source]` and `[weather]`."""

from __future__ import annotations

import re
from dataclasses import asdict
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, ValidationInfo, field_validator

from lemd.formats.bidding_zones import EIC_BY_ZONE, zone_code
from lemd.formats.schema import TomlTable, suggestion
from lemd.market.assets.base import UNQUOTED
from lemd.market.public import PriceSource, WeatherSource

# ENTSO-E's token is the substation's secret, so it is beside that node's own file.
TOKEN_FILE = "entsoe.token"


def _public_url(url: str) -> str:
    if not re.fullmatch(r"https?://[^\s/?#@]+(/[^\s?#]*)?", url):
        raise ValueError("write https://HOST/PATH, with no login and no query: it is public")
    return url


PublicUrl = Annotated[str, AfterValidator(_public_url)]


class FallbackTable(TomlTable):
    kind: Literal["energy-charts", "entsoe"]
    zone: str = Field(min_length=1, max_length=40)
    url: PublicUrl | None = None
    fallback: FallbackTable | None = None
    rate: Annotated[float, Field(gt=0, lt=1e6, strict=True), UNQUOTED] | None = None

    @field_validator("zone")
    @classmethod
    def _zone(cls, zone: str, table: ValidationInfo) -> str:
        if table.data.get("kind") == "entsoe" and zone_code(zone) is None:
            cure = suggestion(zone, list(EIC_BY_ZONE))
            raise ValueError(f"{zone!r} is neither a bidding zone's name nor an EIC code; {cure}")
        return zone

    def resolved(self) -> PriceSource:
        return PriceSource(**{**dict(self), "fallback": self.fallback and self.fallback.resolved()})


class SourceTable(FallbackTable):
    last_resort: Literal["earlier-day", "no-market"] = PriceSource.last_resort


class WeatherTable(TomlTable):
    latitude: Annotated[float, Field(ge=-90, le=90, strict=True), UNQUOTED]
    longitude: Annotated[float, Field(ge=-180, le=180, strict=True), UNQUOTED]
    url: PublicUrl | None = None

    def resolved(self) -> WeatherSource:
        # Rounded here, so that no finer place is ever stored, sent to a peer or asked about.
        return WeatherSource(round(self.latitude, 1), round(self.longitude, 1), self.url)


def _given(table: PriceSource | WeatherSource) -> dict[str, Any]:
    found = asdict(table).items()
    return {key: value for key, value in found if value != getattr(type(table), key, None)}


def source_data(source: PriceSource | None) -> dict[str, Any] | None:
    if source is None:
        return None
    return _given(source) | ({"fallback": source_data(source.fallback)} if source.fallback else {})


def weather_data(weather: WeatherSource | None) -> dict[str, Any] | None:
    return _given(weather) if weather else None
