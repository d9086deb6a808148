"""Columns that tell measured values from substitutes, in exports that follow no standard."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lemd.formats import numerals
from lemd.formats.local_time import Flags
from lemd.importers.exports import units, words
from lemd.importers.exports.header import HeadedTable

_ESTIMATE = (
    r"estim|substit|provis|prelimin|interpol|ersatz|geschatzt|geschat\b|vorlaufig|voorlopig|"
    r"anslaet|stipulert|stimat"
)
_COLUMN = r"qualit|kvalit|kwaliteit|calidad|status|statut|validat|obtencion|^mm$|flag"
_DOUBTFUL = rf"^(?!not |nicht ).*({_ESTIMATE})|^(l[23]|[esf]\d{{0,2}})$"
_NOTHING_FLOWED = r"^(geen verbruik|no consumption|pas de consommation|kein verbrauch)$"
_NO = ("0", "false", "no", "n", "nein", "falsch")


def quality_columns(frame: HeadedTable, candidates: Sequence[int]) -> list[int]:
    """The columns that are named for a quality. One of estimates must stand beside measurements."""
    named = [c for c in candidates if words.says(f"{_COLUMN}|{_ESTIMATE}", frame.names[c])]
    others = [frame.names[c] for c in candidates if c not in named]
    measured = any(map(units.meter_unit, others))
    return [
        column
        for column in named
        if not units.price_unit(name := frame.names[column]).currencies
        and (not units.meter_unit(name) or (measured and words.says("ersatz|substit", name)))
        and (_is_yes_or_no(frame, column) or measured or not _has_numbers(frame, column))
    ]


def _is_yes_or_no(frame: HeadedTable, column: int) -> bool:
    return set(frame.samples[column]) <= {"0", "1"}


def _has_numbers(frame: HeadedTable, column: int) -> bool:
    return any(map(numerals.is_number, frame.samples[column]))


def qualified(
    frame: HeadedTable, cells: list[str], column: int, values: Sequence[int], flags: Sequence[int]
) -> tuple[list[str], Flags | None]:
    """A column's cells, completed from its quality column, and which of them are provisional."""
    if not flags:
        return cells, None
    # Either each value has its flag behind it, or all flags speak of the whole row.
    own = [column + 1] if column + 1 in flags and len(flags) >= len(values) else flags
    provisional = np.zeros(len(cells), bool)
    for flag in own:
        marks = frame.column(flag)
        if words.says(_ESTIMATE, frame.names[flag]):
            doubtful = {m for m in set(marks) if not numerals.is_blank(m) and m.lower() not in _NO}
            instead = {m: m for m in set(marks) if numerals.is_number(m)}
            if _is_yes_or_no(frame, flag) or len(values) > 1:
                instead = {}
            provisional |= [not c and m in instead for c, m in zip(cells, marks, strict=True)]
        else:
            doubtful = {mark for mark in set(marks) if words.says(_DOUBTFUL, mark)}
            instead = {mark: "0" for mark in set(marks) if words.says(_NOTHING_FLOWED, mark)}
        provisional |= [mark in doubtful for mark in marks]
        cells = [cell or instead.get(mark, "") for cell, mark in zip(cells, marks, strict=True)]
    return cells, provisional
