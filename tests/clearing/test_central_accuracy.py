"""`central` takes no answer with a duality gap, as its prices would be wrong."""

import pytest
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from sunny_street import sunny_street

from harness.markets import DAY
from lemd.clearing.central import clear_central
from lemd.errors import ClearingError

CASE = sunny_street(4, battery=True)
PUBLIC, NODES = CASE.public(DAY), CASE.private(DAY)


def stop_early(monkeypatch, times):
    """So many solves end as a broken factorisation does: feasible, but short of the optimum."""
    solve, stopped = CLARABEL.solve_via_data, []

    def hurried(self, data, warm, verbose, options):
        if len(stopped) == times:
            return solve(self, data, warm, verbose, options)
        loose = {"tol_gap_abs": 1e-3, "tol_gap_rel": 1e-3, "tol_feas": 1e-6}
        stopped.append(solve(self, data, warm, verbose, options | loose))
        return stopped[-1]

    monkeypatch.setattr(CLARABEL, "solve_via_data", hurried)
    return stopped


def test_an_answer_short_of_the_optimum_is_tried_again(monkeypatch):
    best = clear_central(PUBLIC, NODES)
    stopped = stop_early(monkeypatch, 1)
    found = clear_central(PUBLIC, NODES)
    assert max(stopped[0].r_prim, stopped[0].r_dual) < 1e-6
    for node, won in found.awards.items():
        assert won.price_per_mwh == pytest.approx(best.awards[node].price_per_mwh, abs=1e-3)


def test_no_prices_are_given_if_every_try_falls_short(monkeypatch):
    stop_early(monkeypatch, 3)
    with pytest.raises(ClearingError, match="stopped without a solution"):
        clear_central(PUBLIC, NODES)
