"""Fetched prices, against stand-ins on loopback and the services' recorded answers."""

import asyncio
import json
from contextlib import ExitStack
from dataclasses import replace
from datetime import date, datetime, timedelta
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from pytest import approx
from structlog.testing import capture_logs
from typer.testing import CliRunner

from harness.daemons import free_ports
from harness.markets import DAY, random_case
from harness.services import PriceService
from lemd.adapters import web
from lemd.adapters.prices.feed import PriceFeed
from lemd.adapters.prices.file import PriceFile
from lemd.adapters.prices.services import PriceClient
from lemd.adapters.web import ServiceError
from lemd.cli.app import build
from lemd.errors import InputError, LemdError, PriceError
from lemd.formats.bidding_zones import EIC_BY_ZONE
from lemd.formats.folder import read_case, write_case
from lemd.formats.market_file import format_market, market_data, market_digest, parse_market
from lemd.market.public import PriceSource
from lemd.market.timeline import Day
from lemd.node.store import Store

BERLIN = ZoneInfo("Europe/Berlin")
EVE = DAY - timedelta(days=1)
TOKEN = "5e3c-secret-token"
CASE = random_case(1, 3)


def rising(day, steps=24):
    return 10.0 * day.day + np.arange(steps)


@pytest.fixture
def service():
    with PriceService(rising) as running:
        yield running


def client(source, folder, currency="EUR"):
    return PriceClient(source, currency, folder / "entsoe.token")


class Substation:
    """The substation's price port, on a clock that the test sets."""

    def __init__(self, folder, store, source):
        self.market = replace(CASE.market, price_source=source)
        clock = SimpleNamespace(now=lambda: self.now, speed=1)
        own = SimpleNamespace(path=folder / "0.toml")
        parts = {"folder": folder, "own": own, "store": store, "clock": clock, "one_day": False}
        self.feed = PriceFeed(SimpleNamespace(market=self.market, **parts), source)
        self.at("13:00")

    def at(self, time, day=EVE):
        self.now = datetime.fromisoformat(f"{day}T{time}").replace(tzinfo=BERLIN).timestamp()

    async def prices(self, day=DAY, notes=None):
        await self.feed.fetch(day)
        return self.feed.prices(self.market.day(day), notes)


@pytest.fixture
def substation(tmp_path):
    with ExitStack() as stack:
        store = stack.enter_context(Store.open(tmp_path / "state", "0"))
        yield lambda source: Substation(tmp_path, store, source)


async def test_recorded_answers(shared, service, tmp_path):
    async def ask(kind, name, day):
        service.fault = lambda *_: (200, (shared / "samples/responses" / name).read_bytes())
        return await client(service.source(kind), tmp_path).spot(Day(day, BERLIN, 60))

    spot = await ask("energy-charts", "energy_charts_price_2024.json", date(2024, 12, 11))
    assert spot[[0, 17, 23]] == approx([115.94, 445.08, 135.96])
    spot = await ask("entsoe", "entsoe_a44_nl_2024.xml", date(2024, 9, 2))
    assert spot[:2] == approx([91.24, 94.77])
    with pytest.raises(ServiceError, match="ENTSO-E has no prices for 2024-09-02 yet"):
        await ask("entsoe", "entsoe_no_data.xml", date(2024, 9, 2))
    with pytest.raises(ServiceError, match="nothing on 2024-12-12"):
        await ask("energy-charts", "energy_charts_price_2024.json", date(2024, 12, 12))


@pytest.mark.parametrize("kind", ["energy-charts", "entsoe"])
@pytest.mark.parametrize(
    ("day", "hours"), [(DAY, 24), (date(2025, 3, 30), 23), (date(2025, 10, 26), 25)]
)
async def test_quarter_hours_of_the_first_auction_on_any_day(kind, day, hours, tmp_path):
    # Repeated prices, which ENTSO-E leaves out, reach to the day's end.
    quarters = np.minimum(np.arange(4 * hours) // 3, 25) - 5.5
    with PriceService(lambda _: quarters, step_minutes=15) as service:
        for step in (15, 30, 60):
            spot = await client(service.source(kind), tmp_path).spot(Day(day, BERLIN, step))
            assert spot == approx(quarters.reshape(-1, step // 15).mean(axis=1))


async def test_the_requests_are_the_services_own(service, tmp_path):
    (tmp_path / "entsoe.token").write_text(f"\ufeff{TOKEN}\r\n")
    for kind in ("energy-charts", "entsoe"):
        await client(replace(service.source(kind), zone="de_lu"), tmp_path).spot(
            Day(DAY, BERLIN, 60)
        )
    area = "10Y1001A1001A82H"
    assert [query for _, query in service.requests] == [
        {"bzn": "DE-LU", "start": "2024-06-03", "end": "2024-06-03"},
        {"documentType": "A44", "in_Domain": area, "out_Domain": area, "securityToken": TOKEN}
        | {"periodStart": "202406022200", "periodEnd": "202406032200"},
    ]
    # A Finnish day begins in the last hour of the auction's day before.
    spot = await client(service.source(), tmp_path).spot(Day(DAY, ZoneInfo("Europe/Helsinki"), 60))
    assert spot == approx([rising(EVE)[-1], *rising(DAY)[:-1]])


def test_every_zones_code_has_its_check_character():
    signs = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ-"
    for code in EIC_BY_ZONE.values():
        total = sum(signs.index(sign) * (16 - place) for place, sign in enumerate(code[:15]))
        assert signs[36 - (total - 1) % 37] == code[15], code


@pytest.mark.parametrize(
    "answer",
    [
        (500, b""),
        (302, b"", {"Location": "/entsoe"}),
        (200, b""),
        (200, b"<html>Back soon</html>"),
        (200, b'{"unix_seconds": [1717365600], "price": [null], "unit": "EUR / MWh"}'),
        (200, b'{"unix_seconds": [], "price": []}'),
        (200, b'{"unix_seconds": [17173', {"Content-Length": 500}),
        (
            200,
            f"<Publication_MarketDocument><Reason><text>{TOKEN}</text></Reason></Publication_MarketDocument>".encode(),
        ),
        (401, TOKEN.encode()),
    ],
)
async def test_a_faulty_answer_gives_the_fallback_its_turn_and_shows_no_token(
    answer, service, substation, monkeypatch
):
    monkeypatch.setenv("LEMD_ENTSOE_TOKEN", TOKEN)
    service.fault = lambda path, _: answer if path == "/entsoe" else None
    with capture_logs() as logs:
        prices = await substation(service.source("entsoe", service.source())).prices()
    assert prices.spot == approx(rising(DAY)) and len(service.requests) == 2
    assert [line["event"] for line in logs] == ["no prices yet", "fetched the prices"]
    assert "secret" not in json.dumps(logs)


async def test_a_dead_a_slow_and_an_absurd_service(service, tmp_path, monkeypatch):
    monkeypatch.setenv("LEMD_ENTSOE_TOKEN", TOKEN)
    day = Day(DAY, BERLIN, 60)
    dead = PriceSource("entsoe", "AT", f"http://127.0.0.1:{free_ports(1)[0]}/api")
    with pytest.raises(ServiceError, match=r"^ENTSO-E cannot be reached \(\w+\)$"):
        await client(dead, tmp_path).spot(day)
    service.spot = lambda _: [1e7] * 24
    with pytest.raises(ServiceError, match="cannot be true"):
        await client(service.source(), tmp_path).spot(day)
    monkeypatch.setattr(web, "TIMEOUT_SECONDS", 0.1)
    silent = await asyncio.start_server(lambda *ends: held.append(ends), "127.0.0.1", 0)
    held, url = [], "http://127.0.0.1:{1}/".format(*silent.sockets[0].getsockname())
    with pytest.raises(ServiceError, match=r"did not answer within 0\.1 s"):
        await client(replace(dead, url=url), tmp_path).spot(day)
    held[0][1].close()
    silent.close()
    # The stand-in plays a host that is not this machine.
    monkeypatch.setattr(web, "on_loopback", lambda _: False)
    with pytest.raises(ServiceError, match="not sent unencrypted"):
        await client(service.source("entsoe"), tmp_path).spot(day)
    assert len(service.requests) == 1


async def test_another_currency_needs_a_rate(service, tmp_path):
    day = Day(DAY, BERLIN, 60)
    with pytest.raises(ServiceError, match=r"not in CHF; give \[prices.source\] a rate"):
        await client(service.source(), tmp_path, "CHF").spot(day)
    spot = await client(service.source(rate=0.9), tmp_path, "CHF").spot(day)
    assert spot == approx(0.9 * rising(DAY))


async def minutes_of_requests(node, service, minutes):
    asked, start = [], node.now
    for minute in range(minutes):
        node.now, before = start + 60 * minute, len(service.requests)
        await node.feed.fetch(DAY)
        asked += [minute] * (len(service.requests) - before)
    return asked


async def test_late_prices_are_asked_for_less_and_less_often_and_then_kept(service, substation):
    node, service.spot = substation(service.source()), lambda _: None
    assert await minutes_of_requests(node, service, 62) == [0, 1, 3, 7, 15, 30, 45, 60]
    with pytest.raises(PriceError, match="Energy-Charts has no prices for 2024-06-03 yet"):
        await node.prices()
    assert len(node.feed.alerts()) == 1
    service.spot = rising
    assert await minutes_of_requests(node, service, 60) == [14] and not node.feed.alerts()
    # After a restart, weeks later, with the service gone.
    node, service.fault = substation(service.source()), lambda *_: (503, b"")
    node.at("06:00", DAY + timedelta(days=40))
    assert (await node.prices()).spot == approx(rising(DAY))


@pytest.mark.parametrize(("headers", "pause"), [({}, 10), ({"Retry-After": "1500"}, 25)])
async def test_a_rate_limit_is_obeyed_for_all_days(headers, pause, service, substation):
    node, service.fault = substation(service.source()), lambda *_: (429, b"", headers)
    await node.feed.fetch(EVE)
    assert await minutes_of_requests(node, service, pause + 1) == [pause]


async def test_the_last_resorts(service, substation, tmp_path):
    node, notes, friday = substation(service.source()), [], DAY - timedelta(days=3)
    for earlier in (friday, EVE):
        await node.prices(earlier)
    service.spot = lambda day: rising(day, 20)
    node.at("21:59")
    with pytest.raises(PriceError, match="no prices for 2024-06-03 20:00-24:00 yet"):
        await node.prices()
    node.at("22:00")
    assert (await node.prices(notes=notes)).spot == approx([*rising(DAY, 20), *rising(friday)[20:]])
    assert "those of 2024-05-31 at 20:00-24:00" in notes[0]
    strict = substation(service.source(last_resort="no-market"))
    strict.at("23:00")
    # A day that had no market is billed at true prices alone.
    node.at("00:00", DAY)
    for port in (strict, node):
        with pytest.raises(PriceError, match=r"add that day's rows to prices\.csv"):
            await port.prices()
    rows = "".join(f"{stamp},55\n" for stamp in node.market.day(DAY).stamps)
    (tmp_path / "prices.csv").write_text("time,spot\n" + rows)
    assert (await strict.prices()).spot == approx(55) and (await node.prices()).spot == approx(55)


async def test_the_files_other_columns_count_beside_fetched_prices(service, substation, tmp_path):
    node = substation(service.source())
    assert (await node.prices()).up == approx(rising(DAY))
    rows = "".join(f"{stamp},300,,175\n" for stamp in node.market.day(DAY).stamps)
    (tmp_path / "prices.csv").write_text("time,up,down,import_tariff\n" + rows)
    prices = await node.prices()
    assert prices.up == approx(300) and prices.down == approx(rising(DAY))
    assert prices.buy == approx(rising(DAY) + 175) and prices.sell == approx(rising(DAY) - 12)


def test_a_fault_in_the_price_file_costs_its_own_day_alone(tmp_path):
    days = [CASE.market.day(DAY).shifted(n) for n in range(3)]
    rows = [f"{stamp},50,20" for day in days for stamp in day.stamps]
    rows[3], rows[52] = rows[3].replace(",50", ",fifty"), rows[52].replace(",20", ",2o")
    (tmp_path / "prices.csv").write_text("\n".join(["time,spot,import_tariff", *rows, ""]))
    port = PriceFile(CASE.market, tmp_path)
    assert port.prices(days[1]).buy == approx(70)
    with pytest.raises(PriceError, match=r"(?s)line 5, column spot.*2024-06-03 03:00-04:00"):
        port.prices(days[0])
    with pytest.raises(PriceError, match="no import_tariff for 2024-06-05 04:00-05:00"):
        port.prices(days[2])


def test_the_source_is_no_part_of_the_digest_and_its_faults_are_named():
    source = PriceSource(
        "entsoe", "CH", None, PriceSource("energy-charts", "CH"), 0.94, "no-market"
    )
    market = replace(CASE.market, price_source=source)
    assert parse_market(market_data(market)) == market and "rate = 0.94" in format_market(market)
    assert market_digest(market) == market_digest(CASE.market)
    data = market_data(market)
    data["prices"]["source"] |= {"zone": "DK3", "url": "https://host.example/api?securityToken=x"}
    with pytest.raises(InputError, match=r"(?s)source\.zone.*did you mean DK.*no query") as error:
        parse_market(data)
    assert "securityToken" not in str(error.value)


def test_the_commands_need_no_price_file(service, tmp_path):
    def run(*words):
        return CliRunner().invoke(build(), list(map(str, words)), catch_exceptions=False).stdout

    folder, source = tmp_path / "market", service.source("entsoe", service.source())
    write_case(replace(CASE, market=replace(CASE.market, price_source=source)), folder)
    (folder / "prices.csv").unlink()
    (folder / "nodes/entsoe.token").write_text(TOKEN)
    assert "prices from entsoe" in run("check", folder)
    run("compose", folder, "--out", tmp_path / "compose", "--day", DAY)
    assert (tmp_path / "compose/compose.yaml").read_text().count("[default, outside]") == 1
    (copy,) = (tmp_path / "compose").rglob("entsoe.token")
    assert copy.parent.parent.name == "private" and (copy.parent / "0.toml").exists()
    with pytest.raises(InputError, match="only a daemon fetches them; run `lemd import prices"):
        run("simulate", folder, "--solver", "central", "--out", tmp_path / "out")

    service.token = TOKEN
    text = run("import", "prices", "--market", folder, "--day", DAY, "--days", 2)
    assert [path for path, _ in service.requests] == ["/entsoe"] * 2
    assert "Added node" in run("init", folder, "--add-node", "new", "--bus", "b1")
    (folder / "prices.csv").write_text(text)
    assert read_case(folder).public(DAY).prices.spot == approx(rising(DAY))

    words = ["import", "prices", "--from", "energy-charts", "--url", service.source().url]
    words += ["--timezone", "Europe/Berlin", "--day", DAY]
    assert run(*words, "--zone", "AT").splitlines()[5] == "2024-06-03T01:00:00+02:00,31"
    with pytest.raises(InputError, match="--zone is missing"):
        run(*words)
    service.spot = lambda _: None
    with pytest.raises(LemdError, match="no prices for 2024-06-03 yet"):
        run(*words, "--zone", "AT")
