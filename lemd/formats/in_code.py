"""A market from Python values that mirror its files."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lemd.errors import InputError
from lemd.formats.folder import PRICE_COLUMNS
from lemd.formats.market_file import parse_market
from lemd.formats.node_file import parse_node
from lemd.formats.schema import suggestion
from lemd.market.assets.base import LARGEST
from lemd.market.case import Case
from lemd.market.outsiders import LOAD, REACTIVE, SIGMA
from lemd.market.private import COMMON_COLUMN, Household
from lemd.market.timeline import Day, Profile


def _builtin(value: Any) -> Any:
    """The value as TOML would give it, so that tuples and NumPy's numbers serve too."""
    if isinstance(value, Mapping):
        return {str(key): _builtin(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_builtin(item) for item in value]
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value


def _profile(
    columns: Mapping[str, ArrayLike], days: Sequence[Day], known: Sequence[str], label: str
) -> Profile:
    steps = sum(day.steps for day in days)
    found = {known[0]: np.zeros(steps)}
    for name, values in columns.items():
        if name not in known:
            raise InputError(f"{label}: {name} is not a known column; {suggestion(name, known)}")
        try:
            found[name] = np.broadcast_to(np.asarray(values, dtype=float), steps).copy()
        except (ValueError, TypeError):
            raise InputError(f"{label}: {name} needs one number, or {steps} of them") from None
        if not np.all(abs(found[name]) <= LARGEST):
            raise InputError(f"{label}: {name} has a NaN or a value beyond ±{LARGEST:g}; mend it")
    return Profile.of_days(days, found)


def _outsiders(
    columns: Mapping[str, ArrayLike], days: Sequence[Day], buses: Sequence[str], label: str
) -> Profile:
    known = [bus + ending for ending in (LOAD, REACTIVE, SIGMA) for bus in buses]
    named = {f"{name}{LOAD if str(name) in buses else ''}": kw for name, kw in columns.items()}
    return _profile(named, days, known, label)


def build_case(
    market: Mapping[str, Any],
    prices: Mapping[str, ArrayLike],
    nodes: Mapping[str, Mapping[str, Any]],
    start: date,
    days: int,
) -> Case:
    public = parse_market(_builtin(market), "market")
    if days < 1:
        raise InputError(f"days ({days}) must be 1 or more")
    if "spot" not in prices:
        raise InputError("prices: the column spot is missing; add it")
    for name in nodes:
        if name not in public.by_id:
            raise InputError(
                f"nodes: {name!r} is not in the market; {suggestion(str(name), public.ids)}"
            )
    steps = [public.day(start).shifted(number) for number in range(days)]
    households = {}
    for node in public.ids:
        data, label = {"id": node, **nodes.get(node, {})}, f"nodes[{node!r}]"
        columns = data.get("forecast")
        if columns is not None:
            data["forecast"] = f"{node}.csv"
        if (loads := data.get("outsiders")) is not None:
            data["outsiders"] = f"{node}.csv"
        assets = parse_node(_builtin(data), Path(f"{node}.toml"), public, label).assets
        known = Household(node, assets).columns
        if columns is not None and COMMON_COLUMN in columns:
            known += (COMMON_COLUMN,)
        forecast = None if columns is None else _profile(columns, steps, known, label)
        outsiders = None if loads is None else _outsiders(loads, steps, public.grid.buses, label)
        households[node] = Household(node, assets, forecast, outsiders)
    labels = {node: f"nodes[{node!r}]" for node in public.ids}
    return Case(public, _profile(prices, steps, PRICE_COLUMNS, "prices"), households, labels)
