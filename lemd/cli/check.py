"""`lemd check`: every problem of a market folder at once."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lemd.cli.options import harmless
from lemd.errors import InputError

if TYPE_CHECKING:
    from lemd.market.case import Case

_MOST_LEAKS = 20


def register(app: typer.Typer) -> None:
    app.command()(check)


def check(
    market: Annotated[Path, typer.Argument(help="A market folder.")],
    node: Annotated[
        str | None, typer.Option(metavar="ID", help="Check this node's private files alone.")
    ] = None,
) -> None:
    """Report every problem in a market folder at once."""
    from lemd.adapters.inspection import meter_warnings, rule_warnings
    from lemd.analysis.privacy import Privacy, leak_lines, session_warnings, sharing_lines
    from lemd.formats.folder import read_case
    from lemd.market.public import Method

    case = read_case(market, every_day=True, only=node, for_daemons=True)
    public, days = case.market, case.days
    privacy = Privacy(public, Method())
    found = [privacy.exposure([party]) for party in public.ids]
    leaks = [line for exposure in found for line in leak_lines(exposure)]
    warnings = [f"this grid leaks: {line}" for line in leaks[:_MOST_LEAKS]]
    if leaks:
        warnings.append(
            "`lemd privacy` lists every leak; more members, or a connection_kva for each node, "
            "may close them"
        )
    if close := dict.fromkeys(node for exposure in found for node in exposure.close):
        warnings.append(
            f"if certain limits come near, the data of node {', '.join([*close][:_MOST_LEAKS])} "
            "can be estimated to within 10 %; `lemd privacy` names them"
        )
    warnings += session_warnings(privacy)
    warnings += _key_warnings(case) + meter_warnings(case) + rule_warnings(public)
    warnings += [
        f"nodes/{name}.toml: a consumer without a forecast bids nothing; write nodes/{name}.csv"
        for name, household in case.households.items()
        if household.forecast is None and public.by_id[name].role == "consumer"
    ]
    origin = f"{days[0]} to {days[-1]}" if days else "the substation"
    if public.price_source:
        origin = f"{public.price_source.kind} for {public.price_source.zone}"
    lines = [
        f"{public.name}: no faults. {len(public.nodes)} nodes on {len(public.grid.buses)} buses, "
        f"steps of {public.step_minutes} minutes, prices from {origin}.",
        *sharing_lines(privacy),
        *(f"Warning: {warning}." for warning in warnings),
    ]
    print("\n".join(map(harmless, lines)))


def _key_warnings(case: Case) -> list[str]:
    """A simulation needs no keys, so what only a daemon needs is no fault."""
    from lemd.formats.node_file import read_node
    from lemd.transport.identity import read_certificates, read_identity

    assert case.folder is not None
    market, warnings = case.market, []
    if not (case.folder / "certs").is_dir():
        return []
    if unplaced := [node for node in market.holders if not market.by_id[node].address]:
        warnings.append(f"market.toml: daemons need an address for node {', '.join(unplaced)}")
    try:
        certificates = read_certificates(case.folder, market.ids)
        for node in case.households:
            key = read_node(case.folder / "nodes" / f"{node}.toml", market).key
            if key.is_file():
                read_identity(node, key, certificates)
                if key.stat().st_mode & 0o077:
                    warnings.append(f"{key}: others can read this key; run chmod 600 on it")
    except InputError as error:
        warnings += error.problems
    return warnings
