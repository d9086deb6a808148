"""Which local solvers are installed, found without importing any."""

from __future__ import annotations

from importlib.util import find_spec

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
