"""A user's file as text, whichever editor or portal wrote it."""

from __future__ import annotations

import codecs
import re
from collections.abc import Sequence
from pathlib import Path

from lemd.errors import InputError
from lemd.formats import code_pages

MAX_BYTES = 256 * 2**20
MAX_PROBLEMS = 20

# UTF-32 LE stands first because its mark begins with that of UTF-16 LE.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or an office document; unpack it, or save it as text",
    b"\xd0\xcf\x11\xe0": "an old Excel or Word file; save it as text or CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it",
    b"7z\xbc\xaf": "a 7-Zip archive, which lemd does not read; unpack it",
    b"Rar!\x1a": "a RAR archive, which lemd does not read; unpack it",
    b"\xfd7zXZ": "compressed with xz, which lemd does not read; unpack it",
    b"BZh91AY": "compressed with bzip2, which lemd does not read; unpack it",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard, which lemd does not read; unpack it",
    b"\x89PNG": "a picture; download the data as CSV",
    b"\xff\xd8\xff": "a picture; download the data as CSV",
    b"PAR1\x15": "a Parquet file, which lemd does not read; export it as CSV",
    b"SQLite format 3": "an SQLite database, which lemd does not read; export it as CSV",
    b"%PDF-": "a PDF; download the data as CSV",
    b"{\\rtf": "rich text; save it as plain text",
}


def read_bytes(path: Path, label: str | None = None, limit: int = MAX_BYTES) -> bytes:
    """The file's content, if it has at most `limit` bytes."""
    label = label or str(path)
    try:
        with path.open("rb") as file:
            # A pipe states no size, so the reading is bounded as well.
            size, chunks, count = path.stat().st_size, [], 0
            while max(size, count) <= limit and (chunk := file.read(2**20)):
                chunks.append(chunk)
                count += len(chunk)
    except FileNotFoundError:
        raise InputError(f"{label}: no such file; check its name and folder") from None
    except IsADirectoryError:
        raise InputError(f"{label}: is a folder; name a file in it") from None
    except OSError as error:
        raise InputError(f"{label}: cannot be read ({error.strerror or error})") from None
    if max(size, count) > limit:
        raise InputError(f"{label}: is larger than the limit of {limit // 2**20} MiB; split it")
    return b"".join(chunks)


def read_text(path: Path, label: str | None = None) -> str:
    """The file's text, with `\\n` for every line end. Errors call the file `label`."""
    label = label or str(path)
    return decode(read_bytes(path, label), label)


def decode(data: bytes, label: str) -> str:
    """Bytes in any usual encoding as text, with `\\n` for every line end."""
    return decode_guessing(data, label)[0]


def decode_guessing(data: bytes, label: str, encoding: str | None = None) -> tuple[str, str | None]:
    """As `decode`, with the code page if that had to be guessed."""
    for magic, cure in _NOT_TEXT.items():
        if data.startswith(magic):
            raise InputError(f"{label}: is {cure}")
    try:
        text, guess = (data.decode(encoding), None) if encoding else _decode(data)
    except UnicodeError:
        if encoding:
            raise InputError(f"{label}: is not in {encoding}; correct --encoding") from None
        raise InputError(f"{label}: its text is cut off or damaged; save it as UTF-8") from None
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\ufeff", "").replace("\0", "").removesuffix("\x1a")
    if len(re.findall("[\x01-\x08\x0e-\x1a]", text[:4096])) > max(4, len(text[:4096]) // 50):
        raise InputError(f"{label}: is not a text file; save it as UTF-8 text")
    if text.lstrip().startswith("```"):
        # The fence of a pasted snippet leaves empty lines, so that line numbers stay true.
        text = re.sub(r"(?m)^```\w*[ \t]*$", "", text)
    return text, guess


def _decode(data: bytes) -> tuple[str, str | None]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding), None
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 5:
        return data.decode("utf-16-be" if even > odd else "utf-16-le"), None
    try:
        text = data.decode("utf-8")
    except UnicodeDecodeError:
        pass
    else:
        # A few Chinese letters in GBK can be sound UTF-8 too, for letters that no header has.
        doubted = not text.isascii() and re.search("[\u0250-\u02ff\u0700-\u07ff]", text[:4096])
        if not doubted or not code_pages.by_words(data):
            return text, None
    if page := code_pages.by_words(data):
        return data.decode(page, "replace"), page
    mixed = data.decode("utf-8", "surrogateescape")
    sample = mixed[: 2**20]
    strays = len(re.findall("[\udc80-\udcff]", sample))
    if len(re.findall("[^\0-\x7f]", sample)) >= 2 * strays:
        # Mostly UTF-8, with a few letters pasted in from a Windows program.
        repair = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
        return mixed.translate(repair), "UTF-8 with stray letters of cp1252"
    page = code_pages.likeliest(data)
    return data.decode(page, "replace"), page


def printable(text: str, width: int = 60) -> str:
    """A user's text, cut short and with no control codes, for a message on a terminal."""
    cut = text if len(text) <= width else text[: width - 3] + "..."
    return "".join(char if char.isprintable() else " " for char in cut)


def quoted(text: str, width: int = 60) -> str:
    return f'"{printable(text, width)}"'


def refuse(label: str, problems: Sequence[str]) -> None:
    """Raise one error that lists the problems, if there are any."""
    if len(problems) > MAX_PROBLEMS:
        more = f"{label}: and {len(problems) - MAX_PROBLEMS} more problems"
        raise InputError(*problems[:MAX_PROBLEMS], more)
    if problems:
        raise InputError(*problems)
