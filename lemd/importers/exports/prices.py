"""Price exports as the columns `spot`, `up` and `down`, per MWh."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from lemd.errors import InputError
from lemd.formats.text import MAX_BYTES, printable, quoted
from lemd.importers.exports import choice, units, words
from lemd.importers.exports.grid import StepGrid
from lemd.importers.exports.intervals import Intervals, intervals, numbers
from lemd.importers.exports.options import Imported, Options
from lemd.importers.exports.reading import parse_series, read_series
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
    remarks: list[str] = []
    found = read_series(paths, options, remarks)
    return _prices(found, options, currency, rate, ", ".join(map(str, paths)), remarks)


def parse_prices(
    data: bytes,
    label: str,
    options: Options,
    currency: str | None = None,
    rate: float | None = None,
) -> Imported:
    """As `import_prices`, from a service's answer in memory, which messages call `label`."""
    if len(data) > MAX_BYTES:
        raise InputError(f"{label}: is larger than the limit of {MAX_BYTES // 2**20} MiB")
    remarks: list[str] = []
    found = parse_series(data, label, options, remarks)
    return _prices(found, options, currency, rate, label, remarks)


def _prices(
    found: list[Series],
    options: Options,
    currency: str | None,
    rate: float | None,
    label: str,
    remarks: list[str],
) -> Imported:
    if rate is not None and not (math.isfinite(rate) and 0 < rate < 1e6):
        raise InputError(f"--rate {rate}: must be a positive exchange rate, such as 0.94")
    currency = currency.strip().upper() if currency else None
    chosen = _choose(found, options, currency, label, remarks)
    notes: list[str] = []
    parts: dict[str, list[Intervals]] = {}
    for role, group in chosen.items():
        for series in group:
            unit = _unit(series, options)
            _check_unit(series, unit, currency, rate)
            values = numbers(series, options, remarks) * unit.factor * (rate or 1)
            part = intervals(series, values, options, remarks, prices=True)
            parts.setdefault(role, []).append(part)
            notes.append(
                f"{series.table.label}: {role} from column {quoted(series.name, 100)}, unit "
                f"{unit.name}, step {part.step_minutes} minutes, {part.stamps}"
            )
    notes.append(_currency_note(chosen, options, currency, rate, label))
    if "spot" not in chosen:
        notes.append("A market needs `spot` too: name the export of spot prices as a second file.")
    try:
        grid = StepGrid.around([part for group in parts.values() for part in group], options, label)
    except InputError as error:
        raise InputError(*error.problems, *remarks) from None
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
    return "other" if _other_market(series) else "spot"


def _other_market(series: Series) -> str:
    """The words that show a price to be of another market than the coupled day-ahead auction."""
    said = [f"{label} {text}" for label, text in (*series.keys, *series.facts)]
    said = [words.spaced(text) for text in (series.name, *said)]
    markets = [said[0], *(words.spaced(text) for _, text in series.facts)]
    if not words.says("day.?ahead|spot|diario\\b(?<!intradiario)", f"{series.name} {series.title}"):
        markets += re.findall("intraday|intradiario", words.spaced(series.title))
    signs = [re.search(words.NOT_SPOT, markets[0])]
    signs += [re.search(r"intraday|intradiario|\bida ?[123]\b", text) for text in markets[1:]]
    # Germany and Austria have a second auction, EXAA's, which few tariffs follow.
    signs += [re.search(r"sequence [2-9]", text) for text in said]
    return series.aside or next((sign[0] for sign in signs if sign), "")


def _is_price(series: Series) -> bool:
    priced = words.says(r"price|preis|prijs|prix|pris|prezzo|precio|spot", series.name)
    return priced or bool(units.price_unit(series.name).currencies) or _role(series) == series.name


def _one_market(
    found: list[Series], everything: list[Series], options: Options, label: str, notes: list[str]
) -> list[Series]:
    """Without the prices of other markets, unless the user has asked for just those."""
    if usual := [series for series in found if _role(series) != "other"]:
        for series in found:
            if _role(series) == "other" and len(notes) < 20:
                market = _other_market(series)
                notes.append(
                    f"{label}: left out {quoted(series.name, 100)}, which is no day-ahead price of "
                    f"the coupled auction; --column '{market}' takes it"
                )
        return usual
    market = _other_market(found[0])
    named = any(words.says(re.escape(market), text) for text in options.columns)
    passed_over = any(_role(series) == "spot" and _is_price(series) for series in everything)
    in_column = words.says(words.NOT_SPOT, found[0].column)
    if not (options.columns and (named or passed_over or in_column)):
        raise InputError(
            f"{label}: holds no price of the coupled day-ahead auction, only "
            f"{quoted(found[0].name, 100)} ({market}); download that auction's, or take this "
            f"one with --column '{market}'"
        )
    notes.append(f"{label}: spot is not the coupled day-ahead auction's price ({market})")
    return found


def _choose(
    everything: list[Series], options: Options, currency: str | None, label: str, notes: list[str]
) -> dict[str, list[Series]]:
    picks = [_matching(everything, text, label) for text in options.columns] or [everything]
    fitting = list(dict.fromkeys(series for pick in picks for series in pick))
    found = choice.preferring(fitting, lambda s: _is_price(s) or not units.meter_unit(s.column))
    found = choice.preferring(found, lambda s: _is_price(s) or s.column.lower() in ROLES)
    priced = found
    found = _one_market(found, everything, options, label, notes)
    told = [series for series in priced if _role(series) == "other"]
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
    told = told if _role(found[0]) != "other" else []
    kept = [*told, *(series for group in chosen.values() for series in group)]
    notes += choice.left_out(fitting if options.columns else found, kept, label)
    return chosen


def _matching(found: list[Series], text: str, label: str) -> list[Series]:
    """A market's word picks its series, even where only the title or a heading has it."""
    by_market = [series for series in found if _other_market(series) == words.spaced(text)]
    return by_market or choice.matching(found, text, label)
