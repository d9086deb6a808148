"""`lemd status`: where each market day stands at one node."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Annotated

import typer

from lemd.cli import options
from lemd.cli.options import harmless


def register(app: typer.Typer) -> None:
    app.command()(status)


def status(
    state: Annotated[Path, typer.Option(metavar="DIR", help="The daemon's --state.")],
    days: Annotated[
        int, typer.Option(metavar="N", min=0, help="How many recent days, beside all open ones.")
    ] = 14,
    as_json: options.AsJson = False,
) -> None:
    """Show where each market day stands at this node, and whom it waits for."""
    from lemd.node.store import Store

    with Store.inspect(state) as store:
        shown = {day.day: day for day in [*store.open_days(), *store.recent_days(days)]}
        node, running = store.fact("node"), store.in_use
        final = {
            day: last.record.transcript.header.is_final
            for day in shown
            if (last := store.latest(day))
        }
        monitor = store.fact("monitor") if running else None
    found = [shown[day] for day in sorted(shown)]
    if as_json:
        rows = [
            {
                "day": str(d.day),
                "state": d.state,
                "waiting_for": d.waiting,
                "detail": d.detail,
                "final": final.get(d.day, False),
            }
            for d in found
        ]
        data = {"format": 1, "node": node, "running": running, "monitor": monitor, "days": rows}
        print(json.dumps(data, indent=2))
        return
    where = f", with its page, /healthz and /metrics at {monitor}" if monitor else ""
    print(harmless(f"Node {node}: the daemon is {'' if running else 'not '}running{where}."))
    for day in found:
        waits = f"waits for {', '.join(day.waiting)}" if day.waiting else ""
        waits = waits or "provisional" * (final.get(day.day) is False)
        print(harmless(f"{day.day}  {day.state:<10}  {waits}".rstrip()))
        for line in day.detail.splitlines():
            print(harmless(f"    {line}"))
    if not found:
        print("No market day has begun yet.")
