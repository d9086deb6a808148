"""`lemd privacy`: what each party, or a coalition, learns."""

from __future__ import annotations

import json
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lemd.cli import options
from lemd.errors import InputError

if TYPE_CHECKING:
    from lemd.analysis.privacy import Exposure, Privacy
    from lemd.market.ownership import Sessions
    from lemd.market.public import Market

# A table of all pairs is printed for up to so many nodes, and an error from this on is not listed.
_MOST_COLUMNS, _NO_HELP = 30, 0.99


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
    absent: Annotated[str, typer.Option(metavar="ID,ID", help="Nodes that stay away.")] = "",
    dropped: Annotated[
        str, typer.Option(metavar="ID,ID", help="Nodes that drop out in mid-session, in turn.")
    ] = "",
    result: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Count only the limits that this result.json opened."),
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Show what is public, what each party is shown, and how closely it can estimate others.

    The exit status is 1 if anyone's data can be isolated or, with --result, estimated closely.
    """
    from lemd.analysis.privacy import Privacy, refusal
    from lemd.formats.folder import market_path
    from lemd.formats.market_file import read_market
    from lemd.market.public import Method
    from lemd.simulation.outages import check_silent

    public = read_market(market_path(market))
    check_silent(public, options.names(silent))
    together, sessions = (
        _nodes(public, "--coalition", coalition),
        _sessions(public, absent, dropped),
    )
    opened = _opened_limits(public, result) if result else None
    model = Privacy(public, Method(chance, consensus), options.names(silent), sessions, opened)
    if reason := refusal(model):
        told = {"format": 1, "market": public.name, "refused": reason, "views": [], "leaks": False}
        print(json.dumps(told, indent=2) if as_json else f"No session starts, as {reason}.")
        return
    found = [model.exposure(group) for group in ([together] if together else zip(sessions[0]))]
    leaks = any(exposure.isolates or (result and exposure.close) for exposure in found)
    if as_json:
        print(json.dumps(_data(model, found) | {"leaks": leaks}, indent=2))
    else:
        print("\n".join(map(options.harmless, _lines(model, found))))
    if leaks:
        raise typer.Exit(1)


def _nodes(market: Market, option: str, text: str) -> list[str]:
    from lemd.formats.schema import suggestion

    for node in options.names(text):
        if node not in market.by_id:
            raise InputError(f"{option}: {node} is not a node; {suggestion(node, market.ids)}")
    return list(dict.fromkeys(options.names(text)))


def _sessions(market: Market, absent: str, dropped: str) -> Sessions:
    away, leaving = _nodes(market, "--absent", absent), _nodes(market, "--dropped", dropped)
    if market.substation in (*away, *leaving):
        raise InputError(
            f"--absent, --dropped: nothing clears without the substation; leave out "
            f"{market.substation}"
        )
    if both := [node for node in leaving if node in away]:
        raise InputError(f"--dropped: {both[0]} is also --absent; name it once")
    return tuple(
        tuple(node for node in market.ids if node not in away and node not in leaving[:count])
        for count in range(len(leaving) + 1)
    )


def _opened_limits(market: Market, file: Path) -> list[str]:
    from lemd.formats.text import read_bytes
    from lemd.market.limits import market_limits

    cure = "give the result.json of a secure simulation of this market"
    try:
        found = json.loads(read_bytes(file, str(file)))
        # The central solver screens nothing, so its empty list would hide every leak.
        names = None if found["solver"] == "central" else found["opened_limits"]
    except (ValueError, KeyError, TypeError, RecursionError):
        names = None
    if not isinstance(names, list):
        raise InputError(f"{file}: it does not say which limits were opened; {cure}")
    known = [limit.name for limit in market_limits(market)]
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"{file}: the market has no limit {str(unknown[0])[:80]!r}; {cure}")
    return names


def _data(model: Privacy, found: list[Exposure]) -> dict[str, Any]:
    from lemd.analysis.privacy import PUBLIC_FILES

    return {
        "format": 1,
        "market": model.market.name,
        "consensus": model.method.consensus,
        "public": PUBLIC_FILES,
        "members": model.members,
        "holders": model.holders,
        "colluders_to_break_sharing": model.colluders,
        "colluders_to_read_stored": model.stored_colluders,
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
                "close": exposure.close,
                "estimates": {
                    node: {kind: round(error, 6) for kind, error in errors.items()}
                    for node, errors in model.estimates(exposure.parties).items()
                    if min(errors.values(), default=1) < _NO_HELP
                },
            }
            for exposure in found
        ],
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
    from lemd.analysis.privacy import PUBLIC_FILES, sharing_lines

    lines = ["Public", *(f"  {words}" for words in PUBLIC_FILES)]
    for phase in dict.fromkeys(opening.phase for opening in model.openings):
        lines += ["", f"Shown in {phase}"]
        lines += [f"  {_WHO[o.audience]}: {o.words}." for o in model.openings if o.phase == phase]
    lines += ["", "By party", *(line for exposure in found for line in _party(model, exposure))]
    if len(model.sessions[0]) <= _MOST_COLUMNS:
        lines += ["", *_table(model, found)]
    exposed = dict.fromkeys(node for exposure in found for node in exposure.isolates)
    who = "No single party" if len(found) > 1 else "No one in this coalition"
    verdict = [f"{who} can isolate another's schedule, reactive demand, σ or metered energy."]
    if exposed:
        verdict = [f"The data of node {', '.join(exposed)} can be isolated."]
    if close := dict.fromkeys(node for exposure in found for node in exposure.close):
        verdict.append(
            f"The data of node {', '.join(close)} can be estimated to within 10 %: see CLOSE above."
        )
    caveat = "Prices tell things too, as that a line is full: see docs/security.md."
    return [*lines, "", *sharing_lines(model), caveat, "", *verdict]


def _party(model: Privacy, exposure: Exposure) -> list[str]:
    from lemd.analysis.privacy import leak_lines, percent

    parties = exposure.parties
    lines = [
        f"  {', '.join(parties)}: may see the sums of {', '.join(exposure.limits) or 'no limit'}"
    ]
    if exposure.breaks_sharing:
        return [*lines, "    LEAK: together they hold enough shares to read every node's data"]

    def when(node: str, kinds: Iterable[str]) -> str:
        needs = dict.fromkeys(name for kind in kinds for name in model.needs(parties, node, kind))
        return f", from the sums of {' and '.join(needs)}" if needs else ""

    for line, (node, kinds) in zip(leak_lines(exposure), exposure.isolates.items(), strict=True):
        lines.append(f"    LEAK: {line}{when(node, kinds)}")
    for node, errors in exposure.close.items():
        what = " and ".join(f"{kind} to {percent(error)}" for kind, error in errors.items())
        lines.append(f"    CLOSE: can estimate node {node}'s {what}{when(node, errors)}")
    if exposure.dispatch:
        lines.append(
            f"    can work out the participation of node {', '.join(exposure.dispatch)}, and "
            "how its assets move between iterations"
        )
    return lines


def _table(model: Privacy, found: list[Exposure]) -> list[str]:
    """Columns are numbered, since a node's id can be long."""
    nodes = model.sessions[0]
    number = {node: str(place) for place, node in enumerate(nodes)}
    labels = [
        ", ".join(n if number.get(n, n) == n else f"{number[n]} {n}" for n in exposure.parties)
        for exposure in found
    ]
    width = max(map(len, labels))
    lines = [
        "The error of each row's best estimate of each column's schedule, reactive demand or σ,",
        "in % of the spread between homes. 100 is a blind guess.",
        f"  {'':{width}}" + "".join(f"{place:>4}" for place in number.values()),
    ]
    for label, exposure in zip(labels, found, strict=True):
        errors = model.estimates(exposure.parties)
        cells = [f"{100 * min(errors[n].values()):.0f}" if errors.get(n) else "-" for n in nodes]
        lines.append(f"  {label:{width}}" + "".join(f"{cell:>4}" for cell in cells))
    return lines
