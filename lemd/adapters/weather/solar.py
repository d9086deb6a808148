"""What a node's panels make of the weather.

pvlib and pandas would add half to the daemon's memory for good, so they run in a process that
ends when it has answered. The roofs reach it through a pipe, which other users cannot see.
"""

from __future__ import annotations

import asyncio
import json
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib.util import find_spec

import numpy as np

from lemd.errors import LemdError
from lemd.formats.panels_table import Panels
from lemd.market.public import WeatherSource
from lemd.market.timeline import Floats, Profile
from lemd.records.codec import GAPPY
from lemd.records.weather import WEATHER, Weather

_PARTS = 4  # of an hour
_TIMEOUT_SECONDS = 120
_POWER_PER_K = -0.004
# Near the horizon, dividing by the cosine of the zenith would make a beam out of nothing.
_LEAST_COSINE = 0.05
_STRONGEST_BEAM_W_PER_M2 = 1100


def output_kw(panels: Panels, weather: Weather, latitude: float, longitude: float) -> Floats:
    """The mean power in each quarter of the hour before each of the weather's times."""
    import pandas as pd
    import pvlib

    middles = (weather.times[:, None] + 3600 * ((np.arange(_PARTS) + 0.5) / _PARTS - 1)).ravel()
    times = pd.to_datetime(middles, unit="s", utc=True)
    sun = pvlib.solarposition.get_solarposition(times, latitude, longitude)
    zenith, azimuth = sun["apparent_zenith"].to_numpy(), sun["azimuth"].to_numpy()
    # An hour's radiation is spread over its quarters as the sun's height is.
    height = np.maximum(np.cos(np.radians(zenith)), 0).reshape(-1, _PARTS)
    spread = height / np.maximum(height.mean(axis=1, keepdims=True), 1e-9)
    level = (weather.global_w_per_m2[:, None] * spread).ravel()
    diffuse = np.minimum((weather.diffuse_w_per_m2[:, None] * spread).ravel(), level)
    beam = (level - diffuse) / np.maximum(height.ravel(), _LEAST_COSINE)
    on_panels = pvlib.irradiance.get_total_irradiance(
        panels.tilt_deg,
        panels.azimuth_deg,
        zenith,
        azimuth,
        np.minimum(beam, _STRONGEST_BEAM_W_PER_M2),
        level,
        diffuse,
        dni_extra=pvlib.irradiance.get_extra_radiation(times).to_numpy(),
        model="haydavies",
    )["poa_global"]
    air_c = np.interp(middles, weather.times, weather.temperature_c)
    cell_c = pvlib.temperature.faiman(on_panels, air_c)
    direct_kw = pvlib.pvsystem.pvwatts_dc(on_panels, cell_c, panels.peak_kw, _POWER_PER_K)
    return np.asarray(np.clip(direct_kw * (1 - panels.losses), 0, panels.inverter_kw))


async def solar_profile(roofs: Sequence[Panels], weather: Weather, place: WeatherSource) -> Profile:
    """The columns `generation_kw` and `sigma_kw` of all roofs together."""
    if find_spec("pvlib") is None:
        raise LemdError("pvlib is missing; install lemd[weather]")
    question = [[roof.model_dump(exclude_none=True) for roof in roofs], WEATHER.write(weather)]
    pipe, nowhere = asyncio.subprocess.PIPE, asyncio.subprocess.DEVNULL
    process = await asyncio.create_subprocess_exec(
        sys.executable, "-m", __name__, stdin=pipe, stdout=pipe, stderr=nowhere
    )
    try:
        text = json.dumps([*question, place.latitude, place.longitude])
        async with asyncio.timeout(_TIMEOUT_SECONDS):
            answer, _ = await process.communicate(text.encode())
        each_kw = np.array([GAPPY.read(series) for series in json.loads(answer)])
    except (TimeoutError, ValueError):
        raise LemdError("pvlib gave no answer; install lemd[weather] again") from None
    finally:
        with suppress(ProcessLookupError):
            process.kill()
    starts = weather.first - 3600 + 3600 // _PARTS * np.arange(each_kw.shape[1])
    sigma_kw = np.array([roof.sigma_share for roof in roofs]) @ each_kw
    columns = {"generation_kw": each_kw.sum(axis=0), "sigma_kw": sigma_kw}
    return Profile(starts, starts + 3600 // _PARTS, columns)


def _answer() -> None:
    roofs, weather, *place = json.load(sys.stdin)
    each_kw = [output_kw(Panels(**roof), WEATHER.read(weather), *place) for roof in roofs]
    json.dump([GAPPY.write(series) for series in each_kw], sys.stdout)


if __name__ == "__main__":
    _answer()
