"""Linear algebra that gives the same bits on every machine.

BLAS and LAPACK do not. Holders whose constants differed in one bit would compute garbage, so what
all parties must agree on comes from elementwise IEEE arithmetic in a fixed order.
"""

from __future__ import annotations

import numpy as np

from lemd.market.timeline import Floats


def combine(weights: Floats, rows: Floats) -> Floats:
    """Σ weight·row. NumPy adds the rows of a C-ordered array one after the other."""
    return np.asarray(np.multiply(rows, weights[:, None], order="C").sum(axis=0))


def solve(matrix: Floats, right: Floats) -> Floats:
    """Solve for a positive definite matrix, by Gauss-Jordan steps."""
    work = np.hstack([matrix, right])
    for pivot in range(len(matrix)):
        row = work[pivot] / (work[pivot, pivot] or 1.0)
        work -= work[:, pivot, None] * row
        work[pivot] = row
    return work[:, len(matrix) :]
