"""The pages in Chromium: offline, with hostile names, on a phone and on paper."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
from chromium import chromium  # noqa: F401 (the fixture `browser`)
from report_days import (
    HOSTILE_IDS,
    HOSTILE_MARKET,
    hostile_days,
    one_day,
    paper_case,
    statement_of,
)

from harness.ac_check import with_grid
from lemd.market.assets.car import Car
from lemd.market.assets.heat_pump import HeatPump
from lemd.market.assets.renewable import Solar
from lemd.market.assets.shiftable import Shiftable
from lemd.market.grid import Line
from lemd.report.day import write_day
from lemd.report.overview import write_overview
from lemd.report.statement import statement_page

UNFIT = """[...document.querySelectorAll('.chart')].filter(chart =>
    !chart.querySelector('.trace') || chart.querySelector('svg').clientWidth != chart.clientWidth
).map(chart => chart.ariaLabel)"""


@contextmanager
def opened(browser, path, width=1200):
    """A drawn page, which must raise no error, run no user's text and ask for nothing."""
    page = browser.new_page(viewport={"width": width, "height": 800}, offline=True)
    page.set_default_timeout(120_000)
    trouble = []
    page.on("pageerror", lambda error: trouble.append(error))
    page.on("console", lambda message: message.type == "error" and trouble.append(message.text))
    page.on("request", lambda ask: ask.url == path.as_uri() or trouble.append(ask.url))
    page.goto(path.as_uri())
    assert not trouble
    page.wait_for_selector("html[data-drawn]")
    assert page.evaluate(UNFIT) == []
    assert page.evaluate("document.documentElement.scrollWidth") == width
    yield page
    assert page.evaluate("window.hacked") is None
    assert page.locator("img, svg a, h1 i, td b b").count() == 0
    assert not trouble
    page.close()


def test_a_hostile_day_on_a_desktop_and_on_paper(browser, tmp_path):
    result = hostile_days()[1]
    cheat = result.nodes[HOSTILE_IDS["4"]]
    nodes = {
        **result.nodes,
        HOSTILE_IDS["4"]: replace(cheat, bill=replace(cheat.bill, verified=False)),
    }
    summary = replace(result.summary, iterations=3, residuals=(1.0, 0.01, 0.0))
    write_day(replace(result, solver="secure", nodes=nodes, summary=summary), tmp_path)
    with opened(browser, tmp_path / "report.html") as page:
        assert page.title().startswith(HOSTILE_MARKET)
        paid = -result.array("final_balance")[1:].sum()
        assert f"{abs(paid):.2f}\xa0<i>€" in page.inner_text("h1")
        assert page.locator("#balances tbody th bdi").all_inner_texts() == list(result.nodes)
        assert f"failed for {HOSTILE_IDS['4']}." in page.inner_text("#settlement")
        assert page.locator("#balance-chart .trace").first.locator(".point").count() == 25
        assert page.locator("#islands .chart").count() == len(result.islands) > 0
        assert page.locator("#residual-chart .js-line").count() == 1
        assert "<b>b0" in page.locator("#tree-chart .textpoint").all_text_contents()

        page.locator("#step").fill("3")
        assert page.inner_text("#time") == "02:00 +0100"
        colours = page.evaluate("byId('tree-chart').data.at(-1).marker.color")
        prices = result.array("price_per_mwh")[:, 3]
        assert (min(colours), max(colours)) == pytest.approx((min(prices), max(prices)), abs=0.01)
        buses = result.public.market.grid.number
        priced = sorted({buses[node.bus] for node in result.public.market.nodes})
        point = priced.index(buses[result.nodes[HOSTILE_IDS["1"]].inputs.node.bus])
        dots = page.locator("#tree-chart .scatterlayer .trace").last.locator(".point")
        dots.nth(point).hover(force=True)
        assert HOSTILE_IDS["1"] in page.text_content("#tree-chart .hovertext")

        page.select_option("#pick", label="__proto__")
        drawn = page.evaluate("byId('node-chart').data[0].y")
        assert drawn == pytest.approx(result.array("injection_kw")[3], abs=0.01)

        page.evaluate("""addEventListener('beforeprint', () => {
            window.edge = Math.max(...[...document.querySelectorAll('svg.main-svg')].map(
                svg => svg.getBoundingClientRect().width));
        })""")
        assert page.pdf(format="A4").startswith(b"%PDF")
        assert 600 < page.evaluate("window.edge") <= 700


def test_every_kind_of_asset_shows_on_a_phone(browser, tmp_path):
    car = Car(capacity_kwh=60, charge_kw=2, plugged_in="01:00-05:00", departure_kwh=50, trip_kwh=30)
    assets = {
        "pv": Solar(export_limit_kw=1),
        "ev": car,
        "heat_pump": HeatPump(power_kw=3, heat_loss_kw_per_k=0.2, heat_capacity_kwh_per_k=8),
        "washer": Shiftable(energy_kwh=2, power_kw=1),
    }
    forecast = {"generation_kw": np.repeat([0, 9, 0], 8), "outdoor_c": 5}
    case = paper_case({"a" * 64: (assets, forecast)}, line=Line("root", "end", 0.01, 0.005))
    write_day(one_day(case), tmp_path)
    with opened(browser, tmp_path / "report.html", width=360) as page:
        titles = [text.split("\n")[0] for text in page.locator("h3").all_text_contents()]
        assert titles == ["Cars", "Heat pumps", "Shiftable loads", "PV"]
        assert page.locator("#assets .chart").count() == 4
        assert "Curtailed" in page.text_content("#balance-chart")
        assert "ev: it can hold only" in page.inner_text("#notes")
        assert "No line has a rating" in page.inner_text("#limits")


def test_the_overview_adds_up_and_links_to_each_day(browser, tmp_path):
    results = hostile_days()
    write_overview(results, tmp_path)
    with opened(browser, tmp_path / "report.html", width=360) as page:
        paid = -sum(result.array("final_balance")[1:].sum() for result in results)
        assert f"{abs(paid):.2f}\xa0" in page.inner_text("h1")
        links = [link.get_attribute("href") for link in page.locator("#days a").all()]
        assert links == ["2024-10-26/report.html", "2024-10-27/report.html"]


def test_a_statement_unpacks_its_charts(browser, tmp_path):
    statement = statement_of(hostile_days()[1], HOSTILE_IDS["1"], notes=("<b>late</b>",))
    (tmp_path / "statement.html").write_text(statement_page(statement), "utf-8")
    with opened(browser, tmp_path / "statement.html", width=360) as page:
        assert HOSTILE_IDS["1"] in page.inner_text("header")
        assert HOSTILE_MARKET in page.inner_text("header")
        assert "<b>late</b>" in page.inner_text("main")
        assert page.inner_text("#bill .sum td:last-child") == f"{statement.bill.final_balance:.2f}"
        assert page.locator(".chart").count() == 3
        assert page.locator("#steps tbody tr").count() == 25


def test_phases_and_caps_are_drawn(browser, tmp_path):
    sun = {"generation_kw": np.where(abs(np.arange(24) - 12) < 3, 6, 0), "sigma_kw": 0.3}
    homes = {"a": ({"pv": Solar()}, sun), "b": ({}, {"demand_kw": 1})}
    case = with_grid(paper_case(homes, line=Line("root", "end", 0.3, 0.05, 60.0)), model="ac-safe")
    nodes = [replace(node, phases=node.id.replace("0", "abc")) for node in case.market.nodes]
    result = one_day(replace(case, market=replace(case.market, nodes=tuple(nodes))))
    write_day(result, tmp_path)
    with opened(browser, tmp_path / "report.html", 390) as page:
        drawn = "chart => chart.data.map(trace => [trace.name, trace.y[12]])"
        volts = page.locator("#voltage-chart").evaluate(drawn)
        assert 1.04 < max(pu for name, pu in volts if name == "Phase a") <= 1.05
        assert min(pu for name, pu in volts if name == "Phase b") < 0.99
        assert page.locator("#capped figcaption").all_inner_texts() == ["Node a · phase a"]
        cap_kw = dict(page.locator("#capped .chart").evaluate(drawn))["Export cap"]
        assert cap_kw == pytest.approx(result.nodes["a"].award.schedule.export_cap_kw[12], abs=1e-3)


def test_a_day_that_did_not_converge_says_so(tmp_path):
    result = one_day(paper_case({"a": ({}, {"demand_kw": 1}), "b": ({}, {"demand_kw": 2})}))
    summary = replace(result.summary, converged=False, price_gap_per_mwh=1.25)
    write_day(replace(result, solver="admm", summary=summary), tmp_path)
    text = (tmp_path / "report.html").read_text()
    assert "prices up to 1.25 per MWh away" in text and "nodes agreed" not in text
