"""Screen the limits on shares, so that sums are opened only where a limit may break."""

from __future__ import annotations

from copy import copy

import numpy as np

from lemd.clearing.exchange import Flags, Screen, Steps
from lemd.clearing.projection.maps import Network
from lemd.clearing.projection.screen_loads import LimitLoads, load_rows
from lemd.clearing.projection.setup import Totals, own_bounds
from lemd.market.limits import Bounds, Limit
from lemd.market.private import NodeDay
from lemd.market.timeline import Floats

# A test on shares is good to 1 %, so a load counts as this much larger.
_MARGIN = 1.011
# With less room than this part of the whole market's power, a load could overflow its test.
_LEAST_ROOM = 2.0**-9
# A screen costs as much as dozens of iterations. So the first waits until the schedules have taken
# shape, and each next one waits longer, the more so if this one found nothing.
_FIRST, _SHORTEST_WAIT, _QUIET_WAIT, _LONGEST_WAIT = 20, 10, 80, 160


class WatchList:
    """The (limit, step) pairs that have failed a screen. Their owners are shown their sums."""

    def __init__(self, network: Network, own: NodeDay, totals: Totals) -> None:
        self._network, self._own, self._totals = network, own, totals
        self.steps: dict[Limit, Flags] = {}
        self._due, self._wait = _FIRST, _SHORTEST_WAIT

    def is_due(self, iteration: int) -> bool:
        return iteration >= self._due

    def screen(self, iteration: int, power_kw: Floats) -> Steps[dict[Limit, Bounds]]:
        """Watch what fails where this node injects `power_kw`. Returns its limits' new bounds."""
        network, view = self._network, self._network.view
        if not view.limits:
            return {}
        network.loads = network.loads or LimitLoads(network, self._totals)
        loads = copy(network.loads)
        loads.gain = loads.gain * _MARGIN
        for limit, steps in self.steps.items():
            loads.gain[network.place[limit], steps] = 0
        largest = np.array([[float(view.largest(limit))] for limit in view.limits])
        failed = loads.gain * largest > 1 / (_LEAST_ROOM * len(network.members))
        loads.gain[failed] = 0
        if loads.gain.any():
            failed |= yield Screen(loads, load_rows(network, self._own, self._totals, power_kw))
        grown = {}
        for place in np.flatnonzero(failed.any(axis=1)).tolist():
            limit = view.limits[place]
            grown[limit] = failed[place] | self.steps.get(limit, False)
        self.steps |= grown
        self._wait = min(2 * self._wait, _LONGEST_WAIT) if self.steps else _QUIET_WAIT
        if failed.sum() > sum(steps.sum() for steps in self.steps.values()) / 10:
            self._wait = _SHORTEST_WAIT
        self._due = iteration + self._wait
        return (yield from own_bounds(network, self._own, self._totals, grown)) if grown else {}
