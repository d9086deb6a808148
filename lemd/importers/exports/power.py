"""A meter's series as mean power over its own intervals."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lemd.errors import InputError
from lemd.formats.text import printable, quoted
from lemd.importers.exports import counters, units, words
from lemd.importers.exports.intervals import Intervals, intervals, numbers
from lemd.importers.exports.options import Options
from lemd.importers.exports.registers import measures_other, stated_unit
from lemd.importers.exports.series import Series
from lemd.importers.exports.units import MeterUnit


@dataclass(frozen=True, eq=False)
class Power:
    kw: Intervals
    from_counter: bool
    how: str
    """For the user: the column, its unit, its step and its stamps."""

    @property
    def written_negative(self) -> bool:
        """Some files give what is fed in a minus already; standby use may leave a little plus."""
        values = np.nan_to_num(self.kw.values)
        return bool(values[values > 0].sum() < -0.05 * values[values < 0].sum())


def powers(chosen: Sequence[Series], options: Options, notes: list[str]) -> dict[Series, Power]:
    unit_of = {series: _unit(series, options) for series in chosen}
    values = {s: numbers(s, options, notes) * unit_of[s].factor for s in chosen}
    energies = [series for series in chosen if unit_of[series].is_energy]
    if options.counter and len(energies) < len(chosen):
        raise InputError("--counter: a counter counts energy, not power; check --unit and --column")
    stated = options.counter or re.search("cumul|counter", options.unit or "", re.I)
    any_counter = any(counters.is_counter(series, values[series]) for series in energies)
    found = {}
    for series in chosen:
        counter: bool | None = series in energies and options.counter is not False
        if counter and not stated:
            counter = counters.is_counter(series, values[series], any_counter)
        if counter is None:
            raise counters.undecided(series)
        read = counters.differences if counter else intervals
        part = read(series, values[series], options, notes)
        if series in energies:
            part = replace(part, values=part.values * 3600 / (part.ends - part.starts))
        kind = "(cumulative)" if counter else "a step" if series in energies else "(mean power)"
        how = (
            f"{series.table.label}: column {quoted(series.name, 100)}, unit {unit_of[series].name} "
            f"{kind}, step {part.step_minutes} minutes, {part.stamps}"
        )
        found[series] = Power(part, counter, how)
    return found


def _unit(series: Series, options: Options) -> MeterUnit:
    if options.unit is not None:
        if given := units.meter_unit(options.unit):
            return given
        cure = "use Wh, kWh, MWh, W, kW or MW"
        raise InputError(f"--unit {printable(options.unit)}: is no unit of a meter; {cure}")
    titled = set(filter(None, map(units.meter_unit, series.title.split("\n"))))
    # A title may state the size of a connection or a plant in kW, so only energy counts.
    titled = {unit for unit in titled if unit.is_energy or words.says(words.UNIT, series.title)}
    if unit := stated_unit(series):
        return unit
    where = f"{series.table.label}: {quoted(series.name)}"
    if measures_other(series):
        raise InputError(
            f"{where} is named like another quantity, such as gas, money or reactive energy; "
            "download the active energy, or give --unit kWh, Wh, kW or W only if it is that"
        )
    if len(titled) == 1:
        return titled.pop()
    raise InputError(
        f"{where} has no unit of energy or power; give it with --unit kWh, Wh, kW or W"
    )
