"""A whole market, private files included, as only a simulation holds it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path

import numpy as np

from lemd.errors import InputError
from lemd.market.outsiders import outsiders_on
from lemd.market.private import COMMON_COLUMN, FORECAST_COLUMNS, Household, NodeDay
from lemd.market.public import Market, MarketDay, Method, Prices
from lemd.market.timeline import Day, Floats, Profile


def day_prices(market: Market, profile: Profile, day: Day) -> Prices:
    """One day of the price file. `up` and `down` default to spot, tariffs to the market's."""

    def column(name: str, default: Floats | float) -> Floats:
        values = profile.on(day, name) if name in profile.columns else np.full(day.steps, np.nan)
        return np.where(np.isnan(values), default, values)

    spot = column("spot", np.nan)
    if np.isnan(spot).any():
        missing = day.describe(np.flatnonzero(np.isnan(spot)))
        raise InputError(f"{market.prices_file}: no price for {day.date} {missing}; add those rows")
    prices = Prices(
        spot,
        column("up", spot),
        column("down", spot),
        column("import_tariff", market.import_tariff_per_mwh),
        column("export_tariff", market.export_tariff_per_mwh),
    )
    if (prices.buy < prices.sell).any():
        when = day.describe(np.flatnonzero(prices.buy < prices.sell))
        raise InputError(
            f"{market.prices_file}: on {day.date} {when} export pays more than import costs; "
            "make import_tariff + export_tariff zero or more"
        )
    return prices


def day_series(household: Household, day: Day) -> dict[str, Floats]:
    """One day of a node's forecast, NaN where it has a gap. A usual column left out is zero."""
    forecast = household.forecast
    return {
        name: forecast.on(day, name)
        if forecast is not None and name in forecast.columns
        else np.full(day.steps, 0.0 if name in FORECAST_COLUMNS else np.nan)
        for name in household.columns
    }


def series_problems(market: Market, node: str, series: Mapping[str, Floats], day: Day) -> list[str]:
    """What keeps a day's forecast from being used, without the file's name."""
    problems = []
    gaps = np.isnan(np.array(list(series.values()))).any(axis=0)
    if gaps.any():
        when = day.describe(np.flatnonzero(gaps))
        problems.append(f"no forecast for {day.date} {when}; add those rows")
    if (series["sigma_kw"] < 0).any():
        when = day.describe(np.flatnonzero(series["sigma_kw"] < 0))
        problems.append(f"sigma_kw is negative on {day.date} {when}; give zero or more")
    # The small allowance is for columns that were rounded.
    larger = np.abs(series.get(COMMON_COLUMN, 0.0)) > 1.001 * abs(series["sigma_kw"]) + 1e-3
    if larger.any():
        problems.append(
            f"{COMMON_COLUMN} is larger than sigma_kw on {day.date} "
            f"{day.describe(np.flatnonzero(larger))}; it is a part of sigma_kw, so raise that"
        )
    listed = market.by_id[node]
    if listed.connection_kva is not None:
        net_kw = 0 if listed.flexible else series["generation_kw"] - series["demand_kw"]
        over = np.hypot(net_kw, series["reactive_kvar"]) > listed.connection_kva
        if over.any():
            problems.append(
                f"on {day.date} {day.describe(np.flatnonzero(over))} the forecast is above the "
                f"node's connection_kva ({listed.connection_kva:g}); correct one of them"
            )
    return problems


@dataclass(frozen=True, eq=False)
class Case:
    """A market with its prices and every node's private files.

    `folder` is where it was read from. A changed copy has none, so a secure simulation writes
    new files for its nodes instead of running on the old ones.
    """

    market: Market
    prices: Profile
    households: Mapping[str, Household]
    forecast_files: Mapping[str, str] | None = None
    folder: Path | None = field(default=None, init=False)

    @property
    def days(self) -> list[date]:
        """The days that the prices cover in full."""
        return [
            day
            for day in self.prices.dates(self.market.zone)
            if not np.isnan(self.prices.on(self.market.day(day), "spot")).any()
        ]

    def public(self, day: date, method: Method | None = None) -> MarketDay:
        steps = self.market.day(day)
        prices = day_prices(self.market, self.prices, steps)
        return MarketDay(self.market, steps, prices, method or Method())

    def private(
        self, day: date, levels: Mapping[str, Mapping[str, float]] | None = None
    ) -> dict[str, NodeDay]:
        """Every node's side of a day. `levels` gives, by node and asset, what it starts with."""
        steps, days, problems = self.market.day(day), {}, []
        for node in self.market.nodes:
            household = self.households[node.id]
            series = day_series(household, steps)
            label = (self.forecast_files or {}).get(node.id, f"nodes/{node.id}.csv")
            problems += [
                f"{label}: {problem}"
                for problem in series_problems(self.market, node.id, series, steps)
            ]
            outsiders = outsiders_on(self.market.grid, household.outsiders, steps)
            if outsiders is not None:
                problems += [f"{label}: {problem}" for problem in outsiders.problems(steps)]
            starts = (levels or {}).get(node.id, {})
            days[node.id] = NodeDay(node, household.assets, series, starts, outsiders)
        if problems:
            raise InputError(*problems)
        return days
