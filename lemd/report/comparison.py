"""The paper's two tables and two figures, for several solvers on one day."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lemd.formats.output import json_text, replace_file
from lemd.formats.schema import FORMAT
from lemd.market.public import MarketDay, Payoffs
from lemd.market.result import DayResult
from lemd.report.balance import energy_balance
from lemd.report.csv_text import text_cell
from lemd.report.day import balance_chart
from lemd.report.page import clock, write_page
from lemd.report.tables import write_csv

ORIGINS: dict[Payoffs, str] = {"duals": "Duals", "secure": "Sec-Bal"}
# A chart draws at most about so many points, however many nodes and iterations there are.
_MOST_POINTS = 60_000


@dataclass(frozen=True, eq=False)
class Run:
    """One solver's day, and each node's energy payoff by where the prices came from."""

    result: DayResult
    energy_payoffs: Mapping[Payoffs, Mapping[str, float]]

    @property
    def signed_surplus(self) -> float:
        """`relative_surplus` with steps that are short set against those that are long."""
        total_kw = self.result.array("injection_kw").sum(axis=0)
        return self.result.relative_surplus * float(total_kw.sum() / (abs(total_kw).sum() or 1))


@dataclass(frozen=True, eq=False)
class MethodComparison:
    """`nodes` are the rows of Table II, and `failures` says why a solver has no run."""

    public: MarketDay
    nodes: Sequence[str]
    runs: Mapping[str, Run]
    failures: Mapping[str, str]

    @property
    def performance(self) -> dict[str, dict[str, float]]:
        """Table I, by solver."""
        return {
            name: {
                "seconds": run.result.seconds["clearing"],
                "iterations": run.result.iterations,
                "relative_surplus": run.result.relative_surplus,
                "signed_surplus": run.signed_surplus,
                "expected_cost": run.result.expected_cost,
            }
            for name, run in self.runs.items()
        }

    @property
    def payoffs(self) -> list[tuple[str, Payoffs, list[float]]]:
        """Table II: a solver, a price origin, and the energy payoff of each of `nodes`."""
        return [
            (name, origin, [run.energy_payoffs[origin][node] for node in self.nodes])
            for name, run in self.runs.items()
            for origin in ORIGINS
            if origin in run.energy_payoffs
        ]

    def tables(self) -> dict[str, list[list[str]]]:
        """Both tables as text by their titles, each with its header as the first row."""
        currency = self.public.market.currency
        first = [["Solver", "Time, s", "Iterations", "Surplus, %", "Signed, %", "Expected cost"]]
        first += [
            [
                name,
                _fixed(row["seconds"], 2),
                str(row["iterations"]),
                _fixed(100 * row["relative_surplus"], 4),
                _fixed(100 * row["signed_surplus"], 4),
                _fixed(row["expected_cost"], 3),
            ]
            for name, row in self.performance.items()
        ]
        second = [["Solver", "Prices", *(f"Node {node}" for node in self.nodes)]]
        second += [
            [name, ORIGINS[origin], *(_fixed(money, 3) for money in payoffs)]
            for name, origin, payoffs in self.payoffs
        ]
        return {
            "Table I: time, iterations and accuracy": first,
            f"Table II: energy payoffs in {currency}, positive when received": second,
        }


def _fixed(value: float, digits: int) -> str:
    return f"{round(value, digits) + 0.0:.{digits}f}"


def write_comparison(comparison: MethodComparison, folder: Path) -> Path:
    """Write `table1.csv`, `table2.csv`, `comparison.json` and the page, whose path is returned."""
    public, performance = comparison.public, comparison.performance
    data = {
        "format": FORMAT,
        "market": public.market.name,
        "currency": public.market.currency,
        "day": public.day.date.isoformat(),
        "solvers": {
            name: performance[name] | {"energy_payoffs": run.energy_payoffs}
            for name, run in comparison.runs.items()
        },
        "failures": comparison.failures,
    }
    replace_file(folder / "comparison.json", json_text(data))
    write_csv(
        folder / "table1.csv",
        ["solver", *next(iter(performance.values()), ())],
        ([name, *row.values()] for name, row in performance.items()),
    )
    write_csv(
        folder / "table2.csv",
        ["solver", "prices", "node", "energy_payoff"],
        (
            [name, origin, text_cell(node), money]
            for name, origin, payoffs in comparison.payoffs
            for node, money in zip(comparison.nodes, payoffs, strict=True)
        ),
    )
    charts = {
        "clock": clock(public.day),
        "currency": public.market.currency,
        "residuals": [
            _residuals(name, run.result)
            for name, run in comparison.runs.items()
            if any(map(any, run.result.traces.values()))
        ],
        "balances": [
            {"solver": name, **balance_chart(energy_balance(run.result))}
            for name, run in comparison.runs.items()
        ],
    }
    context = {"market": public.market, "comparison": comparison, "data": charts}
    write_page(folder / "comparison.html", "comparison.html", context)
    return folder / "comparison.html"


def _residuals(solver: str, result: DayResult) -> dict[str, Any]:
    """For a logarithmic axis, which has no place for zero. Nodes come nearest the root first."""
    grid = result.public.market.grid
    depth = grid.along([0] + [1] * (len(grid.buses) - 1))
    lines = {
        node: depth[grid.number[result.public.market.by_id[node].bus]] for node in result.traces
    }
    nodes = sorted((node for node in lines if any(result.traces[node])), key=lines.__getitem__)
    every = 1 + len(nodes) * result.iterations // _MOST_POINTS
    return {
        "solver": solver,
        "iterations": np.arange(1, result.iterations + 1, every).tolist(),
        "nodes": [
            {
                "id": node,
                "depth": lines[node] / max(lines.values()),
                "values": [float(f"{r:.3g}") or None for r in result.traces[node][::every]],
            }
            for node in nodes
        ],
    }
