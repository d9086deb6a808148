"""`lemd node`: the daemon of one node."""

from __future__ import annotations

import signal
import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from lemd.cli import options
from lemd.errors import InputError


def register(app: typer.Typer) -> None:
    app.command()(node)


def node(
    node_file: Annotated[Path, typer.Argument(metavar="NODE.toml", help="The node's own file.")],
    market: Annotated[Path, typer.Option(metavar="market.toml", help="The public market file.")],
    state: Annotated[Path, typer.Option(metavar="DIR", help="The node's state and outputs.")],
    day: Annotated[
        str | None, typer.Option(metavar="YYYY-MM-DD", help="Run this day at once, and exit.")
    ] = None,
    until: Annotated[
        Literal["cleared", "settled", "final"] | None,
        typer.Option(help="How far to run --day; final revises it. Default: settled."),
    ] = None,
    listen: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Where to listen. Default: the node's address."),
    ] = None,
    metrics: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT|off",
            help="Where the node's page, /healthz and /metrics are. "
            "Default: 127.0.0.1:9464; off with --day.",
        ),
    ] = None,
    log_format: Annotated[
        Literal["auto", "json", "console"], typer.Option(help="auto is JSON unless on a terminal.")
    ] = "auto",
    log_level: Annotated[Literal["debug", "info", "warning", "error"], typer.Option()] = "info",
    chance: options.Chance = "full",
    payoffs: options.Payoffs = "secure",
    local_solver: options.LocalSolver = "clarabel",
) -> None:
    """Run one node's daemon, by the market's clock or for one day."""
    # Until the event loop takes the signal over there is nothing to finish.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1 if day else 0))
    from lemd.adapters.service import Settings, run_node
    from lemd.clearing.solvers import check_local_solver
    from lemd.market.public import Method
    from lemd.node.logs import configure_logging
    from lemd.report.statement import statement_page

    if until and not day:
        raise InputError(f"--until {until}: needs the day to run; add --day YYYY-MM-DD")
    check_local_solver(local_solver)
    configure_logging(log_format, log_level)
    method = Method(chance=chance, payoffs=payoffs, local_solver=local_solver)
    first = options.parse_day(day) if day else None
    settings = Settings(
        node_file, market, state, method, first, until or "settled", listen, metrics
    )
    run_node(settings, statement_page)
