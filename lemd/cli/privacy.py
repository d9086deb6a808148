"""`lemd privacy`: what each party, or a coalition, learns."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lemd.cli import options
from lemd.errors import InputError

if TYPE_CHECKING:
    from lemd.analysis.privacy import Exposure, Privacy


def register(app: typer.Typer) -> None:
    app.command()(privacy)


def privacy(
    market: Annotated[Path, typer.Argument(help="A market folder. Only market.toml is read.")],
    coalition: Annotated[
        str, typer.Option(metavar="ID,ID", help="Parties that pool what they see.")
    ] = "",
    consensus: options.Consensus = "projection",
    chance: options.Chance = "full",
    silent: options.Silent = "",
    as_json: options.AsJson = False,
) -> None:
    """Show what is public, what each party is shown, and whose data it could isolate.

    The exit status is 1 if anyone's data can be isolated.
    """
    from lemd.analysis.privacy import Privacy
    from lemd.formats.folder import market_path
    from lemd.formats.market_file import read_market
    from lemd.formats.schema import suggestion
    from lemd.market.public import Method
    from lemd.simulation.outages import check_silent

    public, together = read_market(market_path(market)), options.names(coalition)
    check_silent(public, options.names(silent))
    for node in together:
        if node not in public.by_id:
            raise InputError(f"--coalition: {node} is not a node; {suggestion(node, public.ids)}")
    model = Privacy(public, Method(chance, consensus), options.names(silent))
    found = [model.exposure(group) for group in ([together] if together else zip(public.ids))]
    if as_json:
        print(json.dumps(_data(model, found), indent=2))
    else:
        print("\n".join(map(options.harmless, _lines(model, found))))
    if any(exposure.isolates for exposure in found):
        raise typer.Exit(1)


def _data(model: Privacy, found: list[Exposure]) -> dict[str, Any]:
    from lemd.analysis.privacy import PUBLIC_FILES

    return {
        "format": 1,
        "market": model.market.name,
        "consensus": model.method.consensus,
        "public": PUBLIC_FILES,
        "holders": model.market.holders,
        "colluders_to_break_sharing": model.colluders,
        "colluders_at_quorum": model.fewest_colluders,
        "openings": {
            o.name.lower(): {"phase": o.phase, "audience": o.audience, "what": o.words}
            for o in model.openings
        },
        "views": [
            {
                "parties": exposure.parties,
                "shown": [opening.name.lower() for opening in exposure.shown],
                "limits": exposure.limits,
                "isolates": exposure.isolates,
                "sees_dispatch_of": exposure.dispatch,
                "breaks_sharing": exposure.breaks_sharing,
            }
            for exposure in found
        ],
        "leaks": any(exposure.isolates for exposure in found),
    }


_WHO = {
    "everyone": "Everyone",
    "holders": "Each node that holds shares",
    "substation": "The substation",
    "owner": "Each owner of a limit",
    "self": "Each node",
    "silent": "A node with a silent meter",
    "neighbours": "Each node",
}


def _lines(model: Privacy, found: list[Exposure]) -> list[str]:
    from lemd.analysis.privacy import PUBLIC_FILES, leak_lines, sharing_lines

    lines = ["Public", *(f"  {words}" for words in PUBLIC_FILES)]
    for phase in dict.fromkeys(opening.phase for opening in model.openings):
        lines += ["", f"Shown in {phase}"]
        lines += [f"  {_WHO[o.audience]}: {o.words}." for o in model.openings if o.phase == phase]
    lines += ["", "By party"]
    for exposure in found:
        sums = ", ".join(exposure.limits) or "no limit"
        lines.append(f"  {', '.join(exposure.parties)}: sees the sums of {sums}")
        if exposure.breaks_sharing:
            lines.append("    LEAK: together they hold enough shares to open everything")
            continue
        lines += [f"    LEAK: {line}" for line in leak_lines(exposure)]
        if exposure.dispatch:
            lines.append(
                f"    can work out the participation of node {', '.join(exposure.dispatch)}, and "
                "how its assets move between iterations"
            )
    exposed = dict.fromkeys(node for exposure in found for node in exposure.isolates)
    who = "No single party" if len(found) > 1 else "No one in this coalition"
    verdict = f"{who} can isolate another's schedule, reactive demand, σ or metered energy."
    if exposed:
        verdict = f"The data of node {', '.join(exposed)} can be isolated."
    caveat = "Prices tell things too, as that a line is full: see docs/security.md."
    return [*lines, "", *sharing_lines(model), caveat, "", verdict]
