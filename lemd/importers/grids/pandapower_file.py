"""pandapower's JSON files, read as plain data.

pandapower's own reader imports the modules and builds the classes that a file names. This one
takes the element tables alone, so a file runs no code and pandapower need not be installed.
"""

from __future__ import annotations

import json
import re
from typing import Any

from lemd.errors import InputError
from lemd.importers.grids.network import ImportedGrid
from lemd.importers.grids.pandapower_element import index_name
from lemd.importers.grids.pandapower_tables import TABLES, network_of_tables

MAX_DEPTH = 64

_STRUCTURE = re.compile(r'"(?:[^"\\]++|\\.?)*+"?|[][{}]', re.S)
_CURE = "save the grid again with pandapower.to_json"


def _load(text: str, label: str) -> Any:
    depth = 0
    for match in _STRUCTURE.finditer(text):
        depth += {"[": 1, "{": 1, "]": -1, "}": -1}.get(text[match.start()], 0)
        if depth > MAX_DEPTH:
            raise InputError(f"{label}: is nested more than {MAX_DEPTH} deep; {_CURE}")
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{label}, line {error.lineno}: is not valid JSON ({error.msg}); {_CURE}"
        ) from None
    except ValueError:
        raise InputError(f"{label}: holds a number with too many digits; {_CURE}") from None


def _unwrapped(value: Any, label: str) -> Any:
    """The content of {"_module", "_class", "_object"}, which may be JSON within a string."""
    if isinstance(value, dict) and "_object" in value:
        value = value["_object"]
    return _load(value, label) if isinstance(value, str) else value


def _rows(frame: Any, label: str) -> dict[str, dict[str, Any]]:
    """A DataFrame's rows, from the layout `split` or from `columns`."""
    if isinstance(frame, dict) and all(isinstance(column, dict) for column in frame.values()):
        rows: dict[str, dict[str, Any]] = {}
        for name, column in frame.items():
            for index, value in column.items():
                rows.setdefault(index_name(index), {})[name] = value
        return rows
    match frame:
        case {"columns": list(columns), "index": list(indices), "data": list(data)} if (
            len(set(map(index_name, indices))) == len(indices) == len(data)
            and all(isinstance(name, str) for name in columns)
            and all(isinstance(row, list) and len(row) == len(columns) for row in data)
        ):
            return {
                index_name(index): dict(zip(columns, row, strict=True))
                for index, row in zip(indices, data, strict=True)
            }
    raise InputError(f"{label}: is not a whole table with one row for each index; {_CURE}")


def parse_pandapower(text: str, label: str, name: str) -> ImportedGrid:
    net = _unwrapped(_load(text, label), label)
    if not isinstance(net, dict) or "bus" not in net:
        raise InputError(f"{label}: is JSON, but has no table of buses; {_CURE}")
    places = {table: f"{label}, table {table}" for table in TABLES if net.get(table) is not None}
    tables = {table: _rows(_unwrapped(net[table], at), at) for table, at in places.items()}
    return network_of_tables(tables, label, name)
