"""Read a simulated day's schedules back from `result.json`, and match them to their market."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from lemd.errors import InputError
from lemd.formats.schema import format_problem, parse
from lemd.formats.text import quoted, read_bytes, refuse
from lemd.market.case import Case
from lemd.market.outcome import AssetPlan, Schedule
from lemd.market.private import NodeDay
from lemd.market.public import Chance, MarketDay, Method
from lemd.market.timeline import Floats

LARGEST_FILE = 2**30
_CURE = "name the market that was simulated, or simulate it again"

_Number = Annotated[float, Field(ge=-1e15, le=1e15)]


class _Saved(BaseModel):
    """Only what validation needs; the file holds more."""

    model_config = ConfigDict(frozen=True, extra="ignore", allow_inf_nan=False)


class _SavedAsset(_Saved):
    kind: str
    power_kw: list[_Number]
    participation: list[_Number]


class _SavedNode(_Saved):
    injection_kw: list[_Number]
    participation: list[_Number]
    assets: dict[str, _SavedAsset]
    start_levels: dict[str, _Number]
    notes: list[str] = []
    export_cap_kw: list[_Number | None] | None = None
    import_cap_kw: list[_Number | None] | None = None
    signal_limit_kw: list[_Number | None] | None = None


class _Relaxed(_Saved):
    limit: str
    steps: list[int]


class _SavedResult(_Saved):
    market: str
    day: date
    chance: Chance
    steps: list[str]
    relaxed_limits: list[_Relaxed] = []
    nodes: dict[str, _SavedNode]


@dataclass(frozen=True, eq=False)
class SavedDay:
    """A cleared day. `relaxed` gives, by limit, the steps in which it was bought off."""

    public: MarketDay
    nodes: Mapping[str, NodeDay]
    schedules: Mapping[str, Schedule]
    relaxed: Mapping[str, tuple[int, ...]]


def _locate(path: Path) -> Path:
    if not path.is_dir():
        return path
    if (path / "result.json").exists():
        return path / "result.json"
    days = sorted(path.glob("*/result.json"))
    cure = f"name one day, such as {days[0].parent}" if days else "run `lemd simulate` first"
    raise InputError(f"{path}: no result.json here; {cure}")


def _read(path: Path) -> _SavedResult:
    try:
        data = json.loads(read_bytes(path, limit=LARGEST_FILE))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not JSON ({error}); simulate the day again") from None
    if not isinstance(data, dict) or "nodes" not in data:
        raise InputError(f"{path}: is no result of `lemd simulate`; name a simulated day's folder")
    problems = format_problem(data)
    result = None if problems else parse(_SavedResult, data, "", problems)
    refuse(str(path), [f"{path}: {problem}" for problem in problems])
    assert result is not None
    return result


def _mismatch(entry: _SavedNode, own: NodeDay, steps: int) -> str | None:
    """Why a node's schedule cannot have come from these files, if it cannot."""
    lists = [entry.injection_kw, entry.participation]
    lists += [row for a in entry.assets.values() for row in (a.power_kw, a.participation)]
    caps = [entry.export_cap_kw, entry.import_cap_kw, entry.signal_limit_kw]
    if any(row is not None and len(row) != steps for row in [*lists, *caps]):
        return f"has a list without one value for each of the {steps} steps"
    if {n: a.kind for n, a in entry.assets.items()} != {n: a.kind for n, a in own.assets.items()}:
        return "has other assets than its file in the market"
    expected = own.forecast_kw + np.sum([a.power_kw for a in entry.assets.values()], axis=0)
    if not np.allclose(entry.injection_kw, expected, rtol=1e-5, atol=1e-4 * (1 + own.size_kw)):
        return "was scheduled for another forecast than the market's"
    return None


def _cap_kw(saved: list[float | None] | None) -> Floats | None:
    """JSON has no infinity, so a step without a cap holds null."""
    return None if saved is None else np.array([np.inf if kw is None else kw for kw in saved])


def read_saved_day(path: Path, case: Case) -> SavedDay:
    """The day in the folder `path`, which must have been simulated on `case`."""
    path = _locate(path)
    result, market = _read(path), case.market
    if result.market != market.name:
        raise InputError(
            f"{path}: is a day of {quoted(result.market)}, not of {quoted(market.name)}; {_CURE}"
        )
    if odd := sorted(set(result.nodes) ^ set(market.ids)):
        raise InputError(f"{path}: node {quoted(odd[0])} is only here or in the market; {_CURE}")
    if result.day not in case.days:
        raise InputError(f"{path}: the market has no prices for {result.day}; {_CURE}")
    public = case.public(result.day, Method(chance=result.chance))
    if result.steps != public.day.stamps:
        raise InputError(f"{path}: its steps are not the market's; {_CURE}")
    nodes = case.private(result.day, {name: n.start_levels for name, n in result.nodes.items()})
    reasons = {
        name: _mismatch(result.nodes[name], own, public.day.steps) for name, own in nodes.items()
    }
    refuse(
        str(path),
        [f"{path}: node {quoted(name)} {why}; {_CURE}" for name, why in reasons.items() if why],
    )
    schedules = {
        name: Schedule(
            np.array(entry.injection_kw),
            np.array(entry.participation),
            {
                asset: AssetPlan(plan.kind, np.array(plan.power_kw), np.array(plan.participation))
                for asset, plan in entry.assets.items()
            },
            notes=tuple(entry.notes),
            export_cap_kw=_cap_kw(entry.export_cap_kw),
            import_cap_kw=_cap_kw(entry.import_cap_kw),
            signal_limit_kw=_cap_kw(entry.signal_limit_kw),
        )
        for name, entry in result.nodes.items()
    }
    relaxed = {limit.limit: tuple(limit.steps) for limit in result.relaxed_limits}
    return SavedDay(public, nodes, schedules, relaxed)
