"""The double verification, and the transcript that the holders seal.

The leading holders each commit to their Lagrange-weighted share of a value. These parts add up
to a commitment to the value itself, which ties a proof about it to what was really shared.
"""

from __future__ import annotations

import secrets
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from lemd.errors import PeerError
from lemd.market.openings import Opening
from lemd.market.public import Market
from lemd.mpc.commitment import Commitment, prove_same
from lemd.mpc.field import ORDER
from lemd.mpc.session import Session
from lemd.protocol.amounts import Account
from lemd.protocol.transcript import FORMAT, Binding, digest, money_text
from lemd.transport.identity import Identity


@dataclass(frozen=True)
class Claim:
    """The balance that a node says it has, and the blinding of its commitment."""

    balance: int
    blinding: int


async def commit_shares(
    session: Session, shares: Mapping[str, Sequence[int]]
) -> dict[str, list[str]]:
    """For the holders: the parts of a commitment to each shared (value, blinding)."""
    mine = {}
    if session.me in session.leading:
        weight = session.weight(session.leading)
        mine = {k: Commitment.to(weight * v, weight * r).hex() for k, (v, r) in shares.items()}
    told = await session.show(Opening.CHECKS, mine, session.leading, session.holders)
    for holder, parts in told.items():
        if not isinstance(parts, dict) or parts.keys() != shares.keys():
            raise PeerError(f"node {holder} sent a malformed message", holder)
    return {node: [parts[node] for parts in told.values()] for node in shares}


async def check_claims(
    session: Session,
    identity: Identity,
    binding: Binding,
    claim: Claim | None,
    claimants: Collection[str],
    accounts: Mapping[str, Account],
    commitments: Mapping[str, Any],
) -> dict[str, dict[str, Any]]:
    """For the holders: each claim's entry in the transcript, with the result of both phases."""
    mine: list[int] = []
    proven = None
    if claim:
        # A fresh blinding, so that the new commitment shows nothing even beside the old one.
        mine = [claim.balance, secrets.randbelow(ORDER)]
        old = Commitment.sum_of([commitments[session.me]["commitment"]])
        new = Commitment.to(*mine)
        context = binding.message("proof", session.me)
        proof = prove_same(context, old, new, mine[1] - claim.blinding)
        signature = identity.sign(binding.message("claim", session.me, new.hex(), proof))
        proven = [proof, signature]
    shared = await session.deal_values(mine, lambda node: 2 * (node in claimants))
    proofs = await session.show(Opening.CHECKS, proven, claimants, session.holders)
    parts = await commit_shares(session, shared)
    if not session.holds:
        return {}
    same = await session.mpc.is_zero([v - accounts[n].balance for n, (v, _) in shared.items()])
    claims = {}
    for node, phase1 in zip(shared, same, strict=True):
        told = proofs[node] if isinstance(proofs[node], list) else []
        proof, signature = (str(text)[:128] for text in [*told, "", ""][:2])
        entry = {"parts": parts[node], "proof": proof, "signature": signature}
        certificate, committed = identity.certificates[node], commitments[node]["commitment"]
        phase2 = binding.claim_holds(certificate, node, committed, entry)
        claims[node] = entry | {"phase1": phase1, "phase2": phase2}
    return claims


async def seal_transcript(
    session: Session,
    identity: Identity,
    binding: Binding,
    market: Market,
    entries: Sequence[Mapping[str, Any]],
    totals: tuple[int, int],
) -> dict[str, Any] | None:
    """For the holders: the transcript with all of their seals. `totals` are the rent and Σr."""
    header: dict[str, Any] = {
        "format": FORMAT,
        "market": market.name,
        "market_digest": binding.market,
        "currency": market.currency,
        "day": binding.day,
        "clearing": binding.clearing,
        "holders": list(session.holders),
        "congestion_rent": money_text(totals[0]),
        "blinding_sum": f"{totals[1]:064x}",
        "digests": {entry["node"]: digest(entry) for entry in entries},
    }
    body = digest(header)
    mine = identity.sign(binding.message("seal", session.me, body))
    seals = await session.show(Opening.CHECKS, mine, session.holders, session.holders)
    for node, seal in seals.items():
        if not identity.certificates[node].verifies(binding.message("seal", node, body), seal):
            raise PeerError(f"node {node} sealed another transcript", node)
    return header | {"entries": list(entries), "seals": seals} if session.holds else None
