"""The double verification, and the transcript that the holders seal.

The leading holders each commit to their Lagrange-weighted share of a value. These parts add up
to a commitment to the value itself, which ties a proof about it to what was really shared.
"""

from __future__ import annotations

import secrets
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from lemd.errors import PeerError
from lemd.market.openings import Opening
from lemd.mpc.commitment import Commitment, prove_same
from lemd.mpc.field import ORDER
from lemd.mpc.session import Session
from lemd.protocol.amounts import Account
from lemd.protocol.transcript import Binding
from lemd.records.payloads import CLAIM_PROOF, COMMITMENT_PARTS, SIGNATURE, ClaimProof
from lemd.records.settlement import BalanceOpening
from lemd.records.transcript import (
    ENTRY,
    CheckedClaim,
    SignedCommitment,
    Transcript,
    TranscriptEntry,
    TranscriptHeader,
    digest,
)
from lemd.transport.identity import Identity


async def commit_shares(
    session: Session, shares: Mapping[str, Sequence[int]]
) -> dict[str, tuple[str, ...]]:
    """For the holders: the parts of a commitment to each shared (value, blinding)."""
    mine = {}
    if session.me in session.leading:
        weight = session.weight(session.leading)
        mine = {k: Commitment.to(weight * v, weight * r).hex() for k, (v, r) in shares.items()}
    told = await session.show(
        Opening.CHECKS, COMMITMENT_PARTS, mine, session.leading, session.holders
    )
    for holder, parts in told.items():
        if parts.keys() != shares.keys():
            raise PeerError(f"node {holder} sent a malformed message", holder)
    return {node: tuple(parts[node] for parts in told.values()) for node in shares}


def sum_of_parts(session: Session, *lists: Sequence[str]) -> Commitment:
    """The sum of lists from `commit_shares`. Single parts are checked only if that fails."""
    try:
        return Commitment.sum_of(part for parts in lists for part in parts)
    except ValueError:
        for holder, *parts in zip(session.leading, *lists, strict=True):
            try:
                Commitment.sum_of(parts)
            except ValueError:
                raise PeerError(f"node {holder} sent a malformed commitment", holder) from None
        raise


async def check_claims(
    session: Session,
    identity: Identity,
    binding: Binding,
    claim: BalanceOpening | None,
    claimants: Collection[str],
    accounts: Mapping[str, Account],
    commitments: Mapping[str, SignedCommitment],
) -> dict[str, CheckedClaim]:
    """For the holders: each claim's entry in the transcript, with the result of both phases."""
    mine: list[int] = []
    proven = None
    if claim:
        # A fresh blinding, so that the new commitment shows nothing even beside the old one.
        mine = [claim.units, secrets.randbelow(ORDER)]
        old = Commitment.sum_of([commitments[session.me].commitment])
        new = Commitment.to(*mine)
        context = binding.message("proof", session.me)
        proof = prove_same(context, old, new, mine[1] - claim.blinding)
        signature = identity.sign(binding.message("claim", session.me, new.hex(), proof))
        proven = ClaimProof(proof, signature)
    shared = await session.deal_values(mine, lambda node: 2 * (node in claimants))
    proofs = await session.show(Opening.CHECKS, CLAIM_PROOF, proven, claimants, session.holders)
    parts = await commit_shares(session, shared)
    if not session.holds:
        return {}
    same = await session.mpc.is_zero([v - accounts[n].balance for n, (v, _) in shared.items()])
    claims = {}
    for node, phase1 in zip(shared, same, strict=True):
        entry = CheckedClaim(parts[node], proofs[node].proof, proofs[node].signature, phase1, False)
        certificate, committed = identity.certificates[node], commitments[node].commitment
        if not (phase2 := binding.claim_holds(certificate, node, committed, entry)):
            sum_of_parts(session, entry.parts)
        claims[node] = replace(entry, phase2=phase2)
    return claims


async def seal_transcript(
    session: Session,
    identity: Identity,
    binding: Binding,
    header: TranscriptHeader,
    entries: Sequence[TranscriptEntry],
) -> Transcript | None:
    """For the holders: the transcript with all of their seals."""
    header = replace(header, digests={entry.node: digest(ENTRY.write(entry)) for entry in entries})
    body = header.digest
    mine = identity.sign(binding.message("seal", session.me, body))
    seals = await session.show(Opening.CHECKS, SIGNATURE, mine, session.holders, session.holders)
    for node, seal in seals.items():
        if not identity.certificates[node].verifies(binding.message("seal", node, body), seal):
            raise PeerError(f"node {node} sealed another transcript", node)
    return Transcript(header, tuple(entries), seals) if session.holds else None
