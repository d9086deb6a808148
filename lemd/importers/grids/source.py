"""Tell what kind of grid the user named, and read it."""

from __future__ import annotations

import os
import re
from pathlib import Path

from lemd.errors import InputError
from lemd.formats.table import parse_csv, parse_workbook
from lemd.formats.text import decode, printable, read_bytes
from lemd.importers.grids import libraries
from lemd.importers.grids.line_table import parse_lines
from lemd.importers.grids.matpower import parse_matpower
from lemd.importers.grids.network import ImportedGrid
from lemd.importers.grids.opendss.circuit import network_of_circuit
from lemd.importers.grids.opendss.engine import load_circuit
from lemd.importers.grids.pandapower_file import parse_pandapower


def read_network(source: str, kv: float | None = None, root: str | None = None) -> ImportedGrid:
    """A file of any kind, `pandapower:NAME` or `simbench:CODE`; a prefix may be left out.

    `kv` serves a source that states no voltage, and `root` one that names no substation.
    """
    kind, _, name = source.partition(":")
    if kind.lower() not in ("pandapower", "simbench"):
        kind, name = "", source
        if not os.path.isfile(source) and re.fullmatch(r"\d-\w+-[\w.-]*(\d|sw)", source):
            kind = "simbench"
        elif not os.path.isfile(source) and source.isidentifier():
            kind = "pandapower"
    if kind.lower() == "simbench":
        return libraries.simbench_network(libraries.simbench_net(name), name)
    if kind:
        return libraries.pandapower_network(name)

    path = Path(source)
    name, suffix = printable(path.stem), path.suffix.lower()
    if suffix in (".p", ".pkl", ".pickle", ".mat"):
        raise InputError(
            f"{source}: lemd opens no pickles or MAT-files; save the grid with pandapower.to_json, "
            "or as a .m file with MATPOWER's savecase"
        )
    data = read_bytes(path, source)
    if data.startswith(b"PK\x03\x04"):
        sheets = parse_workbook(data, source)
        if {"bus", "ext_grid"} <= {sheet.sheet for sheet in sheets}:
            raise InputError(f"{source}: is pandapower's workbook; save it with pandapower.to_json")
        return parse_lines(max(sheets, key=lambda sheet: len(sheet.rows)), name, kv, root)
    text = decode(data, source)
    if suffix == ".json" or text.lstrip().startswith("{"):
        return parse_pandapower(text, source, name)
    if suffix == ".dss" or re.search(r"(?im)^[ \t]*new +(object *= *)?\W?circuit\.", text):
        return network_of_circuit(load_circuit(path, source), source, name, root)
    if suffix == ".m" or re.search(r"(?m)^[ \t]*mpc\.bus *=", text):
        return parse_matpower(text, source, name, kv)
    return parse_lines(parse_csv(text, source), name, kv, root)
