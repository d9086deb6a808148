"""Meter exports as mean power in kW."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from lemd.errors import InputError
from lemd.formats.text import printable, quoted
from lemd.importers.exports import choice, counters, units, words
from lemd.importers.exports.grid import StepGrid
from lemd.importers.exports.intervals import Intervals, intervals, numbers
from lemd.importers.exports.layout import read_series
from lemd.importers.exports.options import Imported, Options
from lemd.importers.exports.series import Series
from lemd.importers.exports.units import MeterUnit
from lemd.market.timeline import Floats, Profile

Register = list[Series]
"""The series that count one flow: one for each tariff, file or sheet."""


def read_meter(path: Path, zone: ZoneInfo, label: str | None = None) -> Profile:
    """Net consumption from a `time,kw` file or any export that needs no option.

    The column `kw` is positive when power is drawn from the grid, and negative when it is fed
    in: the opposite of the market's injections. Gaps stay holes.
    """
    return import_meter([path], Options(zone), net=True, label=label).profile


def import_meter(
    paths: Sequence[Path], options: Options, net: bool = False, label: str | None = None
) -> Imported:
    """The column `kw` from one or more exports of one meter.

    One register keeps the sign that the file gives it, unless `net` is set. With `net`, or with
    registers for both directions, `kw` is what is drawn less what is fed in.
    """
    found = [series for path in paths for series in read_series(path, label or str(path), options)]
    label = label or ", ".join(map(str, paths))
    registers = _choose(found, options, label)
    notes: list[str] = []
    remarks: list[str] = []
    parts, counted = _powers([s for group in registers for s in group], options, notes, remarks)
    grid = StepGrid.around(list(parts.values()), options, label)
    outward = [_direction(register[0]) in ("fed in", "produced") for register in registers]
    net = net or len(set(outward)) > 1
    total = np.zeros(len(grid.starts))
    for register, out in zip(registers, outward, strict=True):
        kw = _sum(register, parts, grid, counted)
        # Some files write what is fed in as negative already.
        total += -kw if net and out and np.nansum(kw) > 0 else kw
    notes.append(_sign_note(registers, outward, net))
    profile = grid.finish({"kw": total}, remarks, holes=True)
    return Imported(profile, grid.step_minutes, (*notes, *remarks))


def _sign_note(registers: Sequence[Register], outward: Sequence[bool], net: bool) -> str:
    if any(outward) and not net:
        return "kw is power fed in or produced, with the file's sign; --net makes it negative."
    if any(outward):
        out = [s for register, o in zip(registers, outward, strict=True) if o for s in register]
        return f"kw is positive when drawn from the grid; {choice.names(out)} counts as negative."
    return "kw has the file's sign, which is taken as positive when drawn from the grid."


def _powers(
    chosen: Sequence[Series], options: Options, notes: list[str], remarks: list[str]
) -> tuple[dict[Series, Intervals], set[Series]]:
    """The mean kW of each series over its own intervals, and which series are counters."""
    unit_of = {series: _unit(series, options) for series in chosen}
    values = {s: numbers(s, options, remarks) * unit_of[s].factor for s in chosen}
    energies = [series for series in chosen if unit_of[series].is_energy]
    if options.counter and len(energies) < len(chosen):
        raise InputError("--counter: a counter counts energy, not power; check --unit and --column")
    stated = options.counter or re.search("cumul|counter", options.unit or "", re.I)
    any_counter = any(counters.is_counter(series, values[series]) for series in energies)
    parts, counted = {}, set()
    for series in chosen:
        counter: bool | None = series in energies and options.counter is not False
        if counter and not stated:
            counter = counters.is_counter(series, values[series], any_counter)
        if counter is None:
            raise counters.undecided(series)
        if counter:
            part = counters.differences(series, values[series], options, remarks)
            counted.add(series)
        else:
            part = intervals(series, values[series], options)
        if series in energies:
            part = replace(part, values=part.values * 3600 / (part.ends - part.starts))
        parts[series] = part
        kind = "(cumulative)" if counter else "a step" if series in energies else "(mean power)"
        notes.append(
            f"{series.table.label}: column {quoted(series.name, 100)}, unit {unit_of[series].name} "
            f"{kind}, step {part.step_minutes} minutes, {part.stamps}"
        )
    return parts, counted


def _sum(
    register: Register, parts: dict[Series, Intervals], grid: StepGrid, counted: set[Series]
) -> Floats:
    """A tariff has no value while another applies, but a counter or a phase always has one."""
    tariffs: dict[str, list[Intervals]] = {}
    for series in register:
        tariffs.setdefault(_tariff(series), []).append(parts[series])
    if len(tariffs) == 1 or counted & set(register) or re.match(r"l|phase", next(iter(tariffs))):
        return np.asarray(np.sum([grid.means(group) for group in tariffs.values()], axis=0))
    # Tariffs may change within a step of the result, so they are added at the finest step.
    every = [part for group in tariffs.values() for part in group]
    fine = StepGrid.around(every, replace(grid.options, step_minutes=None), grid.label)
    means = np.array([fine.means(group) for group in tariffs.values()])
    total = np.where(np.isnan(means).all(axis=0), np.nan, np.nansum(means, axis=0))
    return grid.means([Intervals(fine.starts, fine.ends, total, fine.step_minutes, "")])


def _stated(series: Series) -> MeterUnit | None:
    if _measures_other(series):
        return None
    texts = (series.column, *series.unit_texts, series.key)
    return next(filter(None, map(units.meter_unit, texts)), None)


def _measures_other(series: Series) -> bool:
    known = (t for t in series.unit_texts if units.meter_unit(t) or units.measures_other(t))
    money = units.price_unit(f"{series.column} {series.unit_texts[0]}").currencies
    return units.measures_other(f"{series.name} {next(known, '')}") or bool(money)


def _unit(series: Series, options: Options) -> MeterUnit:
    if options.unit is not None:
        if given := units.meter_unit(options.unit):
            return given
        cure = "use Wh, kWh, MWh, W, kW or MW"
        raise InputError(f"--unit {printable(options.unit)}: is no unit of a meter; {cure}")
    titled = set(filter(None, map(units.meter_unit, series.title.split("\n"))))
    # A title may state the size of a connection or a plant in kW, so only energy counts.
    titled = {unit for unit in titled if unit.is_energy or words.says(words.UNIT, series.title)}
    if unit := _stated(series):
        return unit
    if len(titled) == 1 and not _measures_other(series):
        return titled.pop()
    raise InputError(
        f"{series.table.label}: {quoted(series.name)} has no unit of energy or power; "
        "give it with --unit kWh, Wh, kW or W"
    )


def _direction(series: Series) -> words.Direction | None:
    return words.direction(series.key, series.column, series.context)


def _tariff(series: Series) -> str:
    return " ".join(match[0] for match in re.finditer(words.TARIFF, words.spaced(series.name)))


def _registers(found: Sequence[Series]) -> list[Register]:
    """Series whose names differ only by tariff belong together; a total replaces its parts."""
    groups: dict[str, Register] = {}
    for series in found:
        name = re.sub(rf"{words.TARIFF}|(?<=\b[12]\.8)\.0", "", words.spaced(series.name))
        groups.setdefault(" ".join(re.findall(r"[\w+-]+", name)), []).append(series)
    ways: dict[words.Direction | None, list[Register]] = {}
    for group in groups.values():
        ways.setdefault(_direction(group[0]), []).append(
            choice.preferring(group, lambda series: not _tariff(series))
        )
    registers = []
    for way in ways.values():
        joined = [series for register in way for series in register]
        spans = [max(register, key=lambda series: len(series.cells)) for register in way]
        registers += [joined] if choice.in_sequence(spans) else way
    return registers


def _is_usual(series: Series) -> bool:
    usual = words.squashed(series.source.column)
    return bool(usual) and usual in words.squashed(series.column)


def _clear(found: Sequence[Series], label: str) -> list[Register]:
    """One register, or one for each direction; else the user must pick."""
    found = choice.preferring(found, lambda series: not _measures_other(series))
    found = choice.preferring(found, _stated)
    found = choice.preferring(found, _is_usual)
    for narrowed in (
        found,
        energies := choice.preferring(found, lambda s: (u := _stated(s)) and u.is_energy),
        choice.preferring(energies, lambda series: not words.says(words.COUNTER, series.column)),
    ):
        registers = _registers(narrowed)
        ways = {_direction(register[0]) for register in registers}
        dropped = {_direction(series) for series in found} - ways - {None}
        both = len(registers) == 2 and ways == {"drawn", "fed in"}
        # A direction is never dropped, unless the one series that is left may be its twin.
        if both or (len(registers) == 1 and len(dropped) <= (ways == {None})):
            return registers
    raise choice.ask(found, label)


def _choose(found: list[Series], options: Options, label: str) -> list[Register]:
    if not options.columns:
        return _clear(found, label)
    picks = [_clear(choice.matching(found, text, label), label) for text in options.columns]
    chosen = [series for pick in picks for register in pick for series in register]
    return _registers(list(dict.fromkeys(chosen)))
