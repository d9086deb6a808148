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
    profile: Profile

    def _whole(self, day: Day, column: str) -> Floats | None:
        if column not in self.profile.columns:
            return None
        values = self.profile.on(day, column)
        return None if np.isnan(values).any() else values

    def reading(self, day: Day) -> Reading | None:
        """The day's reading, unless a step of it is missing."""
        injection, drawn = self._whole(day, "injection_kw"), self._whole(day, "kw")
        if injection is None and drawn is not None:
            injection = -drawn
        return None if injection is None else Reading(injection, self._whole(day, "flow_kw"))

    def signal_kw(self, day: Day) -> Floats:
        """The reserve signal; zero in a step that has none."""
        if "signal_kw" not in self.profile.columns:
            return np.zeros(day.steps)
        return np.nan_to_num(self.profile.on(day, "signal_kw"))

    def latest_level(self, asset: str, before: int) -> tuple[int, float] | None:
        """The time and value of an asset's last level that was read no later than `before`."""
        values = self.profile.columns.get(level_column(asset))
        if values is None:
            return None
        known = np.flatnonzero(np.isfinite(values) & (self.profile.ends <= before))
        return (int(self.profile.ends[known[-1]]), float(values[known[-1]])) if len(known) else None
