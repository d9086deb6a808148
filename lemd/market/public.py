"""What every party of a market knows."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from datetime import date, time
from functools import cached_property
from statistics import NormalDist
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np

from lemd.market.grid import Grid, Phases
from lemd.market.timeline import Day, Floats

Role = Literal["substation", "prosumer", "battery", "consumer"]
Chance = Literal["full", "assets", "none"]
Consensus = Literal["projection", "neighbour"]
Payoffs = Literal["secure", "duals"]
LocalSolver = Literal["clarabel", "ecos"]
Solver = Literal["secure", "admm", "central"]

# With two parties, a sum tells each the other's value.
FEWEST_PARTIES = 3


@dataclass(frozen=True)
class Node:
    """A participant, as the market file lists it."""

    id: str
    bus: str
    role: Role
    address: str | None = None
    connection_kva: float | None = None
    phases: Phases = "abc"

    @property
    def flexible(self) -> bool:
        return self.role != "consumer"


@dataclass(frozen=True)
class Risk:
    """The accepted probability ε that a limit of each kind breaks in a step."""

    voltage: float = 0.01
    line: float = 0.01
    generation: float = 0.05
    battery: float = 0.05


@dataclass(frozen=True)
class Margins:
    """z = Φ⁻¹(1 - ε) for each kind of limit; zero where the limit is deterministic."""

    voltage: float
    line: float
    generation: float
    battery: float

    @classmethod
    def of(cls, risk: Risk, chance: Chance) -> Margins:
        def z(epsilon: float, applies: bool) -> float:
            return NormalDist().inv_cdf(1 - epsilon) if applies else 0.0

        grid, assets = chance == "full", chance != "none"
        return cls(
            z(risk.voltage, grid),
            z(risk.line, grid),
            z(risk.generation, assets),
            z(risk.battery, assets),
        )


@dataclass(frozen=True)
class Deadlines:
    """The market's clock. docs/market-folder.md explains each entry."""

    clearing: time = time(14)
    settlement: time = time(6)
    join_seconds: float = 60.0
    silence_seconds: float = 30.0
    session_seconds: float = 1800.0
    retry_seconds: float = 900.0
    keep_shares_days: int = 30


@dataclass(frozen=True)
class SettlementRules:
    """How a day is billed. The defaults are the paper's."""

    imbalance: Literal["two-price", "netted"] = "two-price"
    recovery: Literal["equal", "scheduled"] = "equal"
    rent: Literal["operator", "members"] = "operator"
    final_after_days: int = 0


@dataclass(frozen=True)
class PriceSource:
    """A service that publishes day-ahead prices, and another to try if it fails.

    `rate` is the worth of one unit of the service's currency in the market's.
    """

    kind: Literal["energy-charts", "entsoe"]
    zone: str
    url: str | None = None
    fallback: PriceSource | None = None
    rate: float | None = None
    last_resort: Literal["earlier-day", "no-market"] = "earlier-day"


@dataclass(frozen=True)
class WeatherSource:
    """The community's one location, to a tenth of a degree, and the service to ask about it."""

    latitude: float
    longitude: float
    url: str | None = None


@dataclass(frozen=True)
class Market:
    """The content of `market.toml`."""

    name: str
    currency: str
    timezone: str
    step_minutes: int
    nodes: tuple[Node, ...]
    grid: Grid
    import_tariff_per_mwh: float = 0.0
    export_tariff_per_mwh: float = 0.0
    risk: Risk = Risk()
    committee: tuple[str, ...] | None = None
    quorum: int | None = None
    value_of_lost_load_per_mwh: float | None = None
    deadlines: Deadlines = Deadlines()
    prices_file: str = field(default="prices.csv", compare=False)
    settlement: SettlementRules = SettlementRules()
    local_fee_per_mwh: float = 0.0
    price_source: PriceSource | None = None
    weather: WeatherSource | None = None

    @cached_property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)

    @cached_property
    def by_id(self) -> dict[str, Node]:
        return {node.id: node for node in self.nodes}

    @cached_property
    def ids(self) -> tuple[str, ...]:
        return tuple(self.by_id)

    @cached_property
    def substation(self) -> str:
        return next(node.id for node in self.nodes if node.role == "substation")

    @cached_property
    def unbalanced(self) -> bool:
        """Whether any node is on a single phase, so that limits hold on each phase."""
        return any(node.phases != "abc" and node.role != "substation" for node in self.nodes)

    @cached_property
    def holders(self) -> tuple[str, ...]:
        """The nodes that hold shares: the committee, or everyone."""
        return self.committee or self.ids

    @property
    def fewest_holders(self) -> int:
        """How many holders a session needs: `quorum`, by default a majority, and at least 3."""
        return max(FEWEST_PARTIES, self.quorum or len(self.holders) // 2 + 1)

    def day(self, day: date) -> Day:
        return Day(day, self.zone, self.step_minutes)


@dataclass(frozen=True, eq=False)
class Prices:
    """One day's wholesale prices and tariffs, all per MWh."""

    spot: Floats
    up: Floats
    down: Floats
    import_tariff: Floats
    export_tariff: Floats

    @property
    def buy(self) -> Floats:
        return self.spot + self.import_tariff

    @property
    def sell(self) -> Floats:
        return self.spot - self.export_tariff

    @property
    def scale(self) -> float:
        """A typical price, so that no constant elsewhere depends on the currency."""
        return math.fsum(np.maximum(abs(self.buy), abs(self.sell))) / len(self.spot) or 1.0


@dataclass(frozen=True)
class Method:
    """How a day is cleared. All parties must choose alike."""

    chance: Chance = "full"
    consensus: Consensus = "projection"
    payoffs: Payoffs = "secure"
    local_solver: LocalSolver = "clarabel"


@dataclass(frozen=True, eq=False)
class MarketDay:
    """The public side of one day's clearing."""

    market: Market
    day: Day
    prices: Prices
    method: Method = Method()

    @cached_property
    def margins(self) -> Margins:
        return Margins.of(self.market.risk, self.method.chance)

    @cached_property
    def local_fee_per_mwh(self) -> Floats:
        """The network's fee on each MWh that a member draws.

        It never exceeds the tariffs that sharing saves, since the energy would then go by the grid.
        """
        return np.minimum(self.market.local_fee_per_mwh, self.prices.buy - self.prices.sell)

    @cached_property
    def traded_prices(self) -> Prices:
        """The grid's prices inside the market. The fee is part of its import tariff."""
        tariff = self.prices.import_tariff - self.local_fee_per_mwh
        return replace(self.prices, import_tariff=tariff)

    @property
    def money_per_unit(self) -> float:
        """What a price per MWh times a kW for one step is worth."""
        return self.day.step_hours / 1000
