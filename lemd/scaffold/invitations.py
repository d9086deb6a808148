"""The organiser's side of joining: invite a member, admit its key, and publish the files."""

from __future__ import annotations

import time
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, timedelta
from pathlib import Path
from typing import Any

from lemd.errors import InputError
from lemd.formats.folder import market_path
from lemd.formats.market_file import market_data, parse_market
from lemd.formats.node_file import read_node
from lemd.formats.output import json_text, replace_file
from lemd.formats.text import read_text
from lemd.market.public import Market
from lemd.node.clock import Calendar, Clock
from lemd.node.editions.files import (
    BEFORE,
    EDITIONS,
    checked_certificates,
    edition_paths,
    read_public_files,
    read_record,
    write_public_files,
)
from lemd.records.codec import MalformedError, Value
from lemd.records.editions import (
    EDITION,
    INVITATION,
    REPLY,
    SIGNED,
    Edition,
    Invitation,
    PublicFiles,
    Signable,
    Signed,
    same_fingerprint,
)
from lemd.transport.identity import certificate_path, generate, read_certificates, read_identity

# By default, members have a week to consent. A plain newcomer is in from the next clearing but one.
_NOTICE_DAYS = 7
_JOINING_DAYS = 2
# Stored days and meter readings are counted in these.
_FIXED = ("timezone", "step_minutes", "currency", "substation")


@dataclass(frozen=True)
class Admission:
    node: str
    edition: Edition
    needs_consent: bool


class Organiser:
    """Whoever has the substation's market folder, and its key."""

    def __init__(self, path: Path) -> None:
        self._file = market_path(path)
        self._folder = folder = self._file.parent
        if not self._file.is_file():
            raise InputError(f"{path}: no market.toml here; name the substation's market folder")
        node = read_public_files(self._file).market.substation
        own = folder / "nodes" / f"{node}.toml"
        key = read_node(own, None).key if own.is_file() else own.with_suffix(".key")
        if not key.exists() and not certificate_path(folder, node).exists():
            generate(key, certificate_path(folder, node))
        if not key.exists():
            raise InputError(f"{key}: the substation's key is not here; run this where it is")
        self._identity = read_identity(node, key, read_certificates(folder, [node]))
        self.files = read_public_files(self._file)

    def _signed(self, kind: Signable[Value], value: Value) -> Signed:
        text = kind.text(value)
        return Signed(text, self._identity.sign(kind.message(text)))

    def invite(self, node: str, entry: dict[str, Any], out: Path) -> Invitation:
        """`entry` has a new node's keys for `market.toml`. The market does not change yet."""
        market = self.files.market
        if node == market.substation:
            raise InputError(f"--node {node}: is the substation; invite the members")
        if new := node not in market.by_id:
            if "bus" not in entry:
                raise InputError(f"--node {node}: is not in the market yet; give its --bus")
            market = _grown(market, {"id": node, "role": "prosumer"} | entry, "lemd invite")
        elif entry:
            raise InputError(
                f"--{next(iter(entry))}: node {node} is in market.toml already; change it there"
            )
        invitation = Invitation(node, new, replace(self.files, market=market))
        known = checked_certificates(invitation.files)
        if node not in market.holders and not known.keys() & set(market.holders):
            raise InputError(
                f"--node {node}: would have nobody to link with; first invite and admit one of "
                f"the committee ({', '.join(market.holders)})"
            )
        if out.exists():
            raise InputError(f"{out}: exists; move it away, or choose another --out")
        replace_file(out, json_text(SIGNED.write(self._signed(INVITATION, invitation))))
        return invitation

    def admit(self, path: Path, fingerprint: str, first_day: date | None) -> Admission:
        reply = read_record(path, REPLY, "a reply that `lemd join` wrote")
        signed, own = reply.invitation, self._identity.certificates[self._identity.node]
        if not own.verifies(INVITATION.message(signed.text), signed.signature):
            raise InputError(f"{path}: answers no invitation of this substation; invite it again")
        if not same_fingerprint(fingerprint, reply.fingerprint):
            raise InputError(
                f"{path}: has another fingerprint; have the member read it out again, and if it "
                "still differs, a file was changed on its way"
            )
        invitation, market = INVITATION.read(signed), self.files.market
        node, offered = invitation.node, invitation.files.market
        older = self.files.certificates.get(node, "")
        admitted = reply.certificate in older
        if node not in market.by_id and (admitted or not invitation.new):
            raise InputError(f"{path}: node {node} has left since; invite it again")
        if node in market.by_id and invitation.new and older and not admitted:
            raise InputError(f"{path}: another member has become node {node}; invite this one anew")
        entry = next(entry for entry in market_data(offered)["nodes"] if entry["id"] == node)
        grown = market if node in market.by_id else _grown(market, entry, str(path))
        text = older if admitted else reply.certificate + older
        files = PublicFiles(grown, {**self.files.certificates, node: text})
        _check_name(checked_certificates(files)[node].der, path)
        holds = node in grown.holders
        edition = self._edition(files, first_day, _NOTICE_DAYS if holds else _JOINING_DAYS)
        if grown != market:
            if not edition_paths(self._folder) and not self.files.unkeyed:
                write_public_files(self.files, self._folder / BEFORE)
            replace_file(self._file.resolve(), _edited(self._file, entry, grown))
        replace_file(certificate_path(self._folder, node), text)
        self._write(edition)
        return Admission(node, edition, holds or bool(older))

    def publish(self, first_day: date | None) -> Edition:
        checked_certificates(self.files)
        edition = self._edition(self.files, first_day, _NOTICE_DAYS)
        self._write(edition)
        return edition

    def _edition(self, files: PublicFiles, first_day: date | None, notice_days: int) -> Edition:
        calendar, now = Calendar(files.market), Clock.from_environment().now()
        usual, number = calendar.today(now) + timedelta(days=notice_days), int(time.time())
        if previous := self._previous():
            # It includes the one before, whose changes must not come earlier than was said.
            usual, number = max(usual, previous.first_day), max(number, previous.number + 1)
            for key in _FIXED:
                if getattr(files.market, key) != getattr(previous.files.market, key):
                    raise InputError(
                        f"{self._file}: the {key} of a running community cannot change; "
                        "put it back, or start a new community"
                    )
        return Edition(number, first_day or usual, files)

    def _previous(self) -> Edition | None:
        for path in edition_paths(self._folder)[-1:]:
            try:
                return EDITION.read(read_record(path, SIGNED, "an edition"))
            except MalformedError:
                raise InputError(f"{path}: is damaged; restore it, or remove it") from None
        return None

    def _write(self, edition: Edition) -> None:
        text = json_text(SIGNED.write(self._signed(EDITION, edition)))
        replace_file(self._folder / EDITIONS / f"{edition.number}.json", text)


def _grown(market: Market, entry: dict[str, Any], label: str) -> Market:
    """A newcomer holds shares only if it has an address, since new holders need all to consent."""
    data = market_data(market)
    data["nodes"].append(entry)
    if market.committee or "address" not in entry:
        data["committee"] = [*market.holders, *([entry["id"]] if "address" in entry else [])]
    if market.quorum and "address" in entry:
        data["quorum"] += 1
    return parse_market(data, label)


def _edited(file: Path, entry: dict[str, Any], grown: Market) -> str:
    """The market file with the new node and its committee, and with its comments kept."""
    import tomlkit
    from tomlkit.exceptions import TOMLKitError
    from tomlkit.items import AoT

    with suppress(TOMLKitError, InputError):
        document: Any = tomlkit.parse(read_text(file))
        row = tomlkit.table() if isinstance(document["nodes"], AoT) else tomlkit.inline_table()
        row.update(entry)
        document["nodes"].append(row)
        for key in ("committee", "quorum"):
            if (value := market_data(grown).get(key)) != document.get(key):
                document[key] = value
        text = tomlkit.dumps(document)
        if parse_market(tomlkit.parse(text).unwrap()) == grown:
            return text
    raise InputError(f"{file}: cannot be edited in this layout; add the node by hand, and repeat")


def _check_name(der: bytes, path: Path) -> None:
    """A certificate in another's name would keep that node from linking."""
    from cryptography import x509
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

    try:
        certificate = x509.load_der_x509_certificate(der)
        key, name = certificate.public_key(), certificate.subject.rfc4514_string()
    except (ValueError, x509.InvalidVersion):
        key, name = None, ""
    if (
        not isinstance(key, Ed25519PublicKey)
        or name != f"CN=lemd {key.public_bytes_raw().hex():.32}"
    ):
        raise InputError(f"{path}: `lemd join` did not make this certificate; invite it again")
