"""Caps: each node's part of the room that a schedule leaves below a limit.

A limit that is near in a step names a level λ for it, and a node that presses on that limit may
then stray from its schedule by λ·σ at most. The export caps of all nodes together fit in the room.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from lemd.market.assets.renewable import Renewable
from lemd.market.grid import Row
from lemd.market.limits import Bounds, Limit
from lemd.market.moments import Terms, signed_terms, weighted_sums
from lemd.market.outcome import Schedule
from lemd.market.private import NodeDay
from lemd.market.public import MarketDay
from lemd.market.sensitivity import Sensitivity
from lemd.market.timeline import Floats
from lemd.market.uncertainty import CHARGERS, Totals, follows_caps

# Levels are public, so they are rounded down to this part of σ.
LEVEL_STEP = 1 / 8
# A limit is near where its room is under z times the public spread, or binds at just that.
_NEAR = 1.01
# With this many times z of room, a plant needs no cap.
_AMPLE = 2.0
# Errors in demand count in full, so chargers are capped only where the room is within this many
# times their margin, and at z·σ. That cuts off the tails that a normal error does not have. A lower
# cap would shed every small error too, which leaves cars short and gives the reserve signal a mean.
_TIGHT = 1.25
# Export caps cut errors off above, so the signal would have a mean, and empty the batteries that
# answer it. It is cut off at the same level below, but no nearer to zero than this part of s.
_LEAST_SIGNAL = 0.5

# A limit's levels by step, infinite where it names none. Its three rows are for the exports of the
# nodes that raise its quantity, for the exports of those that lower it, and for imports. A level
# for imports also says that the limit needs the whole answer to the signal.
Levels = Floats


class Caps:
    """One day's sums for the caps, and what follows from them."""

    inputs = ("power", "reserve", "plant sigma")

    def __init__(self, public: MarketDay, view: Sensitivity, totals: Totals) -> None:
        self.public, self.view, self.totals = public, view, totals
        raising, *lowering = signed_terms(view, "plant sigma", "plant sigma")
        self.plan: dict[str, Terms] = {
            "power": [("power", view.resistance)],
            "reserve": [("reserve", view.resistance)],
            "raising": [raising],
        }
        if lowering:
            self.plan["lowering"] = lowering
        self.outputs = list(self.plan)

    def rows(self, own: NodeDay, schedule: Schedule) -> Floats:
        """A node's `inputs`, in units of a typical power."""
        plant_kw = own.sigma_kw * follows_caps(self.public, own, Renewable)
        reserve_kw = schedule.participation * self.totals.sigma_kw
        rows_kw = np.array([schedule.injection_kw, reserve_kw, plant_kw])
        return rows_kw / self.totals.power_kw

    def sums(
        self, rows: Mapping[str, Sequence[Row]], limits: Sequence[Limit]
    ) -> dict[Limit, list[Row]]:
        by_name = {
            name: {node: given[place] for node, given in rows.items()}
            for place, name in enumerate(self.inputs)
        }
        found = weighted_sums(self.view, self.plan, by_name, limits)
        return {limit: list(sums.values()) for limit, sums in found.items()}

    def levels(self, limit: Limit, bounds: Bounds, sums: Sequence[Floats] | Floats) -> Levels:
        unit = self.totals.power_kw
        found = dict(
            zip(self.plan, np.multiply(sums, unit / self.view.largest(limit)), strict=True)
        )
        away = found["power"] - bounds.centre_kw
        above, below = bounds.width_kw - away, bounds.width_kw + away
        upper_kw, lower_kw = bounds.margins_kw(found["reserve"])

        near_kw = _NEAR * bounds.z * self.totals.spread_kw

        def level(room_kw: Floats, margin_kw: Floats, sigma_kw: Floats) -> Floats:
            near = (room_kw < near_kw) & (sigma_kw > 1e-6 * unit)
            part = np.maximum(room_kw - margin_kw, 0) / np.where(near, sigma_kw, 1)
            rounded = np.floor(part / LEVEL_STEP) * LEVEL_STEP
            return np.where(near & (part < _AMPLE * bounds.z), rounded, np.inf)

        tight = (below < np.minimum(near_kw, _TIGHT * lower_kw)) & (lower_kw > 1e-6 * unit)
        unanswered = bounds.margins_kw(0 * away)
        for alone_kw, room_kw, margin_kw in zip(
            unanswered, (above, below), (upper_kw, lower_kw), strict=True
        ):
            tight |= alone_kw > _NEAR * np.maximum(room_kw, margin_kw) + 1e-6 * unit
        return np.array(
            [
                level(above, upper_kw, found["raising"]),
                level(below, lower_kw, -found.get("lowering", 0 * away)),
                np.where(tight, np.ceil(bounds.z / LEVEL_STEP) * LEVEL_STEP, np.inf),
            ]
        )

    def applied(self, own: NodeDay, schedule: Schedule, levels: Mapping[Limit, Levels]) -> Schedule:
        """The schedule with its caps, and with the bound on the signal that goes with them.

        A cap also has room for the node's answer to any signal within that bound. So keeping the
        cap never keeps a node from that answer, and never costs it an imbalance.
        """
        public, totals = self.public, self.totals
        named, lowest = (np.full((rows, public.day.steps), np.inf) for rows in (3, 2))
        for limit, found in levels.items():
            if np.isfinite(found).any():
                named = np.minimum(named, found)
                weight = self.view.everywhere(limit)[self.view.bus[own.node.id]]
                if weight > 0:
                    lowest = np.minimum(lowest, found[[0, 2]])
                elif weight < 0:
                    lowest[0] = np.minimum(lowest[0], found[1])
        capped = np.isfinite(named).any(axis=0)
        if not capped.any():
            return schedule
        z = max(totals.margins.voltage, totals.margins.line)
        even = np.minimum(np.maximum(named.min(axis=0), _LEAST_SIGNAL), z)
        signal_kw = np.where(np.isinf(named[2]), even, z) * totals.sigma_kw
        plans = [schedule.assets[k] for k, a in own.assets.items() if isinstance(a, Renewable)]
        # A node that plans to turn its plants down has no use for more than its schedule.
        turned_down = -sum(plan.power_kw for plan in plans) > 0.01 * own.size_kw

        def cap(sign: int, level: Floats, sigma_kw: Floats, follows: bool) -> Floats | None:
            if not follows or np.isinf(level).all():
                return None
            room_kw = np.nan_to_num(level, posinf=0) * sigma_kw + schedule.participation * signal_kw
            return np.where(np.isinf(level), np.inf, sign * schedule.injection_kw + room_kw)

        plant_kw = np.where(turned_down, 0, own.sigma_kw)
        return replace(
            schedule,
            export_cap_kw=cap(1, lowest[0], plant_kw, follows_caps(public, own, Renewable)),
            import_cap_kw=cap(-1, lowest[1], own.sigma_kw, follows_caps(public, own, CHARGERS)),
            signal_limit_kw=np.where(capped, signal_kw, np.inf),
        )
