"""When a simulation's meters report nothing: `ID` for the whole day, or `ID@08:00-08:15`."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np

from lemd.errors import InputError
from lemd.formats.schema import suggestion
from lemd.market.gaps import Flags
from lemd.market.public import Market
from lemd.market.timeline import Day

_RANGE = re.compile(r"(.+)@(\d{1,2}):([0-5]\d)-(\d{1,2}):([0-5]\d)")


def _outage(market: Market, text: str) -> tuple[str, int, int]:
    """The node, and the minutes of the day at which its outage starts and ends."""
    found = None if text in market.by_id else _RANGE.fullmatch(text)
    if not found:
        return text, 0, 1440
    return found[1], 60 * int(found[2]) + int(found[3]), 60 * int(found[4]) + int(found[5])


def check_silent(market: Market, silent: Collection[str], option: str = "--silent") -> None:
    problems = []
    for text in silent:
        node, start, end = _outage(market, text)
        if node not in market.by_id:
            cure = "write ID@08:00-08:15" if "@" in node else suggestion(node, market.ids)
            problems.append(f"{option}: {node} is not a node; {cure}")
        elif node == market.substation:
            problems.append(f"{option}: the substation ({node}) always reports; leave it out")
        elif not start < end <= 1440:
            problems.append(f"{option}: {text} is no stretch of one day; end it by 24:00")
    if problems:
        raise InputError(*problems)


def missing_steps(market: Market, day: Day, silent: Collection[str]) -> dict[str, Flags]:
    """For each node that is named, the steps that its outages touch."""
    minutes = np.array([60 * moment.hour + moment.minute for moment in day.times])
    found: dict[str, Flags] = {}
    for node, start, end in (_outage(market, text) for text in silent):
        found[node] = found.get(node, False) | (minutes < end) & (
            minutes + day.step_minutes > start
        )
    return found
