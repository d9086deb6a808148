"""Create market folders and add nodes to them, without ever overwriting a file."""

from __future__ import annotations

import codecs
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

from lemd.errors import InputError
from lemd.formats.folder import example_folder, market_path, read_prices, write_private
from lemd.formats.market_file import parse_market, read_market, split_address
from lemd.formats.profile_file import format_profile
from lemd.formats.schema import suggestion
from lemd.formats.text import decode, printable, read_bytes
from lemd.formats.toml_file import read_toml
from lemd.market.assets.battery import Battery
from lemd.market.private import Household
from lemd.market.public import Market, Node
from lemd.market.timeline import Day
from lemd.scaffold import synthetic
from lemd.scaffold.rules import safe_quorum
from lemd.scaffold.templates import node_text

_ROLES = ("consumer", "prosumer", "battery")


def example_files(name: str) -> dict[str, str]:
    """A built-in market's files, without any keys that a trial has left among them."""
    known = sorted(path.parent.name for path in example_folder().parent.glob("*/market.toml"))
    if name not in known:
        raise InputError(f"--example: there is no {printable(name)}; {suggestion(name, known)}")
    folder = example_folder(name)
    return {
        path.relative_to(folder).as_posix(): path.read_text(encoding="utf-8")
        for path in sorted(folder.rglob("*"))
        if path.suffix in (".toml", ".csv", ".md")
    }


def require_new(folder: Path) -> None:
    if os.path.lexists(folder) and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder}: exists and is not an empty folder; choose another")


@contextmanager
def _created(folder: Path, files: Mapping[str, str]) -> Iterator[None]:
    """New files, private ones for their owner alone. All go again if anything fails."""
    made: list[Path] = []
    try:
        for name, text in files.items():
            path = folder / name
            if not path.parent.is_dir():
                path.parent.mkdir(parents=True)
                made.append(path.parent)
            if os.path.lexists(path):
                raise InputError(f"{path}: exists; move it away, since lemd overwrites nothing")
            made.append(path)
            if name.startswith("nodes/"):
                write_private(path, text)
            else:
                with path.open("x", encoding="utf-8", newline="") as file:
                    file.write(text)
        yield
    except BaseException as error:
        if isinstance(error, FileExistsError) and made and error.filename == str(made[-1]):
            made.pop()
        for path in filter(os.path.lexists, reversed(made)):
            path.rmdir() if path.is_dir() else path.unlink()
        raise


def write_folder(folder: Path, files: Mapping[str, str]) -> None:
    require_new(folder)
    with _created(folder, files):
        pass


def add_node(
    path: Path,
    name: str,
    bus: str,
    role: str,
    address: str | None = None,
    phases: str | None = None,
) -> Node:
    """List a node in the market file, which keeps its layout, and write its private files."""
    file = market_path(path)
    if not file.is_file():
        raise InputError(f"{path}: no market.toml here; run `lemd init` without --add-node first")
    if role not in _ROLES:
        raise InputError(f"--role: a new node is no {printable(role)}; {suggestion(role, _ROLES)}")
    market = read_market(file)
    entry = {"id": name, "bus": bus, "role": role}
    if address := address or _next_address(market):
        entry["address"] = address
    if phases is not None:
        entry["phases"] = phases.lower()
    data = read_toml(file)
    changes = {"quorum": quorum} if (quorum := _grown_quorum(market)) else {}
    grown = parse_market(data | changes | {"nodes": [*data["nodes"], entry]}, "--add-node")
    node = grown.nodes[-1]

    days = _priced_days(file.parent, market)
    forecast = None
    if role != "battery":
        demand = synthetic.demand_shape(days, name)
        forecast = synthetic.forecast(days, demand, 0.3 * demand, 0 * demand)
    assets = {"battery": Battery(capacity_kwh=10, power_kw=5)} if role == "battery" else {}
    note = (
        synthetic.PLACEHOLDER if forecast else "Its battery is a placeholder; enter the real one."
    )
    files = {f"nodes/{name}.toml": node_text(Household(name, assets, forecast), node.role, [note])}
    if forecast:
        files[f"nodes/{name}.csv"] = format_profile(forecast, market.zone)
    with _created(file.parent, files):
        _replace(file.resolve(), _with_entry(read_bytes(file), str(file), entry, quorum), grown)
    return node


def _grown_quorum(market: Market) -> int | None:
    """With one more holder, a safe quorum stays safe, and any other stays a majority."""
    holders = len(market.holders)
    if market.committee or market.quorum is None:
        return None
    if market.quorum >= safe_quorum(holders):
        return max(market.quorum, safe_quorum(holders + 1))
    return max(market.quorum, (holders + 1) // 2 + 1)


def _next_address(market: Market) -> str | None:
    """The next port, where all nodes run on this machine."""
    used = [split_address(node.address) for node in market.nodes if node.address]
    hosts, port = {host for host, _ in used}, max((port for _, port in used), default=0) + 1
    return f"{used[0][0]}:{port}" if hosts in ({"127.0.0.1"}, {"localhost"}) else None


def _priced_days(folder: Path, market: Market) -> list[Day]:
    """The days that have prices; the coming week if they are fetched, or have no file yet."""
    if (folder / market.prices_file).exists() and not market.price_source:
        return [
            market.day(day) for day in read_prices(folder, market, gaps=True).dates(market.zone)
        ]
    today = market.day(datetime.now(market.zone).date())
    return [today.shifted(number) for number in range(8)]


def _with_entry(old: bytes, label: str, entry: Mapping[str, str], quorum: int | None) -> bytes:
    """The file with one more node, its line ends and its UTF-8 mark kept."""
    import tomlkit
    from tomlkit.exceptions import TOMLKitError
    from tomlkit.items import AoT, Array

    try:
        document = tomlkit.parse(decode(old, label))
    except TOMLKitError as error:
        raise InputError(f"{label}: cannot be edited ({error}); retype that line") from None
    if quorum is not None and document["quorum"] != quorum:
        document["quorum"] = quorum
    nodes = document["nodes"]
    if isinstance(nodes, Array):
        pairs = (f"{key} = {tomlkit.string(value).as_string()}" for key, value in entry.items())
        nodes.append(tomlkit.value("{ " + ", ".join(pairs) + " }"))
    elif isinstance(nodes, AoT):
        table = tomlkit.item(dict(entry))
        # The blank lines and comments in front of the next table stay with that table.
        body = nodes[-1].value.body
        last = max(number for number, (key, _) in enumerate(body) if key is not None)
        for _, item in body[last + 1 :]:
            table.append(None, item)
        del body[last + 1 :]
        nodes.append(table)
    text = tomlkit.dumps(document).replace("\n", "\r\n" if b"\r\n" in old else "\n")
    return codecs.BOM_UTF8 * old.startswith(codecs.BOM_UTF8) + text.encode()


def _replace(file: Path, content: bytes, expected: Market) -> None:
    """Swap the market file in one step, once the new one is known to read back right."""
    with tempfile.TemporaryDirectory(dir=file.parent, prefix=".lemd-") as scratch:
        draft = Path(scratch) / file.name
        draft.write_bytes(content)
        if read_market(draft, str(file)) != expected:
            raise InputError(f"{file}: cannot be edited in this layout; add the node by hand")
        shutil.copymode(file, draft)
        os.replace(draft, file)
