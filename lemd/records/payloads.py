"""What members show each other inside a session, beside shares.

Their version is the protocol's, which two nodes compare when they link.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from lemd.market.gaps import Coverage, Flags
from lemd.market.outcome import Regulation
from lemd.records.codec import FLAG, Codec, Key, by_name, checked, converted, hexadecimal, record
from lemd.records.market import regulation_codec

SIGNATURE = hexadecimal(64)
SEALED_SHARES = by_name(
    checked(Annotated[str, Field(pattern="^([0-9a-f]{2})+$", max_length=2**20)])
)


@dataclass(frozen=True)
class ClaimProof:
    """A node's proof that the balance it shared is the one it committed to."""

    proof: str
    signature: str


CLAIM_PROOF = record(ClaimProof, proof=hexadecimal(64), signature=SIGNATURE)


@dataclass(frozen=True, eq=False)
class MeterState:
    """What a member has to settle with. The last two fields are the substation's alone."""

    coverage: Coverage
    claim: bool
    regulation: Regulation | None = None
    trial: bool = False


def meter_state_codec(steps: int) -> Codec[MeterState]:
    # A 0 or 1 for each step, or one for all.
    flags: Codec[Flags] = converted(
        checked(Annotated[str, Field(pattern=f"^([01]|[01]{{{steps}}})$")]),
        lambda row: "".join("01"[int(v)] for v in (row[:1] if len(set(row)) == 1 else row)),
        lambda text: np.resize([digit == "1" for digit in text], steps),
    )
    return record(
        MeterState,
        coverage=record(
            lambda injection, flow: Coverage(injection, injection & flow),
            injection=flags,
            flow=flags,
        ),
        claim=FLAG,
        regulation=Key(regulation_codec(steps), later=True),
        trial=FLAG,
    )
