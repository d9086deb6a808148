"""The one interface behind which every asset stands."""

from __future__ import annotations

import re
import unicodedata
from abc import abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from lemd.market.public import Margins, Prices
from lemd.market.timeline import Day, Floats

# No number in a market's files may be larger: sums of squares of these still fit in a share.
LARGEST = 1e9


def _unquoted(value: Any) -> Any:
    """A number in quotes as a number. Unlike pydantic's lax mode, this lets no `true` through."""
    with suppress(ValueError):
        return float(value) if isinstance(value, str) else value
    return value


UNQUOTED = BeforeValidator(_unquoted)
Number = Annotated[float, Field(ge=-LARGEST, le=LARGEST, strict=True), UNQUOTED]
NonNegative = Annotated[float, Field(ge=0, le=LARGEST, strict=True), UNQUOTED]
Positive = Annotated[float, Field(gt=0, le=LARGEST, strict=True), UNQUOTED]
Fraction = Annotated[float, Field(ge=0, le=1, strict=True), UNQUOTED]
Efficiency = Annotated[float, Field(ge=0.01, le=1, strict=True), UNQUOTED]

# What an unserved MWh costs, in typical prices of the day, where its owner has not said.
SHORTFALL_PRICES = 100
# What a delayed MWh costs beyond the day's highest price, in the same unit.
DELAY_PRICES = 0.25

# A CVXPY expression. CVXPY is imported only where a model is built, as a consumer needs none.
Expression = Any


@dataclass(frozen=True, eq=False)
class AssetDay:
    """All that an asset may depend on in one day.

    `series` holds the node's forecast columns. `level` is what the asset starts with, or None
    where no earlier day is known and its file decides. `spare_kw` is what its node could draw
    if all nodes on the feeder drew alike.
    """

    day: Day
    prices: Prices
    margins: Margins
    series: Mapping[str, Floats]
    level: float | None = None
    spare_kw: float = 0.0


@dataclass(frozen=True, eq=False)
class AssetModel:
    """An asset's convex part of its node's problem.

    `cost` is a sum over steps of price per MWh times kW; the caller applies the step's length.
    Every CVXPY variable should be of the order of the asset's kW or kWh, as the solvers scale
    them all by one factor. `notes` are for the owner's eyes alone. `shortfall_kwh` is the
    part of its need that the schedule leaves unserved, which the owner is told of too.
    """

    power_kw: Expression
    cost: Expression
    constraints: list[Expression]
    reserve_kw: Expression | None = None
    notes: tuple[str, ...] = ()
    shortfall_kwh: Expression | None = None


@dataclass(frozen=True, eq=False)
class Track:
    """What an asset does in each step, and its level at the end of each, if it has one."""

    power_kw: Floats
    level: Floats | None = None


@dataclass(frozen=True, eq=False)
class Band:
    """The limits on an asset's level, and the margin that its reserve needs inside them."""

    low: Floats
    high: Floats
    margin: Floats


def _asset_name(name: str) -> str:
    """The name in composed form. It heads columns of CSV files, whose readers ignore case."""
    name = unicodedata.normalize("NFKC", name)
    if len(name) > 40 or not name[:1].isalpha() or not re.fullmatch(r"\w+", name.lower()):
        raise ValueError(
            f"{name[:60]!r} cannot head a column; start with a letter, and use up to 40 letters, "
            "digits and underscores"
        )
    return name


class Asset(BaseModel):
    """One table of a node's file. Power is positive when injected."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    kind: ClassVar[str]  # the table's name
    level_unit: ClassVar[str | None] = None
    columns: ClassVar[tuple[str, ...]] = ()  # further columns that it needs in the forecast

    name: Annotated[str, AfterValidator(_asset_name)] | None = None

    @property
    @abstractmethod
    def size_kw(self) -> float:
        """Roughly how much power it can move."""

    @abstractmethod
    def model(self, day: AssetDay) -> AssetModel:
        """Its variables, cost and limits. These must be feasible whatever the day starts with."""

    @abstractmethod
    def simulate(self, day: AssetDay, wanted_kw: Floats) -> Track:
        """What the real device does when asked for `wanted_kw`, as far as it physically can."""

    def idle(self, day: AssetDay) -> Floats:
        """Its power on a day without a market."""
        return np.zeros(day.day.steps)

    def band(self, day: AssetDay, reserve_kw: Floats) -> Band | None:
        """The limits on its level, if it has one."""
        return None


def dispatch_cost(
    linear_per_mwh: float, quadratic_per_mw2h: float, power_kw: Expression, reserve_kw: Expression
) -> Expression:
    """The expected cost (4a) of an output g - αΔ: c_l·g + c_q·(g² + y²)."""
    import cvxpy as cp

    cost = linear_per_mwh * cp.sum(power_kw)
    if quadratic_per_mw2h:
        cost += quadratic_per_mw2h / 1000 * (cp.sum_squares(power_kw) + cp.sum_squares(reserve_kw))
    return cost


def power_limits(
    day: AssetDay, power_kw: Expression, reserve_kw: Expression, low_kw: Any, high_kw: Any
) -> list[Expression]:
    """The chance constraints (4l, 4m): g ± z·y stays within the limits, and y ≥ 0."""
    margin_kw = day.margins.generation * reserve_kw
    return [reserve_kw >= 0, power_kw + margin_kw <= high_kw, power_kw - margin_kw >= low_kw]


def shortfall_cost(
    day: AssetDay, price_per_mwh: float | None, energy_kwh: Expression
) -> Expression:
    """The cost of unserved energy, in the unit of `AssetModel.cost`.

    A need has a price, not a hard limit, so that one home's need cannot make the market fail.
    """
    return (price_per_mwh or SHORTFALL_PRICES * day.prices.scale) / day.day.step_hours * energy_kwh


def delay_cost(
    day: AssetDay, shortfall_per_mwh: float | None, energy_kwh: Expression
) -> Expression:
    """The cost of leaving more than a fair part of a need for tomorrow.

    It is above every price of the upper grid, so only a full feeder makes a plan fall behind.
    """
    price = max(float(day.prices.buy.max()), 0.0) + DELAY_PRICES * day.prices.scale
    return min(price, (shortfall_per_mwh or np.inf) / 2) / day.day.step_hours * energy_kwh


def bounded_power(low_kw: Floats, high_kw: Floats) -> tuple[Expression, list[Expression]]:
    """A power between two limits that include zero, with variables only where it can move."""
    import cvxpy as cp
    import scipy.sparse as sparse

    free = np.flatnonzero(high_kw > low_kw)
    if not len(free):
        return cp.Constant(np.zeros(len(low_kw))), []
    power = cp.Variable(len(free))
    spread = sparse.eye_array(len(low_kw), format="csc")[:, free]
    return spread @ power, [power >= low_kw[free], power <= high_kw[free]]


def quadratic_cost(per_mw2h: float, power_kw: Expression) -> Expression:
    """c_q·g², for an asset that holds no reserve."""
    import cvxpy as cp

    return per_mw2h / 1000 * cp.sum_squares(power_kw) if per_mw2h else cp.Constant(0)
