"""What a table's texts say of a series: its direction, its metering point and its medium."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Literal

from lemd.importers.exports import words

Fact = tuple[str, str]
"""A label and its text: a column's name and cell, or the two halves of a line of the title."""
Flow = Literal["drawn", "fed in", "produced", "open"]
"""A direction, or `open` where the file names both."""

_STATES_DIRECTION = (
    r"direct|richt|retning|riktning|\b(flow|flux|sens|register|obis|channel|kanal)\b|read type"
)
# Words that may stand beside a direction in a cell that says nothing else.
_FILLERS = r"\b(active|energy|energie|electric\w*|grid|netz|interval|total|k?wh?)\b|[^\w+-]"
_PLANT = r"^(pv|solar)$"
_PROPER_NAME = (
    r"\bname\b|naam|navn|\bnom\b|customer|kunde|member|add?ress|stra(ss|at)|\b(site|ort|city)\b|"
    r"tarif|product|produkt|plan\b|supplier|lieferant|note|comment|bemerk|descri|omschrijving"
)
_POINT = (
    r"\b(ean|mpan|mprn|nmi|cups|prm|pod|malo|melo|gsrn)\b|(zahl|zaehl|mess|male|matar?)punkt|"
    r"(markt|mess)lokation|meter(ing)? ?point|point de (mesure|livraison)"
)
_POINT_ID = re.compile(r"(?<![A-Z0-9])(?:AT|CH|DE)\d{6}[0-9A-Z]{25}(?![A-Z0-9])")
_STATES_MEDIUM = r"\b(type?|commodity|medium|sparte|fuel|service|energieart|energietype)\b"
_MEDIA = {r"\b(erd|aard)?ga[sz]\b": "gas", r"\b(water|wasser)\b": "water", r"fernwarme": "heat"}
_GAS_TITLE = (
    r"\b(erd|aard)?gas ?(verbr|consum|usage|zahler|meter|lastgang)|(lastgang|ion de|umo de) ga[sz]"
)
_ELECTRICITY = r"ele[ck]tr|stroo?m"


def _one(ways: Iterable[words.Direction]) -> Flow | None:
    found = set(ways)
    if "drawn" in found:
        return "drawn" if len(found) == 1 else "open"
    return "fed in" if "fed in" in found else "produced" if found else None


def states_direction(fact: Fact) -> bool:
    """Whether this is about the direction, and no name that happens to hold such a word."""
    label, text = fact
    if not words.directions(text) or words.says(_PROPER_NAME, label):
        return False
    rest = re.sub(_FILLERS, " ", re.sub(words.TARIFF, " ", words.spaced(text)))
    return words.says(_STATES_DIRECTION, label) or all(map(words.directions, rest.split()))


def flow(column: str, keys: Sequence[Fact], facts: Sequence[Fact]) -> Flow | None:
    """A code goes first, then a stated direction, then words in the name, then words around it."""
    # In the path of a JSON or XML list, `export` mostly means the download.
    facts = [(label, re.sub("(?i)export", "", t) if label == "list" else t) for label, t in facts]
    names = [column, *(text for label, text in keys if not words.says(_PROPER_NAME, label))]
    around = [text for label, text in facts if not words.says(_PROPER_NAME, label)]
    stated = [fact[1] for fact in (*keys, *facts) if states_direction(fact)]
    # `Meter type: PV` describes a plant, which draws power too.
    names += [text for text in stated if words.says(_PLANT, text)]
    stated = [text for text in stated if not words.says(_PLANT, text)]
    ranks = (
        _one(way for text in (*names, *stated) for way in words.coded_directions(text)),
        _one(way for text in stated for way in words.directions(text)),
        _one(way for text in names for way in words.directions(text)),
        _one(way for text in around for way in words.directions(text)),
    )
    if found := next(filter(None, ranks), None):
        return found
    # A member called Solar Ltd may still draw power, so a mere name only raises the question.
    # So does a direction in a code of the portal's own, as `Out` may be out of the home or grid.
    named = _one(way for _, text in keys for way in words.directions(text))
    coded = any(words.says(r"direction|richt[ui]ng", label) for label, _ in (*keys, *facts))
    return "drawn" if named == "drawn" else "open" if named or coded else None


def names_point(label: str) -> bool:
    return words.says(_POINT, label)


def metering_point(column: str, facts: Sequence[Fact]) -> str:
    labelled = (text for label, text in facts if names_point(label) and re.search(r"\d", text))
    texts = (column, *(text for _, text in facts))
    by_shape = (match[0] for text in texts if (match := _POINT_ID.search(text)))
    return next(labelled, "") or next(by_shape, "")


def medium(facts: Sequence[Fact]) -> str:
    """Gas, water or heat, if a column such as `Type` says so; else empty."""
    stated = [text for label, text in facts if words.says(_STATES_MEDIUM, label)]
    stated = [text for text in stated if not words.says(_ELECTRICITY, text)]
    return next((name for t in stated for sign, name in _MEDIA.items() if words.says(sign, t)), "")


def titled_medium(title: str) -> str:
    """Gas, if the title announces readings of it. A supplier with gas in its name does not."""
    return "gas" if words.says(_GAS_TITLE, title) and not words.says(_ELECTRICITY, title) else ""
