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
from lemd.formats.schema import suggestion
from lemd.market.case import Case
from lemd.market.private import NodeDay
from lemd.market.public import Market, MarketDay, Method, Solver
from lemd.market.recovery import Recovery
from lemd.market.result import DayResult, NodeResult
from lemd.market.settlement import regulation
from lemd.market.timeline import Profile
from lemd.simulation.engine import Engine, InProcess, News, Watcher
from lemd.simulation.experience import Experience
from lemd.simulation.launcher import Launcher
from lemd.simulation.physics import forecast_errors, operate


def check_silent(market: Market, silent: Collection[str]) -> None:
    problems = [
        f"--silent: {node} is not a node; {suggestion(node, market.ids)}"
        for node in silent
        if node not in market.by_id
    ]
    if market.substation in silent:
        problems.append(
            f"--silent: the substation ({market.substation}) always reports; leave it out"
        )
    if problems:
        raise InputError(*problems)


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

    A secure run keeps the public files and certificates in `public_folder` and its nodes' state
    in `state`, if given. A `launcher` that was started early saves some start-up time, and so
    does work that is given to `prepare`, which gets each day's inputs before it clears.
    """
    began, method = time.perf_counter(), method or Method()
    check_local_solver(method.local_solver)
    check_silent(case.market, silent)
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
            operation = operate(public, nodes, schedules, errors, silent)
            watcher(News("settling"))
            settled = engine.settle(public, clearing, operation)
            recovery = Recovery.of_readings(public.market, operation.readings)
            # A pair of silent nodes is never shown its series, but a simulation knows it.
            known = recovery.complete(operation.readings)
            results = {
                node: NodeResult(
                    nodes[node],
                    clearing.awards[node],
                    operation.actual_kw[node],
                    operation.tracks[node],
                    replace(bill, metered_kw=known[node]) if bill.metered_kw is None else bill,
                    settled.statements.get(node),
                )
                for node, bill in settled.bills.items()
            }
            root, root_kw = schedules[case.market.substation], known[case.market.substation]
            result = DayResult(
                public,
                solver,
                clearing.summary,
                results,
                regulation(operation.signal_kw, root_kw, root.injection_kw, root.participation),
                recovery.groups,
                {"clearing": seconds, "total": time.perf_counter() - began},
                clearing.traces,
                settled.transcript,
            )
            yield experience.note(result)
            levels, began = operation.levels, time.perf_counter()
