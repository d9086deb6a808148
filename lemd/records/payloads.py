"""What members show each other inside a session, beside shares.

Their version is the protocol's, which two nodes compare when they link.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from lemd.market.outcome import Regulation
from lemd.records.codec import FLAG, Codec, Key, by_name, checked, hexadecimal, record
from lemd.records.market import regulation_codec

SIGNATURE = hexadecimal(64)
COMMITMENT_PARTS = by_name(hexadecimal(64))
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

    meter: bool
    flow: bool
    claim: bool
    regulation: Regulation | None = None
    trial: bool = False


def meter_state_codec(steps: int) -> Codec[MeterState]:
    regulation = Key(regulation_codec(steps), later=True)
    return record(MeterState, meter=FLAG, flow=FLAG, claim=FLAG, regulation=regulation, trial=FLAG)
