"""`lemd keygen`: a node's private key and public certificate."""

from __future__ import annotations

import itertools
from pathlib import Path
from typing import Annotated

import typer

from lemd.errors import InputError


def register(app: typer.Typer) -> None:
    app.command()(keygen)


def keygen(
    market: Annotated[Path, typer.Argument(help="The market folder.")],
    node: Annotated[
        str | None, typer.Option(metavar="ID", help="One node. Default: everyone, for a trial.")
    ] = None,
    replace: Annotated[
        bool, typer.Option("--replace", help="Change an existing key; the old one is kept aside.")
    ] = False,
) -> None:
    """Make a node's private key, where it will stay, and its public certificate."""
    from lemd.formats.folder import market_path
    from lemd.formats.market_file import read_market
    from lemd.formats.node_file import read_node
    from lemd.formats.schema import suggestion
    from lemd.transport.identity import certificate_path, generate

    folder, public = market_path(market).parent, read_market(market_path(market))
    if node is not None and node not in public.by_id:
        raise InputError(f"--node {node}: is not in the market; {suggestion(node, public.ids)}")
    for name in public.ids if node is None else [node]:
        own, certificate = folder / "nodes" / f"{name}.toml", certificate_path(folder, name)
        key = read_node(own, None).key if own.is_file() else own.with_suffix(".key")
        if (key.exists() or certificate.exists()) and not replace:
            found = key if key.exists() else certificate
            if node is not None:
                raise InputError(f"{found}: exists already; add --replace to change the key")
            print(f"Node {name}: kept {found}")
            continue
        if key.exists():
            spare = (key.with_name(f"{key.stem}.old{n}.key") for n in itertools.count(1))
            key.rename(next(path for path in spare if not path.exists()))
        generate(key, certificate)
        print(f"Node {name}: keep {key} to yourself, and give {certificate} to everyone.")
