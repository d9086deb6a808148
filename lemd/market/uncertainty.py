"""The nodes' forecast errors, and the market-wide sums of them that every party is shown.

A node's error is √(σ² - b²)·ε + b·ε₀, where ε is its own and ε₀ the same for all. So the total
error has the variance s² = Σ(σ² - b²) + (Σb)².
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from lemd.market.ac_safe import WorstCase, worst_case
from lemd.market.assets.car import Car
from lemd.market.assets.heat_pump import HeatPump
from lemd.market.assets.renewable import Renewable
from lemd.market.private import NodeDay
from lemd.market.public import Margins, MarketDay
from lemd.market.timeline import Floats

# The assets that draw less to keep an import cap.
CHARGERS = (Car, HeatPump)


@dataclass(frozen=True, eq=False)
class Totals:
    """What all parties know of a day's private side.

    `power_kw` is the size of a typical flexible node, and `sigma_kw` is s. `common_kw` is Σb, and
    `upward_kw` the same for what export caps leave of the errors; each is None if no node has
    such a part. No limit's spread ‖(m·y - offset, floor)‖ is above `spread_kw`, and `outside_kw` is
    the σ of all outsiders. `worst` is what an `ac-safe` market tightens its limits for.
    """

    power_kw: float
    sigma_kw: Floats
    sum_sigma_kw: Floats
    spread_kw: Floats
    outside_kw: Floats
    margins: Margins
    worst: WorstCase | None = None
    common_kw: Floats | None = None
    upward_kw: Floats | None = None


def follows_caps(public: MarketDay, own: NodeDay, kinds: type | tuple[type, ...]) -> bool:
    """Whether the node is given caps for its assets of these kinds."""
    method = public.method
    return (
        method.chance == "full"
        and method.consensus == "projection"
        and own.adapts(public.market)
        and any(isinstance(asset, kinds) for asset in own.assets.values())
    )


def own_variance(own: NodeDay) -> Floats:
    return own.sigma_kw**2 - own.common_kw**2


def upward_error(public: MarketDay, own: NodeDay) -> tuple[Floats, Floats]:
    """σ² - b² and b of the error by which the node can still pass its export cap.

    That is generation which cannot be turned down, and demand that fails to come while the
    plants are off already. The second is no more than the demand that was forecast.
    """
    variance, common_kw = own_variance(own), own.common_kw
    if not follows_caps(public, own, Renewable):
        return variance, common_kw
    shares = [asset.share for asset in own.assets.values() if isinstance(asset, Renewable)]
    fixed = max(1 - sum(shares), 0.0)
    z = max(min(public.margins.voltage, public.margins.line), 1.0)
    demand_kw = np.maximum(own.series["demand_kw"], 0) / z
    sky = (own.series["generation_kw"] > 0) & (common_kw > 0)
    return (
        np.minimum(variance, fixed**2 * variance + demand_kw**2),
        np.where(sky, fixed * common_kw, np.clip(common_kw, -demand_kw, demand_kw)),
    )


def _most_kva(own: NodeDay) -> float:
    """A bound on the node's power in any step, as on three such phases, with the outsiders'."""
    if own.node.role == "substation" and (outside := own.outsiders):
        most_kva = abs(outside.load_kw) + abs(outside.reactive_kvar) + 3 * outside.sigma_kw
        return float(most_kva.sum(axis=0).max())
    peak_kw = np.maximum(abs(own.series["demand_kw"]), abs(own.series["generation_kw"]))
    peak_kva = float(np.max(peak_kw + abs(own.reactive_kvar) + 3 * own.sigma_kw))
    return (peak_kva + own.assets_kw) * 3 / len(own.node.phases)


def total_terms(public: MarketDay, own: NodeDay) -> Floats:
    """A node's terms of the sums that `totals_from` reads."""
    learnt = own.margins or public.margins
    outside = np.sum(own.outsiders.sigma_kw**2, axis=0) if own.outsiders else 0 * own.sigma_kw
    numbers = [
        own.size_kw,
        float(follows_caps(public, own, (Renewable, *CHARGERS))),
        float(own.adapts(public.market)),
        learnt.voltage - public.margins.voltage,
        learnt.line - public.margins.line,
        _most_kva(own) if public.market.grid.model == "ac-safe" else 0.0,
    ]
    common = [own.common_kw, abs(own.common_kw), upward_error(public, own)[1]]
    return np.concatenate([numbers, own_variance(own), own.sigma_kw, outside, *common])


def totals_from(public: MarketDay, summed: Floats, flexible: int) -> Totals:
    size_kw, capped, adapting, more_voltage, more_line, most_kva = summed[:6].tolist()
    variance, sum_sigma_kw, outside, common_kw, most_kw, upward_kw = summed[6:].reshape(6, -1)
    sigma_kw = np.sqrt(variance + common_kw * common_kw)
    # A limit's spread is that of Σ(m - β)·ω, where β is a mean of the m. Phases give |m - β| ≤ 2.
    reach = 2 if public.market.unbalanced else 1
    spread_kw = np.sqrt(reach * reach * (variance + most_kw * most_kw) + outside)
    margins = replace(
        public.margins,
        voltage=public.margins.voltage + max(more_voltage, 0.0) * bool(adapting),
        line=public.margins.line + max(more_line, 0.0) * bool(adapting),
    )
    return Totals(
        max(size_kw / flexible, float(sigma_kw.max()) / 16) or 1.0,
        sigma_kw,
        sum_sigma_kw,
        spread_kw,
        np.sqrt(outside),
        margins,
        worst_case(public.market, math.ceil(most_kva) + 1),
        common_kw if capped or most_kw.any() else None,
        upward_kw if capped else None,
    )
