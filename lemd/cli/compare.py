"""`lemd compare`: the paper's tables and figures for a market."""

from __future__ import annotations

import signal
from pathlib import Path
from typing import Annotated, Literal

import typer

from lemd.cli import options
from lemd.errors import ClearingError, InputError, LemdError


def register(app: typer.Typer) -> None:
    app.command()(compare)


def compare(
    market: Annotated[
        Path | None, typer.Argument(help="A market folder. Default: the built-in example.")
    ] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where results go.")] = Path("results"),
    day: Annotated[
        str | None, typer.Option(metavar="YYYY-MM-DD", help="Default: the prices' first day.")
    ] = None,
    solvers: Annotated[
        str, typer.Option(metavar="NAME,NAME", help="Some of C-1, N-3, S-2, S-3 and default.")
    ] = "",
    nodes: Annotated[
        str, typer.Option(metavar="ID,ID", help="The nodes of Table II. Default: 0, 3, 7 and 15.")
    ] = "",
    payoffs: Annotated[
        Literal["both", "secure", "duals"],
        typer.Option(help="Where the secure solvers' prices come from."),
    ] = "both",
) -> None:
    """Run the paper's solvers and lemd's default on one day, and compare them."""
    from lemd.cli.display import Display
    from lemd.formats.folder import example_folder, read_case
    from lemd.report.comparison import write_comparison
    from lemd.simulation.compare import compare as run

    case = read_case(market or example_folder())
    if out.exists() and not out.is_dir():
        raise InputError(f"--out {out}: is a file; name a folder")
    out.mkdir(parents=True, exist_ok=True)  # fail now, and not after minutes of work
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with Display() as display:
            comparison = run(
                case,
                day=options.parse_day(day) if day else None,
                solvers=options.names(solvers),
                nodes=options.names(nodes),
                origins=("secure", "duals") if payoffs == "both" else (payoffs,),
                watcher=display.watch,
            )
    except KeyboardInterrupt:
        raise LemdError("Interrupted: the comparison and all of its nodes were stopped.") from None
    if comparison.runs:
        page = write_comparison(comparison, out)
        display.say(f"{case.market.name}, {comparison.public.day.date}")
        for title, rows in comparison.tables().items():
            display.say("")
            display.say(title)
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            for name, *cells in rows:
                display.say("  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]))
        display.say("")
        display.say(f"Figures: {page}")
    if comparison.failures:
        raise ClearingError("\n".join(f"{k}: {why}" for k, why in comparison.failures.items()))
