"""SimBench's load and PV profiles of 2016, per unit of nominal power."""

import importlib.util
import sys
from datetime import date
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from lemd.market.timeline import Profile, midnight

ZONE = ZoneInfo("Europe/Berlin")


def simbench_profiles(name, wanted):
    """The time axis, and the profiles of one of SimBench's files whose names pass `wanted`."""
    spec = importlib.util.find_spec("simbench")
    if spec is None:
        sys.exit('SimBench is missing; install it with: pip install ".[simbench]"')
    path = Path(spec.origin).parent / "networks" / "1-complete_data-mixed-all-0-sw" / name
    import pandas

    table = pandas.read_csv(path, sep=";", usecols=wanted)
    # The rows are the quarter hours of 2016, one after the other, in German local time.
    starts = midnight(date(2016, 1, 1), ZONE) + 900 * np.arange(len(table))
    return Profile(starts, starts + 900, {}), {name: table[name].to_numpy() for name in table}
