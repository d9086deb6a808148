"""The public Python API: thin classes over the core, so that the core is free to change."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping
from datetime import date, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, get_args

from numpy.typing import ArrayLike

from lemd.errors import InputError
from lemd.formats.folder import example_folder, read_case, write_case
from lemd.formats.in_code import build_case
from lemd.formats.output import plain
from lemd.market.case import Case
from lemd.market.public import Chance, Consensus, LocalSolver, Method, Payoffs, Solver
from lemd.market.result import DayResult
from lemd.market.timeline import Floats
from lemd.records.result import result_data
from lemd.simulation import files, run

if TYPE_CHECKING:
    from pandas import DataFrame

Place = str | os.PathLike[str]


class Market:
    """A market with its prices and all nodes' data. `load_market` and `build_market` make one."""

    def __init__(self, case: Case) -> None:
        self._case = case

    def __repr__(self) -> str:
        return f"<lemd.Market {self.name!r}: {len(self.nodes)} nodes, {len(self.days)} days>"

    @property
    def name(self) -> str:
        return self._case.market.name

    @property
    def nodes(self) -> list[str]:
        return list(self._case.market.ids)

    @property
    def days(self) -> list[date]:
        """The days that the prices cover."""
        return self._case.days

    def save(self, folder: Place) -> None:
        """Write it as a market folder, which must be new or empty."""
        write_case(self._case, Path(folder))


class Result:
    """One market day. Money is positive when received, and power when injected."""

    def __init__(self, result: DayResult) -> None:
        self._result = result
        self.day: date = result.public.day.date
        self.steps: list[datetime] = list(result.public.day.times)
        self.nodes: list[str] = list(result.nodes)
        self.iterations: int = result.iterations
        self.expected_cost: float = result.expected_cost
        self.congestion_rent: float = result.congestion_rent
        self.relative_surplus: float = result.relative_surplus

    def __repr__(self) -> str:
        return f"<lemd.Result {self.day}: expected cost {self.expected_cost:.3f}>"

    def array(self, name: str) -> Floats:
        """A node field of `result.json`, with a row for each node; NaN where a node has none."""
        return self._result.array(name)

    def frame(self, name: str) -> DataFrame:
        """`array(name)` with a column for each node, and a row for each step or for the day."""
        try:
            import pandas as pd
        except ImportError:
            raise InputError('DataFrames need pandas; run: pip install ".[pandas]"') from None
        values, day = self.array(name), self._result.public.day
        if values.ndim == 1:
            return pd.DataFrame([values], index=[self.day], columns=self.nodes)
        index = pd.to_datetime(day.edges[:-1], unit="s", utc=True).tz_convert(day.zone)
        return pd.DataFrame(values.T, index=index.rename("time"), columns=self.nodes)

    def to_dict(self) -> dict[str, Any]:
        """The content of `result.json`."""
        data: dict[str, Any] = plain(result_data(self._result))
        return data


def _day(day: date | str) -> date:
    try:
        return (
            date.fromisoformat(day) if isinstance(day, str) else date.fromordinal(day.toordinal())
        )
    except ValueError:
        raise InputError(f"{day!r} is not a date; write YYYY-MM-DD") from None


def _names(given: Collection[str]) -> list[str]:
    return [given] if isinstance(given, str) else [str(node) for node in given]


def load_market(folder: Place | None = None) -> Market:
    """Read a market folder; by default the built-in example."""
    return Market(read_case(example_folder() if folder is None else Path(folder)))


def build_market(
    market: Mapping[str, Any],
    *,
    prices: Mapping[str, ArrayLike],
    nodes: Mapping[str, Mapping[str, Any]],
    start: date | str,
    days: int = 1,
) -> Market:
    """A market from the tables of `market.toml`, and of each node's file by its id.

    `prices`, and a node's `forecast`, map a column's name to one number or to one for each step
    from the midnight of `start` on.
    """
    return Market(build_case(market, prices, nodes, _day(start), days))


def simulate(
    market: Market,
    *,
    day: date | str | None = None,
    days: int = 1,
    solver: Solver = "secure",
    chance: Chance = "full",
    consensus: Consensus = "projection",
    payoffs: Payoffs = "secure",
    local_solver: LocalSolver = "clarabel",
    silent: Collection[str] = (),
    late: Collection[str] = (),
    losses: float | Literal["lines"] = 0.0,
    seed: int | None = 0,
    out: Place | None = None,
) -> list[Result]:
    """Run days as `lemd simulate` does. With `seed=None`, every forecast comes true."""
    choices = [(solver, Solver), (chance, Chance), (consensus, Consensus), (payoffs, Payoffs)]
    for value, kind in [*choices, (local_solver, LocalSolver)]:
        if value not in get_args(kind):
            raise InputError(f"{value!r} is not known; choose from {', '.join(get_args(kind))}")
    results = []
    for result in run.simulate(
        market._case,
        day=None if day is None else _day(day),
        days=days,
        solver=solver,
        method=Method(chance, consensus, payoffs, local_solver),
        silent=_names(silent),
        late=_names(late),
        losses=losses,
        seed=seed,
        public_folder=None if out is None else Path(out) / "market",
    ):
        results.append(result)
        if out is not None:
            files.write_result(result, Path(out))
    if out is not None:
        files.write_summary(results, Path(out))
    return [Result(result) for result in results]


def clear(
    market: Market,
    day: date | str | None = None,
    *,
    solver: Solver = "secure",
    chance: Chance = "full",
) -> Result:
    """Clear one day. Its forecasts are taken to come true, so there is no imbalance."""
    (result,) = simulate(market, day=day, solver=solver, chance=chance, seed=None)
    return result
