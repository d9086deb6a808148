"""The report's figures and files, against answers worked out on paper."""

import csv
import html
import pickle
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from report_days import HOSTILE_IDS, hostile_days, one_day, paper_case, statement_of
from street import grid_money, street

from harness.markets import random_case, rescaled
from lemd.analysis import alone
from lemd.analysis.saving import savings
from lemd.market.assets.battery import Battery
from lemd.market.assets.connection import Connection
from lemd.market.bill_lines import bill_parts
from lemd.market.grid import Line
from lemd.market.outcome import Bill, Relaxation
from lemd.market.settlement import imbalance
from lemd.report.balance import energy_balance, traded_kwh
from lemd.report.day import write_day
from lemd.report.overview import write_overview
from lemd.report.page import number, series
from lemd.report.statement import statement_page


def visible(page):
    text = re.sub(r"<(script|style).*?</\1>|<[^>]*>", "", page, flags=re.S)
    return " ".join(html.unescape(text).split())


def test_neighbours_save_both_tariffs_on_what_they_trade():
    result = one_day(paper_case({"a": ({}, {"generation_kw": 2}), "b": ({}, {"demand_kw": 3})}))
    saved = savings(result)
    assert traded_kwh(result) == approx(48)
    assert saved.community.market.paid == approx(24 * 0.110)
    assert saved.community.alone.paid == approx(72 * 0.110 - 48 * 0.090)
    # The feeder imports, so the local price is the buy price and the seller gains all.
    assert [saved.nodes[node].saving for node in "ab"] == approx([48 * 0.020, 0], abs=1e-6)


def test_a_battery_alone_makes_its_own_best_plan():
    battery = Battery(capacity_kwh=10, power_kw=5, soc_start=0, cost_wear_per_mwh=5)
    case = paper_case({"a": ({"battery": battery}, {})}, spot=np.repeat([50.0, 150.0], 12))
    costs = savings(one_day(case)).nodes["a"]
    assert costs.alone.energy == approx(10 * (0.060 - 0.140), abs=1e-5)
    assert costs.alone.running == approx(20 * 0.005, abs=1e-5)
    assert costs.saving == approx(0, abs=1e-5)


def test_a_plain_bill_has_no_reserve_so_its_cost_is_a_loss():
    homes = {name: ({}, {"demand_kw": 9, "sigma_kw": s}) for name, s in (("a", 3), ("b", 4))}
    community = savings(one_day(paper_case(homes, link=Connection(price_per_mwh=20.0)))).community
    assert community.alone.reserve == 0
    assert community.market.reserve == approx(24 * 5 * 0.020, abs=1e-5)
    assert community.saving < -24 * 5 * 0.020 + 1e-5


@pytest.mark.parametrize(("rule", "losers"), [("two-price", 4), ("netted", 0)])
def test_the_report_counts_who_paid_more_than_a_plain_bill(tmp_path, rule, losers):
    fee = {"local_fee_per_mwh": 50}
    result = one_day(street(step=60, settlement={"imbalance": rule}, prices=fee))
    write_day(result, tmp_path)
    pages = [(tmp_path / "report.html").read_text("utf-8")]
    write_overview([result], tmp_path)
    pages.append((tmp_path / "report.html").read_text("utf-8"))
    with (tmp_path / "balances.csv").open() as file:
        rows = list(csv.DictReader(file))[1:]
    for row in rows:
        node = result.nodes[row["node"]]
        plain = grid_money(result.public, node.actual_kw).sum()
        assert float(row["plain_bill"]) == approx(plain, abs=1e-5)
        # A home without assets has the same day alone, and pays the fee once.
        for column in ("plain_saving", "saving"):
            assert float(row[column]) == approx(node.bill.final_balance - plain, abs=1e-5)
    for page in pages:
        assert ("4 of 4 members paid more" in page) == bool(losers)
        assert ("No member paid more" in page) != bool(losers)
    words = "worse off than on" if losers else "the same as"
    assert f"{words} a plain metered bill" in statement_page(statement_of(result, "1"))


def test_no_node_loses_on_a_roomy_grid_without_errors_in_any_units():
    case = random_case(5, 5, tight=False)
    for household in case.households.values():
        if household.forecast:
            household.forecast.columns["sigma_kw"][:] = 0
    saved = savings(one_day(case))
    assert min(node.saving for node in saved.nodes.values()) > -1e-5
    large = savings(one_day(rescaled(case, money=400, power=1000)))
    assert large.community.alone.running == approx(4e5 * saved.community.alone.running, rel=1e-3)
    assert large.community.saving == approx(4e5 * saved.community.saving, rel=1e-3)


def test_a_loss_is_called_a_loss_and_its_cause_is_named(tmp_path):
    homes = {"a": ({"battery": Battery(capacity_kwh=99, power_kw=9, soc_start=0)}, {})}
    line = Line("root", "end", 0.01, 0.005, 3.0)
    result = one_day(paper_case(homes, spot=np.repeat([50.0, 150.0], 12), line=line))
    relaxed = (Relaxation("line root-end", "line", (7, 8), (0.5, 1.25)),)
    write_day(replace(result, summary=replace(result.summary, relaxed=relaxed)), tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "and lost <em" in page and "would overload 1 line." in page
    assert "07:00-09:00, by up to 1.25 kW" in page


def test_a_node_without_a_baseline_is_named_and_saves_nothing(tmp_path, monkeypatch):
    result = one_day(paper_case({"a": ({"battery": Battery(capacity_kwh=9, power_kw=3)}, {})}))
    monkeypatch.setattr(alone, "_solve", lambda *_: None)
    write_day(result, tmp_path)
    assert savings(result).community.saving == 0
    assert "No schedule alone was found" in (tmp_path / "report.html").read_text("utf-8")


def test_the_energy_balance_closes():
    balance = energy_balance(hostile_days()[0])
    supply = balance.grid_kw + balance.generation_kw + sum(balance.assets_kw.values())
    assert supply == approx(balance.demand_kw, abs=1e-5)


def test_csv_keeps_text_as_text_and_numbers_as_numbers(tmp_path):
    result = hostile_days()[1]
    write_day(result, tmp_path)

    def rows(name):
        with (tmp_path / name).open(encoding="utf-8", newline="") as file:
            header = next(csv.reader(file))
            return list(csv.DictReader(file, header, quoting=csv.QUOTE_NONNUMERIC))

    balances, schedules = rows("balances.csv"), rows("schedules.csv")
    assert balances[2]["node"] == "'" + HOSTILE_IDS["2"]
    assert [row["node"].removeprefix("'") for row in balances] == list(result.nodes)
    assert [row["final_balance"] for row in balances] == approx(
        result.array("final_balance"), abs=1e-6
    )
    assert [row["time"] for row in schedules] == result.public.day.stamps * len(result.nodes)
    for column in ("injection_kw", "battery_kw", "stored_kwh", "metered_kw"):
        cells = [np.nan if row[column] == "" else row[column] for row in schedules]
        assert cells == approx(result.array(column).ravel(), abs=1e-6, nan_ok=True)
    texts = [cell for row in balances + schedules for cell in row.values() if isinstance(cell, str)]
    assert not [text for text in texts if text.startswith(tuple("=+-@"))]


def test_numbers_have_no_negative_zero_and_series_have_gaps():
    assert [number(-0.001), number(0.001, signed=True)] == ["0.00", "0.00"]
    assert number(-1234.5) == "-1\u202f234.50"
    assert series(np.array([1234.567, np.nan, -1e-9])) == [1234.6, None, 0]


def test_every_bill_is_explained_in_full():
    result = hostile_days()[0]
    for name, node in result.nodes.items():
        lines = [line for part in bill_parts(statement_of(result, name)) for line in part.lines]
        assert "Unexplained" not in [line.name for line in lines]
        assert sum(line.money for line in lines) == approx(node.bill.final_balance)
        assert sum(line.cents for line in lines) == round(100 * node.bill.final_balance)


def test_a_bill_on_paper():
    result = one_day(paper_case({"a": ({}, {"demand_kw": 2})}))
    metered = np.repeat([-3.0, -1.5], 12)
    bill = Bill(-5.28, 0.0, -0.78, -6.06, metered)
    parts = bill_parts(statement_of(result, "a", bill=bill))
    lines = [line for part in parts for line in part.lines if abs(line.money) > 1e-6]
    found = [(line.energy_kwh, line.price_per_mwh, line.money) for line in lines]
    assert np.array(found) == approx(
        np.array([(-48, 110, -5.28), (-12, 110, -1.32), (6, 90, 0.54)])
    )
    wrong = bill_parts(statement_of(result, "a", bill=replace(bill, imbalance=-1.0)))[2].lines[-1]
    assert (wrong.name, wrong.money) == ("Unexplained", approx(-0.22))


@pytest.mark.parametrize(
    ("scheduled", "metered", "verified", "words"),
    [
        (False, True, True, "left out of the day"),
        (True, False, True, "Worked out without your records"),
        (False, False, False, "did not confirm this amount"),
    ],
)
def test_a_statement_explains_what_is_missing(scheduled, metered, verified, words):
    result = hostile_days()[0]
    whole = statement_of(result, "5")
    bill = whole.bill
    if not scheduled:
        money = imbalance(result.public, result.regulation, None, bill.metered_kw).total
        bill = Bill(0.0, 0.0, money, money, bill.metered_kw)
    bill = replace(bill, metered_kw=bill.metered_kw if metered else None, verified=verified)
    page = statement_page(replace(whole, award=whole.award if scheduled else None, bill=bill))
    assert words in page and "Unexplained<" not in page
    assert f"{abs(bill.final_balance):.2f}&nbsp;" in page


def test_a_statement_marks_estimates_and_says_what_a_revision_changed():
    result = one_day(paper_case({"a": ({}, {"demand_kw": 2})}))
    metered = np.full(24, -2.0)
    guessed = Bill(-5.28, 0.0, 0.0, -5.28, metered, recovered=True, estimated=(7, 8))
    first = statement_of(result, "a", bill=guessed, final=False)
    page = visible(statement_page(first))
    assert "no reading from your meter for 07:00-09:00" in page and "provisional" in page
    assert re.findall(r"(\d\d):00\s≈", page) == ["07", "08"]
    assert "48.00 kWh at 11.0 cents a kWh" in page

    measured = Bill(-5.28, 0.0, -0.33, -5.61, metered - 3 * (np.arange(24) == 7))
    page = visible(statement_page(statement_of(result, "a", bill=measured, previous=first)))
    assert "you paid 5.28 EUR. It is 0.33 EUR worse for you" in page
    assert "readings changed at 07:00-09:00" in page and "estimated" not in page


def test_a_statement_has_no_traders_words():
    result = hostile_days()[0]
    for name in list(result.nodes)[1:]:
        page = visible(statement_page(statement_of(result, name)))
        assert not re.findall(r"\b(long|short|shares?|imbalance|payoff|MWh|nodal)\b", page, re.I)


def test_a_statement_is_light_and_names_no_other_node():
    script = (
        "import pickle, sys; from lemd.report.statement import statement_page;"
        "print(statement_page(pickle.load(sys.stdin.buffer)));"
        "assert not {'plotly', 'pandas', 'scipy', 'cvxpy'} & set(sys.modules)"
    )
    statement = pickle.dumps(statement_of(hostile_days()[0], "0"))
    page = subprocess.check_output([sys.executable, "-c", script], input=statement, timeout=100)
    assert b"minus their sum" in page
    assert b"__proto__" not in page and b"HYPERLINK" not in page
    assert len(page) < 3e6
