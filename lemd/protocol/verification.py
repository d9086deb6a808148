"""The double verification, and the transcript that the holders seal.

The leading holders each commit to their Lagrange-weighted share of a value. These parts add up
to a commitment to the value itself, which ties a proof about it to what was really shared.
"""

from __future__ import annotations

import secrets
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from lemd.errors import FaultError
from lemd.market.openings import Opening
from lemd.mpc.commitment import Commitment, prove_same
from lemd.mpc.field import ORDER
from lemd.mpc.session import Session
from lemd.mpc.shared_commitments import commit_shares
from lemd.protocol.amounts import Account
from lemd.protocol.transcript import Binding
from lemd.records.payloads import CLAIM_PROOF, SIGNATURE, ClaimProof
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
    proofs = await session.declare(Opening.CHECKS, CLAIM_PROOF, proven, claimants)
    parts = await commit_shares(session, [(value, blinding) for value, blinding in shared.values()])
    if not session.holds:
        return {}
    same = await session.mpc.is_zero([v - accounts[n].balance for n, (v, _) in shared.items()])
    claims = {}
    for node, own, phase1 in zip(shared, parts, same, strict=True):
        entry = CheckedClaim(own, proofs[node].proof, proofs[node].signature, phase1, False)
        certificate, committed = identity.certificates[node], commitments[node].commitment
        phase2 = binding.claim_holds(certificate, node, committed, entry)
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
            raise FaultError(f"node {node} sealed another transcript", node)
    return Transcript(header, tuple(entries), seals) if session.holds else None
