"""JSON and XML as tables, by their lists of records."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from typing import Any

from lemd.errors import InputError
from lemd.formats import stamps
from lemd.formats.table import MAX_CELLS, MAX_COLUMNS, MAX_ROWS, Row, Table
from lemd.formats.text import printable
from lemd.importers.exports import faults, words
from lemd.importers.exports.options import Options

MAX_DEPTH = 64

Record = dict[str, str]


def is_json(text: str) -> bool:
    return re.match(r'(?:\s|//[^\n]*)*+(\{|\[\s*[\[{"\]])', text) is not None


def _too_deep(label: str) -> InputError:
    return InputError(f"{label}: is nested deeper than the limit of {MAX_DEPTH}; export it as CSV")


def parse_json(text: str, label: str, options: Options, notes: list[str]) -> Any:
    # Numbers stay text, to be read like a CSV's. Documents may follow each other (JSON Lines).
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)
    filler = re.compile(r"(?:\s|//[^\n]*)*+")
    documents: list[Any] = []
    problems: list[str] = []
    position = 0
    while (gap := filler.match(text, position)) and gap.end() < len(text):
        try:
            document, position = decoder.raw_decode(text, gap.end())
            documents.append(document)
        except RecursionError:
            raise _too_deep(label) from None
        except json.JSONDecodeError as error:
            problems.append(
                f"{label}, line {error.lineno}: is not valid JSON ({error.msg}); "
                "look for a stray comma or a cut-off end, or download it again"
            )
            if not documents or len(problems) > 100:
                raise InputError(problems[0]) from None
            position = text.find("\n{", gap.end()) + 1 or len(text)
    faults.report(label, problems, options, notes)
    return documents[0] if len(documents) == 1 else documents


def tables(document: Any, label: str) -> list[Table]:
    """One table for each kind of record, wherever in the document its lists are."""
    kinds: dict[frozenset[str], list[Record]] = {}
    cells = 0
    for records, context in _lists(document, {}, "", label, 0):
        kind = kinds.setdefault(frozenset(records[0]), [])
        cells += len(records) * len(context)
        if cells > MAX_CELLS or len(kind) + len(records) > MAX_ROWS:
            raise _too_large(label)
        for record in records:
            record.update({key: value for key, value in context.items() if key not in record})
        kind += records
    if not kinds:
        raise InputError(f"{label}: holds no list of times and values; check the download")
    found = []
    for records in sorted(kinds.values(), key=len, reverse=True)[:20]:
        names = tuple(dict.fromkeys(name for record in records for name in record))
        cells += len(names) * len(records)
        if len(names) > MAX_COLUMNS or cells > MAX_CELLS:
            raise _too_large(label)
        rows = [Row(0, names)]
        rows += [
            Row(n, tuple([r.get(name, "") for name in names])) for n, r in enumerate(records, 1)
        ]
        found.append(Table(label, rows, row_word="entry"))
    return found


def _too_large(label: str) -> InputError:
    limits = f"{MAX_ROWS:,} entries, {MAX_COLUMNS:,} fields or {MAX_CELLS:,} values"
    return InputError(f"{label}: is past the limit of {limits}; split it")


def _is_scalar(value: Any) -> bool:
    return not isinstance(value, dict | list)


def _text(value: Any) -> str:
    return "" if value is None else str(value).strip()


def _lists(
    node: Any, context: Record, path: str, label: str, depth: int
) -> Iterator[tuple[list[Record], Record]]:
    """Each list of records, with what the objects around it say, such as a unit or a meter."""
    if depth > MAX_DEPTH:
        raise _too_deep(label)
    if _is_scalar(node) or not node:
        return
    if records := _records(node, label, depth):
        yield records, context | {"list": path}
        return
    if isinstance(node, list):
        for item in node:
            yield from _lists(item, context, path, label, depth + 1)
        return
    context = context | _context(node, max(0, 20 - len(context)))
    if records := _parallel_arrays(node):
        yield records, context | {"list": path}
    for key, value in node.items():
        yield from _lists(value, context, printable(f"{path} {key}".strip(), 200), label, depth + 1)


def _context(node: dict[str, Any], room: int) -> Record:
    found: Record = {}
    for key, value in node.items():
        if isinstance(value, str) and len(found) < room:
            text = value.strip()
            if words.says(
                f"{words.UNIT}|{words.IDENTITY}|^(name|id|type|market|auction)$|commodity", key
            ):
                found["series id" if key == "id" else key] = text
            elif key.lower() in ("date", "day") and stamps.has_date(text):
                found[key] = text
    return found


def _is_time(value: Any) -> bool:
    text = _text(value) if _is_scalar(value) else ""
    return stamps.has_date(text) or stamps.is_epoch(text) or stamps.is_clock(text)


def _records(node: dict[str, Any] | list[Any], label: str, depth: int) -> list[Record]:
    if isinstance(node, dict):
        if not _is_time(next(iter(node))):
            return []
        items = [{"time": k, "value": v} for k, v in node.items()]
    else:
        items = [item for item in node if not _is_scalar(item)]
    if not items or _holds_series(items[0], depth, label):
        return []
    if not any(map(_is_time, _flat(items[0], "", {}, label, depth).values())):
        return []
    return [_flat(item, "", {}, label, depth) for item in items]


def _holds_series(node: Any, depth: int, label: str) -> bool:
    """Whether a list of timed records lies further down, so that this is only its wrapper."""
    if depth > MAX_DEPTH:
        raise _too_deep(label)
    for value in node.values() if isinstance(node, dict) else node:
        if isinstance(value, list) and value and not _is_scalar(value[0]):
            if any(map(_is_time, _flat(value[0], "", {}, label, depth).values())):
                return True
        elif isinstance(value, dict) and _holds_series(value, depth + 1, label):
            return True
    return False


def _flat(node: Any, prefix: str, into: Record, label: str, depth: int) -> Record:
    if depth > MAX_DEPTH:
        raise _too_deep(label)
    numbered = ((f"column {n}", value) for n, value in enumerate(node, 1))
    for key, value in node.items() if isinstance(node, dict) else numbered:
        if isinstance(value, dict | list):
            _flat(value, f"{prefix}{key} "[-200:], into, label, depth + 1)
        else:
            into[prefix + key] = _text(value)
    return into


def _parallel_arrays(node: dict[str, Any]) -> list[Record]:
    """`{"times": [...], "prices": [...]}` as records."""
    arrays = {k: v for k, v in node.items() if isinstance(v, list) and v and _is_scalar(v[0])}
    length = next((len(values) for values in arrays.values() if _is_time(values[0])), 0)
    arrays = {key: values for key, values in arrays.items() if len(values) == length}
    if len(arrays) < 2:
        return []
    rows = zip(*arrays.values(), strict=True)
    return [
        {k: _text(v) for k, v in zip(arrays, row, strict=True) if _is_scalar(v)} for row in rows
    ]
