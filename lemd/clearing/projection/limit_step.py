"""A limit's local step: the nearest point that keeps it, in closed form but for one root."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from lemd.market.limits import Bounds
from lemd.market.timeline import Floats


def project(
    bounds: Bounds,
    power_kw: Floats,
    reserve_kw: Floats,
    reserve_weight: Floats | float,
    soft_threshold_kw: Floats | float,
) -> tuple[Floats, Floats]:
    """Minimise ½(a - power)² + ½·weight·(b - reserve)² + threshold·max(excess, 0).

    `soft_threshold_kw` is the value of lost load over ρ, and infinite for a hard limit. It and the
    weight are for all steps or for each. By symmetry
    it is enough to shrink u = |a - centre| and v = |b - offset|.
    """
    broken = np.flatnonzero(bounds.excess_kw(power_kw, reserve_kw) > 0)
    if not len(broken):
        return power_kw, reserve_kw
    weight, threshold = (
        np.broadcast_to(k, power_kw.shape)[broken] for k in (reserve_weight, soft_threshold_kw)
    )
    power, reserve = power_kw.copy(), reserve_kw.copy()
    if bounds.lower_floor_kw is not None:
        power[broken], reserve[broken] = _project_uneven(
            bounds.at(broken), power[broken], reserve[broken], weight, threshold
        )
        return power, reserve
    from_centre = (power_kw - bounds.centre_kw)[broken]
    from_offset = (reserve_kw - bounds.offset_kw)[broken]
    u, v = abs(from_centre), abs(from_offset)
    width, floor = bounds.width_kw[broken], bounds.floor_kw[broken]
    if bounds.z:
        v = _shrink(u, v, width, floor, bounds.z, weight, threshold)
    u = np.maximum(np.clip(width - bounds.z * np.hypot(v, floor), 0, u), u - threshold)
    power[broken] = bounds.centre_kw[broken] + np.copysign(u, from_centre)
    reserve[broken] = bounds.offset_kw[broken] + np.copysign(v, from_offset)
    return power, reserve


def _shrink(
    u: Floats, v: Floats, width: Floats, floor: Floats, z: float, weight: Floats, threshold: Floats
) -> Floats:
    """The root of the objective's slope in v."""
    most = np.minimum(threshold, 1e100)

    def slope(trial: Floats) -> Floats:
        spread = np.sqrt(trial * trial + floor * floor) + 1e-300
        left = width - z * spread
        pull = np.where(left < 0, most, np.clip(u - left, 0, most))
        return np.asarray(weight * (trial - v) + pull * z * trial / spread)

    return _root(slope, np.zeros(len(v)), v)


def _project_uneven(
    bounds: Bounds, power_kw: Floats, reserve_kw: Floats, weight: Floats, threshold: Floats
) -> tuple[Floats, Floats]:
    """`project`, where the two sides have spreads of their own."""
    away, z, most = power_kw - bounds.centre_kw, bounds.z, np.minimum(threshold, 1e100)
    lower_offset, _ = bounds.lower

    def pulls(above: Floats, below: Floats) -> tuple[Floats, Floats, Floats]:
        """The multipliers of the two sides, and how far they move the power."""
        top, bottom = bounds.width_kw - above, below - bounds.width_kw
        middle = (top + bottom) / 2
        nearest = np.clip(away, np.minimum(bottom, middle), np.maximum(top, middle))
        move = np.clip(away - nearest, -most, most)
        both = np.where(top < bottom, (most - abs(move)) / 2, 0)
        return both + np.maximum(move, 0), both + np.maximum(-move, 0), move

    def slope(trial: Floats) -> Floats:
        above, below = bounds.margins_kw(trial)
        down, up, _ = pulls(above, below)
        upper = down * ((trial - bounds.offset_kw) / (above + 1e-300))
        lower = up * ((trial - lower_offset) / (below + 1e-300))
        return np.asarray(weight * (trial - reserve_kw) + z * z * (upper + lower))

    if z:
        ends = np.array([reserve_kw, bounds.offset_kw, lower_offset])
        reserve_kw = _root(slope, ends.min(axis=0), ends.max(axis=0))
    return power_kw - pulls(*bounds.margins_kw(reserve_kw))[2], reserve_kw


def _root(slope: Callable[[Floats], Floats], low: Floats, high: Floats) -> Floats:
    """Where a rising function passes zero.

    Each pass tries 63 points at once, since NumPy's cost is in its calls.
    """
    span, fractions = high - low, np.arange(1, 64)[:, None] / 64
    for _ in range(6):
        below = np.count_nonzero(slope(low + span * fractions) < 0, axis=0)
        span = span / 64
        low = low + span * below
    return low + span / 2
