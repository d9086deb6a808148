"""The private routes: the node's page, its statements, and what energy managers read."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from datetime import UTC, date, datetime

from aiohttp import web

from lemd.adapters.outbox import Outbox
from lemd.adapters.page_guard import PageGuard
from lemd.errors import LemdError
from lemd.formats.output import json_text
from lemd.market.month import Month
from lemd.market.month_bill import MonthBill
from lemd.node.billing.own_month import month_bill, stored_statement
from lemd.node.clock import Calendar
from lemd.node.daemon import Daemon
from lemd.node.dashboard import coming_tariff, dashboard, planned_day
from lemd.protocol.states import State
from lemd.records.plan import schedule_data
from lemd.report.month import steps_csv
from lemd.report.node_page import node_page
from lemd.report.statement import statement_page

_PRIVATE = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "frame-ancestors 'self'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}

Answer = Callable[[web.Request], web.StreamResponse]


def _stamp(seconds: int) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%SZ}"


def _day(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise web.HTTPBadRequest(text="Write the day as YYYY-MM-DD.\n") from None


class PageRoutes:
    def __init__(self, daemon: Daemon, guard: PageGuard) -> None:
        self._daemon, self._guard = daemon, guard
        self._kept: tuple[object, MonthBill] | None = None

    def routes(self) -> list[web.RouteDef]:
        answers: dict[str, Answer] = {
            "/": self._page,
            "/statements/{day}": self._statement,
            "/steps.csv": self._steps,
            "/api/tariff": self._tariff,
            "/api/schedule": self._schedule,
        }
        return [web.get(path, self._guarded(answer)) for path, answer in answers.items()]

    def _guarded(self, answer: Answer) -> Callable[[web.Request], Awaitable[web.StreamResponse]]:
        async def handle(request: web.Request) -> web.StreamResponse:
            self._guard.check(request)
            try:
                response = answer(request)
            except LemdError as error:
                response = web.Response(status=503, text=f"{error}\n")
            response.headers.update(_PRIVATE)
            return response

        return handle

    @property
    def _today(self) -> date:
        return Calendar(self._daemon.market).today(self._daemon.clock.now())

    def _month(self, request: web.Request, default: Month) -> Month:
        try:
            return Month.parse(request.query["month"]) if "month" in request.query else default
        except ValueError:
            raise web.HTTPBadRequest(text="Write the month as YYYY-MM.\n") from None

    def _bill(self, month: Month) -> MonthBill:
        """A month takes a while to read, so it is kept until some day moves."""
        journal = self._daemon.journal
        key = month, journal.events.total(), len(self._daemon.store.open_days())
        if self._kept is None or self._kept[0] != key:
            self._kept = key, month_bill(self._daemon.store, month)
        return self._kept[1]

    def _page(self, request: web.Request) -> web.Response:
        days = self._daemon.store.recent_days(-1)
        months = sorted({Month.of(s.day) for s in days if s.state == State.SETTLED}, reverse=True)
        month = self._month(request, months[0] if months else Month.of(self._today))
        page = node_page(dashboard(self._daemon), self._bill(month), months)
        return web.Response(text=page, content_type="text/html")

    def _statement(self, request: web.Request) -> web.StreamResponse:
        day, store = _day(request.match_info["day"]), self._daemon.store
        path = Outbox(store.folder, self._daemon.me).path(day, "statement.html")
        if path.is_file():
            return web.FileResponse(path, headers={"Content-Type": "text/html; charset=utf-8"})
        if not (statement := stored_statement(store, day)):
            raise web.HTTPNotFound(text=f"There is no statement of {day}.\n")
        return web.Response(text=statement_page(statement), content_type="text/html")

    def _steps(self, request: web.Request) -> web.Response:
        month = self._month(request, Month.of(self._today))
        statements = (stored_statement(self._daemon.store, day) for day in month.days)
        return web.Response(
            text=steps_csv(filter(None, statements)),
            content_type="text/csv",
            headers={"Content-Disposition": f'attachment; filename="steps-{month}.csv"'},
        )

    def _tariff(self, _: web.Request) -> web.Response:
        return web.json_response(
            [
                {"start": _stamp(start), "end": _stamp(end), "value": round(price / 1000, 9)}
                for start, end, price in coming_tariff(self._daemon)
            ]
        )

    def _schedule(self, request: web.Request) -> web.Response:
        daemon = self._daemon
        day = _day(request.query["day"]) if "day" in request.query else self._today
        if not (planned := planned_day(daemon.store, daemon.market, day)):
            raise web.HTTPNotFound(text=f"There is no schedule of {day}.\n")
        text = json_text(schedule_data(daemon.me, planned.day, planned.plan))
        return web.Response(text=text, content_type="application/json")
