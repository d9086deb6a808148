"""Meter files written into a folder, one for each metering point and for its owner's eyes."""

from __future__ import annotations

import hashlib
import re
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from zoneinfo import ZoneInfo

from lemd.errors import InputError
from lemd.formats.output import replace_file
from lemd.formats.profile_file import format_profile
from lemd.formats.text import read_text
from lemd.importers.exports.options import Imported

_HEADERS = ("time,kw", "time,kw,provisional")


def file_name(point: str) -> str:
    """A name that is safe on any system, and that no other point's can be, whatever the case."""
    safe = re.sub(r"[^A-Za-z0-9]+", "-", point).strip("-")[:60]
    reserved = re.fullmatch(r"(?i)con|prn|aux|nul|(com|lpt)\d", safe)
    if not safe or safe != point or safe != safe.upper() or reserved:
        digest = hashlib.sha256(point.encode("utf-8", "replace")).hexdigest()[:8]
        safe = f"{safe or 'point'}-{digest}"
    return f"{safe}.meter.csv"


def write_meter_file(folder: Path, point: str, reading: Imported, zone: ZoneInfo) -> Path:
    """Writes the point's file. Rows that an earlier import left there for other times stay."""
    path = folder / file_name(point)
    text = format_profile(reading.profile, zone)
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if path.exists():
            text = _merged(read_text(path), text, path, 60 * reading.step_minutes)
        replace_file(path, text, 0o600)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror or error})") from None
    return path


def _merged(old: str, new: str, path: Path, step_seconds: int) -> str:
    (old_header, *old_rows), (new_header, *new_rows) = old.split() or [""], new.split()
    cure = "move it away, or split into another folder"
    try:
        if old_header not in _HEADERS or {row.count(",") for row in old_rows} - {1, 2}:
            raise ValueError(old_header)
        rows = {_instant(row): row for row in old_rows}
    except (ValueError, OverflowError):
        raise InputError(f"{path}: is there already, with other content; {cure}") from None
    steps = [later - earlier for earlier, later in pairwise(sorted(rows))]
    if min(steps, default=step_seconds) != step_seconds:
        raise InputError(f"{path}: is there already, with another step; give --step, or {cure}")
    rows |= {_instant(row): row for row in new_rows}
    header = max(old_header, new_header, key=len)
    padded = (row + ",0" * (header.count(",") - row.count(",")) for _, row in sorted(rows.items()))
    return "\n".join([header, *padded]) + "\n"


def _instant(row: str) -> float:
    return datetime.fromisoformat(row.partition(",")[0]).timestamp()
