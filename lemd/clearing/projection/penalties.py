"""Which (limit, step) pairs have a block, and every block's penalty ρ. All of it is public.

Penalties are in units of a typical price over a typical node's power. Each is its base value times
one common factor, and a pair's also times a power of STIFFER.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from lemd.clearing.exchange import Flags
from lemd.market.limits import Limit
from lemd.market.timeline import Floats

FLEXIBLE_PENALTY = 0.25  # a consumer's is infinite
SUBSTATION_PENALTY = 0.5  # over the number of flexible nodes, whose sum it trades
LIMIT_PENALTY = 0.15  # over ‖m‖²
RESERVE_FACTOR = 20.0  # each penalty on y, against its penalty on p

# Voltages at adjacent buses are nearly the same limit, so a price moves from one to the other only
# under a very stiff penalty. The same penalty would pin a limit that does not bind.
STIFFER, TOP_LEVEL = 8, 6
INACTIVE = -1
# The common factor's range, its largest change, and the smallest that is worth a restart.
_LEAST, _MOST, _FASTEST, _NOTICED = 0.25, 1e4, 8.0, 1.65
# A residual is one-sided if the square of one part is this many times the other's.
_ONE_SIDED = 9.0

Levels = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Penalties:
    """`levels` has, for each active limit, the power of STIFFER in each step, or INACTIVE."""

    factor: float = 1.0
    levels: Mapping[Limit, Levels] = field(default_factory=dict)

    def active(self, limit: Limit, steps: int) -> Flags:
        return self.levels[limit] > INACTIVE if limit in self.levels else np.zeros(steps, bool)

    def with_levels(self, changed: Mapping[Limit, Levels]) -> Penalties:
        return replace(self, levels={**self.levels, **changed})

    def balanced(self, prices_moved: float, schedules_moved: float) -> Penalties:
        """With the factor halfway to the one at which prices and schedules move alike.

        The arguments are the flexible nodes' ‖Δλ‖² and ‖Δz‖² since the last time.
        """
        alike = math.sqrt(max(prices_moved, 1e-30) / max(schedules_moved, 1e-30)) / FLEXIBLE_PENALTY
        return self._scaled(math.sqrt(alike / self.factor))

    def unstuck(self, primal: float, dual: float) -> Penalties | None:
        """For a run that has stalled, from the squares of its residual's two parts.

        Prices creep while the primal part is nearly all of it, and schedules while the dual is.
        """
        ratio = max(primal, 1e-30) / max(dual, 1e-30)
        if max(ratio, 1 / ratio) <= _ONE_SIDED:
            return None
        # Roots are rounded alike on every machine, and other powers are not.
        fourth_root = math.sqrt(math.sqrt(ratio))
        return self._scaled(fourth_root * math.sqrt(fourth_root))

    def _scaled(self, wish: float) -> Penalties:
        factor = min(max(self.factor * min(max(wish, 1 / _FASTEST), _FASTEST), _LEAST), _MOST)
        noticed = max(factor / self.factor, self.factor / factor) > _NOTICED
        return replace(self, factor=factor) if noticed else self

    def raised(self) -> Penalties:
        """With a factor that puts balance and limits before exact prices."""
        return replace(self, factor=min(self.factor * 4, _MOST))


def softness(levels: Levels) -> Floats:
    """What a pair's level does to its inverse penalty; zero where it has no block."""
    return np.where(levels > INACTIVE, 1 / STIFFER ** np.maximum(levels, 0), 0.0)


def next_levels(levels: Levels, binding: Flags, alike: Floats) -> Levels:
    """An owner's wish. `alike` is the stiffness at which a pair's price and sum move alike."""
    stiffness = STIFFER ** np.maximum(levels, 0)
    wished = levels + (alike > 4 * stiffness) - (alike < stiffness / 32)
    return np.where(binding, np.clip(wished, 1, TOP_LEVEL), np.minimum(levels, 0))
