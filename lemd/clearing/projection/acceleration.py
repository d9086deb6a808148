"""Anderson acceleration of the ADMM step, steered by public inner products alone.

A market is nearly a linear program, so ADMM often drifts: its residual f stays the same while a
price or a schedule creeps toward its next kink. Plain Anderson mixing stalls there. This applies it
to f(ξ) - (ξ - ξ₀)/β = 0 instead, which is one implicit step of length β: it damps what oscillates,
and strides along a drift. β grows while steps succeed, and shrinks when one overshoots.

Every party must arrive at the same weights, so these come from elementwise arithmetic alone.
"""

from __future__ import annotations

import math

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


class Accelerator:
    """One party's side. It keeps the basis [f, s₁, y₁, s₂, y₂, …] and its public Gram matrix.

    f is the residual at the last accepted point; each s is a step, and y the change of f over it.
    A row of `_basis` is such a vector in the residual's norm, followed by what it adds to a point.
    """

    def __init__(self) -> None:
        self._basis = self._gram = np.zeros((0, 0))
        self._accepted = self._weights = self._residual = np.zeros(0)
        self._length, self._stride = _FIRST, 1.0

    def products(self, residual: Floats) -> Floats:
        """This party's part of a new residual's products with the basis and, last, with itself."""
        self._residual = residual
        basis = self._basis[:, : len(residual)].reshape(-1, len(residual))
        return np.append(basis @ residual, residual @ residual)

    def advance(self, point: Floats, stepped: Floats, products: Floats) -> Floats:
        """The next point, given the plain step from `point` and all parties' summed products."""
        row = np.append(self._residual, stepped - point)
        plain = len(self._basis) <= 1
        if not len(self._basis):
            self._basis, self._gram, self._accepted = row[None], products[None], point
        elif plain or products[-1] <= _OVERSHOOT**2 * self._gram[0, 0]:
            if products[-1] <= _STEADY**2 * self._gram[0, 0]:
                self._length = min(self._length * _GROWTH, _LONGEST)
            self._remember(row, products)
            self._accepted = point
        else:
            self._length = max(_SHORTEST, min(self._length, self._stride) / _CUT)
            self._basis, self._gram = self._basis[:1], self._gram[:1, :1]
        self._weights = self._choose() if len(self._basis) > 1 else np.ones(1)
        move = self._weights @ self._basis[:, len(self._residual) :]
        return np.asarray(self._accepted + move.reshape(point.shape))

    def _remember(self, row: Floats, products: Floats) -> None:
        """Make `row` the new f, and add the pair that led to it."""
        size = len(self._gram)
        gram = np.empty((size + 1, size + 1))
        gram[:size, :size], gram[size], gram[:, size] = self._gram, products, products
        order = [size, *range(1, size)[2 - 2 * MEMORY :]]
        weights = np.append(self._weights, 0)

        def rebase(rows: Floats) -> Floats:
            return np.vstack([rows[order], combine(weights, rows), rows[size] - rows[0]])

        self._basis = rebase(np.vstack([self._basis, row]))
        self._gram = rebase(rebase(gram).T)

    def _choose(self) -> Floats:
        """The step Sγ + r in the basis, for the γ that minimises r = f + Yγ - Sγ/β."""
        gram, norm = self._gram, math.sqrt(max(self._gram[0, 0], 1e-300))
        length = max(_SHORTEST, min(self._length, _FARTHEST / norm))
        against = gram[2::2] - gram[1::2] / length
        normal = against[:, 2::2] - against[:, 1::2] / length
        normal = normal + np.diag(_RIDGE * abs(np.diag(normal)) + 1e-300)
        gamma = solve(normal, -against[:, :1])[:, 0]
        moved = math.fsum(gamma * combine(gamma, gram[1::2, 1::2]))
        self._stride = max(1.0, math.sqrt(abs(moved)) / norm)
        self._length = min(length, max(_FIRST, _TRUST_REGION * self._stride))
        return np.append(1, np.column_stack([gamma * (1 - 1 / length), gamma]))
