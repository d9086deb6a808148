"""Run whole market days: clear, operate, settle, and carry each asset's level to the next."""

from __future__ import annotations

import time
from collections.abc import Callable, Collection, Generator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path

from lemd.clearing.solvers import check_local_solver
from lemd.errors import InputError
from lemd.market.case import Case
from lemd.market.private import NodeDay
from lemd.market.public import MarketDay, Method, Solver
from lemd.market.result import DayResult, NodeResult
from lemd.market.settlement import settle
from lemd.market.timeline import Profile
from lemd.simulation.engine import Engine, InProcess, News, Watcher
from lemd.simulation.experience import Experience
from lemd.simulation.launcher import Launcher
from lemd.simulation.outages import check_silent
from lemd.simulation.physics import Losses, forecast_errors, operate, outsiders_kw


def market_days(case: Case, first: date | None, days: int) -> list[date]:
    if days < 1 or days > 36500:
        raise InputError(f"--days {days}: give a number from 1 to 36500")
    first = first or next(iter(case.days), None) or case.prices.dates(case.market.zone)[0]
    return [first + timedelta(days=number) for number in range(days)]


def simulate(
    case: Case,
    *,
    day: date | None = None,
    days: int = 1,
    solver: Solver = "secure",
    method: Method | None = None,
    silent: Collection[str] = (),
    late: Collection[str] = (),
    losses: Losses = 0.0,
    seed: int | None = 0,
    replay: Mapping[str, Profile] | None = None,
    watcher: Watcher = lambda _: None,
    public_folder: Path | None = None,
    state: Path | None = None,
    launcher: Launcher | None = None,
    nodes_per_process: int = 1,
    prepare: Callable[[MarketDay, Mapping[str, NodeDay]], object] = lambda *_: None,
) -> Generator[DayResult]:
    """Each day's result, as it is settled.

    The meters of `late` report only for the revision, whose result this then is.
    A secure run keeps the public files and certificates in `public_folder` and its nodes' state
    in `state`, if given. A `launcher` that was started early saves some start-up time, and so
    does work that is given to `prepare`, which gets each day's inputs before it clears.
    """
    began, method = time.perf_counter(), method or Method()
    check_local_solver(method.local_solver)
    check_silent(case.market, silent)
    check_silent(case.market, late, "--late")
    if late and not case.market.settlement.final_after_days:
        raise InputError("--late: this market never revises; set final_after_days in market.toml")
    if losses != "lines" and not (isinstance(losses, int | float) and 0 <= losses <= 50):
        raise InputError(f"--losses {losses}: give a percentage from 0 to 50, or the word lines")
    if seed is not None and seed < 0:
        raise InputError(f"--seed {seed}: give zero or more")
    if nodes_per_process < 1:
        raise InputError(f"--nodes-per-process {nodes_per_process}: give one or more")
    dates = market_days(case, day, days)
    for each in dates:  # a missing hour should not surface only after days of work
        forecast_errors(case.public(each), case.private(each), seed, replay or {})
    with ExitStack() as stack:
        engine: Engine = InProcess(solver == "central", watcher)
        if solver == "secure":
            from lemd.simulation.fleet import fleet

            watcher(News("starting the nodes"))
            launcher = launcher or stack.enter_context(Launcher())
            engine = stack.enter_context(
                fleet(launcher, case, method, watcher, public_folder, state, nodes_per_process)
            )
        levels: Mapping[str, Mapping[str, float]] = {}
        experience = Experience()
        for each in dates:
            public, nodes = case.public(each, method), case.private(each, levels)
            prepare(public, nodes)
            watcher(News("clearing"))
            clearing, seconds = engine.clear(public, experience.bids(public, nodes))
            watcher(News("operating"))
            schedules = {node: won.schedule for node, won in clearing.awards.items()}
            errors = forecast_errors(public, nodes, seed, replay or {})
            others_kw = outsiders_kw(public, nodes, seed)
            operation = operate(
                public, nodes, schedules, errors, silent, others_kw=others_kw, losses=losses
            )
            watcher(News("settling"))
            settled = first = engine.settle(public, clearing, operation.without(public, late))
            if late:
                settled = engine.settle(public, clearing, operation, "final")
            # A pair of silent nodes is never shown its series, but a simulation knows it.
            known = settle(public, clearing.awards, operation.readings, operation.signal_kw).bills
            results = {
                node: NodeResult(
                    nodes[node],
                    clearing.awards[node],
                    operation.actual_kw[node],
                    operation.tracks[node],
                    replace(bill, metered_kw=known[node].metered_kw) if bill.recovered else bill,
                    settled.statements.get(node),
                    first.settlement.bills[node].final_balance if late else None,
                )
                for node, bill in settled.settlement.bills.items()
            }
            result = DayResult(
                public,
                solver,
                clearing.summary,
                results,
                settled.settlement.regulation,
                settled.settlement.islands,
                {"clearing": seconds, "total": time.perf_counter() - began},
                clearing.traces,
                settled.transcript,
            )
            yield experience.note(result)
            levels, began = operation.levels, time.perf_counter()
