"""The report's table of recovered meters, against sums that are made here."""

import numpy as np
import pytest
from pytest import approx
from report_days import one_day, paper_case
from street import REAL, street

from lemd.market.public import SettlementRules
from lemd.report.day import write_day
from lemd.report.islands import islands_data

HOMES = {"a": ({}, {"demand_kw": 1}), "b": ({}, {"demand_kw": 5}), "c": ({}, {"demand_kw": 2})}


@pytest.mark.parametrize(
    ("rule", "misplaced_kwh", "words"),
    [("equal", 2.0, "is an equal part"), ("scheduled", 0.0, "plus an equal part")],
)
def test_only_the_missing_steps_count_and_by_the_markets_rule(tmp_path, rule, misplaced_kwh, words):
    case = paper_case(HOMES, settlement=SettlementRules(recovery=rule))
    result = one_day(case, silent=["a@10:00-13:00", "b@12:00-14:00"])
    (island,) = islands_data(result)
    assert (island["nodes"], island["steps"]) == (["a", "b"], 4)
    assert (island["recovered_kwh"], island["actual_kwh"]) == approx((-13, -13), abs=0.01)
    # Both are silent for one hour, in which an equal split books 3 kWh to each.
    assert island["misplaced_kwh"] == approx(misplaced_kwh, abs=0.01)
    write_day(result, tmp_path)
    assert words in (tmp_path / "report.html").read_text()


def test_with_outsiders_the_plan_stands_and_no_neighbour_pays(tmp_path):
    case = street(settlement=REAL, grid={"outsiders": True})
    result = one_day(case, silent=["3@18:00-19:00", "4@18:00-19:00"])
    (island,) = islands_data(result)
    plan_kwh = np.sum(result.array("injection_kw")[3:, 72:76]) / 4
    assert (island["recovered_kwh"], island["misplaced_kwh"]) == approx((plan_kwh, 0), abs=1e-6)
    assert island["actual_kwh"] != approx(plan_kwh, abs=1e-3)
    write_day(result, tmp_path)
    assert "the flows cannot tell" in (tmp_path / "report.html").read_text()
