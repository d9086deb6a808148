"""`lemd verify`: an outsider's check of a settled day."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from lemd.cli.options import harmless
from lemd.errors import InputError, VerificationError


def register(app: typer.Typer) -> None:
    app.command()(verify)


def _load(path: Path, what: str) -> dict[str, Any]:
    from lemd.formats.schema import format_problem
    from lemd.formats.text import read_text

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        # Readers differ in which of two equal keys they keep, so one could be shown unchecked.
        if len(found := dict(pairs)) != len(pairs):
            raise VerificationError(f"{path}: a key stands twice in one object")
        return found

    try:
        data = json.loads(read_text(path), object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: is not JSON; name a {what}") from None
    except (RecursionError, ValueError):
        data = None
    if not isinstance(data, dict) or "format" not in data:
        raise InputError(f"{path}: is not a {what}; name the one that lemd wrote")
    for problem in format_problem(data):
        raise InputError(f"{path}: {problem}")
    return data


def verify(
    transcript: Annotated[Path, typer.Argument(help="A day's transcript.json.")],
    market: Annotated[
        Path, typer.Option(metavar="market.toml", help="The market file, with certs/ beside it.")
    ],
    statement: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A node's statement.json, to confirm its amount."),
    ] = None,
) -> None:
    """Check a settled day with the public files alone. This shows no node's balance."""
    from lemd.formats.folder import market_path
    from lemd.formats.market_file import read_market
    from lemd.protocol import transcript as checks
    from lemd.transport.identity import read_certificates

    public = read_market(market_path(market))
    data = _load(transcript, "transcript.json")
    certificates = read_certificates(market_path(market).parent, public.ids)
    verdict = checks.verify(data, public, certificates)
    lines = [
        f"{public.name}, {verdict.day}: the transcript holds for all {verdict.nodes} nodes.",
        "Every signature is valid, and every balance used is the one committed to at clearing.",
        "The final balances sum to zero with the congestion rent of "
        f"{verdict.congestion_rent} {public.currency}.",
        *(
            f"Node {node} claimed another balance, and was settled from the stored shares."
            for node in verdict.cheated
        ),
        *(f"Node {n} was absent, and was settled from the stored shares." for n in verdict.absent),
    ]
    if statement:
        node, amount = checks.verify_statement(data, _load(statement, "statement.json"))
        lines.append(f"Node {node}'s final balance is confirmed: {amount} {public.currency}.")
    print("\n".join(map(harmless, lines)))
