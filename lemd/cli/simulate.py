"""`lemd simulate`: whole market days on this machine."""

from __future__ import annotations

import signal
import time
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from lemd.cli import options
from lemd.errors import InputError, LemdError

if TYPE_CHECKING:
    from lemd.market.public import Market
    from lemd.market.timeline import Profile


def register(app: typer.Typer) -> None:
    app.command()(simulate)


def simulate(
    market: Annotated[
        Path | None, typer.Argument(help="A market folder. Default: the built-in example.")
    ] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where results go.")] = Path("results"),
    day: Annotated[
        str | None,
        typer.Option(metavar="YYYY-MM-DD", help="The first day. Default: the prices' first."),
    ] = None,
    days: Annotated[int, typer.Option(metavar="N", help="How many days.")] = 1,
    solver: Annotated[
        Literal["secure", "admm", "central"],
        typer.Option(help="On shares, the same in the clear, or as one problem."),
    ] = "secure",
    chance: options.Chance = "full",
    consensus: options.Consensus = "projection",
    payoffs: options.Payoffs = "secure",
    local_solver: options.LocalSolver = "clarabel",
    silent: options.Silent = "",
    late: Annotated[
        str, typer.Option(metavar="A,B", help="Meters that report only in time for the revision.")
    ] = "",
    losses: Annotated[
        str,
        typer.Option(
            metavar="PERCENT|lines", help="Of the substation's flow, or from the lines' resistance."
        ),
    ] = "0",
    seed: Annotated[
        int, typer.Option(metavar="N", help="Seeds the forecast errors, never the cryptography.")
    ] = 0,
    replay: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Real readings, as ID.csv, in place of drawn errors."),
    ] = None,
    state: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep each node's state and log here.")
    ] = None,
    nodes_per_process: Annotated[
        int,
        typer.Option(
            metavar="N", help="Save memory: so many nodes outside the committee share one."
        ),
    ] = 1,
) -> None:
    """Run whole market days on this machine, with one process for each node."""
    from lemd.simulation.launcher import Launcher

    began = time.perf_counter()
    for number in (signal.SIGINT, signal.SIGTERM):  # a background job inherits SIGINT as ignored
        signal.signal(number, signal.default_int_handler)
    try:
        with ExitStack() as stack:
            # The nodes' libraries load on another core while this process reads the market.
            launcher = stack.enter_context(Launcher()) if solver == "secure" else None
            from lemd.analysis.alone import trade_alone
            from lemd.cli.display import Display
            from lemd.formats.folder import example_folder, read_case
            from lemd.market.public import Method
            from lemd.simulation import run
            from lemd.simulation.files import write_result, write_summary

            case = read_case(market or example_folder())
            if out.exists() and not out.is_dir():
                raise InputError(f"--out {out}: is a file; name a folder")
            display = stack.enter_context(Display())
            loading = time.perf_counter() - began
            running = run.simulate(
                case,
                day=options.parse_day(day) if day else None,
                days=days,
                solver=solver,
                method=Method(chance, consensus, payoffs, local_solver),
                silent=options.names(silent),
                late=options.names(late),
                losses=_losses(losses),
                seed=seed,
                replay=replay_readings(replay, case.market) if replay else None,
                watcher=display.watch,
                public_folder=out / "market",
                state=state,
                launcher=launcher,
                nodes_per_process=nodes_per_process,
                prepare=trade_alone if launcher else lambda *_: None,
            )
            results = []
            for result in stack.enter_context(closing(running)):
                seconds = {**result.seconds, "total": result.seconds["total"] + loading}
                results.append(replace(result, seconds=seconds))
                display.day(results[-1], write_result(results[-1], out))
                loading = 0.0
            if overview := write_summary(results, out):
                display.say(f"Overview of all days: {overview}")
    except KeyboardInterrupt:
        raise LemdError("Interrupted: the simulation and all of its nodes were stopped.") from None


def replay_readings(folder: Path, market: Market) -> dict[str, Profile]:
    from lemd.importers.exports import read_meter

    files = {node: folder / f"{node}.csv" for node in market.ids if node != market.substation}
    found = {node: read_meter(path, market.zone) for node, path in files.items() if path.is_file()}
    if not found:
        raise InputError(f"--replay {folder}: no file here is named after a node; add ID.csv")
    return found


def _losses(text: str) -> float | Literal["lines"]:
    try:
        return "lines" if text == "lines" else float(text.removesuffix("%"))
    except ValueError:
        raise InputError(f"--losses {text}: give a percentage, or the word lines") from None
