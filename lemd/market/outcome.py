"""What clearing and settlement produce. Money is positive when received, power when injected."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from lemd.market.assets.base import Band
from lemd.market.timeline import Floats


@dataclass(frozen=True, eq=False)
class AssetPlan:
    """One asset's part of a schedule. `level` is its plan for the end of each step."""

    kind: str
    power_kw: Floats
    participation: Floats
    level: Floats | None = None
    level_unit: str | None = None
    band: Band | None = None


@dataclass(frozen=True, eq=False)
class Schedule:
    """A node's plan for a day, and the expected cost of its assets under it."""

    injection_kw: Floats
    participation: Floats
    assets: Mapping[str, AssetPlan] = field(default_factory=dict)
    cost: float = 0.0
    notes: tuple[str, ...] = ()
    # The most that the node may inject, and draw, in each step; infinite where it has no cap.
    export_cap_kw: Floats | None = None
    import_cap_kw: Floats | None = None
    # The most that the reserve signal asks for in each step; infinite where no node has a cap.
    signal_limit_kw: Floats | None = None

    def bounded(self, signal_kw: Floats) -> Floats:
        """The signal that the nodes are asked to answer. The upper grid takes what is beyond it."""
        limit_kw = self.signal_limit_kw
        return signal_kw if limit_kw is None else np.clip(signal_kw, -limit_kw, limit_kw)


@dataclass(frozen=True, eq=False)
class Award:
    """A node's own outcome of clearing."""

    schedule: Schedule
    price_per_mwh: Floats
    energy_payoff: float
    reserve_payoff: float


@dataclass(frozen=True)
class Relaxation:
    """A limit that was bought off at the value of lost load, and by how much in each step.

    For a voltage, `excess_kw` is the power at that bus that would bring it back to its limit.
    """

    limit: str
    kind: Literal["line", "voltage"]
    steps: tuple[int, ...]
    excess_kw: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Summary:
    """The public outcome of clearing. `reserve_price` is π, the money for all of a step's α."""

    iterations: int
    reserve_price: Floats
    # s, the standard deviation of the members' total error, which bounds the live signal.
    sigma_kw: Floats | None = field(default=None, kw_only=True)
    residuals: tuple[float, ...] = ()
    active: tuple[str, ...] = ()
    relaxed: tuple[Relaxation, ...] = ()
    # The limits of which any sum was opened to a party.
    opened_limits: tuple[str, ...] = ()
    # False where the prices did not settle in time. The schedule still keeps all limits.
    converged: bool = True
    # In such a run, the most by which a node's schedule assumes another price than the billed one.
    price_gap_per_mwh: float = 0.0


@dataclass(frozen=True, eq=False)
class Clearing:
    """Every node's outcome in one place, which only a simulation has.

    `traces` holds what a method records of each node for each iteration, if anything.
    """

    summary: Summary
    awards: Mapping[str, Award]
    traces: Mapping[str, tuple[float, ...]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Reading:
    """What a node's meter reports for a day; NaN in a step that it lacks.

    `flow_kw` is the flow on the line that feeds the node's bus, positive away from the root.
    """

    injection_kw: Floats
    flow_kw: Floats | None = None


@dataclass(frozen=True, eq=False)
class Regulation:
    """What the substation publishes after a day: the reserve signal Δ, and when it was short.

    `up` and `down` are regulation prices that came after clearing. `netted_per_mwh` is the one
    price of all deviations in a step, under the netted rule.
    """

    signal_kw: Floats
    short: tuple[bool, ...]
    up: Floats | None = None
    down: Floats | None = None
    netted_per_mwh: Floats | None = None


@dataclass(frozen=True, eq=False)
class Bill:
    """A node's settled day. `final_balance` is the sum of its five other amounts.

    `estimated` are the steps that were recovered, or whose reading is a substitute. A recovered
    value that would show a neighbour's is withheld: NaN in `metered_kw`, which is None if all are.
    `verified` is False for a node that failed the double verification or was not there for it.
    """

    energy_payoff: float
    reserve_payoff: float
    imbalance: float
    final_balance: float
    metered_kw: Floats | None
    recovered: bool = False
    verified: bool = True
    local_fee: float = 0.0
    rent_returned: float = 0.0
    estimated: tuple[int, ...] = ()
