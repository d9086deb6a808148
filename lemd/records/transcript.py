"""The public transcript of a settled day, as docs/transcript.md specifies it."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from lemd.records.codec import (
    FLAG,
    TEXT,
    TEXTS,
    WHOLE,
    Codec,
    Key,
    MalformedError,
    by_name,
    listed,
    optional,
    record,
)
from lemd.records.money import BLINDING, MONEY

FORMAT = 1


def canonical(value: Any) -> bytes:
    return json.dumps(value, sort_keys=True, separators=(",", ":")).encode()


def digest(value: Any) -> str:
    return hashlib.sha256(canonical(value)).hexdigest()


@dataclass(frozen=True)
class SignedCommitment:
    """A node's commitment to its balance at clearing."""

    commitment: str
    signature: str


@dataclass(frozen=True)
class CheckedClaim:
    """The balance that a node claimed at settlement, with the result of both phases."""

    parts: tuple[str, ...]
    proof: str
    signature: str
    phase1: bool
    phase2: bool

    @property
    def passed(self) -> bool:
        return self.phase1 and self.phase2


@dataclass(frozen=True)
class TranscriptEntry:
    node: str
    clearing: SignedCommitment | None
    claim: CheckedClaim | None
    balance: tuple[str, ...]
    imbalance: tuple[str, ...]
    final: str


@dataclass(frozen=True)
class TranscriptHeader:
    """What the holders seal. An excerpt has no `digests`."""

    format: int
    market: str
    market_digest: str
    currency: str
    day: str
    clearing: str
    holders: tuple[str, ...]
    rent_units: int
    blinding_sum: int
    digests: Mapping[str, str] | None = None
    # These three are absent in a market that does not revise. `previous` is a transcript's name.
    revision: int | None = None
    final: bool | None = None
    previous: str | None = None
    # The rent that went back to the members, where the market returns it.
    returned_units: int | None = None

    @property
    def is_final(self) -> bool:
        return self.final is not False

    @property
    def digest(self) -> str:
        return digest(HEADER.write(self))


@dataclass(frozen=True)
class Transcript:
    header: TranscriptHeader
    entries: tuple[TranscriptEntry, ...]
    seals: Mapping[str, str]

    @property
    def whole(self) -> bool:
        return self.header.digests is not None

    @property
    def name(self) -> str:
        """What a revision calls it. The seals bind all of it, and an excerpt has them too."""
        return digest(SEALS.write(self.seals))

    def entry(self, node: str) -> TranscriptEntry | None:
        return next((entry for entry in self.entries if entry.node == node), None)

    def excerpt(self, entry: TranscriptEntry) -> Transcript:
        """What a node outside the committee gets, whose size does not grow with the market."""
        return Transcript(replace(self.header, digests=None), (entry,), self.seals)


SIGNED_COMMITMENT = record(SignedCommitment, commitment=TEXT, signature=TEXT)
ENTRY = record(
    TranscriptEntry,
    node=TEXT,
    clearing=optional(SIGNED_COMMITMENT),
    claim=optional(
        record(CheckedClaim, parts=TEXTS, proof=TEXT, signature=TEXT, phase1=FLAG, phase2=FLAG)
    ),
    balance=TEXTS,
    imbalance=TEXTS,
    final=TEXT,
)
HEADER = record(
    TranscriptHeader,
    format=WHOLE,
    market=TEXT,
    market_digest=TEXT,
    currency=TEXT,
    day=TEXT,
    clearing=TEXT,
    holders=TEXTS,
    congestion_rent=Key(MONEY, "rent_units"),
    blinding_sum=BLINDING,
    digests=Key(by_name(TEXT), later=True),
    revision=Key(WHOLE, later=True),
    final=Key(FLAG, later=True),
    previous=Key(TEXT, later=True),
    rent_returned=Key(MONEY, "returned_units", later=True),
)
_ENTRIES = listed(ENTRY)
SEALS = by_name(TEXT)


def read_header(data: Any) -> TranscriptHeader:
    if not isinstance(data, dict):
        raise MalformedError("should be an object")
    return HEADER.read({key: data[key] for key in data if key not in ("entries", "seals")})


def _write(transcript: Transcript) -> dict[str, Any]:
    rest = {"entries": _ENTRIES.write(transcript.entries), "seals": SEALS.write(transcript.seals)}
    return {**HEADER.write(transcript.header), **rest}


def _read(data: Any) -> Transcript:
    return Transcript(
        read_header(data), _ENTRIES.read(data.get("entries")), SEALS.read(data.get("seals"))
    )


TRANSCRIPT = Codec(_write, _read)
