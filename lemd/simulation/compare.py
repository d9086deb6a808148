"""Run the paper's four solvers and lemd's default on one day, one after the other."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from datetime import date

from lemd.errors import ClearingError, InputError
from lemd.formats.schema import suggestion
from lemd.market.case import Case
from lemd.market.public import Market, Method, Payoffs, Solver
from lemd.market.result import DayResult
from lemd.report.comparison import MethodComparison, Run
from lemd.simulation.engine import News, Watcher
from lemd.simulation.run import market_days, simulate

SOLVERS: dict[str, tuple[Solver, Method]] = {
    "C-1": ("central", Method()),
    "N-3": ("admm", Method(consensus="neighbour")),
    "S-2": ("secure", Method("assets", "neighbour")),
    "S-3": ("secure", Method(consensus="neighbour")),
    "default": ("secure", Method()),
}
PAPER_NODES = ("0", "3", "7", "15")


def compare(
    case: Case,
    *,
    day: date | None = None,
    solvers: Sequence[str] = (),
    nodes: Sequence[str] = (),
    origins: Sequence[Payoffs] = ("secure", "duals"),
    watcher: Watcher = lambda _: None,
) -> MethodComparison:
    """A solver that cannot clear the day is recorded as a failure, and the others still run.

    `origins` applies to secure solvers. As in the paper, the others have their duals alone.
    """
    known = {name.lower(): name for name in SOLVERS}
    problems = [
        f"--solvers: {name} is not a solver; choose from {', '.join(SOLVERS)}"
        for name in solvers
        if name.lower() not in known
    ]
    problems += [
        f"--nodes: {node} is not a node; {suggestion(node, case.market.ids)}"
        for node in nodes
        if node not in case.market.by_id
    ]
    if problems:
        raise InputError(*problems)
    (day,) = market_days(case, day, 1)
    public, runs, failures = case.public(day), {}, {}
    for name in dict.fromkeys(known[name.lower()] for name in solvers or SOLVERS):
        try:
            runs[name] = _run(case, day, name, origins, watcher)
        except ClearingError as error:
            failures[name] = str(error)
    return MethodComparison(public, nodes or _usual_nodes(case.market), runs, failures)


def _usual_nodes(market: Market) -> list[str]:
    """The paper's four, or else the substation and three nodes from across the list."""
    if len(found := [node for node in PAPER_NODES if node in market.by_id]) > 1:
        return found
    others = [node for node in market.ids if node != market.substation]
    return [market.substation, *dict.fromkeys(others[n * (len(others) - 1) // 2] for n in range(3))]


def _run(case: Case, day: date, name: str, origins: Sequence[Payoffs], watcher: Watcher) -> Run:
    """A secure run books one origin's payoffs and keeps no other, so each origin is a run."""
    solver, method = SOLVERS[name]

    def watch(news: News) -> None:
        watcher(replace(news, phase=f"{name}: {news.phase}"))

    results: dict[Payoffs, DayResult] = {}
    for origin in origins if solver == "secure" else ("duals",):
        chosen = replace(method, payoffs=origin)
        (results[origin],) = simulate(case, day=day, solver=solver, method=chosen, watcher=watch)
    payoffs = {
        origin: {node: found.award.energy_payoff for node, found in result.nodes.items()}
        for origin, result in results.items()
    }
    return Run(next(iter(results.values())), payoffs)
