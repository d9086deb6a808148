"""A limit's local step: the nearest point that keeps it, in closed form but for one root."""

from __future__ import annotations

import numpy as np

from lemd.market.limits import Bounds
from lemd.market.timeline import Floats


def project(
    bounds: Bounds,
    power_kw: Floats,
    reserve_kw: Floats,
    reserve_weight: float,
    soft_threshold_kw: Floats | float,
) -> tuple[Floats, Floats]:
    """Minimise ½(a - power)² + ½·weight·(b - reserve)² + threshold·max(excess, 0).

    `soft_threshold_kw` is the value of lost load over ρ, for all steps or for each, and infinite
    for a hard limit. By symmetry it is enough to shrink u = |a - centre| and v = |b - offset|.
    """
    broken = np.flatnonzero(bounds.excess_kw(power_kw, reserve_kw) > 0)
    if not len(broken):
        return power_kw, reserve_kw
    from_centre = (power_kw - bounds.centre_kw)[broken]
    from_offset = (reserve_kw - bounds.offset_kw)[broken]
    u, v = abs(from_centre), abs(from_offset)
    width, floor = bounds.width_kw[broken], bounds.floor_kw[broken]
    threshold = np.broadcast_to(soft_threshold_kw, power_kw.shape)[broken]
    if bounds.z:
        v = _shrink(u, v, width, floor, bounds.z, reserve_weight, threshold)
    u = np.maximum(np.clip(width - bounds.z * np.hypot(v, floor), 0, u), u - threshold)
    power, reserve = power_kw.copy(), reserve_kw.copy()
    power[broken] = bounds.centre_kw[broken] + np.copysign(u, from_centre)
    reserve[broken] = bounds.offset_kw[broken] + np.copysign(v, from_offset)
    return power, reserve


def _shrink(
    u: Floats,
    v: Floats,
    width: Floats,
    floor: Floats,
    z: float,
    weight: float,
    soft_threshold: Floats,
) -> Floats:
    """The root of the objective's slope in v, which rises with v.

    Each pass tries 63 points at once, since NumPy's cost is in its calls.
    """
    low, span = np.zeros(len(v)), v.copy()
    fractions = np.arange(1, 64)[:, None] / 64
    most = np.minimum(soft_threshold, 1e100)
    for _ in range(6):
        trial = low + span * fractions
        spread = np.sqrt(trial * trial + floor * floor) + 1e-300
        left = width - z * spread
        pull = np.where(left < 0, most, np.clip(u - left, 0, most))
        slope = weight * (trial - v) + pull * z * trial / spread
        span /= 64
        low += span * np.count_nonzero(slope < 0, axis=0)
    return low + span / 2
