"""A limit's local step: the nearest point that keeps it, in closed form but for one root."""

from __future__ import annotations

import numpy as np

from lemd.market.limits import Room
from lemd.market.timeline import Floats


def project(
    room: Room, power_kw: Floats, reserve_kw: Floats, reserve_weight: float, give_kw: float
) -> tuple[Floats, Floats]:
    """Minimise ½(a - power)² + ½·weight·(b - reserve)² + give·max(excess(a, b), 0).

    `give_kw` is the value of lost load over ρ, and infinite for a hard limit. By symmetry it is
    enough to shrink u = |a - centre| and v = |b - offset|.
    """
    broken = np.flatnonzero(room.excess_kw(power_kw, reserve_kw) > 0)
    if not len(broken):
        return power_kw, reserve_kw
    from_centre = (power_kw - room.centre_kw)[broken]
    from_offset = (reserve_kw - room.offset_kw)[broken]
    u, v = abs(from_centre), abs(from_offset)
    width, floor = room.width_kw[broken], room.floor_kw[broken]
    if room.z:
        v = _shrink(u, v, width, floor, room.z, reserve_weight, give_kw)
    u = np.maximum(np.clip(width - room.z * np.hypot(v, floor), 0, u), u - give_kw)
    power, reserve = power_kw.copy(), reserve_kw.copy()
    power[broken] = room.centre_kw[broken] + np.copysign(u, from_centre)
    reserve[broken] = room.offset_kw[broken] + np.copysign(v, from_offset)
    return power, reserve


def _shrink(
    u: Floats, v: Floats, width: Floats, floor: Floats, z: float, weight: float, give: float
) -> Floats:
    """The root of the objective's slope in v, which rises with v.

    Each pass tries 63 points at once, since NumPy's cost is in its calls.
    """
    low, span = np.zeros(len(v)), v.copy()
    fractions = np.arange(1, 64)[:, None] / 64
    for _ in range(6):
        trial = low + span * fractions
        spread = np.sqrt(trial * trial + floor * floor) + 1e-300
        left = width - z * spread
        pull = np.where(left < 0, min(give, 1e100), np.clip(u - left, 0, give))
        slope = weight * (trial - v) + pull * z * trial / spread
        span /= 64
        low += span * np.count_nonzero(slope < 0, axis=0)
    return low + span / 2
