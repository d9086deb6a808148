"""What in changed public files could weaken one member's privacy, or change its bill."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from lemd.analysis.privacy import Privacy
from lemd.formats.market_file import market_data
from lemd.market.public import Market, Method
from lemd.mpc.session import threshold_of
from lemd.records.editions import PublicFiles

# Whatever is not named here needs consent, and so does any key that a later release adds.
# The feeder and its members change by their nature, so they are judged by the leaks they open.
_FREE = ("name", "nodes", "committee", "quorum", "grid.", "risk.", "weather.", "prices.file")
_FREE_DEADLINES = ("clearing", "settlement", "join_", "silence_", "session_", "retry_")


def concerns(node: str, agreed: PublicFiles, new: PublicFiles, method: Method) -> list[str]:
    """Why `node`'s owner must consent to `new`, in sentences.

    `agreed` has the market that it last agreed to, and every certificate that it has trusted.
    """
    found = list(_key_changes(node, agreed, new))
    if node in new.market.by_id:
        found += _holder_changes(agreed.market, new.market)
        found += _term_changes(node, agreed.market, new.market)
        found += _new_leaks(node, agreed.market, new.market, method)
    return found


def _key_changes(me: str, agreed: PublicFiles, new: PublicFiles) -> Iterator[str]:
    for node in new.certificates:
        before, after = agreed.key_print(node), new.key_print(node)
        if node != me and before != after and (before or node in new.market.holders):
            what = "has another key" if before else "holds shares, and its key is new to you"
            yield f"Node {node} {what}: {after}. Ask its owner whether that is right."


def _holder_changes(old: Market, new: Market) -> Iterator[str]:
    def enough(market: Market) -> int:
        return threshold_of(market.fewest_holders) + 1

    if set(old.holders) != set(new.holders):
        yield (
            f"Shares of your data are held by {', '.join(new.holders)}, in place of "
            f"{', '.join(old.holders)}. On a day with a bare quorum, {enough(new)} of them "
            "together could read it."
        )
    if old.fewest_holders != new.fewest_holders:
        yield (
            f"The quorum goes from {old.fewest_holders} to {new.fewest_holders}, so the fewest "
            f"nodes that could read your data together go from {enough(old)} to {enough(new)}."
        )


def _flat(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in table.items():
        found |= (
            _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        )
    return found


def _terms(node: str, market: Market) -> dict[str, Any]:
    data = market_data(market)
    if (both := data["prices"].pop("tariff_per_mwh", None)) is not None:
        data["prices"] |= {"import_tariff_per_mwh": both, "export_tariff_per_mwh": both}
    free = (*_FREE, *(f"deadlines.{name}" for name in _FREE_DEADLINES))
    terms = {key: value for key, value in _flat(data).items() if not key.startswith(free)}
    own: dict[str, Any] = next((entry for entry in data["nodes"] if entry["id"] == node), {})
    # Outsiders decide who pays for what the meters leave unexplained.
    terms |= {"grid.outsiders": market.grid.outsiders, "the substation": market.substation}
    return terms | _flat(own, "your ")


def _term_changes(node: str, old: Market, new: Market) -> Iterator[str]:
    before, after = _terms(node, old), _terms(node, new)
    for key in dict.fromkeys([*before, *after]):
        if before.get(key) != after.get(key):
            was, will = (side.get(key, "not given") for side in (before, after))
            yield f"In market.toml, {key} goes from {was} to {will}."


def _new_leaks(node: str, old: Market, new: Market, method: Method) -> Iterator[str]:
    """Nobody vouches for new members but the organiser, so they count as one party with it."""
    if node not in old.by_id or (old.nodes, old.grid) == (new.nodes, new.grid):
        return
    before, after = Privacy(old, method), Privacy(new, method)

    def learnt(privacy: Privacy, parties: list[str]) -> set[str]:
        known = [party for party in parties if party in privacy.market.by_id]
        exposure = privacy.exposure(known)
        return {*exposure.isolates.get(node, ()), *exposure.close.get(node, ())}

    newcomers = [other for other in new.ids if other not in old.by_id]
    groups = [[other] for other in new.ids if other in old.by_id and other != node]
    for parties in groups + ([[new.substation, *newcomers]] if newcomers else []):
        if (kinds := learnt(after, parties)) and (kinds := kinds - learnt(before, parties)):
            who = f"Nodes {', '.join(parties)} together" if parties[1:] else f"Node {parties[0]}"
            yield f"{who} could then work out your {', '.join(sorted(kinds))}."
