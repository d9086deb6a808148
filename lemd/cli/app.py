"""The `lemd` command: its subcommands, and how errors reach the user."""

from __future__ import annotations

import importlib
import io
import os
import sys

import typer

from lemd.cli.options import harmless
from lemd.errors import LemdError

# Each module has `register(app)`, and loads what it needs only when its command runs.
COMMANDS = (
    "simulate",
    "check",
    "init",
    "keygen",
    "organise",
    "join",
    "node",
    "status",
    "bill",
    "invoice",
    "verify",
    "privacy",
    "validate",
    "compare",
    "imports",
    "forecast",
    "compose",
)


def build() -> typer.Typer:
    app = typer.Typer(
        help="A local electricity market in which nobody sees another's data.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(lambda: None)
    for name in COMMANDS:
        importlib.import_module(f"lemd.cli.{name}").register(app)
    return app


def run() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the terminal
    try:
        build()(prog_name="lemd")
    except LemdError as error:
        print("\n".join(map(harmless, str(error).split("\n"))), file=sys.stderr)
        sys.exit(error.exit_status)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        print(f"{place}{error.strerror or error}", file=sys.stderr)
        sys.exit(1)
