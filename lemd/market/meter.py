"""What a node's meter has read, over any number of days."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lemd.market.outcome import Reading
from lemd.market.timeline import Day, Floats, Profile


def level_column(asset: str) -> str:
    return f"{asset.lower()}_level"


@dataclass(frozen=True, eq=False)
class Meter:
    """`skipped` says which rows of its source could not be read."""

    profile: Profile
    skipped: tuple[str, ...] = ()

    def _column(self, day: Day, column: str) -> Floats:
        known = column in self.profile.columns
        return self.profile.on(day, column) if known else np.full(day.steps, np.nan)

    def reading(self, day: Day) -> Reading | None:
        """The day's reading, with NaN in a step that is missing; None if all are."""
        injection, flow = self._column(day, "injection_kw"), self._column(day, "flow_kw")
        injection = np.where(np.isnan(injection), -self._column(day, "kw"), injection)
        if np.isnan(injection).all():
            return None
        return Reading(injection, None if np.isnan(flow).all() else flow)

    def substitutes(self, day: Day) -> tuple[int, ...]:
        """The steps whose reading the meter's operator has marked as provisional."""
        return tuple(np.flatnonzero(self._column(day, "provisional") > 0).tolist())

    def signal_kw(self, day: Day) -> Floats:
        """The reserve signal; zero in a step that has none."""
        return np.nan_to_num(self._column(day, "signal_kw"))

    def latest_level(self, asset: str, before: int) -> tuple[int, float] | None:
        """The time and value of an asset's last level that was read no later than `before`."""
        values = self.profile.columns.get(level_column(asset))
        if values is None:
            return None
        known = np.flatnonzero(np.isfinite(values) & (self.profile.ends <= before))
        return (int(self.profile.ends[known[-1]]), float(values[known[-1]])) if len(known) else None
