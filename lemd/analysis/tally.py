"""How often a limit broke."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from lemd.market.timeline import Floats

Kind = Literal["voltage", "line", "power", "energy", "temperature", "connection"]
Counts = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Tally:
    """How many draws broke one side of one limit, in each step.

    `bound` is the limit in `unit`, and `scheduled` the value without forecast errors. In the steps
    of `waived`, the market never promised to keep it.
    """

    kind: Kind
    name: str
    side: str
    epsilon: float
    breaks: Counts
    unit: str
    bound: Floats | float
    scheduled: Floats
    waived: tuple[int, ...] = ()
    phase: str | None = None


def count_outside(values: Floats, low: Floats, high: Floats) -> Counts:
    """The draws, along the last axis, that are below `low`, and those above `high`."""
    return np.array(
        [(values < low[..., None]).sum(axis=-1), (values > high[..., None]).sum(axis=-1)]
    )
