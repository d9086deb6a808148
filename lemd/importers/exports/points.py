"""The metering points of a file that holds many, each read as a meter of its own."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from lemd.errors import InputError
from lemd.importers.exports import choice, registers, units, words
from lemd.importers.exports.meter import meter_of
from lemd.importers.exports.options import Imported, Options
from lemd.importers.exports.reading import read_series
from lemd.importers.exports.series import Series


@dataclass(frozen=True)
class MeteringPoint:
    name: str
    registers: str
    """The names of its series."""
    reading: Imported | InputError
    """Its net consumption, or why that cannot be read."""


def metering_points(
    paths: Sequence[Path], options: Options, notes: list[str]
) -> Iterator[MeteringPoint]:
    """Every metering point, or those that `options.columns` match. Each fails on its own."""
    label = ", ".join(map(str, paths))
    found = read_series(paths, options, notes)
    if options.columns:
        picks = (s for text in options.columns for s in choice.matching(found, text, label))
        found = list(dict.fromkeys(picks))
    for name, group in _by_point(found, paths[0].name.partition(".")[0], notes).items():
        own = replace(options, columns=(name,) if options.columns and group[0].aside else ())
        reading: Imported | InputError
        try:
            reading = meter_of(group, own, True, name, [], mark_fills=True)
        except InputError as error:
            reading = error
        names = (s.name.replace(name, "").strip(": ") for s in registers.candidates(group))
        yield MeteringPoint(name, " + ".join(dict.fromkeys(names)), reading)


def _by_point(found: Sequence[Series], only: str, notes: list[str]) -> dict[str, list[Series]]:
    if any(series.point for series in found):
        named = [series for series in found if series.point]
        notes += choice.left_out([s for s in found if not s.aside], named, "No metering point")
        groups = {group[0].point: group for group in choice.split(named, lambda s: s.point)}
        electric = {n: g for n, g in groups.items() if not all(s.foreign for s in g)} or groups
        notes += choice.left_out(named, [s for g in electric.values() for s in g], "No electricity")
        return electric
    # With no official names, what is left of a series' name without its register is the meter's.
    usable = registers.candidates(found)
    notes += choice.left_out(found, usable, "No meter")
    groups = {_owner(group[0]): group for group in choice.split(usable, _owner)}
    return groups if len(groups) > 1 else {only: usable}


def _owner(series: Series) -> str:
    parts = re.findall(r"[^\s:,;\[\]()]+", series.name.replace("_", " "))
    stem = registers.stem(series).split()
    own = [
        part
        for part in parts
        if not words.directions(part)
        and not (units.is_unit(part) and units.meter_unit(part))
        and set(re.findall(r"[\w+-]+", words.spaced(part))) <= set(stem)
    ]
    same_column = series.key and not words.says(r"\d", series.column)
    own = [part for part in own if part in series.key.replace("_", " ")] if same_column else own
    return " ".join(own) or "meter"
