"""Price exports as the columns `spot`, `up` and `down`, per MWh."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from lemd.errors import InputError
from lemd.formats.text import printable, quoted
from lemd.importers.exports import choice, units, words
from lemd.importers.exports.grid import StepGrid
from lemd.importers.exports.intervals import Intervals, intervals, numbers
from lemd.importers.exports.layout import read_series
from lemd.importers.exports.options import Imported, Options
from lemd.importers.exports.series import Series
from lemd.importers.exports.units import PriceUnit

ROLES = ("spot", "up", "down")


def import_prices(
    paths: Sequence[Path], options: Options, currency: str | None = None, rate: float | None = None
) -> Imported:
    """The prices of one or more exports, such as one of spot and one of regulation prices.

    A price in another currency than `currency` is refused, unless `rate` says how much of that
    currency one unit of the file's is worth.
    """
    if rate is not None and not (math.isfinite(rate) and 0 < rate < 1e6):
        raise InputError(f"--rate {rate}: must be a positive exchange rate, such as 0.94")
    label = ", ".join(map(str, paths))
    currency = currency.strip().upper() if currency else None
    found = [series for path in paths for series in read_series(path, str(path), options)]
    chosen = _choose(found, options, currency, label)
    notes: list[str] = []
    remarks: list[str] = []
    parts: dict[str, list[Intervals]] = {}
    for role, group in chosen.items():
        for series in group:
            unit = _unit(series, options)
            _check_unit(series, unit, currency, rate)
            values = numbers(series, options, remarks) * unit.factor * (rate or 1)
            part = intervals(series, values, options, usual="start")
            parts.setdefault(role, []).append(part)
            notes.append(
                f"{series.table.label}: {role} from column {quoted(series.name, 100)}, unit "
                f"{unit.name}, step {part.step_minutes} minutes, {part.stamps}"
            )
    notes.append(_currency_note(chosen, options, currency, rate, label))
    if "spot" not in chosen:
        notes.append("A market needs `spot` too: name the export of spot prices as a second file.")
    grid = StepGrid.around([part for group in parts.values() for part in group], options, label)
    columns = {role: grid.means(group) for role, group in parts.items()}
    profile = grid.finish(columns, remarks, holes=False)
    return Imported(profile, grid.step_minutes, (*notes, *remarks))


def _stated(series: Series) -> PriceUnit:
    """The unit by the column's name, then by the rows, the title and the kind of source."""
    texts = (series.column, *series.unit_texts, series.key, series.title, series.source.unit)
    found = [units.price_unit(text) for text in texts]
    money = next((unit for unit in found if unit.currencies), found[0])
    currencies = next((u.currencies for u in found if len(u.currencies) == 1), money.currencies)
    per = next((unit.per for unit in found if unit.per), None)
    if not set(currencies) <= set(money.currencies):
        currencies = money.currencies
    return PriceUnit(currencies, money.hundredths, per)


def _unit(series: Series, options: Options) -> PriceUnit:
    stated = _stated(series)
    if options.unit is None:
        return stated
    given = units.price_unit(options.unit)
    if not given.per:
        raise InputError(
            f"--unit {printable(options.unit)}: is no price unit; use one like EUR/MWh or ct/kWh"
        )
    if not given.currencies:
        return replace(stated, per=given.per)
    shared = tuple(code for code in given.currencies if code in stated.currencies)
    if stated.currencies and not shared:
        raise InputError(
            f"{series.table.label}: {quoted(series.name)} is in {' or '.join(stated.currencies)}, "
            f"not in {printable(options.unit)}; correct --unit, and convert with --rate"
        )
    return replace(given, currencies=shared or given.currencies)


def _check_unit(series: Series, unit: PriceUnit, currency: str | None, rate: float | None) -> None:
    where = f"{series.table.label}: {quoted(series.name)}"
    if not unit.per:
        raise InputError(
            f"{where} has no full unit; give it, as in --unit EUR/MWh or --unit ct/kWh"
        )
    if currency and unit.currencies and currency not in unit.currencies and rate is None:
        own = unit.currencies[0]
        raise InputError(
            f"{where} is in {' or '.join(unit.currencies)}, but the market's currency is "
            f"{printable(currency)}; convert it with --rate, the worth of 1 {own} in "
            f"{printable(currency)}"
        )


def _currency_note(
    chosen: dict[str, list[Series]],
    options: Options,
    currency: str | None,
    rate: float | None,
    label: str,
) -> str:
    named = [set(_unit(s, options).currencies) for group in chosen.values() for s in group]
    named = [codes for codes in named if codes]
    shared = set.intersection(*named) if named else set()
    if named and not shared:
        raise InputError(f"{label}: the prices differ in currency; pick one with --currency")
    own = " or ".join(sorted(shared))
    target = printable(currency) if currency else "the market's currency"
    if rate is not None:
        return f"Prices are converted from {own or 'their currency'} to {target} at {rate:g}."
    if not own:
        return f"The file names no currency; its prices are taken to be in {target}."
    if currency:
        return f"Prices are in {target}, per MWh."
    return f"Prices are in {own}, per MWh; --market or --currency checks that the market's are too."


def _role(series: Series) -> str:
    for text in (series.key, series.column):
        up, down = words.says(words.UP, text), words.says(words.DOWN, text)
        if up != down:
            return "up" if up else "down"
    return "other" if words.says(words.NOT_SPOT, series.name) else "spot"


def _is_price(series: Series) -> bool:
    priced = words.says(r"price|preis|prijs|prix|pris|prezzo|precio|spot", series.name)
    return priced or bool(units.price_unit(series.name).currencies) or _role(series) == series.name


def _choose(
    found: list[Series], options: Options, currency: str | None, label: str
) -> dict[str, list[Series]]:
    if options.columns:
        picks = [choice.matching(found, text, label) for text in options.columns]
        found = list(dict.fromkeys(series for pick in picks for series in pick))
    found = choice.preferring(found, lambda s: _is_price(s) or not units.meter_unit(s.column))
    found = choice.preferring(found, lambda s: _is_price(s) or s.column.lower() in ROLES)
    if any(_role(series) != "other" for series in found):
        found = [series for series in found if _role(series) != "other"]
    elif not options.columns:
        raise choice.ask(found, label, "holds no price that is named day-ahead or spot")
    wanted = {currency} if currency else set(units.price_unit(options.unit or "").currencies)
    chosen = {}
    for role in ROLES:
        group = [series for series in found if _role(series).replace("other", "spot") == role]
        group = choice.preferring(group, lambda s: wanted & set(_stated(s).currencies))
        group = choice.preferring(group, lambda s: _stated(s).per)
        if len({series.name for series in group}) > 1 and not choice.in_sequence(group):
            group = choice.preferring(group, lambda s: f"PT{options.step_minutes}M " in s.key)
            if len({series.name for series in group}) > 1:
                several = len({_stated(series).currencies for series in group}) > 1
                fault = "holds prices in several currencies, and no --currency fits just one"
                raise choice.ask(found, label, fault if several else "holds several series")
        if group:
            chosen[role] = group
    return chosen
