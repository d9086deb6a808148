"""`lemd init`: write a market folder to edit, or add a node to one."""

from __future__ import annotations

import shlex
import sys
import textwrap
from collections.abc import Mapping
from datetime import date, datetime
from pathlib import Path
from typing import Annotated, Any

import typer


def _option(metavar: str, text: str, **limits: Any) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False, **limits)


def register(app: typer.Typer) -> None:
    app.command()(init)


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A new or empty folder.")],
    example: Annotated[str | None, _option("NAME", "Copy this built-in market.")] = None,
    grid: Annotated[
        str | None,
        _option(
            "SOURCE",
            "Start from a pandapower .json, a MATPOWER .m, an OpenDSS .dss, a CSV of lines, "
            "pandapower:NAME or simbench:CODE.",
        ),
    ] = None,
    root: Annotated[str | None, _option("BUS", "The substation's bus in the grid.")] = None,
    kv: Annotated[
        float | None, _option("KV", "The voltage of a grid that states none (0.4).")
    ] = None,
    day: Annotated[
        datetime | None, _option("YYYY-MM-DD", "The grid's first day.", formats=["%Y-%m-%d"])
    ] = None,
    days: Annotated[int | None, _option("N", "How many days (3).", min=1, max=366)] = None,
    step: Annotated[
        int | None, _option("MINUTES", "The step (60; for SimBench 15).", min=1, max=60)
    ] = None,
    timezone: Annotated[str | None, _option("TZ", "The time zone (Europe/Berlin).")] = None,
    currency: Annotated[str | None, _option("CODE", "The currency (EUR).")] = None,
    add_node: Annotated[str | None, _option("ID", "Add this node to the market in DIR.")] = None,
    bus: Annotated[str | None, _option("NAME", "The new node's bus.")] = None,
    role: Annotated[str | None, _option("KIND", "consumer (default), prosumer or battery.")] = None,
    address: Annotated[str | None, _option("HOST:PORT", "Where the new node listens.")] = None,
    phases: Annotated[
        str | None, _option("KIND", "The new node's: abc (default), a, b or c.")
    ] = None,
) -> None:
    """Write a market folder to edit, from an example or your own grid; or add a node to one."""
    from lemd.errors import InputError
    from lemd.scaffold import new_market as scaffold

    if [example, grid, add_node].count(None) < 2:
        raise InputError("--example, --grid and --add-node exclude each other; give one of them")
    choices = {"root": root, "day": day and day.date(), "days": days, "timezone": timezone}
    choices |= {"currency": currency}
    _only_with("--grid", grid, choices | {"kv": kv, "step": step})
    _only_with(
        "--add-node", add_node, {"bus": bus, "role": role, "address": address, "phases": phases}
    )
    if add_node is not None:
        if bus is None:
            raise InputError("--add-node: say where the node connects, with --bus")
        node = scaffold.add_node(folder, add_node, bus, role or "consumer", address, phases)
        _say(f"Added node {node.id} ({node.role}) on bus {node.bus}.")
        _say(f"Its address is {node.address}." if node.address else "Its daemon needs an address.")
        _say(f"Edit nodes/{node.id}.toml: its values are placeholders.")
        _say(
            "For daemons, make its key with `lemd keygen` and give every node the new market.toml."
        )
        return
    scaffold.require_new(folder)
    if grid is not None:
        _from_grid(folder, grid, kv, choices | {"step_minutes": step})
    else:
        scaffold.write_folder(folder, scaffold.example_files(example or "example"))
        _say(f"Wrote a copy of the built-in market to {folder}; its files explain themselves.")
    name = shlex.quote(str(folder))
    print(f"Next:\n  lemd check {name}\n  lemd simulate {name} --out results")


def _only_with(main: str, value: str | None, options: Mapping[str, object]) -> None:
    from lemd.errors import InputError

    given = [name for name, option in options.items() if option is not None]
    if value is None and given:
        raise InputError(f"--{given[0]} goes with {main}; add that, or leave it out")


def _say(text: str, bullet: str = "") -> None:
    from lemd.formats.text import printable

    wrapper = textwrap.TextWrapper(100, bullet, " " * len(bullet), break_long_words=False)
    encoding = sys.stdout.encoding or "utf-8"
    print(wrapper.fill(printable(text, 2000)).encode(encoding, "replace").decode(encoding))


def _from_grid(folder: Path, source: str, kv: float | None, chosen: Mapping[str, Any]) -> None:
    from lemd.errors import InputError
    from lemd.importers.grids.draft import Choices, draft_market
    from lemd.importers.grids.source import read_network
    from lemd.mpc.session import threshold_of
    from lemd.scaffold.new_market import write_folder
    from lemd.scaffold.templates import case_files

    choices = Choices(**{name: value for name, value in chosen.items() if value is not None})
    if kv is not None and not 0.01 <= kv <= 1200:
        raise InputError(f"--kv: {kv:g} is no grid's voltage; give it in kV, such as 0.4 or 20")
    if choices.day and not date(1971, 1, 1) <= choices.day < date(2100, 1, 1):
        raise InputError(f"--day: {choices.day} is too far off; give a day from 1971 to 2099")
    network = read_network(source, kv, choices.root)
    if kv is not None and all(bus.kv != kv for bus in network.buses.values()):
        raise InputError(f"--kv: {network.label} states its own voltages; leave the option out")
    draft = draft_market(network, choices)
    write_folder(folder, case_files(draft.case, draft.notes, draft.node_notes))

    market, days = draft.case.market, draft.case.days
    _say(
        f"Wrote {folder}: {len(market.nodes)} nodes on {len(market.grid.buses)} buses at "
        f"{market.grid.nominal_kv:g} kV, from {days[0]} to {days[-1]} in steps of "
        f"{market.step_minutes} minutes."
    )
    for note in draft.notes:
        _say(note, "- ")
    if market.committee:
        _say(
            f"To keep {len(market.nodes)} nodes fast, market.toml proposes a committee: "
            f"{', '.join(market.committee)}. Privacy then rests on an honest majority of these.",
            "- ",
        )
    _say(
        f"A session needs a quorum of {market.fewest_holders} of the {len(market.holders)} nodes "
        f"that hold shares. As few as {threshold_of(market.fewest_holders) + 1} of them can "
        "together read every node's data.",
        "- ",
    )
    _say(
        "Every load of the source is a member. If some homes stay out, remove their nodes and set "
        "outsiders = true in market.toml.",
        "- ",
    )
    place, zone = shlex.quote(str(folder)), f"--timezone {market.timezone}"
    print(
        "To replace the placeholders, with data for the same days:\n"
        f"  lemd import prices EXPORT {zone} > {place}/prices.csv\n"
        f"  lemd import meter EXPORT {zone} > history.csv\n"
        f"  lemd forecast history.csv --day {days[0]} {zone} > {place}/nodes/ID.csv"
    )
