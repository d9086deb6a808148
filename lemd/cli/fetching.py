"""`lemd import prices` without a file: the prices come from a service."""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING

from lemd.errors import InputError, LemdError

if TYPE_CHECKING:
    from lemd.adapters.prices.services import PriceClient
    from lemd.importers.exports import Imported, Options
    from lemd.market.public import PriceSource
    from lemd.market.timeline import Day, Floats

# Well within the 400 requests a minute that ENTSO-E allows.
_PAUSE_SECONDS = 0.25


class ServiceName(StrEnum):
    energy_charts = "energy-charts"
    entsoe = "entsoe"


@dataclass(frozen=True)
class Fetching:
    """The options that say what to fetch. With no `kind`, the market's own source is asked."""

    market: Path | None
    kind: ServiceName | None
    zone: str | None
    url: str | None
    days: int | None


def fetch_prices(
    asked: Fetching, options: Options, currency: str | None, rate: float | None
) -> Imported:
    import asyncio

    import numpy as np

    from lemd.adapters.prices.services import price_clients
    from lemd.formats.folder import market_path
    from lemd.formats.service_tables import TOKEN_FILE
    from lemd.importers.exports import Imported
    from lemd.market.timeline import Day, Profile

    source, step = _source(asked, rate)
    first = options.day or datetime.now(options.zone).date() + timedelta(days=1)
    start = Day(first, options.zone, options.step_minutes or step)
    days = [start.shifted(number) for number in range(asked.days or 1)]
    folder = market_path(asked.market).parent / "nodes" if asked.market else Path()
    clients, notes = price_clients(source, currency, folder / TOKEN_FILE), list[str]()
    spot = asyncio.run(_spot(clients, days, notes))
    notes.append(f"Prices are in {currency or 'EUR'}, per MWh, for {start.step_minutes} minutes.")
    profile = Profile.of_days(days, {"spot": np.concatenate(spot)})
    return Imported(profile, start.step_minutes, tuple(notes))


def _source(asked: Fetching, rate: float | None) -> tuple[PriceSource, int]:
    """The service to ask, and the market's step."""
    from lemd.formats.folder import market_path
    from lemd.formats.market_file import read_market
    from lemd.formats.schema import parse
    from lemd.formats.service_tables import SourceTable, source_data

    market = read_market(market_path(asked.market)) if asked.market else None
    named = {} if asked.kind else source_data(market.price_source if market else None)
    if named is None:
        raise InputError(
            "FILE: is missing; name an export, or fetch the prices with --from and --zone, or "
            "with a --market that has [prices.source]"
        )
    given = {"kind": asked.kind and asked.kind.value, "zone": asked.zone, "url": asked.url}
    given_too = {key: value for key, value in (given | {"rate": rate}).items() if value is not None}
    problems: list[str] = []
    table = parse(SourceTable, named | given_too, "", problems)
    if table is None:
        raise InputError(*(f"--{problem}" for problem in problems))
    source = table.resolved()
    if asked.zone or asked.url:
        source = replace(source, fallback=None)
    return source, market.step_minutes if market else 15


async def _spot(clients: list[PriceClient], days: list[Day], notes: list[str]) -> list[Floats]:
    import asyncio

    from lemd.adapters.web import ServiceError

    found: list[Floats] = []
    for day in days:
        await asyncio.sleep(_PAUSE_SECONDS * bool(found))
        faults = []
        for client in list(clients):
            try:
                found.append(await client.spot(day))
            except ServiceError as error:
                faults.append(str(error))
                if error.ban_seconds:
                    clients.remove(client)
            else:
                notes += [*faults, f"Fetched from {client.name}, for {client.source.zone}."]
                break
        else:
            raise LemdError(f"{day.date}: {'; '.join(faults)}. Try later, or import an export.")
    return found
