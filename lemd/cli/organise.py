"""The organiser's commands: `lemd invite`, `lemd admit` and `lemd publish`."""

from __future__ import annotations

import shlex
from datetime import date, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from lemd.cli.options import harmless
from lemd.errors import InputError

if TYPE_CHECKING:
    from lemd.market.public import Market
    from lemd.records.editions import Edition

Folder = Annotated[Path, typer.Argument(metavar="MARKET", help="The substation's market folder.")]
FirstDay = Annotated[
    datetime | None,
    typer.Option(
        "--from",
        metavar="YYYY-MM-DD",
        formats=["%Y-%m-%d"],
        help="The first market day with the change. Default: in a week, or in two days for a "
        "member who holds no shares.",
    ),
]


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


def register(app: typer.Typer) -> None:
    for command in (invite, admit, publish):
        app.command()(command)


def invite(
    market: Folder,
    node: Annotated[str, _option("ID", "A node of market.toml, or a new one.")],
    bus: Annotated[str | None, _option("NAME", "A new node's bus.")] = None,
    role: Annotated[
        Literal["consumer", "prosumer", "battery"] | None,
        typer.Option(help="A new node's role. Default: prosumer."),
    ] = None,
    phases: Annotated[str | None, _option("KIND", "A new node's: abc, a, b or c.")] = None,
    connection_kva: Annotated[float | None, _option("KVA", "A new node's connection.")] = None,
    address: Annotated[
        str | None, _option("HOST:PORT", "Let a new node hold shares. All must then consent.")
    ] = None,
    out: Annotated[Path | None, _option("FILE", "Default: ID.invitation.")] = None,
) -> None:
    """Write an invitation, which the member opens with `lemd join`."""
    from lemd.scaffold.invitations import Organiser

    given = {"bus": bus, "role": role, "phases": phases, "address": address}
    entry = {k: v for k, v in (given | {"connection_kva": connection_kva}).items() if v is not None}
    out = out or Path(f"{node}.invitation")
    Organiser(market).invite(node, entry, out)
    _print(
        f"Send {out} to the member. It holds nothing secret.",
        "When the reply comes, have the member read out its fingerprint, and run:",
        f"  lemd admit {shlex.quote(str(market))} {shlex.quote(node)}.reply",
    )


def admit(
    market: Folder,
    reply: Annotated[Path, typer.Argument(help="The file that `lemd join` wrote.")],
    fingerprint: Annotated[
        str, typer.Option(prompt="The fingerprint, as the member reads it out", metavar="TEXT")
    ],
    first_day: FirstDay = None,
) -> None:
    """Confirm a member's fingerprint, and publish the files with that member in them."""
    from lemd.scaffold.invitations import Organiser

    organiser = Organiser(market)
    done = organiser.admit(reply, fingerprint, _day(first_day, organiser.files.market))
    _print(f"Node {done.node} is admitted.", *_published(done.edition))
    if done.needs_consent:
        _print("The members who joined before it confirm its key with `lemd consent`.")


def publish(market: Folder, first_day: FirstDay = None) -> None:
    """Sign market.toml and certs/ as they are, for the substation to hand to every daemon."""
    from lemd.scaffold.invitations import Organiser

    organiser = Organiser(market)
    _print(
        *_published(organiser.publish(_day(first_day, organiser.files.market))),
        "A change to a member's privacy or bill waits for its `lemd consent`.",
    )


def _day(given: datetime | None, market: Market) -> date | None:
    from lemd.node.clock import Calendar, Clock

    if given is None:
        return None
    if not 1970 < given.year < 9000:
        raise InputError(f"--from {given.date()}: is out of range; give a day that is near")
    if Calendar(market).clearing_opens(given.date()) <= Clock.from_environment().now():
        raise InputError(f"--from {given.date()}: its clearing has begun; give a later day")
    return given.date()


def _published(edition: Edition) -> list[str]:
    if unkeyed := edition.files.unkeyed:
        return [f"The market starts once these are admitted too: {', '.join(unkeyed)}."]
    return [
        "The substation's daemon hands out the new files. They count from "
        f"{edition.first_day}, or at once if only keys have changed."
    ]


def _print(*lines: str) -> None:
    print("\n".join(map(harmless, lines)))
