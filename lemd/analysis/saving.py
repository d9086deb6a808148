"""What the community paid, beside what its nodes would have paid alone."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from lemd.analysis.alone import trade_alone
from lemd.market.result import DayResult
from lemd.market.timeline import Floats


@dataclass(frozen=True)
class Costs:
    """Money that is positive when paid."""

    energy: float = 0.0
    reserve: float = 0.0
    imbalance: float = 0.0
    running: float = 0.0

    def __add__(self, other: Costs) -> Costs:
        return Costs(
            self.energy + other.energy,
            self.reserve + other.reserve,
            self.imbalance + other.imbalance,
            self.running + other.running,
        )

    @property
    def paid(self) -> float:
        return self.energy + self.reserve + self.imbalance

    @property
    def total(self) -> float:
        return self.paid + self.running


@dataclass(frozen=True)
class Comparison:
    market: Costs
    alone: Costs

    @classmethod
    def of(cls, parts: Iterable[Comparison]) -> Comparison:
        market = alone = Costs()
        for part in parts:
            market, alone = market + part.market, alone + part.alone
        return cls(market, alone)

    @property
    def saving(self) -> float:
        return self.alone.total - self.market.total


@dataclass(frozen=True, eq=False)
class Savings:
    """A day's comparison for each node but the substation, which stands for the grid.

    A node in `unsolved` has no baseline, and counts as saving nothing.
    """

    nodes: Mapping[str, Comparison]
    alone_kw: Mapping[str, Floats]
    unsolved: tuple[str, ...]

    @property
    def community(self) -> Comparison:
        return Comparison.of(self.nodes.values())


def savings(result: DayResult) -> Savings:
    """Both sides bear the same imbalance, as the same forecast errors arise either way."""
    plans = trade_alone(result.public, {name: node.inputs for name, node in result.nodes.items()})
    nodes, alone_kw = {}, {}
    for name, plan in plans.items():
        bill, schedule = result.nodes[name].bill, result.nodes[name].award.schedule
        market = Costs(-bill.energy_payoff, -bill.reserve_payoff, -bill.imbalance, schedule.cost)
        alone = Costs(plan.energy, plan.reserve, market.imbalance, plan.running) if plan else market
        nodes[name] = Comparison(market, alone)
        alone_kw[name] = (plan or schedule).injection_kw
    return Savings(nodes, alone_kw, tuple(name for name, plan in plans.items() if plan is None))
