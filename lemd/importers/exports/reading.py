"""From a file's bytes to its series, whatever the format. The content tells, never the name."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from lemd.errors import InputError
from lemd.formats.table import Table, is_workbook, parse_csv, parse_workbook
from lemd.formats.text import decode_guessing, printable, quoted, read_bytes
from lemd.importers.exports import archives, documents, layout
from lemd.importers.exports.options import Options
from lemd.importers.exports.series import Series
from lemd.importers.exports.standards import mscons, nem12

_UNREAD_XML = {
    r"AggregatedMeteredData": "an SDAT sum over many metering points (E31); ask for the E66 files",
    r"ESLBillingData": "an ESL file of monthly counter readings; ask for the SDAT files (E66)",
    r"(Notify|DK_).*Me(asure|tered)Data": "a message of a Nordic data hub; download CSV instead",
    r"Workbook$": "an Excel 2003 XML workbook; save it as .xlsx or CSV",
    r"document$": "a flat OpenDocument file; save it as .ods or CSV",
    r"aseXML": "an aseXML envelope; save the NEM12 text in it as a file of its own",
}
_UNREAD_TEXT = {
    r"ISA\W00\W": "an X12 interchange; download Green Button or CSV instead",
    r"ZHV\|\w*\|D0\d{3}": "a British data flow (DTC); download CSV instead",
}


def _unread(label: str, what: str) -> InputError:
    kind, _, cure = what.partition("; ")
    return InputError(f"{label}: is {kind}, which lemd does not read; {cure}")


def read_series(
    paths: Sequence[Path], options: Options, notes: list[str], label: str | None = None
) -> list[Series]:
    found = []
    for path in paths:
        own = label or str(path)
        found += parse_series(read_bytes(path, own), own, options, notes)
    return found


def parse_series(data: bytes, label: str, options: Options, notes: list[str]) -> list[Series]:
    found = []
    for name, content in archives.members(data, label):
        if is_workbook(content):
            found += _of_tables(parse_workbook(content, name), options, notes)
        else:
            found += _of_text(_text(content, name, options, notes), name, options, notes)
    return found


def _text(data: bytes, label: str, options: Options, notes: list[str]) -> str:
    try:
        text, guess = decode_guessing(data, label, options.encoding)
    except InputError:
        if not options.skip_faults or not len(data) % 2:
            raise
        # UTF-16 that is still being written may end within a letter.
        text, guess = decode_guessing(data[:-1], label, options.encoding)
    if guess:
        notes.append(
            f"{label}: is not UTF-8, so it is read as {guess}; if names look wrong, give --encoding"
        )
    return text


def _of_text(text: str, label: str, options: Options, notes: list[str]) -> list[Series]:
    for sign, what in _UNREAD_TEXT.items():
        if re.match(sign, text):
            raise _unread(label, what)
    if mscons.holds(text):
        return mscons.read(text, label)
    if re.match(r"\s*<", text):
        return _of_xml(text, label, options, notes)
    if documents.is_json(text):
        document = documents.parse_json(text, label, options, notes)
        return _of_tables(documents.tables(document, label), options, notes)
    if options.tolerant:
        text = _without_torn_lines(text, label, options, notes)
    return _of_tables([parse_csv(text, label)], options, notes)


def _without_torn_lines(text: str, label: str, options: Options, notes: list[str]) -> str:
    """Empties a last line that is shorter than any before it, and lines with an open quote."""
    lines = text.split("\n")
    torn = []
    recent = [line for line in lines[-200:-1] if line[:1] == lines[-1][:1]]
    if options.skip_faults and len(recent) > 20 and 0 < len(lines[-1]) < min(map(len, recent)):
        torn.append(len(lines) - 1)
    odd = [n for n, line in enumerate(lines) if line.count('"') % 2] if '"' in text else []
    # Two such lines close together are a cell with a line break in it, unless rows lie between.
    while odd:
        first = odd.pop(0)
        if odd and odd[0] - first <= 10 and not re.search(r"\d:\d\d", lines[first + 1]):
            odd.pop(0)
        elif re.search(r"\d", lines[first]) and len(torn) < 100:
            torn.append(first)
    for number in sorted(set(torn)):
        notes.append(f"Left out: {label}, line {number + 1}: is cut off")
        lines[number] = ""
    return "\n".join(lines) if torn else text


def _of_xml(text: str, label: str, options: Options, notes: list[str]) -> list[Series]:
    from lemd.importers.exports.standards import eda, entsoe, green_button, sdat
    from lemd.importers.exports.xml_documents import parse_xml

    name, content = parse_xml(text, label, documents.MAX_DEPTH)
    root: Any = content if isinstance(content, dict) else {}
    for sign, what in _UNREAD_XML.items():
        if re.match(sign, name) and (name != "document" or "mimetype" in root):
            raise _unread(label, what)
    if name.startswith("ValidatedMeteredData"):
        return sdat.read(root, label)
    if name == "ConsumptionRecord":
        return eda.read_message(root, label)
    if name.endswith("_MarketDocument"):
        return entsoe.read(root, name, label)
    if name == "feed":
        return green_button.read(root, label)
    return _of_tables(documents.tables({name: content}, label), options, notes)


def _of_tables(tables: list[Table], options: Options, notes: list[str]) -> list[Series]:
    """The series of all tables. Short ones beside the main one are summaries, and left out."""
    from lemd.importers.exports.standards import eda

    if reports := list(filter(eda.holds, tables)):
        return [series for table in reports for series in eda.read(table)]
    tables = sorted(tables, key=lambda table: -len(table.rows))
    if nem12.holds(tables[0]):
        return nem12.read(tables[0])
    found: list[list[Series]] = []
    errors, skipped = [], []
    for table in tables:
        if found and len(table.rows) <= 20 and len(table.rows) < len(tables[0].rows):
            skipped.append((table, "it is short"))
            continue
        try:
            found.append(layout.series_of(table, options, notes))
        except InputError as error:
            errors.append(error)
            skipped.append((table, error.problems[0].removeprefix(table.label).lstrip(":, ")))
    if not found:
        raise errors[0]
    for table, reason in skipped:
        if table.sheet:
            sheet = f"the sheet {quoted(table.sheet)}"
            notes.append(f"{table.label}: {sheet} is left out: {printable(reason, 200)}")
    if len(found) == 1:
        return found[0]
    return [replace(s, keys=(("sheet", s.table.sheet), *s.keys)) for own in found for s in own]
