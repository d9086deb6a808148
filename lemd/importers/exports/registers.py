"""Which of a file's series make up a meter's reading."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lemd.errors import InputError
from lemd.formats import local_time, numerals
from lemd.formats.local_time import HOUR
from lemd.formats.text import printable, quoted
from lemd.importers.exports import choice, units, words
from lemd.importers.exports.options import Options
from lemd.importers.exports.series import Flow, Series
from lemd.importers.exports.units import MeterUnit
from lemd.market.timeline import Floats

_DWELLING = r"\b(flat|apartment|wohnung|haus|house|building|tenant|member|block|meter|zahler)\b"
_ACTIVE = r"active energy k?wh|total act energy"
_TOTAL = r"\b(total|gesamt|summe?|totaal)\b"


@dataclass(frozen=True)
class Register:
    """The series that count one flow: one for each tariff, phase, file or sheet."""

    series: Sequence[Series]

    @property
    def flow(self) -> Flow | None:
        return self.series[0].flow


def stated_unit(series: Series) -> MeterUnit | None:
    if measures_other(series):
        return None
    texts = (series.column, *series.unit_texts, series.key)
    return next(filter(None, map(units.meter_unit, texts)), None)


def measures_other(series: Series) -> bool:
    if series.declared or series.foreign:
        return bool(series.foreign)
    known = (t for t in series.unit_texts if units.meter_unit(t) or units.measures_other(t))
    money = units.price_unit(f"{series.column} {series.unit_texts[0]}").currencies
    return units.measures_other(f"{series.name} {next(known, '')}") or bool(money)


def _tags(pattern: str, series: Series) -> str:
    return " ".join(match[0] for match in re.finditer(pattern, words.spaced(series.name)))


def _phase_pattern(series: Series) -> str:
    """`Flat (A)` is no phase."""
    lettered = re.search(rf"{_DWELLING} ?[\[(][abc][\])]", words.spaced(series.name))
    in_rows = any(words.says(r"^(ph|f)ase$", label) for label, _ in series.keys)
    return r"(?!)" if lettered else words.PHASE + r"|\b[abcrst123](?=:)" * in_rows


def phase(series: Series) -> str:
    """What sets apart series that run at the same time and add up."""
    return (series.declared and series.declared.part) or _tags(_phase_pattern(series), series)


def tariff(series: Series) -> str:
    return _tags(words.TARIFF, series)


def stem(series: Series) -> str:
    """The name without its tariff and phase."""
    if series.declared and series.declared.part:
        return f"{series.point} {series.column} {series.aside}"
    parts = rf"{words.TARIFF}|{_phase_pattern(series)}|(?<=\b[12]\.[89])\.0|(?<=\b[12]\.29)\.0"
    return " ".join(re.findall(r"[\w+-]+", re.sub(parts, "", words.spaced(series.name))))


def times_with_values(group: Sequence[Series]) -> Floats:
    walls = [s.axis.stamps.wall[[not numerals.is_blank(cell) for cell in s.cells]] for s in group]
    return local_time.distinct(np.concatenate(walls))


def _take_turns(groups: Sequence[Sequence[Series]]) -> bool:
    """Whether exactly one of them has a value at a time, by turns, as tariffs do."""
    if not 1 < len(groups) <= 8 or len({s.point for group in groups for s in group}) > 1:
        return False
    if len({stated_unit(s) for group in groups for s in group}) > 1:
        return False
    times = [times_with_values(group) for group in groups]
    together = np.concatenate(times)
    return len(local_time.distinct(together)) == len(together) and choice.interleaved(times)


def grouped(found: Sequence[Series], picked: bool = False) -> list[Register]:
    """Series whose names differ only by tariff or phase belong together; a total replaces them."""
    groups: dict[tuple[Flow | None, str], list[Series]] = {}
    for series in found:
        groups.setdefault((series.flow, stem(series)), []).append(series)
    ways: dict[Flow | None, list[list[Series]]] = {}
    totals = {
        (flow, " ".join(re.sub(_TOTAL, "", name).split()))
        for flow, name in groups
        if re.search(_TOTAL, name)
    }
    for (flow, name), group in groups.items():
        if not picked and (flow, name) in totals and all(phase(s) or tariff(s) for s in group):
            continue
        group = choice.preferring(group, lambda series: not phase(series))
        ways.setdefault(flow, []).append(choice.preferring(group, lambda s: not tariff(s)))
    registers: list[Register] = []
    for flow, way in ways.items():
        spans = [max(group, key=lambda series: len(series.cells)) for group in way]
        # Two series of unknown direction that take turns may be the two directions.
        tariffs = flow or picked or len(way) > 2 or all(words.says("tarif", s.name) for s in spans)
        if choice.in_sequence(spans) or (tariffs and _take_turns(way)):
            way = [[series for group in way for series in group]]
        registers += map(Register, way)
    return registers


def _is_usual(series: Series) -> bool:
    usual = words.squashed(series.source.column)
    return bool(usual) and usual in words.squashed(series.column)


def _is_fine(series: Series) -> bool:
    axis = series.axis
    return axis.ends is None or bool(np.median(axis.ends.wall - axis.stamps.wall) <= HOUR)


def candidates(found: Sequence[Series]) -> list[Series]:
    """The series that may be what a meter measured."""
    # Beside a phase (B) of the same name, (A) and (C) are no amperes and degrees.
    phased = {stem(s) for s in found if phase(s) == "(b)" and not measures_other(s)}
    found = choice.preferring(
        found, lambda s: not measures_other(s) or (not s.foreign and stem(s) in phased)
    )
    found = choice.preferring(found, lambda series: not series.aside)
    found = choice.preferring(found, _is_fine)
    ways = {series.flow for series in found if stated_unit(series)}

    def counts(series: Series) -> bool:
        """`Import kWh, Export` gives its unit once; `Export tariff` is no register."""
        bare = all(map(words.directions, words.spaced(series.column).split()))
        twin = bare and ways and {series.flow, *ways} == {"drawn", "fed in"} != ways
        return bool(stated_unit(series) or twin)

    return choice.preferring(choice.preferring(found, counts), _is_usual)


def _is_counter(series: Series) -> bool:
    declared = series.declared and series.declared.counter
    return bool(declared) or words.says(words.COUNTER, series.column)


def clear(found: Sequence[Series], label: str) -> list[Register]:
    """One register, or one for each direction; else the user must pick."""
    found = candidates(found)
    _check_one_point(found, label)
    for narrowed in (
        found,
        energies := choice.preferring(found, lambda s: (u := stated_unit(s)) and u.is_energy),
        choice.preferring(energies, lambda series: not _is_counter(series)),
    ):
        registers = grouped(narrowed)
        ways = {register.flow for register in registers}
        dropped = {series.flow for series in found} - ways - {None}
        # Shelly's meters call what is drawn only `Active energy`, beside `Returned energy`.
        plain = [
            r for r in registers if r.flow is None and re.fullmatch(_ACTIVE, stem(r.series[0]))
        ]
        both = len(registers) == 2 and ways == {None if plain else "drawn", "fed in"}
        # A direction is never dropped, unless the one series that is left may be its twin.
        if both or (len(registers) == 1 and len(dropped) <= (ways == {None})):
            return registers
    raise InputError(*choice.ask(found, label).problems, "To add several up, repeat --column.")


def _check_one_point(found: Sequence[Series], label: str) -> None:
    """Only a file for each direction may name two metering points, as Austria gives out."""
    points = list(dict.fromkeys(series.point for series in found if series.point))
    sides = {(series.point, series.table.label) for series in found}
    by_file = len({name for _, name in sides}) == len(sides)
    two_ways = len({(s.point, s.flow) for s in found}) == len({s.flow for s in found}) == 2
    if len(points) > 1 and not (by_file and two_ways and not found[0].declared):
        more = [f"  and {len(points) - 40} more"] if len(points) > 40 else []
        raise InputError(
            f"{label}: holds {len(points)} metering points; pick one with --column and a part of "
            "its name, see them all with --list, or write a file for each with --split FOLDER:",
            *(f"  {printable(point, 120)}" for point in points[:40]),
            *more,
        )


def choose(
    found: Sequence[Series], options: Options, label: str, notes: list[str]
) -> list[Register]:
    """The registers to read. A note names every other series that fitted as well."""
    picks = [choice.matching(found, text, label) for text in options.columns] or [list(found)]
    chosen = [s for pick in picks for register in clear(pick, label) for s in register.series]
    registers = grouped(list(dict.fromkeys(chosen)), picked=len(picks) > 1)
    kept = [series for register in registers for series in register.series]
    for series in kept:
        where = f"{series.table.label}: {quoted(series.name, 100)}"
        if series.foreign:
            raise InputError(
                f"{where} measures {printable(series.foreign)}, not active electrical energy; "
                "download the readings of the electricity meter"
            )
        if series.aside and not options.columns:
            raise choice.ask(kept, label, f"holds no metered total, only {series.aside}")
        if series.aside:
            notes.append(f"{where} is {series.aside}")
    ways = {None, *(series.flow for series in kept)}
    fitting = [
        s
        for pick in picks
        for s in pick
        if options.columns or stated_unit(s) or s.foreign or s.flow not in ways
    ]
    notes += choice.left_out(fitting, kept, label)
    return registers
