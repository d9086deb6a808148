"""Who is shown what, and whose data they could solve for, from the public files alone."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lemd.market.limits import Limit
from lemd.market.openings import Opening
from lemd.market.ownership import PROTECTED, Integers, limit_rows, prior_spans, private_owners
from lemd.market.public import Market, Method
from lemd.market.recovery import Recovery
from lemd.market.sensitivity import Sensitivity
from lemd.mpc.session import threshold_of

METERED = "metered energy"

PUBLIC_FILES = (
    "the grid, its limits, and each node's id, bus, role, address and connection_kva",
    "prices, tariffs, risk levels and certificates",
    "who takes part in each session",
)


@dataclass(frozen=True)
class Exposure:
    """What one party, or a coalition, is shown and can solve for.

    `isolates` maps a node to the kinds of its data. `dispatch` are the nodes whose participation,
    and whose assets' moves between iterations, can be solved for as well.
    """

    parties: tuple[str, ...]
    shown: tuple[Opening, ...]
    limits: tuple[str, ...]
    isolates: Mapping[str, Sequence[str]]
    dispatch: tuple[str, ...]
    breaks_sharing: bool


class Privacy:
    """The openings of a day on which all nodes take part and all meters but `silent` report."""

    def __init__(self, market: Market, method: Method, silent: Collection[str] = ()) -> None:
        self.market, self.method = market, method
        self._view = view = Sensitivity(market, market.ids)
        reporting = set(market.ids).difference(silent)
        self._recovery = Recovery.of(market, reporting, reporting)
        self._nodes: Mapping[str, Sequence[str]] = {}
        unused = {Opening.NEIGHBOUR_AVERAGES}
        if method.consensus == "neighbour":
            from lemd.clearing.neighbour import layout

            self._limits: Mapping[str, Sequence[Limit]] = layout.shown_limits(view)
            self._nodes = layout.shown_nodes(view)
            unused = {o for o in Opening if o.phase == "clearing"}.difference(layout.OPENINGS)
        else:
            owned: dict[str, list[Limit]] = {}
            for limit, owner in private_owners(market, market.ids).items():
                owned.setdefault(owner, []).append(limit)
            self._limits = owned
        self.openings = tuple(opening for opening in Opening if opening not in unused)

    @property
    def colluders(self) -> int:
        """How many holders must pool their shares to open anything."""
        return threshold_of(len(self.market.holders)) + 1

    @property
    def fewest_colluders(self) -> int:
        """The same in a session with no more than the quorum."""
        return threshold_of(self.market.fewest_holders) + 1

    def _sees(self, party: str, opening: Opening) -> bool:
        return {
            "holders": party in self.market.holders,
            "substation": party == self.market.substation,
            "owner": bool(self._limits.get(party)),
            "silent": party in self._recovery.shown,
        }.get(opening.audience, True)

    def _marks(self, nodes: Iterable[str]) -> Integers:
        return np.isin(self.market.ids, list(nodes)).astype(np.int64)

    def exposure(self, parties: Sequence[str]) -> Exposure:
        ids, view = self.market.ids, self._view
        limits = sorted({limit for party in parties for limit in self._limits.get(party, ())})
        spans = prior_spans(view, parties)
        islands = [
            self._marks(island)
            for island in self._recovery.groups
            if set(island) & set(parties) & set(self._recovery.shown)
        ]
        metered = spans["schedule"].extended(islands)
        # Without chance constraints on the grid, a limit needs no moment of σ².
        opened = [k for k in spans if k != "σ" or self.method.chance == "full"]
        for limit in limits:
            rows = limit_rows(view, limit)
            spans |= {kind: spans[kind].extended(rows[kind]) for kind in opened}
        direct = [self._marks([node]) for party in parties for node in self._nodes.get(party, ())]
        spans = {kind: span.extended(direct) for kind, span in spans.items()}
        found = {kind: spans[kind].isolated for kind in PROTECTED} | {METERED: metered.isolated}
        breaks = len(set(parties) & set(self.market.holders)) >= self.colluders
        isolates = {
            node: kinds
            for place, node in enumerate(ids)
            if node not in parties
            and (kinds := [kind for kind, places in found.items() if breaks or place in places])
        }
        return Exposure(
            tuple(parties),
            tuple(o for o in self.openings if any(self._sees(party, o) for party in parties)),
            tuple(limit.name for limit in limits),
            isolates,
            tuple(ids[n] for n in sorted(spans["dispatch"].isolated) if ids[n] not in isolates),
            breaks,
        )


def leak_lines(exposure: Exposure) -> list[str]:
    """Each leak in a sentence."""
    who = f"node{'s' * (len(exposure.parties) > 1)} {', '.join(exposure.parties)}"
    return [
        f"{who} can isolate node {node}'s {', '.join(kinds)}"
        for node, kinds in exposure.isolates.items()
    ]


def sharing_lines(privacy: Privacy) -> list[str]:
    """What the secrecy of the shares rests on."""
    market = privacy.market
    holders = f"the {len(market.holders)} nodes"
    if market.committee:
        holders = f"the committee ({', '.join(market.committee)})"
    lines = [
        f"Privacy rests on an honest majority of {holders}: any {privacy.colluders} of them that "
        "collude can read every node's data, and fewer learn nothing from their shares."
    ]
    if privacy.fewest_colluders < privacy.colluders:
        lines.append(
            f"When no more than the quorum of {market.fewest_holders} take part, "
            f"{privacy.fewest_colluders} are enough; `quorum` in market.toml raises that."
        )
    return lines
