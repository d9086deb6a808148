"""The node's page and its routes, from real daemons and in Chromium."""

import base64
import http.client
import json
import shutil
from datetime import UTC, datetime, timedelta

import pytest
from chromium import chromium  # noqa: F401 (the fixture `browser`)
from months import JUNE, MAY, to_cent
from street import BUY_TARIFF

from harness.daemons import free_ports, until

pytestmark = pytest.mark.crowded

PRIVATE = ["/", "/api/tariff", "/api/schedule", "/steps.csv", f"/statements/{MAY[0]}"]
TOO_WIDE = """[...document.querySelectorAll('th, td, p, li, h1')].filter(
    cell => cell.getBoundingClientRect().right > innerWidth).map(cell => cell.innerText)"""


def ask(port, path, password=None, **headers):
    if password:
        headers["Authorization"] = "Basic " + base64.b64encode(f"me:{password}".encode()).decode()
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=20)
    try:
        connection.request("GET", path, headers=headers)
        answer = connection.getresponse()
        return answer.status, answer.read().decode()
    except ConnectionError:
        return None, ""
    finally:
        connection.close()


@pytest.fixture(scope="module")
def ports(settled):
    """It is 15:00 on 1 June, and tomorrow is cleared. Home 2 is off, and 3 listens everywhere."""
    nodes = settled
    shutil.rmtree(nodes.root / "state")
    shutil.copytree(nodes.root / "may", nodes.root / "state")
    for day in JUNE:
        nodes.run(day, "cleared")
    found = dict(zip("013", free_ports(3), strict=True))
    for node, port in found.items():
        host = "0.0.0.0" if node == "3" else "127.0.0.1"
        nodes.start(node, "--metrics", f"{host}:{port}", clock=nodes.clock(JUNE[0], 15))
    until(lambda: all(ask(port, "/healthz")[0] == 200 for port in found.values()))
    until(lambda: "2 of 3" in ask(found["0"], "/")[1])
    yield found
    for node in found:
        nodes.kill(node)


def test_the_tariff_has_evccs_shape_and_no_step_that_ended(settled, ports):
    rates = json.loads(ask(ports["1"], "/api/tariff")[1])
    first = datetime(2025, 6, 1, 13, tzinfo=UTC)
    stamps = [f"{first + timedelta(hours=n):%Y-%m-%dT%H:%M:%SZ}" for n in range(34)]
    buy = (settled.case.prices.columns["spot"][63:96] + BUY_TARIFF) / 1000
    assert rates == [
        {"start": start, "end": end, "value": pytest.approx(price, abs=1e-4)}
        for start, end, price in zip(stamps[:-1], stamps[1:], buy, strict=True)
    ]


def test_the_schedule_is_the_days_file(settled, ports):
    for query, day in (("", JUNE[0]), (f"?day={JUNE[1]}", JUNE[1]), (f"?day={MAY[0]}", MAY[0])):
        served = json.loads(ask(ports["1"], f"/api/schedule{query}")[1])
        assert served == settled.output("1", day, "schedule.json")
    for path, status in {
        "/api/schedule?day=2025-07-01": 404,
        "/api/schedule?day=tomorrow": 400,
        "/api/schedule?day=9999-12-31": 404,
        "/statements/2025-06-01": 404,
        "/statements/..%2Fstate.sqlite": 400,
        "/?month=0000-00": 400,
        "/?month=9999-12": 200,
    }.items():
        assert ask(ports["1"], path)[0] == status, path


def test_on_loopback_the_host_must_be_this_machine(ports):
    for path in PRIVATE:
        assert ask(ports["1"], path)[0] == 200
        for host in ("example.invalid", "localhost.example.invalid", "127.0.0.1.invalid:80", ""):
            assert ask(ports["1"], path, Host=host)[0] == 403
    for host in ("localhost:9464", "[::1]:80", "LOCALHOST"):
        assert ask(ports["1"], "/", Host=host)[0] == 200
    assert ask(ports["1"], "/healthz", Host="node-1") == (200, "ok\n")


def test_off_loopback_it_needs_the_password_and_health_checks_do_not(settled, ports):
    port, file = ports["3"], settled.state("3") / "page.password"
    password = file.read_text().strip()
    assert file.stat().st_mode & 0o077 == 0 and password not in settled.log("3")
    for path in PRIVATE:
        assert [ask(port, path)[0], ask(port, path, password, Host="pi.local")[0]] == [401, 200]
    assert [ask(port, path)[0] for path in ("/healthz", "/metrics")] == [200, 200]
    file.write_text("")
    assert ask(port, "/", password)[0] == 403
    file.write_text("größer als acht\r\n", "utf-8")
    assert ask(port, "/", "größer als acht")[0] == 200
    assert [ask(port, "/", password)[0] for _ in range(11)] == [401] * 10 + [429]


def on_a_phone(browser, port):
    page, trouble = browser.new_page(viewport={"width": 360, "height": 740}), []
    origin = f"http://127.0.0.1:{port}/"
    page.on("request", lambda asked: asked.url.startswith(origin) or trouble.append(asked.url))
    page.on("console", lambda said: said.type == "error" and trouble.append(said.text))
    page.goto(origin)
    assert page.evaluate(TOO_WIDE) == []
    return page, trouble


def test_a_home_sees_now_tomorrow_its_month_and_a_statement(browser, settled, ports):
    page, trouble = on_a_phone(browser, ports["1"])
    plan = settled.output("1", JUNE[0], "schedule.json")
    now = page.inner_text("#now")
    assert page.title().startswith("1 · street") and "Nothing needs you" in now
    assert f"draw {-plan['injection_kw'][15]:.1f} kW" in now
    assert f"{plan['price_per_mwh'][15] / 10:.1f}" in now
    assert page.locator("#tomorrow .plot").count() == 2 and not page.locator("#links").count()
    owed = to_cent(settled.owed("1", MAY, settled.first_kw))
    assert f"You pay {owed}\xa0EUR" in page.inner_text("#month")
    assert "the same as a plain metered bill" in page.inner_text("#month")

    page.click("text=Sat 31")
    page.wait_for_selector("html[data-drawn]", timeout=120_000)
    assert "worked out again on 2025-06-03" in page.inner_text("#provisional")
    assert page.evaluate(TOO_WIDE) == [] and page.locator("#steps thead th").count() == 6
    assert not trouble


def test_the_substation_sees_who_is_linked_and_the_days(browser, ports):
    page, trouble = on_a_phone(browser, ports["0"])
    assert page.locator("#links .tag").all_inner_texts() == ["1 ✓ linked", "2 ✗ away", "3 ✓ linked"]
    assert "There is no link to 2." in page.inner_text("#attention")
    assert (
        page.locator("#days td").all_inner_texts() == ["planned"] * 2 + ["settled, provisional"] * 2
    )
    assert not trouble
