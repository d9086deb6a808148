"""What a running node has to tell its owner: the present, the plans, and what needs attention."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import date, datetime, timedelta

import numpy as np

from lemd.market.month import describe_days
from lemd.market.public import Market
from lemd.market.timeline import Day, Floats
from lemd.node.clock import Calendar
from lemd.node.daemon import Daemon
from lemd.node.store import DayStatus, Store
from lemd.protocol.states import State
from lemd.records.plan import Plan

_DAY = timedelta(days=1)
_RECENT_DAYS = 14


@dataclass(frozen=True, eq=False)
class PlannedDay:
    """A day's plan. Only a cleared one has prices: the node's for drawing, and the grid's."""

    day: Day
    plan: Plan
    tariff_per_mwh: Floats | None = None
    grid_per_mwh: Floats | None = None

    def step_at(self, moment: float) -> int:
        return int(np.searchsorted(self.day.edges, moment, side="right")) - 1

    def energy_kwh(self, sign: int) -> float:
        """What is to be fed in, or with a sign of -1 drawn."""
        return self.day.step_hours * float(
            np.maximum(sign * self.plan.schedule.injection_kw, 0).sum()
        )

    def steps_at_price(self, *, lowest: bool) -> list[int]:
        """The steps in the cheapest or the dearest tenth of the range, unless prices are flat."""
        prices = self.tariff_per_mwh
        if prices is None or np.ptp(prices) < 1:
            return []
        distance = prices - prices.min() if lowest else prices.max() - prices
        return [int(step) for step in np.flatnonzero(distance <= np.ptp(prices) / 10)]


@dataclass(frozen=True, eq=False)
class Dashboard:
    """`links` and `days` are the substation's alone."""

    market: Market
    node: str
    now: datetime
    today: PlannedDay | None
    tomorrow: PlannedDay | None
    attention: tuple[str, ...]
    links: Mapping[str, bool]
    days: tuple[DayStatus, ...]


def planned_day(store: Store, market: Market, day: date) -> PlannedDay | None:
    if not (plan := store.plan(day)):
        return None
    if not (cleared := store.cleared(day)):
        return PlannedDay(market.day(day), plan)
    public, price = cleared.public, plan.price_per_mwh
    if price is None:
        return PlannedDay(public.day, plan)
    return PlannedDay(public.day, plan, price + public.local_fee_per_mwh, public.prices.buy)


def coming_tariff(daemon: Daemon) -> Iterator[tuple[int, int, float]]:
    """The start, the end and the price per MWh of each cleared step that has not ended."""
    now = daemon.clock.now()
    today = Calendar(daemon.market).today(now)
    for status in daemon.store.recent_days(_RECENT_DAYS):
        planned = status.day >= today and planned_day(daemon.store, daemon.market, status.day)
        if planned and planned.tariff_per_mwh is not None:
            edges = planned.day.edges.tolist()
            steps = zip(edges[:-1], edges[1:], planned.tariff_per_mwh.tolist(), strict=True)
            yield from (step for step in steps if step[1] > now)


def dashboard(daemon: Daemon) -> Dashboard:
    market, store = daemon.market, daemon.store
    now = datetime.fromtimestamp(daemon.clock.now(), market.zone)
    plans = [planned_day(store, market, day) for day in (now.date(), now.date() + _DAY)]
    known = {status.day for status in [*store.open_days(), *store.recent_days(_RECENT_DAYS)]}
    days = [daemon.journal.status(day) for day in sorted(known, reverse=True)]
    leads = daemon.me == market.substation
    links = {node: node in daemon.mesh.links for node in daemon.mesh.topology.peers}
    attention = [
        *_own_faults(daemon, links),
        *daemon.alerts,
        *_day_faults(days, now.date()),
        *(f"{p.day.date}: {note}" for p in plans if p for note in p.plan.schedule.notes),
    ]
    return Dashboard(
        market,
        daemon.me,
        now,
        plans[0],
        plans[1],
        tuple(dict.fromkeys(attention)),
        links if leads else {},
        tuple(days) if leads else (),
    )


def _own_faults(daemon: Daemon, links: Mapping[str, bool]) -> Iterator[str]:
    substation = daemon.market.substation
    if not daemon.journal.healthy:
        yield "This node cannot write to its disk, so it misses the market. Free some space."
    if daemon.me == substation:
        if away := [node for node, linked in links.items() if not linked]:
            more = f" and {len(away) - 10} more" * (len(away) > 10)
            yield f"There is no link to {', '.join(away[:10])}{more}. Ask whether their nodes run."
    elif not links.get(substation, any(links.values())):
        yield (
            "This node cannot reach the community. Check your internet connection, and tell the "
            "organiser if it lasts."
        )
    yield from (f"Node {node}: {why}" for node, why in daemon.mesh.obstacles.items())


def _day_faults(days: list[DayStatus], today: date) -> Iterator[str]:
    """Days with the same trouble are named together."""
    headings = {
        State.FAILED: "The market could not be held for {}.",
        State.POSTPONED: "The bill of {} is delayed.",
    }
    troubled: dict[tuple[str, str], list[date]] = {}
    for status in days:
        heading = headings.get(status.state)
        if (heading and not status.closed) or (status.detail and status.day >= today - 2 * _DAY):
            detail = status.detail.removeprefix(f"{status.day}: ")
            troubled.setdefault((heading or "About {}:", detail), []).append(status.day)
    for (heading, detail), affected in troubled.items():
        yield f"{heading.format(describe_days(affected))} {detail}".strip()
