"""The public files in a folder, with the editions that the organiser has published there."""

from __future__ import annotations

import json
import ssl
import tempfile
from pathlib import Path

from lemd.errors import InputError
from lemd.formats.market_file import format_market, read_market
from lemd.formats.output import replace_file
from lemd.formats.text import read_text
from lemd.records.codec import Codec, MalformedError, NewerFormatError, Value
from lemd.records.editions import PublicFiles
from lemd.transport.identity import Certificate, certificate_path, read_certificates

# In the organiser's folder, and in that of a member who came by invitation.
EDITIONS = "editions"
REPLY_SUFFIX = ".reply"
# The files from before the first admission, for a substation that loses its state.
BEFORE = f"{EDITIONS}/before"


def read_public_files(market_file: Path) -> PublicFiles:
    """Former members' certificates are among them, for as long as they are in `certs/`."""
    paths = sorted(market_file.parent.glob("certs/[!.]*.pem"))
    return PublicFiles(read_market(market_file), {path.stem: read_text(path) for path in paths})


def write_public_files(files: PublicFiles, folder: Path) -> None:
    replace_file(folder / "market.toml", format_market(files.market))
    for path in folder.glob("certs/*.pem"):
        if path.stem not in files.certificates:
            path.unlink()
    for node, text in files.certificates.items():
        replace_file(certificate_path(folder, node), text)


def checked_certificates(files: PublicFiles) -> dict[str, Certificate]:
    """The certificates, once it is known that a daemon could start with these files."""
    market = files.market
    if unplaced := [node for node in market.holders if not market.by_id[node].address]:
        raise InputError(
            f"market.toml: node {', '.join(unplaced)} has no address; "
            'give each node that holds shares address = "host:port"'
        )
    if market.substation not in files.certificates:
        raise InputError(f"certs/{market.substation}.pem: is missing; make it with `lemd keygen`")
    with tempfile.TemporaryDirectory() as scratch:
        for node, text in files.certificates.items():
            plain = node.isprintable() and not set(node) & set("/\\") and text.isascii()
            if not plain or node[:1] in ("", ".") or len(node.encode()) > 120:
                raise InputError(f"certs/: {node!r:.40} is no node's certificate; remove it")
            replace_file(certificate_path(Path(scratch), node), text)
        try:
            found = read_certificates(Path(scratch), files.certificates)
        except InputError as error:
            raise InputError(*(p.replace(f"{scratch}/", "") for p in error.problems)) from None
    for node, certificate in found.items():
        try:
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=certificate.der)
        except ssl.SSLError:
            raise InputError(f"certs/{node}.pem: is damaged; get it again from its node") from None
    return found


def edition_paths(folder: Path) -> list[Path]:
    found = [path for path in folder.glob(f"{EDITIONS}/*.json") if path.stem.isdecimal()]
    return sorted(found, key=lambda path: int(path.stem))


def by_invitation(folder: Path) -> bool:
    """Whether certificates that this folder lacks can still come from the substation."""
    return bool(edition_paths(folder)) or any(folder.glob(f"*{REPLY_SUFFIX}"))


def read_record(path: Path, codec: Codec[Value], what: str) -> Value:
    try:
        return codec.read(json.loads(read_text(path)))
    except NewerFormatError as error:
        raise InputError(f"{path}: {error}; upgrade lemd") from None
    except (MalformedError, ValueError, RecursionError):
        raise InputError(
            f"{path}: is not {what}, or is damaged; get it again as lemd wrote it"
        ) from None
