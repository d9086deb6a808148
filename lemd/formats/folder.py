"""Read and write a whole market folder."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from lemd.errors import InputError
from lemd.formats.market_file import format_market, parse_market
from lemd.formats.node_file import (
    OUTDOOR_COLUMN,
    format_node,
    own_series,
    read_household,
    read_node,
)
from lemd.formats.profile_file import format_profile, read_profile
from lemd.formats.toml_file import read_toml
from lemd.market.assets.base import LARGEST
from lemd.market.case import Case, day_prices, series_problems
from lemd.market.grid import Grid
from lemd.market.outsiders import outsiders_on
from lemd.market.private import Household
from lemd.market.public import Market, Node
from lemd.market.timeline import Day, Profile

PRICE_COLUMNS = ("spot", "up", "down", "import_tariff", "export_tariff")


def example_folder(name: str = "example") -> Path:
    """A built-in market: beside the package in a checkout, and inside it once installed."""
    package = Path(__file__).resolve().parents[1]
    inside = package / "configs" / name
    return inside if inside.is_dir() else package.parent / "configs" / name


def market_path(path: Path) -> Path:
    """The market file, given itself or its folder."""
    return path / "market.toml" if path.is_dir() else path


def read_prices(
    folder: Path, market: Market, *, gaps: bool = False, skipped: list[str] | None = None
) -> Profile:
    """Beside a price source, the file may lack `spot` and have only the other columns."""
    needed = 0 if market.price_source else 1
    profile = read_profile(
        folder / market.prices_file,
        market.zone,
        required=PRICE_COLUMNS[:needed],
        optional=PRICE_COLUMNS[needed:],
        label=market.prices_file,
        step_minutes=market.step_minutes,
        gaps=gaps or not needed,
        limit=LARGEST,
        skipped=skipped,
    )
    unknown = np.full(len(profile.starts), np.nan)
    return replace(profile, columns={"spot": unknown, **profile.columns})


def _case_prices(folder: Path, market: Market, only: str | None, for_daemons: bool) -> Profile:
    """A daemon can get its prices from a source or from the substation. A simulation cannot."""
    member = only is not None and all(n.id != only or n.role != "substation" for n in market.nodes)
    nothing = np.zeros(0, np.int64)
    prices = Profile(nothing, nothing, {"spot": np.zeros(0)})
    if (folder / market.prices_file).exists() or not (market.price_source or member):
        prices = read_prices(folder, market)
    if not for_daemons and market.price_source and np.isnan(prices.columns["spot"]).all():
        raise InputError(
            f"{market.prices_file}: has no spot prices, and only a daemon fetches them; run "
            f"`lemd import prices --market {folder} --day YYYY-MM-DD --days N` and save what it "
            "prints as that file"
        )
    return prices


@contextmanager
def _collect(problems: list[str]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        problems += error.problems


def read_case(
    path: Path, *, every_day: bool = False, only: str | None = None, for_daemons: bool = False
) -> Case:
    """A market folder, or one InputError with the faults of all of its files.

    With `every_day`, each day from the prices' first to their last must be whole in every file.
    With `only`, no other node's private files are read. With `for_daemons`, the case may have no
    prices, where the daemons get them in another way.
    """
    if not market_path(path).is_file():
        raise InputError(f"{path}: no market.toml here; name a market folder, or run `lemd init`")
    folder, label = market_path(path).parent, market_path(path).name
    problems: list[str] = []
    data: dict[str, Any] = {}
    sound = prices = None
    with _collect(problems):
        data = read_toml(market_path(path), label)
        sound = parse_market(data, label)
    market = sound or _stand_in(data, folder)
    with _collect(problems):
        prices = _case_prices(folder, market, only, for_daemons)
    households: dict[str, Household] = {}
    labels = {}
    for node in market.ids if only is None else [only]:
        with _collect(problems):
            name = f"nodes/{node}.toml"
            own = read_node(folder / name, sound, name)
            if own.id != node:
                raise InputError(f'{name}: id is "{own.id}"; write id = "{node}"')
            file = own.forecast or own.outsiders or folder / f"nodes/{node}.csv"
            labels[node] = os.path.relpath(file, folder)
            # The outsiders' columns are buses, which a faulty market file does not give.
            if sound or not own.outsiders:
                households[node] = read_household(own, market, labels[node])
                if market.weather and not for_daemons:
                    problems += _weather_problems(households[node], labels[node])
    if every_day and (sound or market.timezone == data.get("timezone")):
        problems += _day_problems(market, prices, households, labels)
    if problems or prices is None:
        raise InputError(*problems)
    case = Case(market, prices, MappingProxyType(households), labels)
    object.__setattr__(case, "folder", folder)
    return case


def _weather_problems(household: Household, label: str) -> list[str]:
    given = household.forecast.columns if household.forecast else {}
    if OUTDOOR_COLUMN in household.columns and OUTDOOR_COLUMN not in given:
        return [f"{label}: only a daemon takes {OUTDOOR_COLUMN} from the weather; add that column"]
    return []


def _stand_in(data: dict[str, Any], folder: Path) -> Market:
    """As much of a faulty market file as it takes to check the other files too."""
    listed = data.get("nodes")
    rows = listed if isinstance(listed, list) else []
    ids = [str(row.get("id")) for row in rows if isinstance(row, dict)]
    found = [path.stem for path in sorted(folder.glob("nodes/*.toml"))]
    nodes = tuple(Node(name, "", "prosumer") for name in found if name in ids or not ids)
    prices = data.get("prices")
    file = str(prices.get("file", "prices.csv")) if isinstance(prices, dict) else "prices.csv"
    step = data.get("step_minutes")
    step = step if isinstance(step, int) and step > 0 and 60 % step == 0 else 60
    with suppress(KeyError, ValueError, OSError):
        market = Market("", "", str(data["timezone"]), step, nodes, Grid("", ()), prices_file=file)
        if market.zone:
            return market
    return Market("", "", "UTC", step, nodes, Grid("", ()), prices_file=file)


def _day_problems(
    market: Market, prices: Profile | None, households: dict[str, Household], labels: dict[str, str]
) -> list[str]:
    problems: list[str] = []
    priced = prices.dates(market.zone) if prices else []
    if market.price_source and prices:
        priced = [day for day in priced if np.isfinite(prices.on(market.day(day), "spot")).any()]
    for day in priced:
        with _collect(problems):
            assert prices is not None
            day_prices(market, prices, market.day(day))
    for node, household in households.items():
        forecast = household.forecast or household.outsiders
        if forecast is None:
            continue
        own = forecast.dates(market.zone)
        # Prices may run further than a forecast, but the two must meet.
        days = [day for day in priced if own[0] <= day <= own[-1]] or priced[:1] or own
        found = [
            f"{labels[node]}: {problem}"
            for day in map(market.day, days)
            for problem in _forecast_problems(market, household, day)
        ]
        problems += found[:10]
        if len(found) > 10:
            problems.append(f"{labels[node]}: and {len(found) - 10} more like these")
    return problems


def _forecast_problems(market: Market, household: Household, day: Day) -> list[str]:
    if outsiders := outsiders_on(market.grid, household.outsiders, day):
        return outsiders.problems(day)
    return series_problems(market, household.id, own_series(market, household, day), day)


def write_private(path: Path, text: str) -> None:
    """Create a file that its owner alone can read."""
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    with open(descriptor, "w", encoding="utf-8", newline="") as file:
        file.write(text)


def write_case(case: Case, folder: Path) -> None:
    """Write a market folder, which must be new or empty."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder}: exists and is not an empty folder; choose another")
    market = case.market
    (folder / "nodes").mkdir(parents=True)
    (folder / "market.toml").write_text(format_market(market), encoding="utf-8")
    (folder / market.prices_file).write_text(format_profile(case.prices, market.zone), "utf-8")
    for node, household in case.households.items():
        write_private(folder / f"nodes/{node}.toml", format_node(household))
        if forecast := household.forecast or household.outsiders:
            text = format_profile(forecast, market.zone)
            write_private(folder / f"nodes/{node}.csv", text)
