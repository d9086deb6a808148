"""`lemd import meter --list` and `--split`: a table of a file's metering points."""

from __future__ import annotations

import csv
import sys
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

import numpy as np

from lemd.errors import InputError
from lemd.formats.text import printable, refuse
from lemd.importers.exports import Imported, Options
from lemd.importers.exports.meter_folder import write_meter_file
from lemd.importers.exports.points import metering_points

_COLUMNS = ("metering_point", "registers", "first_day", "last_day", "net_kwh", "provisional_steps")


def report_points(files: Sequence[Path], options: Options, folder: Path | None) -> None:
    """Prints a row of CSV for each point, and writes its meter file if there is a `folder`.

    A point that cannot be read holds up no other. It fails a split, but not a list.
    """
    notes: list[str] = []
    problems: list[str] = []
    rows = [[*_COLUMNS, *(["file"] if folder else [])]]
    for point in metering_points(files, options, notes):
        row = [_as_text(point.name), _as_text(point.registers)]
        try:
            if isinstance(point.reading, InputError):
                raise point.reading
            notes += point.reading.notes
            row += _summary(point.reading, options)
            if folder:
                row.append(write_meter_file(folder, point.name, point.reading, options.zone).name)
        except InputError as error:
            problems += [f"Not read: {printable(point.name)}", *error.problems]
        rows.append(row + [""] * (len(rows[0]) - len(row)))
    print(*dict.fromkeys(notes + ([] if folder else problems)), sep="\n", file=sys.stderr)
    csv.writer(sys.stdout, lineterminator="\n").writerows(rows)
    if folder:
        refuse(str(folder), problems)


def _as_text(text: str) -> str:
    """So that a spreadsheet takes no name for a formula."""
    cell = printable(text, 300)
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def _summary(reading: Imported, options: Options) -> list[str]:
    profile = reading.profile
    days = (datetime.fromtimestamp(int(profile.starts[n]), options.zone).date() for n in (0, -1))
    kwh = profile.columns["kw"].sum() * reading.step_minutes / 60
    provisional = int(np.sum(profile.columns.get("provisional", 0)))
    return [*map(str, days), f"{kwh:.3f}", str(provisional)]
