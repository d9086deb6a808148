"""What the daemon needs of the outside world. `lemd.adapters` provides it.

A port raises an InputError for what its owner must mend. `notes` collects what the owner should
know, which may quote private values and so never reaches the log.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from typing import Protocol

from lemd.market.assets.base import Asset
from lemd.market.meter import Meter
from lemd.market.outsiders import Outsiders
from lemd.market.public import MarketDay, Prices
from lemd.market.result import Statement
from lemd.market.timeline import Day, Floats, Profile
from lemd.records.plan import Plan
from lemd.records.statement import StatementFile
from lemd.records.transcript import Transcript


class PricePort(Protocol):
    def prices(self, day: Day, notes: list[str] | None = None) -> Prices:
        """A PriceError means that the node has none for that day."""


class AssetPort(Protocol):
    def assets(self) -> Mapping[str, Asset]:
        """The node's assets, as its owner describes them at present."""


class ForecastPort(Protocol):
    @property
    def label(self) -> str:
        """What an error calls the forecast."""

    def history(self, notes: list[str]) -> Profile | None:
        """What the home has drawn of its own accord, as `kw`, if that is known."""

    def forecast(self, day: Day, notes: list[str]) -> dict[str, Floats]:
        """The day's series by column, or the best stand-in for them."""


class OutsiderPort(Protocol):
    def outsiders(self, day: Day, notes: list[str]) -> Outsiders | None:
        """The substation's forecast of the homes that are not members, or its best stand-in."""


class ReadingPort(Protocol):
    @property
    def label(self) -> str:
        """What an error calls the meter."""

    @property
    def absent(self) -> bool:
        """Whether the node has no meter at all, as in a trial."""

    def meter(self, notes: list[str]) -> Meter | None: ...


class ResultPort(Protocol):
    def has_schedule(self, day: date) -> bool: ...

    def schedule(self, day: Day, plan: Plan) -> None: ...

    def transcript(self, public: MarketDay, transcript: Transcript) -> None: ...

    def statement(self, statement: Statement, file: StatementFile) -> None: ...


@dataclass(frozen=True, eq=False)
class Ports:
    prices: PricePort
    assets: AssetPort
    forecasts: ForecastPort
    readings: ReadingPort
    results: ResultPort
    outsiders: OutsiderPort | None = None
