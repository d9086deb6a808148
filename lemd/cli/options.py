"""Options that several commands share."""

from __future__ import annotations

from datetime import date
from typing import Annotated, Literal

import typer

from lemd.errors import InputError

Chance = Annotated[
    Literal["full", "assets", "none"],
    typer.Option(help="Which limits allow for forecast errors: all, the assets' alone, or none."),
]
Consensus = Annotated[
    Literal["projection", "neighbour"],
    typer.Option(help="lemd's consensus step, or the paper's averaging between neighbours."),
]
Payoffs = Annotated[
    Literal["secure", "duals"],
    typer.Option(help="Prices from the global multipliers on shares, or from local duals."),
]
LocalSolver = Annotated[
    Literal["clarabel", "ecos"], typer.Option(help="The solver of the nodes' cone programs.")
]
Silent = Annotated[str, typer.Option(metavar="ID,ID", help="Nodes whose meters report nothing.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def harmless(line: str) -> str:
    """A line that holds users' text, without the control codes that a terminal would obey."""
    return "".join(char if char.isprintable() else " " for char in line)


def names(text: str) -> list[str]:
    return list(dict.fromkeys(name.strip() for name in text.split(",") if name.strip()))


def parse_day(text: str) -> date:
    try:
        day = date.fromisoformat(text)
    except ValueError:
        raise InputError(f"--day {text}: is not a date; write YYYY-MM-DD") from None
    if not 1970 < day.year < 9000:
        raise InputError(f"--day {text}: is out of range; choose a day that the prices cover")
    return day
