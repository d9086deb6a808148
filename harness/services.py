"""Stand-ins on loopback for the outside services."""

import json
import threading
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit
from zoneinfo import ZoneInfo

from lemd.market.public import PriceSource, WeatherSource
from lemd.market.timeline import Day

NO_DATA = (
    b"<Acknowledgement_MarketDocument><Reason><code>999</code>"
    b"<text>No matching data found</text></Reason></Acknowledgement_MarketDocument>"
)


class Service:
    """An HTTP server on a thread, until `close` or the end of a `with`.

    `requests` has each path and query. `fault(path, query)` may give an answer in place of the
    usual one, as (status, body) or (status, body, headers).
    """

    def __init__(self):
        self.requests, self.fault = [], lambda path, query: None
        service = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                parts = urlsplit(self.path)
                asked = parts.path, dict(parse_qsl(parts.query))
                service.requests.append(asked)
                status, body, *headers = service.fault(*asked) or service.answer(*asked)
                with suppress(OSError):
                    self.send_response(status)
                    for header in ({"Content-Length": len(body)} | dict(*headers)).items():
                        self.send_header(*header)
                    self.end_headers()
                    self.wfile.write(body)

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def answer(self, path, query):
        return 404, b""

    def close(self):
        self._server.shutdown()
        self._server.server_close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()


class PriceService(Service):
    """Both price services. `spot(day)` gives a local day's prices per MWh, one for each step.

    A day is not published while it gives None, and only in part while it gives too few.
    ENTSO-E also lists a second auction, 7 dearer, and wants the `token` if there is one.
    """

    def __init__(self, spot, timezone="Europe/Berlin", step_minutes=60, token=None):
        self.spot, self.token = spot, token
        self._zone, self._step_minutes = ZoneInfo(timezone), step_minutes
        super().__init__()

    def source(self, kind="energy-charts", fallback=None, **keys):
        """The `price_source` of a market that asks this server."""
        return PriceSource(kind, "DE-LU", f"{self.url}/{kind}", fallback, **keys)

    def _days(self, first, last):
        for number in range((last - first).days + 1):
            day = Day(first + timedelta(days=number), self._zone, self._step_minutes)
            if (prices := self.spot(day.date)) is not None:
                yield day.edges[: len(prices) + 1].tolist(), [float(price) for price in prices]

    def answer(self, path, query):
        return self._entsoe(query) if path == "/entsoe" else self._energy_charts(query)

    def _energy_charts(self, query):
        days = list(self._days(*(date.fromisoformat(query[edge]) for edge in ("start", "end"))))
        if not days:
            return 404, b"no content available"
        body = {
            "license_info": "CC BY 4.0",
            "unix_seconds": [edge for edges, _ in days for edge in edges[:-1]],
            "price": [price for _, prices in days for price in prices],
            "unit": "EUR / MWh",
            "deprecated": False,
        }
        return 200, json.dumps(body).encode()

    def _entsoe(self, query):
        if self.token and query.get("securityToken") != self.token:
            return 401, f"<html>Unauthorized: {query.get('securityToken')}</html>".encode()
        start, end = (
            datetime.strptime(query[edge] + "Z", "%Y%m%d%H%M%z").astimezone(self._zone)
            for edge in ("periodStart", "periodEnd")
        )
        series = [
            self._series(query["in_Domain"], edges, [p + extra for p in prices], sequence)
            for edges, prices in self._days(start.date(), (end - timedelta(minutes=1)).date())
            for sequence, extra in ((2, 7), (1, 0))
        ]
        body = f"<Publication_MarketDocument>{''.join(series)}</Publication_MarketDocument>"
        return 200, body.encode() if series else NO_DATA

    def _series(self, area, edges, prices, sequence):
        start, end = (f"{datetime.fromtimestamp(edges[n], UTC):%Y-%m-%dT%H:%MZ}" for n in (0, -1))
        points = "".join(
            f"<Point><position>{n + 1}</position><price.amount>{price!r}</price.amount></Point>"
            for n, price in enumerate(prices)
            if n == 0 or price != prices[n - 1]
        )
        tag = "classificationSequence_AttributeInstanceComponent.position"
        return (
            f"<TimeSeries><in_Domain.mRID>{area}</in_Domain.mRID><{tag}>{sequence}</{tag}>"
            "<currency_Unit.name>EUR</currency_Unit.name>"
            "<price_Measure_Unit.name>MWH</price_Measure_Unit.name><curveType>A03</curveType>"
            f"<Period><timeInterval><start>{start}</start><end>{end}</end></timeInterval>"
            f"<resolution>PT{self._step_minutes}M</resolution>{points}</Period></TimeSeries>"
        )


class WeatherService(Service):
    """Open-Meteo. `hour(time)` gives the global and diffuse W/m² up to a UTC time, and its °C."""

    def __init__(self, hour):
        self.hour = hour
        super().__init__()

    def source(self, latitude=50.0, longitude=10.0):
        """The `weather` of a market that asks this server."""
        return WeatherSource(latitude, longitude, f"{self.url}/v1/forecast")

    def answer(self, path, query):
        first, last = (date.fromisoformat(query[edge]) for edge in ("start_date", "end_date"))
        start = datetime(first.year, first.month, first.day, tzinfo=UTC)
        times = [start + timedelta(hours=n) for n in range(24 * ((last - first).days + 1))]
        names = "shortwave_radiation", "diffuse_radiation", "temperature_2m"
        hourly = dict(zip(names, zip(*map(self.hour, times), strict=True), strict=True))
        hourly["time"] = [int(time.timestamp()) for time in times]
        return 200, json.dumps({"utc_offset_seconds": 0, "hourly": hourly}).encode()
