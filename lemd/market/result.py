"""A simulated day, with every node's part in one place."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lemd.market.assets.base import Track
from lemd.market.outcome import Award, Bill, Regulation, Summary
from lemd.market.private import NodeDay
from lemd.market.public import MarketDay, Solver
from lemd.market.settlement import local_fee
from lemd.market.timeline import Floats


@dataclass(frozen=True, eq=False)
class NodeResult:
    """One node's day: what it brought, what it was awarded, what happened, and its bill."""

    inputs: NodeDay
    award: Award
    actual_kw: Floats
    tracks: Mapping[str, Track]
    bill: Bill
    statement: Mapping[str, Any] | None = None  # the file that its own process wrote
    provisional_balance: float | None = None  # where late readings revised the day

    def _batteries(self, series: str) -> Floats | None:
        plans = [plan for plan in self.award.schedule.assets.values() if plan.kind == "battery"]
        return np.sum([getattr(plan, series) for plan in plans], axis=0) if plans else None

    def fields(self) -> dict[str, Any]:
        """The node's entry in `result.json`, with arrays for its lists."""
        schedule, bill = self.award.schedule, self.bill
        entry = {
            "injection_kw": schedule.injection_kw,
            "participation": schedule.participation,
            "price_per_mwh": self.award.price_per_mwh,
            "battery_kw": self._batteries("power_kw"),
            "stored_kwh": self._batteries("level"),
            "metered_kw": bill.metered_kw,
            "actual_kw": self.actual_kw,
            "recovered": bill.recovered,
            "verified": bill.verified,
            "energy_payoff": bill.energy_payoff,
            "reserve_payoff": bill.reserve_payoff,
            "imbalance": bill.imbalance,
            "local_fee": bill.local_fee,
            "rent_returned": bill.rent_returned,
            "final_balance": bill.final_balance,
            "provisional_balance": self.provisional_balance,
        }
        return {name: value for name, value in entry.items() if value is not None}


@dataclass(frozen=True, eq=False)
class DayResult:
    """One simulated day. `traces` is as in `Clearing`."""

    public: MarketDay
    solver: Solver
    summary: Summary
    nodes: Mapping[str, NodeResult]
    regulation: Regulation
    islands: list[list[str]]
    seconds: Mapping[str, float]
    traces: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    transcript: Mapping[str, Any] | None = None

    @property
    def iterations(self) -> int:
        return self.summary.iterations

    @property
    def expected_cost(self) -> float:
        """What the assets and the upper grid cost, and the fee on what is to be drawn."""
        schedules = {name: node.award.schedule for name, node in self.nodes.items()}
        members = [
            plan for name, plan in schedules.items() if name != self.public.market.substation
        ]
        fees = sum(float(local_fee(self.public, plan.injection_kw).sum()) for plan in members)
        return sum(plan.cost for plan in schedules.values()) - fees

    @property
    def congestion_rent(self) -> float:
        """What the operator keeps."""
        bills = [node.bill for node in self.nodes.values()]
        return -sum(b.energy_payoff + b.reserve_payoff + b.rent_returned for b in bills)

    @property
    def relative_surplus(self) -> float:
        """Σ_t |total scheduled injection| over total demand (over turnover, with no demand)."""
        injections = self.array("injection_kw")
        demand = sum(float(np.sum(n.inputs.series["demand_kw"])) for n in self.nodes.values())
        turnover = demand if demand > 0 else float(np.sum(abs(injections)))
        return float(np.sum(abs(injections.sum(axis=0)))) / (turnover or 1.0)

    def array(self, name: str) -> Floats:
        """A node field of `result.json`, with a row for each node; NaN where a node has none."""
        entries = [node.fields() for node in self.nodes.values()]
        sample = next((entry[name] for entry in entries if name in entry), None)
        if sample is None and name not in ("battery_kw", "stored_kwh"):
            raise KeyError(f"no field {name!r}; choose from {', '.join(entries[0])}")
        blank = np.full(self.public.day.steps if sample is None else np.shape(sample), np.nan)
        return np.array([entry.get(name, blank) for entry in entries], dtype=float)


@dataclass(frozen=True, eq=False)
class Statement:
    """One node's settled day, as its own daemon knows it.

    `award` is None where the node was left out of clearing. `bill.metered_kw` is None where the
    series is withheld, or the node was not there to be shown it.
    """

    public: MarketDay
    node: str
    award: Award | None
    bill: Bill
    regulation: Regulation
    reserve_price: Floats
    notes: tuple[str, ...] = ()
    revision: int = 0
    final: bool = True
    # The statement that this one revises.
    previous: Statement | None = None
    # False on a day that never cleared, which is settled at the grid's prices.
    market_held: bool = True
