"""Anderson acceleration of the ADMM step, steered by public inner products alone."""

from __future__ import annotations

import numpy as np

from lemd.market.timeline import Floats

MEMORY = 20
REG = 1e-8
SAFE = 1.5
DRIFT = 0.9
GROW = 2.0
KEEP = 3
BACK = 0.0
RELAX = 1.0


class Accelerator:
    """Chooses the next point from the last few points and their plain steps."""

    def __init__(self) -> None:
        self._residuals: list[Floats] = []
        self._points: list[Floats] = []
        self._steps: list[Floats] = []
        self._gram = np.zeros((0, 0))
        self._stride = 1.0
        self._fallback: Floats | None = None
        self._accepted = np.inf
        self._tries = 0

    def products(self, residual: Floats) -> Floats:
        self._residuals.append(residual)
        return np.array(self._residuals) @ residual

    def _drop(self, keep: slice) -> None:
        self._residuals, self._points = self._residuals[keep], self._points[keep]
        self._steps, self._gram = self._steps[keep], self._gram[keep, keep]

    def advance(self, point: Floats, stepped: Floats, products: Floats) -> Floats:
        gram = np.empty((len(products), len(products)))
        gram[:-1, :-1], gram[-1], gram[:, -1] = self._gram, products, products
        self._gram = gram
        self._points.append(point)
        self._steps.append(stepped - point)
        norm = products[-1]
        if self._fallback is not None and norm > SAFE**2 * self._accepted:
            fallback = self._fallback
            self._stride = max(1.0, self._stride / 4)
            if KEEP == 0:
                self._drop(slice(0, 0))
            elif KEEP == 1:
                self._drop(slice(0, -1))
            elif KEEP == 3:
                self._drop(slice(-2, -1))
            self._drop(slice(-MEMORY, None))
            if BACK and self._tries < 1:
                self._tries += 1
                return fallback + BACK * (point - fallback)
            self._fallback = None
            return fallback
        self._tries = 0
        self._accepted = norm
        count = len(products)
        if count == 1 or norm <= 0:
            self._fallback = None
            return stepped
        lean = gram[:-1, :-1] - products[:-1, None] - products[None, :-1] + norm
        pull = norm - products[:-1]
        ridge = REG * (norm + np.diag(lean))
        gamma = np.linalg.solve(lean + np.diag(ridge), pull)
        weights = np.append(gamma, 1 - gamma.sum())
        expected = weights @ gram @ weights
        self._stride = self._stride * GROW if expected > DRIFT**2 * norm else 1.0
        self._stride = min(self._stride, 1e4)
        mixed = np.tensordot(weights, np.array(self._points), 1)
        mixed += RELAX * self._stride * np.tensordot(weights, np.array(self._steps), 1)
        self._fallback = stepped
        self._drop(slice(-MEMORY, None))
        return mixed
