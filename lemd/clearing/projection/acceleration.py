"""Anderson acceleration of the ADMM step, steered by public inner products alone.

A market is nearly a linear program, so ADMM often drifts: its residual f stays the same while a
price or a schedule creeps toward its next kink. Plain Anderson mixing stalls there. This applies it
to f(ξ) - (ξ - ξ₀)/β = 0 instead, which is one implicit step of length β: it damps what oscillates,
and strides along a drift. β grows while steps succeed, and shrinks when one overshoots.

Every party must arrive at the same weights, so these come from elementwise arithmetic alone.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from lemd.clearing.portable import combine, solve
from lemd.market.timeline import Floats

MEMORY = 20
_RIDGE = 1e-8
# A step is undone if the residual grew by more than this, and β grows only below the other.
_OVERSHOOT, _STEADY = 2.0, 1.05
_GROWTH, _CUT = 10.0, 4.0
_SHORTEST, _FIRST, _LONGEST = 20.0, 4.0, 1e5
# β stays within this factor of the stride that was really taken, and β·‖f‖ within the other.
_TRUST_REGION, _FARTHEST = 100.0, 1e4


@dataclass(frozen=True, eq=False)
class _Steering:
    """The public half: the Gram matrix of the basis, the next step's weights in it, and β.

    `stride` is the length of that step against the residual's, and `growth` what β gains if it
    succeeds.
    """

    gram: Floats
    weights: Floats
    length: float = _FIRST
    stride: float = 1.0
    accepted: bool = True
    growth: float = _GROWTH


_START = _Steering(np.zeros((0, 0)), np.zeros(0))


class Accelerator:
    """One party's side. It keeps its part of the basis [f, s₁, y₁, s₂, y₂, …].

    f is the residual at the last accepted point; each s is a step, and y the change of f over it.
    A row of `_basis` is such a vector in the residual's norm, followed by what it adds to a point.
    """

    def __init__(self) -> None:
        self._basis, self._steering = np.zeros((0, 0)), _START
        self._accepted = self._residual = np.zeros(0)

    def products(self, residual: Floats) -> Floats:
        """This party's part of a new residual's products with the basis and, last, with itself."""
        self._residual = residual
        basis = self._basis[:, : len(residual)].reshape(-1, len(residual))
        return np.append(basis @ residual, residual @ residual)

    def advance(self, point: Floats, stepped: Floats, products: Floats) -> Floats:
        """The next point, given the plain step from `point` and all parties' summed products."""
        row, before = np.append(self._residual, stepped - point), self._steering
        self._steering = _steer(before, products.tobytes())
        if not self._steering.accepted:
            self._basis = self._basis[:1]
        elif before is _START:
            self._basis, self._accepted = row[None], point
        else:
            self._basis, self._accepted = _rebased(self._basis, row, before.weights), point
        move = self._steering.weights @ self._basis[:, len(self._residual) :]
        return np.asarray(self._accepted + move.reshape(point.shape))


def _rebased(basis: Floats, residual: Floats, weights: Floats) -> Floats:
    """The basis with a new f, and with the pair that led to it."""
    pairs = basis[1:][2 - 2 * MEMORY :]
    return np.vstack([residual, pairs, combine(weights, basis), residual - basis[0]])


@lru_cache(maxsize=8)  # parties that share a process all ask the same
def _steer(before: _Steering, summed: bytes) -> _Steering:
    products, gram, length = np.frombuffer(summed), before.gram, before.length
    if before is _START:
        return _Steering(products[None], np.ones(1))
    if len(gram) > 1 and products[-1] > _OVERSHOOT**2 * gram[0, 0]:
        length = max(_SHORTEST, min(length, before.stride) / _CUT)
        # Where even the first stride overshoots, a kink is near, so the next is half as long.
        growth = _CUT / 2 if len(gram) == 3 else _GROWTH
        return _Steering(gram[:1, :1], np.ones(1), length, before.stride, False, growth)
    if products[-1] <= _STEADY**2 * gram[0, 0]:
        length = min(length * before.growth, _LONGEST)
    half = _rebased(np.column_stack([gram, products[:-1]]), products, before.weights).T
    return _chosen(_rebased(half[:-1], half[-1], before.weights), length)


def _chosen(gram: Floats, length: float) -> _Steering:
    """The step Sγ + r in the basis, for the γ that minimises r = f + Yγ - Sγ/β."""
    norm = math.sqrt(max(gram[0, 0], 1e-300))
    length = max(_SHORTEST, min(length, _FARTHEST / norm))
    against = gram[2::2] - gram[1::2] / length
    normal = against[:, 2::2] - against[:, 1::2] / length
    normal = normal + np.diag(_RIDGE * abs(np.diag(normal)) + 1e-300)
    gamma = solve(normal, -against[:, :1])[:, 0]
    moved = math.fsum(gamma * combine(gamma, gram[1::2, 1::2]))
    stride = max(1.0, math.sqrt(abs(moved)) / norm)
    weights = np.append(1, np.column_stack([gamma * (1 - 1 / length), gamma]))
    return _Steering(gram, weights, min(length, max(_FIRST, _TRUST_REGION * stride)), stride)
