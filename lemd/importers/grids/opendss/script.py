"""Of an OpenDSS script, the commands that describe the grid, and no others.

A script can also write files, load libraries and solve for hours. So the engine never sees its
text: each command is taken apart here, and put together again from the parts that may pass.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from lemd.errors import InputError
from lemd.formats.text import decode, printable, quoted, read_bytes

MAX_BYTES = 32 * 2**20
MAX_FILES = 2000
MAX_DEPTH = 16

_LIBRARY = "linecode wiredata cndata tsdata linespacing linegeometry xfmrcode"
_GRID = "circuit vsource line transformer reactor capacitor swtcontrol load"
_PLANTS = {"generator", "pvsystem", "storage"}
_READ = {*_LIBRARY.split(), *_GRID.split(), *_PLANTS}
_CONTROLS = re.compile(r"\w+control(ler)?|gendispatcher")
_UNREAD = re.compile(
    r"\w*shape|\w*curve|spectrum|dynamicexp|monitor|fmonitor|energymeter|sensor|fuse|relay|recloser"
)
# Plants can name a library to load, so of their properties only these pass.
_PLANT_PROPERTIES = "phases bus1 conn kv kw pf kvar kva mva pmpp %pmpp irradiance kwrated kwhrated"
_PLANT_PROPERTIES += " %reserve enabled like"
_SHAPE_PROPERTIES = ("yearly", "daily", "duty", "growth", "cvrcurve", "spectrum")
_OPTIONS = ("voltagebases", "defaultbasefrequency", "loadmult", "earthmodel")
_RESHAPING = ("remove", "reduce", "makeposseq", "reconductor", "rephase", "allocateloads", "var")
_CURE = 'load the circuit in OpenDSS and write it out with "save circuit"'

_TOKEN = re.compile(
    r"""(?P<comment>!|//)|(?P<equals>=)|[\s,]+
    |(?P<word>"[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^]]*]?|\{[^}]*}?|(?:[^\s,=!/]|/(?!/))+)""",
    re.X,
)
_CLOSERS = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True)
class Word:
    """A value without its quotes, the property that it is for, and the quote that opened it."""

    name: str
    value: str
    quote: str = ""

    def __str__(self) -> str:
        text = self.quote + self.value + _CLOSERS.get(self.quote, "")
        return f"{self.name}={text}" if self.name else text


def words(line: str) -> list[Word]:
    found: list[Word] = []
    name = ""
    for match in _TOKEN.finditer(line):
        if match["comment"]:
            break
        if match["equals"] and found and not name and not found[-1].name:
            name = found.pop().value.lower()
        elif text := match["word"]:
            quote = text[0] if text[0] in _CLOSERS else ""
            value = text[1:].removesuffix(_CLOSERS[quote]) if quote else text
            found.append(Word(name, value, quote))
            name = ""
    return found


class DssScript:
    """`verbs` are the engine's commands in its own order, which settles an abbreviation.

    `skipped` gathers the kinds of control and shape that were left out, and `options` what was set.
    """

    def __init__(self, verbs: Sequence[str]) -> None:
        self.verbs = [verb.lower() for verb in verbs]
        self.skipped: set[str] = set()
        self.options: set[str] = set()
        self._bytes = self._files = 0
        self._folder, self._active, self._place = Path(), "", ""

    def commands(self, path: Path, depth: int = 0) -> Iterator[tuple[str, str]]:
        """Each command for the engine, after the file and line that it comes from."""
        data = read_bytes(path, printable(str(path), 200), MAX_BYTES)
        self._bytes, self._files = self._bytes + len(data), self._files + 1
        if self._bytes > MAX_BYTES or self._files > MAX_FILES or depth > MAX_DEPTH:
            raise self._error(
                f"the files are over the limit of {MAX_BYTES >> 20} MiB, {MAX_FILES} files or "
                f"{MAX_DEPTH} levels; see that none redirects to itself, or cut out a feeder"
            )
        self._folder, commented, label = path.parent, False, printable(str(path), 200)
        for number, line in enumerate(decode(data, label).split("\n") if data.strip() else [], 1):
            self._place = f"{label}, line {number}"
            if commented or line.lstrip().startswith("/*"):
                commented = "*/" not in line
            elif parts := words(re.sub(r"^\s*~", "~ ", line.rstrip("\x1a"))):
                yield from self._command(parts, depth)

    def _error(self, problem: str) -> InputError:
        return InputError(f"{self._place}: {problem}")

    def _command(self, parts: list[Word], depth: int) -> Iterator[tuple[str, str]]:
        first, *rest = parts
        verb, text = self._verb(first), ""
        if verb in ("redirect", "compile") and rest:
            folder = self._folder
            yield from self.commands(self._find(rest[0].value), depth + 1)
            self._folder = folder if verb == "redirect" else self._folder
        elif not verb:
            target, _, name = first.name.rpartition(".")
            if target:
                self._select(target)
            text = self._edit("edit", [Word(name, first.value, first.quote), *rest])
        elif verb in ("more", "m", "~"):
            text = self._edit("edit", rest)
        elif verb in ("new", "edit", "batchedit", "select", "open", "close", "enable", "disable"):
            self._select(rest[0].value if rest else "")
            text = "" if verb == "select" else self._edit(verb, rest[1:])
        elif verb == "set":
            text = self._set(rest)
        elif verb in ("clear", "clearall"):
            text, self._active = "clear", ""
        elif verb in _RESHAPING:
            raise self._error(f"lemd does not run the command {verb}; {_CURE}")
        if text:
            yield self._place, text

    def _verb(self, first: Word) -> str:
        """The command's full name; nothing for a line that starts with a property."""
        word = first.value.lower()
        if first.name or word in self.verbs:
            return "" if first.name else word
        for verb in self.verbs:
            if word and verb.startswith(word):
                return verb
        raise self._error(f"{quoted(first.value, 20)} is no command of OpenDSS; correct it")

    def _find(self, name: str) -> Path:
        """Scripts come from Windows, where neither case nor the kind of slash matters."""
        path = self._folder
        try:
            for part in Path(name.replace("\\", "/")).parts:
                if not (path / part).exists():
                    wanted = part.lower(), f"{part.lower()}.dss"
                    part = min(
                        (p.name for p in path.iterdir() if p.name.lower() in wanted), default=part
                    )
                path /= part
            if path.is_file():
                return path
        except (OSError, ValueError):
            pass
        raise self._error(f"there is no file {quoted(name, 200)}; correct its path")

    def _select(self, target: str) -> None:
        if "." not in target and self._active:
            target = f"{self._active.partition('.')[0]}.{target}"
        kind, _, name = target.lower().partition(".")
        if not name or '"' in name:
            raise self._error("name an element as Class.name, such as Line.l1")
        if _CONTROLS.fullmatch(kind) or _UNREAD.fullmatch(kind):
            self.skipped |= {kind} - _READ
        elif kind not in _READ:
            raise self._error(
                f"lemd has no model of the class {printable(kind)}; replace or remove it"
            )
        self._active = f"{kind}.{name}"

    def _edit(self, verb: str, parts: Sequence[Word]) -> str:
        target, kind = self._active, self._active.partition(".")[0]
        if not target:
            raise self._error("no element stands before this line; begin with New")
        if kind == "circuit":
            self._active = "vsource.source"
            target = target if verb == "new" else self._active
        if kind not in _READ:
            return ""
        kept, in_order = [], kind not in _PLANTS or verb in ("open", "close")
        for word in parts:
            if not word.name and not in_order:
                raise self._error(f"write {quoted(word.value)} with its property's name")
            if word.name and not _passes(kind, word.name):
                in_order = False
            else:
                kept.append(self._checked(word))
        return " ".join([verb, f'"{target}"', *kept])

    def _set(self, parts: Sequence[Word]) -> str:
        kept = []
        for word in parts:
            if len(word.name) < 3:
                continue
            if "cktmodel".startswith(word.name) and word.value.lower().startswith("p"):
                raise self._error("a positive-sequence model has no phases; give the full circuit")
            for option in _OPTIONS:
                if option.startswith(word.name) and word.name not in ("volt", "default", "load"):
                    self.options.add(option)
                    kept.append(self._checked(Word(option, word.value, word.quote)))
        return " ".join(["set", *kept]) if kept else ""

    def _checked(self, word: Word) -> str:
        """An = within a value names a file to read it from, and an @ a variable."""
        if not re.fullmatch(r"[\w%-]*", word.name) or re.search(r"=|^\s*@|\x00", word.value):
            raise self._error(f"lemd cannot read {quoted(str(word))}; {_CURE}")
        return str(word)


def _passes(kind: str, name: str) -> bool:
    """A property's name may be cut short."""
    if kind in _PLANTS:
        return any(known.startswith(name) for known in _PLANT_PROPERTIES.split())
    shaped = kind in ("load", "vsource", "circuit")
    return not (shaped and any(known.startswith(name) for known in _SHAPE_PROPERTIES if name[1:]))
