"""Deliveries that come packed with zip or gzip, unpacked in memory within the limit of a file."""

from __future__ import annotations

import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO

from lemd.errors import InputError
from lemd.formats.text import MAX_BYTES, printable

MAX_MEMBERS = 20_000

_GZIP, _ZIP = b"\x1f\x8b", b"PK\x03\x04"
_OFFICE = re.compile(r"xl/|word/|content\.xml$|.*\.iwa$")
_NO_DATA = re.compile(r"(?i)(^|/)(__MACOSX/|\.|readme)|/$|\.(pdf|xslt?|xsd|html?|css|png|jpe?g)$")


def members(data: bytes, label: str) -> Iterator[tuple[str, bytes]]:
    """The label and content of each file in an archive; of anything else, its own."""
    left = MAX_BYTES

    def unpacked(stream: IO[bytes] | gzip.GzipFile) -> bytes:
        nonlocal left
        chunks = []
        while chunk := stream.read(2**20):
            left -= len(chunk)
            if left < 0:
                limit = f"the limit of {MAX_BYTES // 2**20} MiB"
                raise InputError(f"{label}: unpacks to more than {limit}; split it")
            chunks.append(chunk)
        return b"".join(chunks)

    def plain(content: bytes) -> bytes:
        packed = content.startswith(_GZIP)
        return unpacked(gzip.GzipFile(fileobj=io.BytesIO(content))) if packed else content

    try:
        archive = zipfile.ZipFile(io.BytesIO(data)) if data.startswith(_ZIP) else None
        if archive is None or any(map(_OFFICE.match, archive.namelist())):
            yield label, plain(data)
            return
        wanted = [info for info in archive.infolist() if not _NO_DATA.search(info.filename)]
        if not 0 < len(wanted) <= MAX_MEMBERS:
            fault = f"more than the limit of {MAX_MEMBERS:,} files" if wanted else "no data"
            raise InputError(f"{label}: holds {fault}; unpack it, and name the files to read")
        for info in wanted:
            with archive.open(info) as stream:
                content = plain(unpacked(stream))
            yield f"{label}/{printable(info.filename, 200)}", content
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError):
        raise InputError(
            f"{label}: is a damaged or locked archive or workbook; download it again, or unpack it"
        ) from None
