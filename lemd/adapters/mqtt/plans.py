"""The node's stored plans, looked up by time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import date, datetime

from lemd.market.public import Market
from lemd.market.timeline import Day
from lemd.node.store import Store
from lemd.records.plan import Plan


@dataclass(frozen=True, eq=False)
class PlanStep:
    plan: Plan
    day: Day
    step: int


class PlanShelf:
    """Plans are needed every few seconds, so cleared ones, which never change, are kept.

    Their prices are those of drawing, so they include the network's local fee.
    """

    def __init__(self, market: Market, store: Store) -> None:
        self.market, self._store = market, store
        self._kept: dict[date, tuple[Day, Plan | None]] = {}

    def date_at(self, time: float) -> date:
        return datetime.fromtimestamp(time, self.market.zone).date()

    def on(self, day: date) -> tuple[Day, Plan | None]:
        if len(self._kept) > 8:
            self._kept.clear()
        steps, plan = self._kept.get(day) or (self.market.day(day), None)
        if not plan or not plan.cleared:
            plan = self._store.plan(day)
            # A plan from before the market changed the length of its steps does not fit them.
            fits = plan and len(plan.schedule.injection_kw) == steps.steps
            self._kept[day] = steps, self._with_fee(day, plan) if plan and fits else None
        return self._kept[day]

    def _with_fee(self, day: date, plan: Plan) -> Plan:
        if plan.price_per_mwh is None or not (cleared := self._store.cleared(day)):
            return plan
        return replace(plan, price_per_mwh=plan.price_per_mwh + cleared.public.local_fee_per_mwh)

    def at(self, time: float) -> PlanStep | None:
        day, plan = self.on(self.date_at(time))
        step = int(day.edges.searchsorted(time, side="right")) - 1
        return PlanStep(plan, day, step) if plan else None

    def injection_kw(self, time: float) -> float:
        found = self.at(time)
        return float(found.plan.schedule.injection_kw[found.step]) if found else 0.0
