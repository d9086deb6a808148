"""The member's commands: `lemd join` and `lemd consent`."""

from __future__ import annotations

import json
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lemd.cli import options
from lemd.cli.options import harmless
from lemd.errors import InputError

if TYPE_CHECKING:
    from lemd.records.editions import Invitation


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


def register(app: typer.Typer) -> None:
    for command in (join, consent):
        app.command()(command)


def join(
    invitation: Annotated[Path, typer.Argument(help="The file from the organiser.")],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A new folder for your files.")],
    mqtt: Annotated[str | None, _option("URL", "Your broker, as mqtt://HOST.")] = None,
    meter: Annotated[str | None, _option("PRESET", "Your meter's reader, on that broker.")] = None,
    device: Annotated[str | None, _option("NAME", "The reader's name in its topics.")] = None,
    history: Annotated[Path | None, _option("FILE", "An export of your past readings.")] = None,
    battery_kwh: Annotated[float | None, _option("KWH", "Your battery's capacity.")] = None,
    battery_kw: Annotated[float | None, _option("KW", "Your battery's power.")] = None,
    panels: Annotated[
        tuple[float, float, float] | None,
        _option("KW TILT AZIMUTH", "Your solar panels, in a community that has the weather."),
    ] = None,
) -> None:
    """Accept an invitation: make your files and your key, and the reply for the organiser.

    On a terminal, and with no options, it asks for what it needs.
    """
    from lemd.scaffold.joining import Invitee

    invitee = Invitee.of(invitation, folder)
    _print(*_terms(invitee.invitation), "")
    answers: dict[str, Any] = {"mqtt": mqtt, "meter": meter, "device": device, "history": history}
    answers |= {"battery_kwh": battery_kwh, "battery_kw": battery_kw, "panels": panels}
    answers = {name: value for name, value in answers.items() if value is not None}
    if not answers and sys.stdin.isatty() and not invitee.node_file.exists():
        answers = _ask(invitee.invitation)
    reply = invitee.join(_tables(answers))
    own, market = (shlex.quote(str(path)) for path in (invitee.node_file, folder / "market.toml"))
    _print(
        f"Your home is described in {invitee.node_file}, where you can add other assets.",
        f"Send {invitee.reply_file} to the organiser, and read this out to them:",
        "",
        f"  Fingerprint: {reply.fingerprint}",
        "",
        "Once they have confirmed it, start your daemon:",
        f"  lemd node {own} --market {market} --state state",
    )


def _terms(invitation: Invitation) -> list[str]:
    """What the member agrees to by joining."""
    from lemd.analysis.privacy import Privacy, sharing_lines
    from lemd.market.public import Method

    market, node = invitation.files.market, invitation.files.market.by_id[invitation.node]
    privacy = Privacy(market, Method())
    return [
        f"You are invited to {market.name} as node {node.id}, a {node.role} on bus {node.bus}.",
        f"The tariff is {market.import_tariff_per_mwh:g} {market.currency}/MWh on imports and "
        f"{market.export_tariff_per_mwh:g} on exports, unless a day's prices give another.",
        *sharing_lines(privacy),
        *(
            f"Warning: node {party} could work out your {', '.join(kinds)}."
            for party in market.ids
            if (kinds := privacy.exposure([party]).isolates.get(node.id))
        ),
        *[f"You hold shares, so the others must reach you at {node.address}."]
        * (node.id in market.holders),
    ]


def _ask(invitation: Invitation) -> dict[str, Any]:
    from lemd.formats.mqtt_table import PRESETS

    def text(question: str) -> str | None:
        return str(typer.prompt(question, default="", show_default=False)).strip() or None

    answers: dict[str, Any] = {"mqtt": text("Your MQTT broker, as mqtt://HOST (Enter for none)")}
    if answers["mqtt"]:
        # Home Assistant's sensors have no usual names, so they are entered in the node's file.
        readers = [name for name, preset in PRESETS.items() if "import" in preset]
        question = f"Your meter's reader: {', '.join(readers)} (Enter for another)"
        while (reader := text(question)) not in (None, *readers):
            print("That is none of these.")
        answers["meter"] = reader
        if reader:
            usual = PRESETS[reader].get("device")
            answers["device"] = typer.prompt("The reader's name in its topics", default=usual)
    question = "A file of your past meter readings, for the first forecasts (Enter for none)"
    while (path := text(question)) and not Path(path).expanduser().is_file():
        print("There is no such file.")
    answers["history"] = path and Path(path).expanduser()
    question = "Your solar panels' peak power in kW (0 for none)"
    if invitation.files.market.weather and (peak_kw := typer.prompt(question, default=0.0)):
        answers["panels"] = (
            peak_kw,
            typer.prompt("Their tilt in degrees (0 is flat)", default=30.0),
            typer.prompt("Where they face (90 is east, 180 south)", default=180.0),
        )
    if invitation.files.market.by_id[invitation.node].flexible:
        question = "Your battery's capacity in kWh (0 for none)"
        if capacity_kwh := typer.prompt(question, default=0.0, show_default=False):
            answers["battery_kwh"] = capacity_kwh
            answers["battery_kw"] = typer.prompt("Its power in kW", type=float)
    return {name: value for name, value in answers.items() if value is not None}


def _tables(answers: dict[str, Any]) -> dict[str, Any]:
    """The answers as the tables of a node's file."""
    pairs = ("meter", "mqtt"), ("device", "meter")
    for name, needed in (*pairs, ("battery_kwh", "battery_kw"), ("battery_kw", "battery_kwh")):
        if name in answers and needed not in answers:
            raise InputError(f"--{name} goes with --{needed}; add that".replace("_", "-"))
    tables: dict[str, Any] = {}
    if history := answers.get("history"):
        if not history.is_file():
            raise InputError(f"--history {history}: there is no such file; correct its path")
        tables["history"] = str(history.resolve())
    if "battery_kwh" in answers:
        tables["battery"] = {
            "capacity_kwh": answers["battery_kwh"],
            "power_kw": answers["battery_kw"],
        }
    if "panels" in answers:
        keys = "peak_kw", "tilt_deg", "azimuth_deg"
        tables["panels"] = dict(zip(keys, answers["panels"], strict=True))
    if "mqtt" in answers:
        tables["mqtt"] = {"url": answers["mqtt"]}
    if "meter" in answers:
        device = {"device": answers["device"]} if "device" in answers else {}
        tables["mqtt"]["meter"] = {"preset": answers["meter"], **device}
    return tables


def consent(
    state: Annotated[Path, typer.Option(metavar="DIR", help="The daemon's --state.")],
    accept: Annotated[
        str | None, _option("FINGERPRINT", "Consent to the changes that were shown with it.")
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Show the changes to the community that wait for your consent, or give it."""
    from lemd.node.editions.shelf import Shelf
    from lemd.node.store import Store
    from lemd.records.editions import fingerprint, same_fingerprint

    with Store.inspect(state) as store:
        shelf, node = Shelf.stored(store), store.fact("node")
        waiting = shelf.waiting if shelf else []
        # It names what was shown, so that nothing that arrives in between is accepted unseen.
        name = fingerprint([one.name for one in waiting]) if waiting else None
        if accept is not None and shelf and name:
            if not same_fingerprint(accept, name):
                raise InputError(f"--accept {accept}: other changes wait; leave it out to see them")
            shelf.consent(waiting)
            waiting, name = [], None
    changes = list(dict.fromkeys(text for one in waiting for text in one.kept.concerns))
    first_day = min((str(one.edition.first_day) for one in waiting), default=None)
    key = shelf.first.key_print(node) if shelf else None
    if as_json:
        found = {"fingerprint": name, "first_day": first_day, "changes": changes, "own_key": key}
        print(json.dumps({"format": 1, **found}, indent=2))
    elif waiting:
        _print(
            f"These changes wait for your consent, and count from {first_day} at the latest:",
            *(f"- {text}" for text in changes),
            "Without it, your node stays out of the market. To give it, run:",
            f"  lemd consent --state {shlex.quote(str(state))} --accept {name}",
        )
    else:
        _print("Nothing waits for your consent.")
    if key and not as_json and accept is None:
        _print(f"Your own key, should a member ask, is {key}.")


def _print(*lines: str) -> None:
    print("\n".join(map(harmless, lines)))
