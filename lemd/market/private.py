"""What a node keeps to itself."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from lemd.market.assets.base import Asset, AssetDay
from lemd.market.assets.room import spare_kw
from lemd.market.outsiders import Outsiders
from lemd.market.public import Margins, Market, MarketDay, Node
from lemd.market.timeline import Floats, Profile

FORECAST_COLUMNS = ("demand_kw", "reactive_kvar", "generation_kw", "sigma_kw")
# A node whose forecast has this column follows caps, and learns from its past errors.
COMMON_COLUMN = "sigma_common_kw"


@dataclass(frozen=True, eq=False)
class Household:
    """A node's private files: its assets by name, and its forecast for any number of days.

    Only the substation has a forecast of the `outsiders`.
    """

    id: str
    assets: Mapping[str, Asset] = field(default_factory=dict)
    forecast: Profile | None = None
    outsiders: Profile | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        """The forecast columns in use: the usual four, its assets' own, and any common part."""
        extra = [column for asset in self.assets.values() for column in asset.columns]
        if self.forecast is not None and COMMON_COLUMN in self.forecast.columns:
            extra.append(COMMON_COLUMN)
        return tuple(dict.fromkeys([*FORECAST_COLUMNS, *extra]))


@dataclass(frozen=True, eq=False)
class NodeDay:
    """The private side of one day's clearing.

    `levels` holds what each asset starts with (stored kWh, indoor °C), where that is known from
    the day before; any other asset starts as its file says. `outsiders`, and `margins` that were
    learnt from the past, are the substation's alone.
    """

    node: Node
    assets: Mapping[str, Asset]
    series: Mapping[str, Floats]
    levels: Mapping[str, float] = field(default_factory=dict)
    outsiders: Outsiders | None = None
    margins: Margins | None = None

    def adapts(self, market: Market) -> bool:
        """Whether the node follows caps, and learns from its past errors."""
        return market.grid.model == "ac-safe" or COMMON_COLUMN in self.series

    @property
    def forecast_kw(self) -> Floats:
        """The injection with every asset at zero: h - d."""
        return self.series["generation_kw"] - self.series["demand_kw"]

    @property
    def reactive_kvar(self) -> Floats:
        return self.series["reactive_kvar"]

    @property
    def sigma_kw(self) -> Floats:
        return self.series["sigma_kw"]

    @property
    def common_kw(self) -> Floats:
        """The part b of σ that is the same error at every node, signed like an injection."""
        given = self.series.get(COMMON_COLUMN, 0.0)
        return np.asarray(np.clip(given, -self.sigma_kw, self.sigma_kw))

    @property
    def size_kw(self) -> float:
        """A rough size. It is linear in demand, so a sum of sizes shows no split of it."""
        profile = np.mean(abs(self.series["demand_kw"]) + abs(self.series["generation_kw"]))
        return float(profile) + sum(asset.size_kw for asset in self.assets.values())

    @property
    def assets_kw(self) -> float:
        """The range of power that its assets can move through."""
        return 2 * sum(asset.size_kw for asset in self.assets.values())

    def asset_day(self, name: str, public: MarketDay) -> AssetDay:
        return AssetDay(
            public.day,
            public.traded_prices if self.node.role == "substation" else public.prices,
            public.margins,
            self.series,
            self.levels.get(name),
            spare_kw(public.market, self.node.id),
        )
