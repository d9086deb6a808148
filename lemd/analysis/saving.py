"""What the community paid, beside what its nodes would have paid alone."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import astuple, dataclass

from lemd.analysis.alone import trade_alone
from lemd.market.bill_lines import UNSEEN
from lemd.market.result import DayResult
from lemd.market.settlement import plain_bill, planned_kw
from lemd.market.timeline import Floats


@dataclass(frozen=True)
class Costs:
    """Money that is positive when paid."""

    energy: float = 0.0
    reserve: float = 0.0
    imbalance: float = 0.0
    running: float = 0.0
    local_fee: float = 0.0
    rent_returned: float = 0.0

    def __add__(self, other: Costs) -> Costs:
        return Costs(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    @property
    def paid(self) -> float:
        return self.energy + self.reserve + self.imbalance + self.local_fee + self.rent_returned

    @property
    def total(self) -> float:
        return self.paid + self.running


@dataclass(frozen=True)
class Comparison:
    """`plain` is what the market's own readings would have cost on a plain metered bill."""

    market: Costs
    alone: Costs
    plain: float

    @classmethod
    def of(cls, parts: Iterable[Comparison]) -> Comparison:
        total = cls(Costs(), Costs(), 0.0)
        for part in parts:
            total = cls(
                total.market + part.market, total.alone + part.alone, total.plain + part.plain
            )
        return total

    @property
    def saving(self) -> float:
        return self.alone.total - self.market.total

    @property
    def plain_saving(self) -> float:
        return self.plain - self.market.paid


def losers(nodes: Mapping[str, Comparison]) -> list[str]:
    """The nodes that paid more than a plain metered bill, the worst first."""
    lost = [name for name, node in nodes.items() if node.plain_saving <= -UNSEEN]
    return sorted(lost, key=lambda name: nodes[name].plain_saving)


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

    @property
    def losers(self) -> list[str]:
        return losers(self.nodes)


def savings(result: DayResult) -> Savings:
    """Alone, a node makes the same forecast errors, and its meter bills them like any energy."""
    public = result.public
    plans = trade_alone(public, {name: node.inputs for name, node in result.nodes.items()})

    def cost(injection_kw: Floats) -> float:
        return -float(plain_bill(public, injection_kw).sum())

    nodes, alone_kw = {}, {}
    for name, plan in plans.items():
        node = result.nodes[name]
        bill, schedule = node.bill, node.award.schedule
        market = alone = Costs(
            -bill.energy_payoff,
            -bill.reserve_payoff,
            -bill.imbalance,
            schedule.cost,
            -bill.local_fee,
            -bill.rent_returned,
        )
        if plan:
            error_kw = node.actual_kw - planned_kw(schedule, result.regulation.signal_kw)
            errors = cost(plan.injection_kw + error_kw) - plan.energy
            alone = Costs(plan.energy, 0.0, errors, plan.running)
        nodes[name] = Comparison(market, alone, cost(node.actual_kw))
        alone_kw[name] = (plan or schedule).injection_kw
    return Savings(nodes, alone_kw, tuple(name for name, plan in plans.items() if plan is None))
