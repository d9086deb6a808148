"""Lay a market out for Compose: the public files, and a folder for each node's private ones.

The files are copied because a container must see a whole folder to notice a file that is replaced,
and a market's `nodes/` holds everyone's.
"""

from __future__ import annotations

import os
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path

import tomli_w

from lemd.errors import InputError
from lemd.formats.folder import market_path, read_case
from lemd.formats.market_file import format_market, read_market
from lemd.formats.node_file import NodeFile, read_node
from lemd.formats.output import replace_file
from lemd.formats.service_tables import TOKEN_FILE
from lemd.formats.toml_file import read_toml
from lemd.market.public import Market
from lemd.scaffold.compose_file import HEADER, PORT, USER_ID, VOLUME, format_compose, service_name

_KEY = f"{VOLUME}/node.key"
_MADE_UP_METER = f"{VOLUME}/made-up.meter.csv"


@dataclass(frozen=True)
class Deployment:
    """Files by their path in the folder: texts that lemd writes, and users' data that it copies."""

    market: Market
    made_up_readings: bool
    checkout: str | None
    texts: dict[str, str] = field(default_factory=dict)
    copies: dict[str, Path] = field(default_factory=dict)


def plan_deployment(path: Path, out: Path, day: date | None) -> Deployment:
    """What `out` should hold to run the market in `path`, for one day or by the clock."""
    source = market_path(path)
    if not source.is_file():
        raise InputError(f"{path}: no market.toml here; name a market folder, or run `lemd init`")
    if out.resolve() == source.parent.resolve():
        raise InputError(f"--out {out}: is the market's own folder; choose another")
    market = read_market(source)
    if day:
        # A day that cannot run is better refused now.
        case = read_case(source, for_daemons=True)
        if not market.price_source:
            case.public(day)
    nodes = _read_nodes(source.parent, market)
    made_up = day is not None and not nodes[market.substation].meter.exists()
    prices = source.parent / market.prices_file
    inside = _in_containers(market, f"public/prices{prices.suffix}", trial=day is not None)
    plan = Deployment(inside, made_up, _checkout(out))
    plan.texts["compose.yaml"] = format_compose(
        market, day, made_up_readings=made_up, checkout=plan.checkout
    )
    plan.texts["market.toml"] = f"{HEADER}\n\n{format_market(inside)}"
    if prices.exists():
        plan.copies[inside.prices_file] = prices
    for own in nodes.values():
        _add_node(plan, own)
    return plan


def _read_nodes(folder: Path, market: Market) -> dict[str, NodeFile]:
    nodes: dict[str, NodeFile] = {}
    problems: list[str] = []
    for node in market.ids:
        try:
            nodes[node] = own = read_node(folder / "nodes" / f"{node}.toml", market)
        except InputError as error:
            problems += error.problems
            continue
        if own.id != node:
            problems.append(f'{own.path}: id is "{own.id}"; write id = "{node}"')
    if problems:
        raise InputError(*problems)
    return nodes


def _in_containers(market: Market, prices_file: str, *, trial: bool) -> Market:
    nodes = tuple(
        replace(n, address=f"{service_name(n.id)}:{PORT}" if n.id in market.holders else None)
        for n in market.nodes
    )
    waits = market.deadlines
    if trial:
        # All containers start at once on few cores, and a trial has no second try.
        waits = replace(
            waits,
            join_seconds=max(waits.join_seconds, 180.0),
            silence_seconds=max(waits.silence_seconds, 60.0),
        )
    return replace(market, nodes=nodes, deadlines=waits, prices_file=prices_file)


def adapt_trial(market_file: Path, node_file: Path, out: Path) -> tuple[Path, Path]:
    """Write in `out` the market's and the node's file for a trial, and return the two.

    A container that mounts a market's original files needs what `plan_deployment` would have
    changed in them: the services' addresses, and a key and a meter file in its own volume.
    """
    market = read_market(market_file)
    own, data = read_node(node_file, market), read_toml(node_file)
    prices = (market_file.parent / market.prices_file).absolute()
    named = {"forecast": own.forecast, "history": own.history}
    data |= {role: str(path.absolute()) for role, path in named.items() if path}
    data |= {"meter": _MADE_UP_METER, "key": _KEY}
    adapted = out / "market.toml", out / "node.toml"
    replace_file(adapted[0], format_market(_in_containers(market, str(prices), trial=True)))
    replace_file(adapted[1], tomli_w.dumps(data), 0o600)
    (out / "certs").symlink_to((market_file.parent / "certs").absolute())
    return adapted


def _checkout(out: Path) -> str | None:
    """The way from `out` to the checkout that this lemd runs from, if it does."""
    root = Path(__file__).resolve().parents[2]
    if not (root / "deploy" / "Dockerfile").is_file():
        return None
    inside = out.resolve().is_relative_to(root)
    return os.path.relpath(root, out.resolve()) if inside else str(root)


def _add_node(plan: Deployment, own: NodeFile) -> None:
    folder, data = f"private/{service_name(own.id)}", read_toml(own.path)
    files = {"forecast": own.forecast, "history": own.history, "meter": own.meter}
    if plan.made_up_readings:
        files["meter"], data["meter"] = None, _MADE_UP_METER
    for role, source in files.items():
        if source is not None:
            data[role] = f"{own.id}.csv" if role == "forecast" else f"{own.id}.{role}.csv"
            if source.suffix.lower() != ".csv":
                data[role] = f"{own.id}.{role}{source.suffix}"
            if source.exists():
                plan.copies[f"{folder}/{data[role]}"] = source
    data["key"] = _KEY
    if own.id == plan.market.substation and (token := own.path.parent / TOKEN_FILE).exists():
        plan.copies[f"{folder}/{TOKEN_FILE}"] = token
    plan.texts[f"{folder}/{own.id}.toml"] = f"{HEADER}\n\n{tomli_w.dumps(data)}"


def write_deployment(plan: Deployment, out: Path, *, update: bool) -> list[str]:
    """Write the folder. An `update` keeps the data that is there, and returns those files."""
    _check_free(plan, out, update=update)
    kept = [name for name in plan.copies if (out / name).exists()]
    copied = {name: path.read_bytes() for name, path in plan.copies.items() if name not in kept}
    private = out / "private"
    for folder in (out / "public", private):
        folder.mkdir(parents=True, exist_ok=True)
        folder.chmod(0o755)
    # The containers run as the owner of the private files, who must not be root.
    found = private.stat()
    owner = (found.st_uid, found.st_gid) if found.st_uid else (USER_ID, USER_ID)

    def hand_over(path: Path, *, secret: bool) -> None:
        path.chmod((0o700 if path.is_dir() else 0o600) if secret else 0o644)
        if secret and os.geteuid() == 0:
            os.chown(path, *owner)

    for name, text in plan.texts.items():
        secret = name.startswith("private/")
        replace_file(out / name, text, 0o600)
        hand_over(out / name, secret=secret)
        if secret:
            hand_over((out / name).parent, secret=True)
    for name, content in copied.items():
        (out / name).touch(0o600, exist_ok=False)
        (out / name).write_bytes(content)
        hand_over(out / name, secret=name.startswith("private/"))
    if not (out / ".env").exists():
        replace_file(out / ".env", "LEMD_USER={}:{}\n".format(*owner))
    return kept


def _check_free(plan: Deployment, out: Path, *, update: bool) -> None:
    if out.exists() and not out.is_dir():
        raise InputError(f"--out {out}: is not a folder; choose another")
    found = [name for name in [*plan.texts, *plan.copies, ".env"] if (out / name).exists()]
    for name in found:
        if name in plan.texts and not (out / name).read_bytes().startswith(HEADER.encode()):
            raise InputError(
                f"{out / name}: `lemd compose` did not write this; move it, or choose another --out"
            )
    if found and not update:
        raise InputError(
            f"{out / found[0]}: exists already; add --replace, or choose another --out"
        )
