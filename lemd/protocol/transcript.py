"""An outsider's check of a settled day. docs/transcript.md specifies each step."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from lemd.errors import VerificationError
from lemd.formats.market_file import market_digest
from lemd.market.public import Market, MarketDay
from lemd.mpc.commitment import Commitment, check_same
from lemd.mpc.session import threshold_of
from lemd.records.codec import MalformedError
from lemd.records.money import MONEY_UNITS, money_text
from lemd.records.settlement import OPENING
from lemd.records.transcript import (
    ENTRY,
    SEALS,
    CheckedClaim,
    SignedCommitment,
    Transcript,
    TranscriptEntry,
    TranscriptHeader,
    canonical,
    digest,
    read_header,
)
from lemd.transport.identity import Certificate


@dataclass(frozen=True)
class Binding:
    """What every signature and proof is bound to, so that none can be replayed."""

    market: str
    day: str
    clearing: str

    @classmethod
    def of(cls, public: MarketDay, attempt: str) -> Binding:
        return cls(market_digest(public.market), public.day.date.isoformat(), attempt)

    def message(self, purpose: str, node: str, *content: str) -> bytes:
        return canonical(["lemd/1", purpose, self.market, self.day, self.clearing, node, *content])

    def commitment_holds(
        self, certificate: Certificate, node: str, signed: SignedCommitment
    ) -> bool:
        try:
            Commitment.sum_of([signed.commitment])
        except ValueError:
            return False
        message = self.message("commitment", node, signed.commitment)
        return certificate.verifies(message, signed.signature, retired=True)

    def claim_holds(
        self, certificate: Certificate, node: str, committed: str, claim: CheckedClaim
    ) -> bool:
        """Phase 2: the value that the node shared is the one that it committed to."""
        try:
            old, new = Commitment.sum_of([committed]), Commitment.sum_of(claim.parts)
        except ValueError:
            return False
        message = self.message("claim", node, new.hex(), claim.proof)
        return certificate.verifies(message, claim.signature, retired=True) and check_same(
            self.message("proof", node), old, new, claim.proof
        )


@dataclass(frozen=True)
class Verdict:
    """A transcript that holds. `cheated` and `absent` were settled from the stored shares."""

    day: str
    nodes: int
    congestion_rent: str
    cheated: tuple[str, ...]
    absent: tuple[str, ...]


def verify(transcript: Any, market: Market, certificates: Mapping[str, Certificate]) -> Verdict:
    """Check a transcript, or raise a VerificationError that lists all that is wrong with it."""
    try:
        header, seals = read_header(transcript), SEALS.read(transcript.get("seals"))
        entries = transcript.get("entries")
        if header.digests is None or not isinstance(entries, list):
            raise MalformedError
    except MalformedError:
        raise VerificationError("the transcript's header is missing or malformed") from None
    binding = Binding(header.market_digest, header.day, header.clearing)
    if header.market_digest != market_digest(market):
        raise VerificationError(
            f"the transcript is not of this market file, but of one named {header.market!r}; "
            f"use the market.toml that was in force on {header.day!r}"
        )
    problems = _seal_problems(binding, header, header.digest, seals, market, certificates)
    named = [entry.get("node") if isinstance(entry, dict) else None for entry in entries]
    problems += [f"an entry names {n!r}, which is not a node" for n in named if n not in market.ids]
    sound: list[TranscriptEntry] = []
    for node in market.ids:
        found = [entry for entry, name in zip(entries, named, strict=True) if name == node]
        if len(found) != 1:
            problems.append(f"node {node}: it has {len(found) or 'no'} entries, and needs one")
        elif faults := _entry_faults(binding, header, found[0], certificates[node]):
            problems += [f"node {node}: {fault}" for fault in faults]
        else:
            sound.append(ENTRY.read(found[0]))
    if len(named) == len(market.ids) and not problems:
        problems += [
            f"node {node}: its entry is out of place"
            for node, name in zip(market.ids, named, strict=True)
            if node != name
        ]
    if len(sound) == len(market.ids):
        finals = Commitment.sum_of(entry.final for entry in sound)
        if finals != Commitment.to(-header.rent_units, header.blinding_sum):
            problems.append("the final balances and the congestion rent do not sum to zero")
    if problems:
        raise VerificationError("\n".join(problems))
    return Verdict(
        header.day,
        len(sound),
        money_text(header.rent_units),
        tuple(e.node for e in sound if e.claim and not e.claim.passed),
        tuple(e.node for e in sound if e.clearing and not e.claim),
    )


def _seal_problems(
    binding: Binding,
    header: TranscriptHeader,
    body: str,
    seals: Mapping[str, Any],
    market: Market,
    certificates: Mapping[str, Certificate],
) -> list[str]:
    holders = tuple(node for node in market.holders if node in header.holders)
    if holders != header.holders or len(holders) < market.fewest_holders:
        return ["the transcript's holders are not a quorum of the market's"]
    problems = [f"{node!r} has a seal, but is no holder" for node in seals if node not in holders]
    broken = [
        node
        for node in holders
        if not certificates[node].verifies(
            binding.message("seal", node, body), seals.get(node, ""), retired=True
        )
    ]
    if len(broken) == len(holders):
        return [*problems, "no holder's seal fits: the header was changed, or certs/ is another's"]
    return problems + [f"node {node}: its seal is missing or is not its own" for node in broken]


def is_sealed(
    transcript: Transcript,
    node: str,
    binding: Binding,
    market: Market,
    certificates: Mapping[str, Certificate],
) -> bool:
    """Whether most of a quorum of holders have sealed this entry, for the clearing of `binding`."""
    header, entry, body = transcript.header, transcript.entry(node), transcript.header.digest
    holders = [holder for holder in market.holders if holder in header.holders]
    valid = sum(
        certificates[holder].verifies(
            binding.message("seal", holder, body), transcript.seals.get(holder, ""), retired=True
        )
        for holder in holders
        if holder in certificates
    )
    return (
        entry is not None
        and (header.digests or {}).get(node) == digest(ENTRY.write(entry))
        and len(holders) >= market.fewest_holders
        and valid > threshold_of(len(holders))
    )


def _entry_faults(
    binding: Binding, header: TranscriptHeader, raw: Any, certificate: Certificate
) -> list[str]:
    try:
        entry = ENTRY.read(raw)
        balance, imbalance = Commitment.sum_of(entry.balance), Commitment.sum_of(entry.imbalance)
    except ValueError:
        return ["its entry is malformed"]
    faults, node = [], entry.node
    if digest(raw) != (header.digests or {}).get(node):
        faults.append("its entry is not the one that the holders sealed")
    if {len(entry.balance), len(entry.imbalance)} != {threshold_of(len(header.holders)) + 1}:
        faults.append("its commitments do not have one part from each of the leading holders")
    committed = entry.clearing.commitment if entry.clearing else Commitment.to(0, 0).hex()
    if entry.clearing and not binding.commitment_holds(certificate, node, entry.clearing):
        faults.append("its commitment does not bear its signature for this market and day")
    if balance.hex() != committed:
        faults.append("the balance used in settlement is not the one committed to at clearing")
    claim = entry.claim
    if claim and claim.phase2 != binding.claim_holds(certificate, node, committed, claim):
        faults.append("its proof does not give the result that is recorded for it")
    if (balance + imbalance).hex() != entry.final:
        faults.append("its final balance is not its balance plus its imbalance")
    return faults


def verify_statement(transcript: Mapping[str, Any], statement: Any) -> tuple[str, str]:
    """The node and the final balance that a statement opens in a verified transcript."""
    try:
        node, opening = statement["node"], OPENING.read(statement["opening"])
        units, blinding = opening.units, opening.blinding
        stated = float(statement.get("final_balance", units / MONEY_UNITS))
        (entry,) = (entry for entry in transcript["entries"] if entry["node"] == node)
    except (ValueError, TypeError, KeyError, ArithmeticError):
        raise VerificationError(
            "the statement is malformed, or names no node of this day"
        ) from None
    if statement.get("day") != transcript["day"]:
        raise VerificationError(f"node {node}: the statement is not of {transcript['day']}")
    if Commitment.to(units, blinding).hex() != entry["final"] or stated != units / MONEY_UNITS:
        raise VerificationError(f"node {node}: the statement's amount is not the one committed to")
    return node, money_text(units)
