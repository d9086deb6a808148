"""The weighted sums of private values from which each limit gets its bounds.

With v = σ² - b², a limit's moments are M₁ = Σm·v + (Σm·b)(Σb) and M₂ = Σm²·v + (Σm·b)². The sums
are linear in the nodes' rows, so the same code forms them in the clear and on shares.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from lemd.market.grid import Row
from lemd.market.limits import (
    Bounds,
    Limit,
    current_bounds,
    line_bounds,
    rating_kva,
    voltage_bounds,
)
from lemd.market.private import NodeDay
from lemd.market.public import MarketDay
from lemd.market.sensitivity import WEIGHT_BITS, Sensitivity, Weights
from lemd.market.timeline import Floats
from lemd.market.uncertainty import Totals, own_variance, upward_error

# A sum's terms: the name of a node's row, and its weights.
Terms = list[tuple[str, Weights]]
# The substation's rows for each limit: the outsiders' reactive sum, active sum and variance.
OUTSIDER_ROWS = 3


def weighted_sums(
    view: Sensitivity,
    plan: Mapping[str, Terms],
    rows: Mapping[str, Mapping[str, Row]],
    limits: Sequence[Limit],
) -> dict[Limit, dict[str, Row]]:
    """Each sum of `plan` for each limit, from `rows` by name and node."""
    below = {name: view.below(given) for name, given in rows.items()}
    sums: dict[Limit, dict[str, Row]] = {limit: {} for limit in limits}
    for name, terms in plan.items():
        for source, weights in terms:
            for limit, row in view.quantities(below[source], limits, weights).items():
                sums[limit][name] = sums[limit][name] + row if name in sums[limit] else row
    return sums


def signed_terms(view: Sensitivity, with_it: str, against: str, power: int = 1) -> Terms:
    """Σ mᵏ·row, of one row where a node's weight is positive and of another where it is not."""
    terms = [(with_it, view.resistance.map(lambda m: max(m, 0) ** power))]
    if view.market.unbalanced:
        terms.append((against, view.resistance.map(lambda m: min(m, 0) ** power)))
    return terms


def outsider_rows(view: Sensitivity, own: NodeDay, limits: Sequence[Limit]) -> Floats:
    """For each limit, `OUTSIDER_ROWS` rows in kW and kW², from the substation's forecast.

    A voltage needs only the sum of R·p and X·q, so its active row is zero.
    """
    rows = np.zeros((len(limits), OUTSIDER_ROWS, len(own.sigma_kw)))
    if (outside := own.outsiders) is not None:
        places = [view.grid.number[bus] for bus in outside.buses]
        for limit, found in zip(limits, rows, strict=True):
            weights, scale = view.everywhere(limit)[places], outsider_scale(view, limit)
            found[0] = (
                view.everywhere(limit, view.reactance)[places] @ outside.reactive_kvar / scale
            )
            found[int(limit.kind == "line")] += weights @ outside.load_kw / scale
            found[2] = (weights / view.largest(limit)) ** 2 @ outside.sigma_kw**2
    return rows


def outsider_scale(view: Sensitivity, limit: Limit) -> int:
    """The whole-number weight of the outsiders' first two rows, which keeps those in range."""
    return view.largest(limit) if limit.kind == "line" else 1 << WEIGHT_BITS


class Moments:
    """One day's plan of sums. Rows and sums are in units of `totals.power_kw`."""

    def __init__(self, public: MarketDay, view: Sensitivity, totals: Totals) -> None:
        self.public, self.view, self.totals = public, view, totals
        self.uncertain = public.method.chance == "full"
        self.outsiders = public.market.grid.outsiders

    @cached_property
    def plan(self) -> dict[str, Terms]:
        view = self.view
        plan: dict[str, Terms] = {"reactive": [("reactive", view.reactance)]}
        if not self.uncertain:
            return plan
        plan |= {"first": [("variance", view.resistance)], "second": [("variance", view.squared)]}
        if self.totals.common_kw is not None:
            plan["common"] = [("common", view.resistance)]
        if self.totals.upward_kw is not None:
            for name, power in (("first", 1), ("second", 2)):
                plan[name] = signed_terms(view, "variance", "upward variance", power)
                plan[f"upper {name}"] = signed_terms(view, "upward variance", "variance", power)
            plan["upper common"] = [("upward common", view.resistance)]
            plan["lowest"] = signed_terms(view, "least", "most")
        return plan

    @cached_property
    def inputs(self) -> list[str]:
        """The names of the rows that each node gives."""
        return list(dict.fromkeys(name for terms in self.plan.values() for name, _ in terms))

    @property
    def outputs(self) -> list[str]:
        """The names of each limit's sums."""
        return [*self.plan, *(["outsiders"] if self.outsiders else [])]

    def rows(self, own: NodeDay, limits: Sequence[Limit]) -> Floats:
        """A node's rows. In a market with outsiders, the substation's go on with theirs."""
        unit, z = self.totals.power_kw, max(self.totals.margins.voltage, self.totals.margins.line)
        variance, (upward, upward_kw) = own_variance(own), upward_error(self.public, own)
        generation_kw = np.maximum(own.series["generation_kw"], 0)
        sky = (generation_kw > 0) & (own.common_kw > 0)
        demand_error_kw = z * np.where(sky, np.sqrt(variance), own.sigma_kw)
        given = {
            "reactive": own.reactive_kvar / unit,
            "variance": variance / unit**2,
            "common": own.common_kw / unit,
            "upward variance": upward / unit**2,
            "upward common": upward_kw / unit,
            "least": (own.forecast_kw - generation_kw - own.assets_kw - demand_error_kw) / unit,
            "most": (own.forecast_kw + own.assets_kw + z * own.sigma_kw) / unit,
        }
        rows = np.array([given[name] for name in self.inputs])
        if self.outsiders and own.node.role == "substation":
            outside = outsider_rows(self.view, own, limits) / [[unit], [unit], [unit**2]]
            rows = np.vstack([rows, *outside])
        return rows

    def sums(
        self, rows: Mapping[str, Sequence[Row]], limits: Sequence[Limit]
    ) -> dict[Limit, list[Row]]:
        """Each limit's `outputs`, in whole-number weights, from all members' `rows`."""
        view = self.view
        by_name = {
            name: {node: given[place] for node, given in rows.items()}
            for place, name in enumerate(self.inputs)
        }
        sums = weighted_sums(view, self.plan, by_name, limits)
        if self.outsiders:
            outside = iter(rows[view.market.substation][len(self.inputs) :])
            for limit, found in sums.items():
                reactive, active, variance = (next(outside) for _ in range(OUTSIDER_ROWS))
                found["reactive"] = found["reactive"] + reactive * outsider_scale(view, limit)
                found["outsiders"] = active * outsider_scale(view, limit)
                for name in found.keys() & {"second", "upper second"}:
                    found[name] = found[name] + variance * view.largest(limit) ** 2
        return {limit: [found[name] for name in self.outputs] for limit, found in sums.items()}

    def bounds(self, limit: Limit, sums: Sequence[Floats] | Floats) -> Bounds:
        market, totals, largest = self.public.market, self.totals, self.view.largest(limit)
        unit = totals.power_kw
        found = {k: row * (unit / largest) for k, row in zip(self.outputs, sums, strict=True)}
        if limit.kind == "voltage":
            resistance, z = largest * self.view.resistance_unit, totals.margins.voltage
            drop = resistance * found["reactive"]
            centre, width = voltage_bounds(market, resistance, drop, totals.worst)
        elif totals.worst:
            z = totals.margins.line
            centre, width = current_bounds(market, limit, found["reactive"], totals.worst)
        else:
            z = totals.margins.line
            centre, width = line_bounds(rating_kva(market, limit), found["reactive"])
        centre = centre + found.get("outsiders", 0)

        def side(prefix: str, all_common_kw: Floats | None) -> tuple[Floats, Floats]:
            first = found.get(f"{prefix}first", 0 * width) * unit
            second = found.get(f"{prefix}second", 0 * width) * unit / largest
            if self.uncertain and all_common_kw is not None:
                common = found[f"{prefix}common"]
                first, second = first + common * all_common_kw, second + common**2
            # These bounds hold exactly; they only tame rounding where s is near zero.
            most = np.sqrt(np.clip(second, 0, totals.spread_kw**2))
            offset = np.clip(first / np.maximum(totals.sigma_kw, 1e-150), -most, most)
            return offset, np.sqrt(most**2 - offset**2)

        offset, floor = side("", totals.common_kw)
        if totals.upward_kw is None:
            return Bounds(centre, width, offset, floor, z)
        # A plant that is turned down cannot lose what it does not give. So where the limit holds
        # with no generation and every asset drawing, the generation's errors cannot break it.
        outside = np.minimum(floor, totals.outside_kw)
        harmless = found["lowest"] - z * outside >= centre - width
        lower = np.where(harmless, 0, offset), np.where(harmless, outside, floor)
        return Bounds(centre, width, *side("upper ", totals.upward_kw), z, *lower)
