"""The sums that a clearing needs outside its loop: totals and bounds before it, and caps after."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import GenericAlias

import numpy as np

from lemd.clearing.exchange import Announce, Combine, Flags, LinearMap, Slice, Steps, numbers, only
from lemd.clearing.projection.maps import Network
from lemd.errors import InputError
from lemd.market.caps import Caps
from lemd.market.grid import Row
from lemd.market.limits import Bounds, Limit
from lemd.market.moments import OUTSIDER_ROWS, Moments
from lemd.market.openings import Opening
from lemd.market.outcome import Schedule
from lemd.market.private import NodeDay
from lemd.market.public import Market, Method
from lemd.market.timeline import Floats
from lemd.market.uncertainty import Totals as Totals
from lemd.market.uncertainty import total_terms, totals_from

# The limits whose sums may be opened, and in which steps.
Wanted = Mapping[Limit, Flags]


class LimitSums(LinearMap):
    """Each wanted limit's owner gets the sums of a plan, in the wanted steps alone."""

    def __init__(self, network: Network, plan: Moments | Caps, wanted: Wanted | None) -> None:
        self.network, self.plan, self.width = network, plan, network.steps
        everything = dict.fromkeys(network.view.limits, np.ones(network.steps, bool))
        self.wanted = everything if wanted is None else wanted
        self.limits = sorted(self.wanted)
        self.each, self._outsider_rows = len(plan.outputs), 0
        self.opening = Opening.CAP_SUMS
        if isinstance(plan, Moments):
            self.opening = Opening.LIMIT_MOMENTS
            self._outsider_rows = plan.outsiders * OUTSIDER_ROWS * len(self.limits)

    def owned(self, node: str) -> list[Limit]:
        return [limit for limit in self.network.owned[node] if limit in self.wanted]

    def inputs(self, node: str) -> int:
        root = node == self.network.public.market.substation
        return len(self.plan.inputs) + root * self._outsider_rows

    def outputs(self, node: str) -> int:
        return self.each * len(self.owned(node))

    def apply(self, rows: Mapping[str, Sequence[Row]]) -> Mapping[str, Sequence[Row]]:
        sums = self.plan.sums(rows, self.limits)
        for limit, steps in self.wanted.items():
            if not steps.all():
                sums[limit] = [only(row, steps) for row in sums[limit]]
        return {node: [row for k in self.owned(node) for row in sums[k]] for node in rows}

    def opened(self, node: str, given: Floats) -> Steps[dict[Limit, Floats]]:
        """One round, after which `node` has the sums of each limit that it owns."""
        found: Slice = yield Combine(self, given)
        sums = found.rows.reshape(-1, self.each, self.width)
        return dict(zip(self.owned(node), sums, strict=True))


def check_method(market: Market, method: Method) -> None:
    """The neighbour method's own equations are those of a balanced, lossless feeder of members."""
    keys = {
        "a node's phases": market.unbalanced,
        'model = "ac-safe"': market.grid.model == "ac-safe",
        "outsiders = true": market.grid.outsiders,
    }
    if method.consensus == "neighbour" and any(keys.values()):
        named = " and ".join(key for key, used in keys.items() if used)
        raise InputError(
            f"market.toml: --consensus neighbour cannot clear a market with {named}; "
            "use --consensus projection, or remove that"
        )


def market_totals(network: Network, own: NodeDay) -> Steps[Totals]:
    mine = total_terms(network.public, own)
    opened: Slice = yield Combine(sum_opening=Opening.TOTALS, summed=mine)
    return totals_from(network.public, opened.summed, network.flexible)


def own_bounds(
    network: Network, own: NodeDay, totals: Totals, wanted: Wanted | None = None
) -> Steps[dict[Limit, Bounds]]:
    """The bounds of the `wanted` limits that this node owns. Other steps hold no real bounds."""
    moments = Moments(network.public, network.view, totals)
    linear = LimitSums(network, moments, wanted)
    sums = yield from linear.opened(own.node.id, moments.rows(own, linear.limits))
    return {limit: moments.bounds(limit, found) for limit, found in sums.items()}


def with_caps(
    network: Network,
    own: NodeDay,
    totals: Totals,
    schedule: Schedule,
    bounds: Mapping[Limit, Bounds],
    wanted: Wanted | None = None,
) -> Steps[Schedule]:
    """The final schedule with its caps. `bounds` are the owner's, and hold in the `wanted` steps.

    Every other limit and step must have room for z times `totals.spread_kw`.
    """
    if totals.upward_kw is None or not (network.view.limits if wanted is None else wanted):
        return schedule
    caps = Caps(network.public, network.view, totals)
    linear = LimitSums(network, caps, wanted)
    sums = yield from linear.opened(own.node.id, caps.rows(own, schedule))
    said = {}
    for limit, found in sums.items():
        mine = caps.levels(limit, bounds[limit], found)
        if (named := np.isfinite(mine) & linear.wanted[limit]).any():
            said[limit.name] = np.where(named, mine, -1).ravel().tolist()  # JSON has no infinity
    shape = GenericAlias(dict, (str, numbers(3 * network.steps)))
    told = yield Announce(Opening.CAP_LEVELS, said, shape)
    levels = {
        limit: np.reshape(heard[limit.name], (3, -1))
        for owner, heard in told.items()
        for limit in network.owned[owner]
        if limit.name in heard
    }
    return caps.applied(own, schedule, {k: np.where(v < 0, np.inf, v) for k, v in levels.items()})
