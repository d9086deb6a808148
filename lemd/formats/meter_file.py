"""A node's meter file, which its own meter or energy manager keeps up to date."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from lemd.errors import InputError
from lemd.formats.profile_file import format_profile, read_profile
from lemd.market.assets.base import Track
from lemd.market.meter import Meter, level_column
from lemd.market.outcome import Reading
from lemd.market.public import Market
from lemd.market.timeline import Day, Floats, Profile


def read_meter_file(path: Path, market: Market, assets: Iterable[str]) -> Meter:
    columns = ["injection_kw", "kw", "flow_kw", "signal_kw", "provisional"]
    columns += map(level_column, assets)
    skipped: list[str] = []
    profile = read_profile(
        path,
        market.zone,
        required=[],
        optional=columns,
        step_minutes=market.step_minutes,
        gaps=True,
        skipped=skipped,
        corrections=True,
    )
    if not {"injection_kw", "kw"} & profile.columns.keys():
        raise InputError(f"{path}: has neither of the columns injection_kw and kw; add one")
    return Meter(profile, tuple(skipped))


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
