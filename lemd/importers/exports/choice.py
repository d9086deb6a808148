"""Picking among a file's series by name, and asking where that leaves more than one."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Sequence
from itertools import pairwise

from lemd.errors import InputError
from lemd.formats.text import printable, quoted
from lemd.importers.exports.series import Series
from lemd.importers.exports.words import fold, squashed
from lemd.market.timeline import Floats

_LISTED = 40


def matching(found: Sequence[Series], text: str, label: str) -> list[Series]:
    """The series whose name fits `text` best: wholly, by whole words, or by any part."""
    # An ASCII locale hands over the bytes of other letters undecoded.
    wanted = fold(text.encode("utf-8", "surrogateescape").decode("utf-8", "replace"))
    word = re.compile(rf"(?<![^\W_]){re.escape(wanted)}(?![^\W_])")

    def whole_words(series: Series) -> list[str]:
        return re.split(r"[\s:,\[\]()]+", fold(f"{series.name} {series.context}"))

    tests: list[Callable[[Series], object]] = [
        lambda s: wanted in (fold(s.name), fold(s.key), fold(re.split(r" ?[\[(]", s.column)[0])),
        lambda s: word.search(fold(s.name)),
        lambda s: wanted in (f"#{s.number}", fold(s.point)),
        lambda s: all(part in whole_words(s) for part in wanted.split()) and " " in wanted,
        lambda s: wanted in fold(s.name),
        lambda s: squashed(wanted) and squashed(wanted) in squashed(s.name),
        lambda s: all(part in fold(f"{s.name} {s.context}") for part in wanted.split()),
    ]
    for test in tests:
        if fitting := list(filter(test, found)):
            return fitting
    raise ask(found, label, f"has no series with values whose name holds {quoted(text)}")


def preferring(found: Sequence[Series], test: Callable[[Series], object]) -> list[Series]:
    """Those that pass the test, or all if none does."""
    return list(filter(test, found)) or list(found)


def in_sequence(found: Sequence[Series]) -> bool:
    """Whether these are one series that changed its name, as when a meter is replaced."""
    spans = sorted((s.axis.stamps.wall.min(), s.axis.stamps.wall.max()) for s in found)
    same_column = len({series.column for series in found}) == 1
    same_point = len({series.point for series in found}) == 1
    return same_column and same_point and all(a[1] < b[0] for a, b in pairwise(spans))


def interleaved(times: Sequence[Floats]) -> bool:
    """Whether the spans of these sorted times overlap."""
    spans = sorted((own[0], own[-1]) for own in times if len(own))
    return any(before[1] > after[0] for before, after in pairwise(spans))


def split(found: Sequence[Series], key: Callable[[Series], Hashable]) -> list[list[Series]]:
    groups: dict[Hashable, list[Series]] = {}
    for series in found:
        groups.setdefault(key(series), []).append(series)
    return list(groups.values())


def left_out(found: Sequence[Series], kept: Sequence[Series], label: str) -> list[str]:
    """A note on the series that were not kept, if there are any."""
    used = {series.name for series in kept}
    others = list(dict.fromkeys(series.name for series in found if series.name not in used))
    more = f" and {len(others) - 8} more" if len(others) > 8 else ""
    listed = ", ".join(quoted(name, 120) for name in others[:8])
    return [f"{label}: left out {listed}{more}"] if others else []


def ask(found: Sequence[Series], label: str, fault: str = "holds several series") -> InputError:
    names = list(dict.fromkeys(series.name for series in found))
    listed = [f"  {printable(name, 120)}" for name in names[:_LISTED]]
    more = [f"  and {len(names) - _LISTED} more"] if len(names) > _LISTED else []
    return InputError(
        f"{label}: {fault}; pick one with --column and a part of its name:", *listed, *more
    )


def names(found: Sequence[Series]) -> str:
    return " + ".join(quoted(name, 100) for name in dict.fromkeys(s.name for s in found))
