"""A user's file as text, whichever editor or portal wrote it."""

from __future__ import annotations

import codecs
import re
from collections.abc import Sequence
from pathlib import Path

from lemd.errors import InputError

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
    b"\xd0\xcf\x11\xe0": "an old or locked Excel file; save it as .xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it",
    b"%PDF-": "a PDF; download the data as CSV",
    b"{\\rtf": "rich text; save it as plain text",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "gb18030", "cp932", "cp949", "big5"]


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
    for magic, cure in _NOT_TEXT.items():
        if data.startswith(magic):
            raise InputError(f"{label}: is {cure}")
    try:
        text = _decode(data)
    except UnicodeError:
        raise InputError(f"{label}: its text is cut off or damaged; save it as UTF-8") from None
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\ufeff", "").replace("\0", "").removesuffix("\x1a")
    if len(re.findall("[\x01-\x08\x0e-\x1a]", text[:4096])) > max(4, len(text[:4096]) // 50):
        raise InputError(f"{label}: is not a text file; save it as UTF-8 text")
    if text.lstrip().startswith("```"):
        # The fence of a pasted snippet leaves empty lines, so that line numbers stay true.
        text = re.sub(r"(?m)^```\w*[ \t]*$", "", text)
    return text


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 5:
        return data.decode("utf-16-be" if even > odd else "utf-16-le")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        pass
    mixed = data.decode("utf-8", "surrogateescape")
    sample = mixed[: 2**20]
    strays = len(re.findall("[\udc80-\udcff]", sample))
    if len(re.findall("[^\0-\x7f]", sample)) >= 2 * strays:
        # Mostly UTF-8, with a few letters pasted in from a Windows program.
        repair = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
        return mixed.translate(repair)
    return data.decode(_code_page(data[: 2**20]), "replace")


def _code_page(data: bytes) -> str:
    # Western text has its accents one or two at a time, too few for statistics to judge.
    if not re.search(rb"[\x80-\xff]{3}", data):
        return "cp1252"
    from charset_normalizer import from_bytes

    lines = dict.fromkeys(line for line in data.splitlines() if not line.isascii())
    best = from_bytes(b"\n".join(list(lines)[:200]), cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"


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
