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


def _market_near(transcript: Path) -> Path:
    """A daemon's day has its own market file, and a simulation has one for all its days."""
    day = transcript.resolve().parent
    for folder in (day, day.parent / "market"):
        if (folder / "market.toml").is_file():
            return folder / "market.toml"
    raise InputError(f"{transcript}: no market.toml is beside it; name one with --market")


def verify(
    transcript: Annotated[
        Path, typer.Argument(help="A day's transcript.json, or the folder that has it.")
    ] = Path("transcript.json"),
    market: Annotated[
        Path | None,
        typer.Option(
            metavar="market.toml",
            help="The market file, with certs/ beside it. By default, the one with the transcript.",
        ),
    ] = None,
    statement: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="A node's statement.json, to confirm. Repeat for more."),
    ] = None,
) -> None:
    """Check a settled day with the public files alone. This shows no node's balance."""
    from lemd.formats.folder import market_path
    from lemd.formats.market_file import read_market
    from lemd.protocol import transcript as checks
    from lemd.transport.identity import read_certificates

    transcript = transcript / "transcript.json" if transcript.is_dir() else transcript
    data = _load(transcript, "transcript.json")
    market_file = market_path(market) if market else _market_near(transcript)
    public = read_market(market_file)
    certificates = read_certificates(market_file.parent, public.ids)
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
    if data.get("final") is False:
        lines.append("The day is provisional, and will be revised.")
    problems = []
    for path in statement or ():
        try:
            node, amount = checks.verify_statement(data, _load(path, "statement.json"))
        except VerificationError as error:
            problems.append(f"{path}: {str(error).removeprefix(f'{path}: ')}")
        else:
            lines.append(f"Node {node}'s final balance is confirmed: {amount} {public.currency}.")
    if problems:
        raise VerificationError("\n".join(problems))
    print("\n".join(map(harmless, lines)))
