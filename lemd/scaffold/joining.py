"""The member's side of joining: from an invitation to a market folder, a key and a reply."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w

from lemd.errors import InputError
from lemd.formats.folder import write_private
from lemd.formats.node_file import parse_node, read_node
from lemd.formats.output import json_text, replace_file
from lemd.formats.schema import FORMAT
from lemd.formats.text import read_text
from lemd.node.editions.files import (
    REPLY_SUFFIX,
    checked_certificates,
    read_record,
    write_public_files,
)
from lemd.records.codec import MalformedError
from lemd.records.editions import INVITATION, REPLY, SIGNED, Invitation, Reply, Signed
from lemd.transport.identity import certificate_path, generate

_HEAD = "# Private: this file, and those that it names, stay on this machine.\n\n"


@dataclass(frozen=True)
class Invitee:
    """Someone with an invitation, who will have its files in `folder`."""

    signed: Signed
    invitation: Invitation
    folder: Path

    @classmethod
    def of(cls, path: Path, folder: Path) -> Invitee:
        signed = read_record(path, SIGNED, "an invitation")
        try:
            invitation = INVITATION.read(signed)
            market = invitation.files.market
            signer = checked_certificates(invitation.files)[market.substation]
            # This finds damage. Only the fingerprint shows who sent it.
            sound = signer.verifies(INVITATION.message(signed.text), signed.signature)
            sound = sound and invitation.node in set(market.ids) - {market.substation}
        except (MalformedError, InputError):
            sound = False
        if not sound:
            raise InputError(
                f"{path}: is damaged, or is of a later lemd; get it again, or upgrade lemd"
            )
        if folder.exists() and (
            not folder.is_dir() or any(entry.name != "nodes" for entry in folder.iterdir())
        ):
            raise InputError(f"{folder}: exists and is not an empty folder; choose another")
        return cls(signed, invitation, folder)

    @property
    def node_file(self) -> Path:
        return self.folder / "nodes" / f"{self.invitation.node}.toml"

    @property
    def reply_file(self) -> Path:
        return self.folder / f"{self.invitation.node}{REPLY_SUFFIX}"

    def join(self, tables: dict[str, Any]) -> Reply:
        """`tables` go into the node's file, unless the folder has one already."""
        node, files, path = self.invitation.node, self.invitation.files, self.node_file
        data = {"format": FORMAT, "id": node} | tables
        prepared = path.exists()
        if prepared and tables:
            raise InputError(f"{path}: exists, and is kept; leave out the options, or remove it")
        if prepared:
            own = read_node(path, files.market)
        else:
            own = parse_node(data, path, files.market, "lemd join")
        if own.id != node:
            raise InputError(f'{path}: id is "{own.id}"; write id = "{node}"')
        if own.key.exists():
            raise InputError(f"{own.key}: exists; move it away, since joining makes a new key")
        if not prepared:
            path.parent.mkdir(parents=True, exist_ok=True)
            write_private(path, _HEAD + tomli_w.dumps(data))
        write_public_files(files, self.folder)
        certificate = certificate_path(self.folder, node)
        older = files.certificates.get(node, "")
        generate(own.key, certificate)
        reply = Reply(self.signed, read_text(certificate).removesuffix(older))
        replace_file(self.reply_file, json_text(REPLY.write(reply)))
        return reply
