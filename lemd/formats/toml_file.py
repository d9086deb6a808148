"""TOML files as people type them, with errors that name the line and the cure."""

from __future__ import annotations

import re
import unicodedata
from pathlib import Path
from typing import Any

import tomli

from lemd.errors import InputError
from lemd.formats.text import decode, printable, read_bytes

MAX_BYTES = 8 * 2**20
MAX_DEPTH = 32

# An open string runs to the end of its line or of the file, so that scanning stays linear.
_STRING_OR_COMMENT = (
    r'"""(?:[^"\\]|\\.?|"(?!""))*+"{0,5}'
    r"|'''(?:[^']|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]|\\[^\n]?)*+"?'
    r"|'[^'\n]*+'?"
    r"|#[^\n]*"
)
_ODD_SPACE = re.compile(f"({_STRING_OR_COMMENT})|[\xa0\u2000-\u200b\u202f\u3000]", re.S)
_STRUCTURE = re.compile(_STRING_OR_COMMENT + r"|[][{}.=,\n]", re.S)
_CURES = (
    ("[“”„‘’«»]", 'use straight quotes ("), not curly ones'),
    (r"=\s*[-+]?\d+,\d", "write numbers with a decimal point, like 0.5, not with a comma"),
    (r"=\s*[-+]?(\.\d|\d+\.(?!\d))", "write a digit on both sides of the point, like 0.5"),
    (r"=\s*[−–]", "write the minus sign as -"),
    (r"=\s*(#.*)?$", "give a value after =, or remove the line"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r'=\s*"[^"]*\\', "write paths with / or put them in single quotes"),
    (r"=\s*[-+]?[\d.]+\s*[%a-zA-Z]+\s*$", "write the number alone, with no unit"),
    (r"=\s*(?!true|false)[^\W\d]", 'put text in quotes, like name = "text"'),
    (r"^\s*[\w.-]+\s*:", "write key = value, not key: value"),
    (r"^\s*(//|;)", "start a comment with #"),
)


def read_toml(path: Path, label: str | None = None) -> dict[str, Any]:
    """The file's tables and values. Errors call the file `label`."""
    label = label or str(path)
    text = decode(read_bytes(path, label, MAX_BYTES), label)
    if not text.isascii():
        text = _ODD_SPACE.sub(lambda match: match[1] or " ", unicodedata.normalize("NFC", text))
    _check_depth(text, label)
    try:
        return tomli.loads(text)
    except tomli.TOMLDecodeError as error:
        raise InputError(_explain(str(error), text, label)) from None
    except ValueError:
        raise InputError(f"{label}: holds a number with too many digits; correct it") from None


def _check_depth(text: str, label: str) -> None:
    depth = dots = 0
    for match in _STRUCTURE.finditer(text):
        token = match[0]
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        dots = 0 if token in ("=", ",", "\n") else dots + (token == ".")
        if depth > MAX_DEPTH or dots > MAX_DEPTH:
            line = text.count("\n", 0, match.start()) + 1
            raise InputError(
                f"{label}, line {line}: is nested more than {MAX_DEPTH} deep; check its brackets"
            )


def _explain(message: str, text: str, label: str) -> str:
    """The message quotes no line: a node's file is private, and errors end up in logs."""
    lines = text.rstrip().split("\n")
    place = re.search(r"\(at line (\d+)", message)
    number = min(int(place[1]), len(lines)) if place else len(lines)
    fault = printable(message.rsplit(" (at ", 1)[0], 100)
    cure = "check the quotes, commas and brackets up to this line"
    if re.search("overwrite|twice|Duplicate|redefine", fault):
        cure = "it is given twice, so remove one"
    else:
        line = lines[number - 1][:1000]
        cure = next((cure for sign, cure in _CURES if re.search(sign, line)), cure)
    return f"{label}, line {number}: {fault[:1].lower()}{fault[1:]}; {cure}"
