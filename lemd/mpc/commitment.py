"""ElGamal commitments on Ed25519, and the proof that two of them hold the same value."""

from __future__ import annotations

import hashlib
import secrets
from collections.abc import Iterable
from dataclasses import dataclass

from nacl import bindings as sodium

from lemd.mpc.field import ORDER

IDENTITY = (1).to_bytes(32, "little")

# The first SHA-256 of "lemd/1/h/0", "lemd/1/h/1", ... that is a point of the prime-order group, so
# nobody knows log h. It is written out because every transcript rests on it, and a search would
# make it depend on the installed libsodium's test of a point.
H = bytes.fromhex("f0d8377f536b6a62d8e53c79ff3d315e9beba0559d8dae161ad79bd788282331")


def times(scalar: int, point: bytes | None = None) -> bytes:
    """scalar·point, by default of the base point g. libsodium itself refuses a zero result."""
    if scalar % ORDER == 0 or point == IDENTITY:
        return IDENTITY
    encoded = (scalar % ORDER).to_bytes(32, "little")
    if point is None:
        return sodium.crypto_scalarmult_ed25519_base_noclamp(encoded)
    return sodium.crypto_scalarmult_ed25519_noclamp(encoded, point)


@dataclass(frozen=True)
class Commitment:
    """(gʳ, gᵛ·hʳ): it binds perfectly, and hides v as long as Diffie-Hellman is hard."""

    first: bytes
    second: bytes

    @classmethod
    def to(cls, value: int, blinding: int) -> Commitment:
        return cls(
            times(blinding), sodium.crypto_core_ed25519_add(times(value), times(blinding, H))
        )

    @classmethod
    def sum_of(cls, texts: Iterable[str]) -> Commitment:
        """The sum of commitments in hex. A ValueError means that it is no pair of group points."""
        try:
            parts = [cls(raw[:32], raw[32:]) for raw in map(bytes.fromhex, texts)]
            found = sum(parts[1:], parts[0])
            if all(
                point == IDENTITY or sodium.crypto_core_ed25519_is_valid_point(point)
                for point in (found.first, found.second)
            ):
                return found
        except (RuntimeError, TypeError, IndexError):
            pass
        raise ValueError("not a commitment")

    def hex(self) -> str:
        return (self.first + self.second).hex()

    def __add__(self, other: Commitment) -> Commitment:
        add = sodium.crypto_core_ed25519_add
        return Commitment(add(self.first, other.first), add(self.second, other.second))

    def __sub__(self, other: Commitment) -> Commitment:
        sub = sodium.crypto_core_ed25519_sub
        return Commitment(sub(self.first, other.first), sub(self.second, other.second))


def _challenge(context: bytes, old: Commitment, new: Commitment, nonce: Commitment) -> int:
    points = b"".join(part.first + part.second for part in (old, new, nonce))
    return int.from_bytes(hashlib.sha512(context + points).digest(), "little") % ORDER


def prove_same(context: bytes, old: Commitment, new: Commitment, blinding_change: int) -> str:
    """A Chaum-Pedersen proof that new - old = (gᵈ, hᵈ), good for `context` alone."""
    nonce = secrets.randbelow(ORDER)
    challenge = _challenge(context, old, new, Commitment.to(0, nonce))
    answer = (nonce + challenge * blinding_change) % ORDER
    return (challenge.to_bytes(32, "little") + answer.to_bytes(32, "little")).hex()


def check_same(context: bytes, old: Commitment, new: Commitment, proof: str) -> bool:
    try:
        raw = bytes.fromhex(proof)
    except (ValueError, TypeError):
        return False
    challenge, answer = int.from_bytes(raw[:32], "little"), int.from_bytes(raw[32:], "little")
    if len(raw) != 64 or answer >= ORDER:
        return False
    change = new - old
    scaled = Commitment(times(challenge, change.first), times(challenge, change.second))
    return challenge == _challenge(context, old, new, Commitment.to(0, answer) - scaled)
