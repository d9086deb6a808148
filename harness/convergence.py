"""How many iterations `admm` takes on a market, and how far it ends from `central`."""

import time
from dataclasses import dataclass
from statistics import median

import numpy as np

from lemd.clearing.central import clear_central
from lemd.clearing.clear import clear_admm
from lemd.errors import ClearingError

PRICE_PER_MWH, PAYOFF = 0.1, 0.01


@dataclass(frozen=True)
class Run:
    """`payoff_error` is that of a node's payoffs net of its running costs."""

    name: str
    nodes: int
    iterations: int
    seconds: float
    price_error_per_mwh: float = np.nan
    payoff_error: float = np.nan
    opened_limits: int = 0
    reserve_price_error: float = np.nan
    converged: bool = True
    failure: str = ""

    @property
    def matches(self):
        close = self.price_error_per_mwh <= PRICE_PER_MWH and self.payoff_error <= PAYOFF
        return self.converged and close

    def __str__(self):
        start = f"{self.name:20} {self.nodes:4} nodes {self.iterations:5} iterations"
        return f"{start} {self.seconds:6.1f} s  " + (
            self.failure
            or f"price {self.price_error_per_mwh:.4f}  payoff {self.payoff_error:.4f}  "
            f"reserve price {self.reserve_price_error:.4f}  "
            f"{self.opened_limits} limits opened{'' if self.matches else '  DIFFERS'}"
            f"{'' if self.converged else '  NOT CONVERGED'}"
        )


def net_payoff(award):
    return award.energy_payoff + award.reserve_payoff - award.schedule.cost


def measure(case, method=None):
    """The case's first day. `seconds` is the CPU time of `admm`."""
    public, nodes = case.public(case.days[0], method), case.private(case.days[0])
    seen, began = [], time.process_time()
    try:
        found = clear_admm(public, nodes, seen.append)
    except ClearingError as error:
        seconds = time.process_time() - began
        return Run(case.market.name, len(nodes), len(seen), seconds, failure=str(error))
    seconds, best = time.process_time() - began, clear_central(public, nodes)
    pairs = [(won, best.awards[node]) for node, won in found.awards.items()]
    return Run(
        case.market.name,
        len(nodes),
        found.summary.iterations,
        seconds,
        max(float(abs(a.price_per_mwh - b.price_per_mwh).max()) for a, b in pairs),
        max(abs(net_payoff(a) - net_payoff(b)) for a, b in pairs),
        len(found.summary.opened_limits),
        float(abs(found.summary.reserve_price - best.summary.reserve_price).max()),
        found.summary.converged,
    )


def overview(runs):
    counts = sorted(run.iterations for run in runs)
    return (
        f"{len(runs)} markets: {sum(bool(run.failure) for run in runs)} failed, "
        f"{sum(not run.converged for run in runs)} did not converge, "
        f"{sum(run.matches for run in runs)} match central; iterations: median {median(counts):g}, "
        f"nine in ten within {counts[(9 * len(counts) - 1) // 10]}, most {counts[-1]}"
    )
