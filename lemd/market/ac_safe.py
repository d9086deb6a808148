"""The limits at which the linear model must stop, so that the AC grid stays within its own.

All of it follows from `market.toml` and one sum over all nodes. docs/grid-model.md derives it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product

import numpy as np

from lemd.market.grid import Phasors
from lemd.market.public import Market
from lemd.market.timeline import Floats

# Where reactive power is not known, the power factor is taken to be 0.85 or better.
_TAN_PHI, _SIN_PHI = 0.62, 0.53
_UNBOUNDED_KVA = 1e12
# Results are whole multiples of this, so that all machines agree on them.
_NOTCH = 2.0**-17


@lru_cache(maxsize=4)
def worst_case(market: Market, most_kva: float = math.inf) -> WorstCase | None:
    """None unless the market is `ac-safe`. `most_kva` bounds the power of all nodes together."""
    return WorstCase(market, most_kva) if market.grid.model == "ac-safe" else None


@dataclass(frozen=True)
class _Drops:
    """The most that the voltage can fall around a line at its rating, as r·I + j·x·I in pu.

    `above` is up to where its flow parts from others, `along` from there to its end, and `below`
    from there to the worst node. `foreign` is what other phases can add to `along`.
    """

    above: complex
    along: complex
    below: complex
    foreign: float


class WorstCase:
    def __init__(self, market: Market, most_kva: float) -> None:
        self._most_kva = most_kva / market.grid.voltage_min_pu
        self.grid, self.unbalanced = market.grid, market.unbalanced
        grid = market.grid
        self._count = [int(grid.outsiders)] * len(grid.buses)
        self._rating = [_UNBOUNDED_KVA * grid.outsiders] * len(grid.buses)
        for node in market.nodes:
            if node.role != "substation":
                kva = (node.connection_kva or _UNBOUNDED_KVA) * 3 / len(node.phases)
                self._rating[grid.number[node.bus]] += kva / grid.voltage_min_pu
                self._count[grid.number[node.bus]] += 1

    @cached_property
    def _current(self) -> Floats:
        """The most current in each line, as kVA at 1 pu on three such phases.

        A line is taken to carry no more than the one that feeds it.
        """
        parent, most = self.grid.parent, list(self._rating)
        for bus in range(len(most) - 1, 0, -1):
            most[bus] = min(most[bus], self.grid.limit_kva[bus] or _UNBOUNDED_KVA)
            most[parent[bus]] += most[bus]
        most[0] = min(most[0], self._most_kva)
        for bus in range(1, len(most)):
            most[bus] = min(most[bus], most[parent[bus]])
        return np.array(most)

    @cached_property
    def _drops(self) -> list[_Drops]:
        grid, parent = self.grid, self.grid.parent
        mutual = (grid.zero_impedance - grid.impedance) / 3 * self.unbalanced
        alone = grid.impedance + mutual
        own = (alone.real + 1j * abs(alone.imag)) * self._current
        foreign = np.sqrt(3 * (mutual.real**2 + mutual.imag**2)) * self._current
        below = [0j] * len(parent)
        for bus in range(len(parent) - 1, 0, -1):
            through, found = below[bus] + own[bus] + foreign[bus], below[parent[bus]]
            below[parent[bus]] = complex(
                max(through.real, found.real), max(through.imag, found.imag)
            )
        fed, drops = grid.below(self._count), [_Drops(0, 0, 0, 0)]
        for bus in range(1, len(parent)):
            last = drops[parent[bus]]
            if fed[bus] != fed[parent[bus]]:
                last = _Drops(last.above + last.along + last.foreign, 0, 0, 0)
            drops.append(
                _Drops(last.above, last.along + own[bus], below[bus], last.foreign + foreign[bus])
            )
        return drops

    def line_voltages_pu(self, bus: int, sin_phi: Floats) -> tuple[Floats, Floats]:
        """The lowest voltage at which power is drawn, and fed in, through a line at its rating.

        A current is power over that voltage. `sin_phi` is the line's reactive part of its rating.
        """
        drops, source = self._drops[bus], self.grid.substation_voltage_pu
        start = source - drops.above.real - drops.above.imag * np.maximum(sin_phi, _SIN_PHI)
        across = drops.along.imag + drops.below.imag
        turned = drops.above.imag + across
        start = start - drops.foreign - across * sin_phi - turned * turned / (source + source) * 1.1
        drawing = start - drops.along.real - drops.below.real
        feeding = start + drops.along.real * np.sqrt(1 - sin_phi * sin_phi)
        low, high = self.grid.voltage_min_pu, self.grid.voltage_max_pu
        return np.clip(drawing, low, high), np.clip(feeding, low, high)

    def _steepness(self, drop: float) -> float:
        """The most Σx·P that the ratings allow beside Σr·P = `drop` on any path, over `drop`."""
        grid = self.grid
        along = np.array(grid.along(grid.resistance * self._current))
        across = np.array(grid.along(abs(grid.reactance) * self._current))
        # The upper hull of the points (along, across), as the lowest of its tangents.
        slopes = np.append(0, np.cumprod(np.full(200, 1.05)) / 100)[:, None]
        reach = slopes[:, 0] * drop + np.max(across - slopes * along, axis=1)
        return float(np.min(reach)) / drop

    @cached_property
    def band_pu(self) -> tuple[float, float]:
        """The band for the linear voltages."""
        grid = self.grid
        source, low, high = grid.substation_voltage_pu, grid.voltage_min_pu, grid.voltage_max_pu
        # On one line, u₀ - 2a = u + (a² + t²)/u, with a = r·P + x·Q and t = x·P - r·Q.
        gap, steepness = source * source - low * low, 0.0
        drop = gap / 2
        for _ in range(3 if gap > 0 else 0):
            steepness = self._steepness(drop)
            ratio = max(steepness, _TAN_PHI)
            drop = gap / (1 + math.sqrt(1 + (1 + ratio * ratio) * gap / (low * low)))
        low = math.sqrt(source * source - 2 * drop)
        if self.unbalanced and gap > 0:
            for mutual in self._mutuals():
                found = _band_by_phase(1 + 1j * steepness, mutual, grid.voltage_min_pu / source,
                                       grid.voltage_max_pu / source)  # fmt: skip
                low, high = max(low, source * found[0]), min(high, source * found[1])
            high = max(math.floor(high / _NOTCH) * _NOTCH, source)
        return min(math.ceil(low / _NOTCH) * _NOTCH, source), high

    def _mutuals(self) -> list[complex]:
        """z₀ - z₁ over r₁, of the longest path and of the far path where it is largest."""
        grid = self.grid
        length = np.array(grid.along(grid.resistance)) * (np.array(self._count) > 0)
        if not length.any():
            return []
        far = np.flatnonzero(length >= length.max() / 4)
        ratios = np.array(grid.along(list(grid.zero_impedance - grid.impedance)))[far] / length[far]
        return [ratios[length[far].argmax()], ratios[(ratios.real**2 + ratios.imag**2).argmax()]]


def _band_by_phase(z1: complex, mutual: complex, low: float, high: float) -> tuple[float, float]:
    """The linear voltages at which one line can reach `low` and `high` in AC, from 1 pu.

    Each mix of loads and generation on its three phases is scaled up until it reaches either.
    """
    levels = (-1, -0.5, 0, 0.25, 0.5, 0.75, 1)
    mixes = np.array([mix for mix in product(levels, repeat=3) if max(map(abs, mix)) == 1]).T
    drawn = np.hstack([mixes, mixes + 1j * _TAN_PHI / 2 * np.maximum(mixes, 0)])
    source = np.exp(-2j * np.pi / 3 * np.arange(3))[:, None]

    def drop(power: Phasors, voltage: Phasors) -> Phasors:
        current = (power / voltage).conj()
        return np.asarray(z1 * current + mutual * current.mean(axis=0))

    def exact(scale: Floats) -> Floats:
        voltage = source + 0 * drawn
        for _ in range(20):
            voltage = source - drop(scale * drawn, voltage)
        return np.asarray(np.abs(voltage), float)

    slope = -2 * (drop(drawn, source) * source.conj()).real
    scale, step = np.zeros(drawn.shape[1]), (high * high - low * low) / abs(slope).max(axis=0)
    with np.errstate(all="ignore"):
        for _ in range(16):
            found = exact(scale + step)
            scale = scale + step * ((found >= low) & (found <= high)).all(axis=0)
            step = step / 2
    found, linear = exact(scale), np.sqrt(np.maximum(1 + slope * scale, 0))
    at_low = found.min(axis=0) - low < high - found.max(axis=0)
    return (
        float(linear.min(axis=0)[at_low].max(initial=low)),
        float(linear.max(axis=0)[~at_low].min(initial=high)),
    )
