"""Choose the distributed method that a day asks for."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial

from lemd.clearing.drop_outs import Memory, clear_privately
from lemd.clearing.exchange import Cleared, Steps
from lemd.clearing.projection.admm import clear_node
from lemd.clearing.projection.maps import Network
from lemd.clearing.projection.setup import check_method
from lemd.market.ownership import spread_owners
from lemd.market.private import NodeDay
from lemd.market.public import MarketDay
from lemd.market.sensitivity import Sensitivity


def method_for(
    public: MarketDay, members: tuple[str, ...], *, secure: bool, memory: Memory | None = None
) -> Callable[[NodeDay], Steps[Cleared]]:
    """What starts a member's side of the clearing among `members`.

    `memory` has what the day's earlier secure sessions opened at the node.
    """
    check_method(public.market, public.method)
    view = Sensitivity(public.market, members)
    if public.method.consensus == "neighbour":
        # Every party solves a convex problem here, so this import brings CVXPY with it.
        from lemd.clearing.neighbour import admm, layout

        tree = layout.Layout(view, uncertain=public.method.chance == "full")
        return partial(admm.clear_node, Network(public, view, tree.owners), tree)
    if not secure:
        return partial(clear_node, Network(public, view, spread_owners(view)))
    began, seconds = time.monotonic(), public.market.deadlines.session_seconds
    method = partial(clear_node, clock=lambda: (time.monotonic() - began) / seconds)
    return lambda own: clear_privately(method, public, view, own, memory or Memory())
