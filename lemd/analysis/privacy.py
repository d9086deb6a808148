"""Who is shown what, and how closely they could estimate others, from the public files alone."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from lemd.market.closeness import CLOSE, DISPATCH, EXACT, Estimates, Sight, residuals
from lemd.market.limits import market_limits
from lemd.market.openings import Opening
from lemd.market.ownership import Sessions, ownership
from lemd.market.public import Market, Method
from lemd.market.recovery import Recovery
from lemd.market.sensitivity import Sensitivity
from lemd.mpc.session import threshold_of
from lemd.mpc.storage import stored_threshold
from lemd.protocol.terms import fewest_homes, homes_among, lack_of_homes

METERED = "metered energy"

PUBLIC_FILES = (
    "the grid, its limits, and each node's id, bus, role, address and connection_kva",
    "prices, tariffs, risk levels and certificates",
    "who takes part in each session",
)

# By node and kind of data, the error of the best estimate, as a part of the spread between homes.
Errors = Mapping[str, Mapping[str, float]]


@dataclass(frozen=True)
class Exposure:
    """What one party, or a coalition, is shown and can solve for.

    `isolates` maps a node to the kinds of its data, and `close` has the estimates that are not
    exact but within `CLOSE`. `dispatch` are the nodes whose participation, and whose assets' moves
    between iterations, can be solved for as well.
    """

    parties: tuple[str, ...]
    shown: tuple[Opening, ...]
    limits: tuple[str, ...]
    isolates: Mapping[str, Sequence[str]]
    dispatch: tuple[str, ...]
    breaks_sharing: bool
    close: Errors


class Privacy:
    """The openings of a day on which all meters but `silent` report.

    `sessions` says who takes part, by default everyone. Every limit is taken to come near, unless
    `opened` names those that did.
    """

    def __init__(
        self,
        market: Market,
        method: Method,
        silent: Collection[str] = (),
        sessions: Sessions = (),
        opened: Collection[str] | None = None,
    ) -> None:
        self.market, self.method, self.sessions = market, method, sessions or (market.ids,)
        self.members = self.sessions[-1]
        self.holders = tuple(node for node in market.holders if node in set(self.members))
        view = Sensitivity(market, self.sessions[0])
        self._estimates = Estimates(view, self.sessions[1:], moments=method.chance == "full")
        reporting = set(self.members).difference(silent)
        self._recovery = Recovery.of(market, reporting, reporting)
        self._recovering = set(self._recovery.shown).intersection(self.members)
        self._nodes: Mapping[str, Sequence[str]] = {}
        self._sights: Mapping[str, Collection[Sight]]
        unused = {Opening.NEIGHBOUR_AVERAGES}
        if method.consensus == "neighbour":
            from lemd.clearing.neighbour import layout

            shown = layout.shown_limits(view)
            self._sights = {party: list(map(Sight, limits)) for party, limits in shown.items()}
            self._nodes = layout.shown_nodes(view)
            unused = {o for o in Opening if o.phase == "clearing"}.difference(layout.OPENINGS)
        else:
            self._sights = {
                party: [s for s in sights if opened is None or s.limit.name in opened]
                for party, sights in ownership(market, self.sessions).shown.items()
            }
        unused |= _not_opened(market, method, self.sessions)
        self.openings = tuple(opening for opening in Opening if opening not in unused)

    @property
    def colluders(self) -> int:
        """How many holders must pool their shares to open anything."""
        return threshold_of(len(self.holders)) + 1

    @property
    def fewest_colluders(self) -> int:
        """The same in a session with no more than the quorum."""
        return threshold_of(self.market.fewest_holders) + 1

    @property
    def stored_colluders(self) -> int:
        """How many holders must pool what they store to read schedules and balances."""
        return stored_threshold(len(self.holders), self.market.fewest_holders) + 1

    def _sees(self, party: str, opening: Opening) -> bool:
        return {
            "holders": party in self.holders,
            "substation": party == self.market.substation,
            "owner": bool(self._sights.get(party)),
            "silent": party in self._recovering,
        }.get(opening.audience, True)

    def _view_of(self, parties: Sequence[str]) -> tuple[list[str], list[Sight]]:
        """The nodes whose values the parties are shown as they are, and the sums they are shown."""
        direct = [node for party in parties for node in self._nodes.get(party, ())]
        sights = {sight for party in parties for sight in self._sights.get(party, ())}
        return [node for node in dict.fromkeys(direct) if node not in parties], sorted(sights)

    def _breaks_sharing(self, parties: Sequence[str]) -> bool:
        return len(set(parties).intersection(self.holders)) >= self.stored_colluders

    def _metered(self, parties: Sequence[str]) -> list[str]:
        """The nodes whose readings follow from what silent parties are shown of their islands."""
        if not (shown := self._recovering.intersection(parties)):
            return []
        others = [node for node in self.market.ids if node not in parties]
        islands = [island for island in self._recovery.groups if shown.intersection(island)]
        rows = [[float(node in island) for node in others] for island in [others, *islands]]
        errors = residuals(rows, [1] * len(others))
        return [node for node, error in zip(others, errors, strict=True) if error < EXACT]

    def exposure(self, parties: Sequence[str]) -> Exposure:
        estimates, (direct, sights) = self._estimates, self._view_of(parties)
        kinds, breaks = (*estimates.protected, DISPATCH), self._breaks_sharing(parties)
        found = estimates.singled_out([*parties, *direct], sights, kinds)
        found |= {(k, node): 0.0 for k in kinds for node in direct if estimates.has(node, k)}
        found |= {(METERED, node): 0.0 for node in self._metered(parties)}
        kinds = (*estimates.protected, METERED)
        if breaks:
            found |= {(k, node): 0.0 for k in kinds for node in self.members if node not in parties}
        named = {node for (_, node), error in found.items() if error < CLOSE}
        errors = {
            node: {kind: found.get((kind, node), 1.0) for kind in kinds}
            for node in (self.market.ids if named else ())
            if node in named
        }
        exact = {n: [k for k in kinds if by_kind[k] < EXACT] for n, by_kind in errors.items()}
        close = {
            node: {kind: error for kind, error in by_kind.items() if EXACT <= error < CLOSE}
            for node, by_kind in errors.items()
        }
        return Exposure(
            tuple(parties),
            tuple(o for o in self.openings if any(self._sees(party, o) for party in parties)),
            tuple(dict.fromkeys(sight.limit.name for sight in sights)),
            {node: kinds for node, kinds in exact.items() if kinds},
            tuple(n for n in errors if found.get((DISPATCH, n), 1) < EXACT and not exact[n]),
            breaks,
            {node: by_kind for node, by_kind in close.items() if by_kind},
        )

    def estimates(self, parties: Sequence[str]) -> Errors:
        """How closely the parties can estimate each other node's data."""
        (direct, sights), known = self._view_of(parties), self._breaks_sharing(parties)
        estimates = self._estimates
        found: dict[str, dict[str, float]] = {n: {} for n in self.sessions[0] if n not in parties}
        for kind in estimates.protected:
            errors = estimates.errors([*parties, *direct], sights, kind)
            errors |= {node: 0.0 for node in direct if estimates.has(node, kind)}
            for node, error in errors.items():
                found[node][kind] = 0.0 if known or error < EXACT else error
        return found

    def needs(self, parties: Sequence[str], node: str, kind: str) -> list[str]:
        """Limits that must come near for a close estimate: none of them can be spared."""
        if kind == METERED:
            return []
        (direct, sights), estimates = self._view_of(parties), self._estimates
        for limit in sorted({sight.limit for sight in sights}):
            fewer = [sight for sight in sights if sight.limit != limit]
            errors = estimates.singled_out([*parties, *direct], fewer, [kind])
            sights = fewer if node in direct or errors.get((kind, node), 1) < CLOSE else sights
        return list(dict.fromkeys(sight.limit.name for sight in sights))


def _not_opened(market: Market, method: Method, sessions: Sessions) -> set[Opening]:
    """The openings that the public files rule out."""
    of_limits = {Opening.CARRIED_SUMS, Opening.LIMIT_MOMENTS, Opening.LIMIT_TOTALS}
    of_caps = {Opening.CAP_SUMS, Opening.CAP_LEVELS}
    conditions = (
        (market_limits(market), of_limits | of_caps),
        (method.chance == "full", of_caps),
        (len(sessions[-1]) < len(market.nodes), {Opening.EARLIER}),
        (market.settlement.final_after_days, {Opening.REVISION}),
    )
    return {opening for holds, openings in conditions if not holds for opening in openings}


def refusal(privacy: Privacy) -> str | None:
    """Why no session would start among these members."""
    market, holders = privacy.market, len(privacy.holders)
    if holders < market.fewest_holders:
        return f"{holders} nodes that hold shares are in, of {market.fewest_holders} needed"
    return lack_of_homes(market, privacy.members)


def percent(error: float) -> str:
    return f"{100 * error:.0f} %" if error >= CLOSE else f"{100 * error:.2g} %"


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
    holders = f"the {len(privacy.holders)} nodes"
    if market.committee:
        holders = f"the committee ({', '.join(privacy.holders)})"
    lines = [
        f"Privacy rests on {holders}: any {privacy.colluders} of them that collude can read every "
        "node's data, and fewer learn nothing from a session's shares."
    ]
    if privacy.stored_colluders < privacy.colluders:
        lines.append(
            f"Any {privacy.stored_colluders} can read the stored schedules and balances, so that a "
            "day can be settled with some holders away."
        )
    if privacy.fewest_colluders < privacy.colluders:
        lines.append(
            f"When no more than the quorum of {market.fewest_holders} take part, "
            f"{privacy.fewest_colluders} are enough; `quorum` in market.toml raises that."
        )
    return lines


def session_warnings(privacy: Privacy) -> list[str]:
    """What a market risks with the fewest members that it admits to a session."""
    market, warnings = privacy.market, []
    holders, homes = len(market.holders), homes_among(market, market.ids)
    if privacy.fewest_colluders < privacy.colluders - 1:
        warnings.append(
            f"market.toml: at the quorum of {market.fewest_holders}, {privacy.fewest_colluders} of "
            f"the {holders} holders can read every node's data; set quorum = "
            f"{2 * privacy.colluders - 3} or more"
        )
    if (settling := 2 * privacy.stored_colluders - 1) > market.fewest_holders:
        warnings.append(
            f"market.toml: a day that all {holders} holders cleared settles only with {settling} "
            f"of them, not with the quorum of {market.fewest_holders}, since its stored shares "
            f"are never made easier to read; set quorum = {settling} to make both alike"
        )
    if fewest_homes(market) < 3:
        warnings.append(
            f"with {homes} homes, a session may hold two or fewer, and each can then work out the "
            "other's σ; find more members"
        )
    return warnings
