"""Meter exports as mean power in kW."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from lemd.errors import InputError
from lemd.formats.text import quoted
from lemd.importers.exports import choice, deliveries, registers
from lemd.importers.exports.grid import StepGrid
from lemd.importers.exports.intervals import Intervals
from lemd.importers.exports.options import Imported, Options
from lemd.importers.exports.power import Power, powers
from lemd.importers.exports.reading import read_series
from lemd.importers.exports.registers import Register
from lemd.importers.exports.series import Series
from lemd.market.timeline import Floats, Profile

_NOTED_SERIES = 12


def read_meter(path: Path, zone: ZoneInfo, label: str | None = None) -> Profile:
    """Net consumption from a `time,kw` file or any export that needs no option.

    The column `kw` is positive when power is drawn from the grid, and negative when it is fed
    in: the opposite of the market's injections. Gaps stay holes, and so do faulty rows.
    """
    profile = import_meter([path], Options(zone, skip_faults=True), net=True, label=label).profile
    return replace(profile, columns={"kw": profile.columns["kw"]})


def import_meter(
    paths: Sequence[Path], options: Options, net: bool = False, label: str | None = None
) -> Imported:
    """The column `kw` from one or more exports of one meter, and `provisional` if they tell.

    One register keeps the sign that the file gives it, unless `net` is set. With `net`, or with
    registers for both directions, `kw` is what is drawn less what is fed in.
    """
    remarks: list[str] = []
    found = read_series(paths, options, remarks, label)
    return meter_of(found, options, net, label or ", ".join(map(str, paths)), remarks)


def meter_of(
    found: Sequence[Series],
    options: Options,
    net: bool,
    label: str,
    remarks: list[str],
    mark_fills: bool = False,
) -> Imported:
    """As `import_meter`. With `mark_fills`, a filled gap alone brings the column `provisional`."""
    chosen = registers.choose(found, options, label, remarks)
    current = deliveries.latest([s for register in chosen for s in register.series], remarks)
    chosen = [Register([current[s] for s in r.series if s in current]) for r in chosen]
    power = powers(list(current.values()), options, remarks)
    grid = StepGrid.around([own.kw for own in power.values()], options, label)
    outward = _outward(chosen, options, net)
    net = net or len(set(outward)) > 1
    columns: dict[str, Floats] = {}
    for register, out in zip(chosen, outward, strict=True):
        sign = -1 if net and out and not _is_negative(register, power) else 1
        for group in _addends(register, power):
            name = choice.names(group)
            columns[name + " " * (name in columns) * len(columns)] = sign * _kw(group, power, grid)
    whole = grid.finish(columns, remarks, holes=True)
    result = {"kw": np.sum(list(whole.columns.values()), axis=0)}
    steps = np.searchsorted(grid.starts, whole.starts)
    flagged = grid.provisional([own.kw for own in power.values()])[steps]
    filled = np.isnan(np.sum(list(columns.values()), axis=0)[steps])
    declared = any(s.declared and s.declared.flagged and s.provisional is not None for s in power)
    if declared or flagged.any() or (mark_fills and filled.any()):
        result["provisional"] = (flagged | filled).astype(float)
    if flagged.any():
        where = grid.describe(steps[flagged])
        remarks.append(f"{label}: substitutes or estimates, marked provisional, at {where}")
    notes = [own.how for own in power.values()]
    if len(notes) > _NOTED_SERIES:
        notes[_NOTED_SERIES:] = [f"and {len(notes) - _NOTED_SERIES} more series"]
    notes.append(_sign_note(chosen, outward, net))
    return Imported(replace(whole, columns=result), grid.step_minutes, (*notes, *remarks))


def _outward(chosen: Sequence[Register], options: Options, net: bool) -> list[bool]:
    """For each register, whether it counts what is fed in or produced."""
    flows = [register.flow for register in chosen]
    if options.direction:
        given = "drawn" if options.direction == "drawn" else "fed in"
        # Beside another register, the option speaks of the one whose direction is in doubt.
        doubted = [flow in ("open", None) or len(flows) == 1 for flow in flows]
        if not any(doubted):
            raise InputError("--direction: every register states its own; leave the option out")
        return [(given if d else flow) != "drawn" for flow, d in zip(flows, doubted, strict=True)]
    for register in chosen:
        if register.flow == "open" and (net or len(chosen) > 1):
            series = register.series[0]
            raise InputError(
                f"{series.table.label}: {quoted(series.name, 100)} leaves open which way the "
                "energy flows; say what a positive value is, with "
                "--direction drawn or --direction fed-in"
            )
    return [flow in ("fed in", "produced") for flow in flows]


def _is_negative(register: Register, power: Mapping[Series, Power]) -> bool:
    """Whether the file has given the register a minus already. A format fixes its own sign."""
    if any(series.declared or series.source.signed for series in register.series):
        return False
    moving = [power[s] for s in register.series if np.nan_to_num(power[s].kw.values).any()]
    return bool(moving) and all(own.written_negative for own in moving)


def _sign_note(chosen: Sequence[Register], outward: Sequence[bool], net: bool) -> str:
    if any(outward) and not net:
        return "kw is power fed in or produced, with the file's sign; --net makes it negative."
    if any(outward):
        out = [s for register, o in zip(chosen, outward, strict=True) if o for s in register.series]
        return f"kw is positive when drawn from the grid; {choice.names(out)} counts as negative."
    return "kw has the file's sign, which is taken as positive when drawn from the grid."


def _addends(register: Register, power: Mapping[Series, Power]) -> list[list[Series]]:
    """The parts of a register that must each have a value in every step.

    A tariff has no value while another applies, but a counter or a phase always has one. So do
    tariffs that the file writes side by side, with a zero for the one that rests.
    """
    found = []
    for group in choice.split(register.series, registers.phase):
        tariffs = choice.split(group, registers.tariff)
        if len(tariffs) > 1 and not any(power[series].from_counter for series in group):
            times = [registers.times_with_values(own) for own in tariffs]
            if min(map(len, times)) < 0.9 * len(np.unique(np.concatenate(times))):
                tariffs = [group]
        found += tariffs
    return found


def _kw(group: Sequence[Series], power: Mapping[Series, Power], grid: StepGrid) -> Floats:
    """The sum of series that take turns; those of one name come from several files, and agree."""
    named = choice.split(group, lambda series: (registers.tariff(series), registers.stem(series)))
    turns = [[power[series].kw for series in own] for own in named]
    if len(turns) == 1:
        return grid.means(turns[0])
    # Tariffs may change within a step of the result, so they are added at the finest step.
    every = [part for parts in turns for part in parts]
    fine = StepGrid.around(every, replace(grid.options, step_minutes=None), grid.label)
    total = np.full(len(fine.starts), np.nan)
    for parts in turns:
        means = fine.means(parts)
        total = np.where(np.isnan(total), means, total + np.nan_to_num(means))
    return grid.means([Intervals(fine.starts, fine.ends, total, fine.step_minutes, "")])
