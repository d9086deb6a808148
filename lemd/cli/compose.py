"""`lemd compose`: a market as Compose services, and the command that each of them runs."""

from __future__ import annotations

import shlex
import signal
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from lemd.cli import options
from lemd.cli.options import harmless
from lemd.errors import InputError


def register(app: typer.Typer) -> None:
    app.command()(compose)
    app.command(hidden=True)(container)


def compose(
    market: Annotated[Path, typer.Argument(help="The market folder.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where compose.yaml and its files go.")],
    day: Annotated[
        str | None,
        typer.Option(metavar="YYYY-MM-DD", help="Settle this day and exit. Default: by the clock."),
    ] = None,
    replace: Annotated[
        bool,
        typer.Option("--replace", help="Update DIR, keeping its prices, forecasts and readings."),
    ] = False,
) -> None:
    """Write a Docker Compose folder that runs each node in a container of its own."""
    from lemd.scaffold.deployment import plan_deployment, write_deployment

    plan = plan_deployment(market, out, options.parse_day(day) if day else None)
    kept = write_deployment(plan, out, update=replace)
    lines = [f"Wrote {out / 'compose.yaml'}, with {len(plan.market.ids)} services."]
    if kept:
        lines.append(f"Kept the {len(kept)} files of prices, forecasts and readings that it had.")
    if plan.made_up_readings:
        lines.append("The substation has no meter file, so every node will make up its readings.")
    if not day:
        lines.append(f"New prices go in {out / 'public'}, and a node's data in {out / 'private'}.")
    if not plan.checkout:
        lines.append("First, in lemd's checkout: docker build -t lemd -f deploy/Dockerfile .")
    lines.append(f"Start it: cd {shlex.quote(str(out))} && docker compose up{'' if day else ' -d'}")
    print("\n".join(map(harmless, lines)))


def container(
    node_file: Annotated[Path, typer.Argument(metavar="NODE.toml")],
    day: Annotated[str | None, typer.Option(metavar="YYYY-MM-DD")] = None,
    made_up_readings: Annotated[bool, typer.Option("--made-up-readings")] = False,
    adapt: Annotated[
        bool, typer.Option("--adapt", help="The files are a market's own, as in deploy/.")
    ] = False,
) -> None:
    """A service of `lemd compose`: make the node's key, swap certificates, run `lemd node`."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1 if day else 0))
    from lemd.cli.node import node
    from lemd.formats.market_file import read_market
    from lemd.formats.node_file import read_node
    from lemd.node.logs import configure_logging
    from lemd.scaffold.compose_file import CERTIFICATES, PORT, VOLUME
    from lemd.scaffold.container import await_certificates, make_up_meter, publish_certificate
    from lemd.scaffold.deployment import adapt_trial

    if made_up_readings and not day:
        raise InputError("--made-up-readings: is for a trial; add --day YYYY-MM-DD")
    if adapt and not made_up_readings:
        raise InputError("--adapt: is for a trial without meter files; add --made-up-readings")
    configure_logging("auto", "info")
    folder, state = Path(CERTIFICATES).parent, Path(VOLUME) / "state"
    market_file = folder / "market.toml"
    if adapt:
        # The container's /tmp is its own, and ends with it.
        market_file, node_file = adapt_trial(market_file, node_file, Path(tempfile.mkdtemp()))
    market = read_market(market_file)
    own = read_node(node_file, market)
    publish_certificate(own, folder)
    await_certificates(market, folder, market.deadlines.join_seconds)
    listen, health = f"0.0.0.0:{PORT}", "127.0.0.1:9464"
    run = partial(node, node_file, market_file, state, day, listen=listen, metrics=health)
    if day and made_up_readings and not own.meter.exists():
        run(until="cleared")
        make_up_meter(market, own, state, options.parse_day(day))
    run()
