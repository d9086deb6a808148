"""What is known of the solvers without importing any: which are installed, and how they did."""

from __future__ import annotations

import math
from importlib.util import find_spec
from typing import Any

from lemd.errors import InputError
from lemd.market.public import LocalSolver


def has_ecos() -> bool:
    return find_spec("ecos") is not None


def check_local_solver(solver: LocalSolver) -> None:
    if solver == "ecos" and not has_ecos():
        raise InputError(
            '--local-solver ecos: ECOS is not installed; run pip install ".[ecos]" in '
            "lemd's checkout, or leave the option out to use Clarabel"
        )


def answer_error(found: Any) -> float:
    """How far Clarabel's answer is from optimal: the worst of its residuals and its duality gap."""
    gap = abs(found.obj_val - found.obj_val_dual) / max(1, abs(found.obj_val))
    errors = (found.r_prim, found.r_dual, gap)
    return math.inf if any(map(math.isnan, errors)) else float(max(errors))
