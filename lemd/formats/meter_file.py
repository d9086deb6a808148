"""A node's meter file, which its own meter or energy manager keeps up to date."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lemd.errors import InputError
from lemd.formats.profile_file import format_profile, read_profile
from lemd.market.assets.base import Track
from lemd.market.outcome import Reading
from lemd.market.public import Market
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


def read_meter_file(path: Path, market: Market, assets: Iterable[str]) -> Meter:
    columns = ["injection_kw", "kw", "flow_kw", "signal_kw", *map(level_column, assets)]
    profile = read_profile(
        path,
        market.zone,
        required=[],
        optional=columns,
        step_minutes=market.step_minutes,
        gaps=True,
    )
    if not {"injection_kw", "kw"} & profile.columns.keys():
        raise InputError(f"{path}: has neither of the columns injection_kw and kw; add one")
    return Meter(profile)


def format_meter(
    day: Day, reading: Reading | None, signal_kw: Floats | None, tracks: Mapping[str, Track]
) -> str:
    """One day as a meter file. A silent meter has no reading, but assets still know their level."""
    columns = {
        "injection_kw": reading.injection_kw if reading else np.full(day.steps, np.nan),
        "flow_kw": reading.flow_kw if reading else None,
        "signal_kw": signal_kw,
        **{level_column(name): track.level for name, track in tracks.items()},
    }
    present = {name: values for name, values in columns.items() if values is not None}
    return format_profile(Profile.of_days([day], present), day.zone)
