"""The price port on the market's price file."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lemd.errors import InputError, PriceError
from lemd.formats.folder import PRICE_COLUMNS, read_prices
from lemd.market.case import day_prices
from lemd.market.public import Market, Prices
from lemd.market.timeline import Day, Floats, Profile


@dataclass(frozen=True, eq=False)
class PriceFile:
    """A fault in a row costs that row alone."""

    market: Market
    folder: Path

    def prices(self, day: Day, notes: list[str] | None = None) -> Prices:
        return self.completed(day, None)

    def spot(self, day: Day) -> Floats:
        """NaN where the file has none."""
        return self._columns(day, [])["spot"]

    def completed(self, day: Day, spot: Floats | None) -> Prices:
        """The file's prices, with `spot` in place of its own if that is given."""
        faults: list[str] = []
        columns = self._columns(day, faults)
        if spot is not None:
            columns["spot"] = spot
        for name in ("import_tariff", "export_tariff"):
            # The market's default must not stand in, unnoticed, for a tariff that was mistyped.
            gaps = np.isnan(columns[name])
            if faults and gaps.any() and not gaps.all():
                lack = f"no {name} for {day.date} {day.describe(np.flatnonzero(gaps))}"
                raise PriceError(*faults[-5:], f"{self.market.prices_file}: {lack}; enter it")
        try:
            return day_prices(self.market, Profile.of_days([day], columns), day)
        except InputError as error:
            raise PriceError(*faults[-5:], *error.problems) from None

    def _columns(self, day: Day, faults: list[str]) -> dict[str, Floats]:
        columns = {name: np.full(day.steps, np.nan) for name in PRICE_COLUMNS}
        if self.market.price_source and not (self.folder / self.market.prices_file).exists():
            return columns
        try:
            profile = read_prices(self.folder, self.market, gaps=True, skipped=faults)
        except InputError as error:
            raise PriceError(*error.problems) from None
        return columns | {name: profile.on(day, name) for name in profile.columns}
