"""The public files as the substation signs them, and the two files by which a member joins."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from typing import Any, Generic

from lemd.market.public import Market
from lemd.records.codec import (
    DATE,
    FLAG,
    TEXT,
    TEXTS,
    WHOLE,
    Codec,
    MalformedError,
    Value,
    by_name,
    listed,
    record,
    versioned,
)
from lemd.records.market import MARKET
from lemd.records.messages import Topic


def fingerprint(*parts: object) -> str:
    """96 bits of a hash, to be read out."""
    digits = hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()
    return "-".join(digits[place : place + 4] for place in range(0, 24, 4))


def same_fingerprint(typed: str, true: str) -> bool:
    return "".join(filter(str.isalnum, typed.lower())) == true.replace("-", "")


@dataclass(frozen=True)
class PublicFiles:
    """`market.toml`, and the text of each certificate by its node."""

    market: Market
    certificates: Mapping[str, str]

    @property
    def unkeyed(self) -> list[str]:
        return [node for node in self.market.ids if node not in self.certificates]

    def key_print(self, node: str) -> str | None:
        text = self.certificates.get(node)
        return None if text is None else fingerprint(text.split())


@dataclass(frozen=True)
class Edition:
    """The files that days clear under from `first_day` on. A higher `number` overrides a lower."""

    number: int
    first_day: date
    files: PublicFiles


@dataclass(frozen=True)
class Invitation:
    """`files` list `node` already. If it is `new`, the organiser's own files do not."""

    node: str
    new: bool
    files: PublicFiles


@dataclass(frozen=True)
class Signed:
    """JSON, kept as the very text that was signed."""

    text: str
    signature: str


@dataclass(frozen=True)
class Reply:
    invitation: Signed
    certificate: str

    @property
    def fingerprint(self) -> str:
        """It covers both ways: what the member was sent, and the key that it sends back."""
        return fingerprint(self.invitation.text, self.certificate.split())


@dataclass(frozen=True)
class Signable(Generic[Value]):
    """A kind of signed record. Its name is signed too, so that none passes for another kind."""

    name: str
    codec: Codec[Value]

    def text(self, value: Value) -> str:
        return json.dumps(self.codec.write(value))

    def message(self, text: str) -> bytes:
        return f"lemd/1/{self.name}\n{text}".encode(errors="replace")

    def read(self, signed: Signed) -> Value:
        """This does not check the signature."""
        try:
            data: Any = json.loads(signed.text)
        except (ValueError, RecursionError):
            raise MalformedError("is not JSON") from None
        return self.codec.read(data)


@dataclass(frozen=True)
class HeldEditions:
    """A member's answer: which editions it has, and which of them lack its owner's consent."""

    numbers: tuple[int, ...]
    waiting: tuple[int, ...]


@dataclass(frozen=True)
class KeptEdition:
    """An edition in a node's state. `concerns` say why it needs the owner's consent."""

    signed: Signed
    concerns: tuple[str, ...]


PUBLIC_FILES = record(PublicFiles, market=MARKET, certificates=by_name(TEXT))
SIGNED = versioned(record(Signed, text=TEXT, signature=TEXT), 1)
EDITION = Signable("edition", record(Edition, number=WHOLE, first_day=DATE, files=PUBLIC_FILES))
INVITATION = Signable("invitation", record(Invitation, node=TEXT, new=FLAG, files=PUBLIC_FILES))
REPLY = versioned(record(Reply, invitation=SIGNED, certificate=TEXT), 1)
KEPT_EDITIONS = listed(record(KeptEdition, signed=SIGNED, concerns=TEXTS))

WHICH_EDITIONS = Topic("which editions", listed(WHOLE))
HELD_EDITIONS = Topic(
    "held editions", record(HeldEditions, numbers=listed(WHOLE), waiting=listed(WHOLE))
)
NEW_EDITION = Topic("edition", SIGNED)
