"""The schedule that a node acts on: the cleared one, or else the safe one."""

from __future__ import annotations

from datetime import date

import structlog

from lemd.market.node_model import idle_schedule
from lemd.market.public import MarketDay, Prices
from lemd.node.inputs import NodeInputs
from lemd.node.store import Store
from lemd.records.clearing import ClearedDay
from lemd.records.plan import PLAN, Plan

log = structlog.get_logger()


def hand_out_plan(inputs: NodeInputs, store: Store, day: date, cleared: ClearedDay | None) -> None:
    plan, results, steps = store.plan(day), inputs.ports.results, inputs.market.day(day)
    if cleared and (own := cleared.own):
        steps, won = cleared.public.day, own.award
        fresh = Plan(won.schedule, own.levels, own.notes, True, won.price_per_mwh)
    else:
        fresh = plan or _safe_plan(inputs, store, day)
    if plan and PLAN.write(fresh) == PLAN.write(plan) and results.has_schedule(day):
        return
    results.schedule(steps, fresh)
    store.set_plan(day, fresh)
    if cleared and not cleared.record.summary.converged:
        log.warning(
            "clearing did not converge in time; the schedule keeps all limits but is not the best",
            day=str(day),
            iterations=cleared.record.summary.iterations,
            price_gap_per_mwh=round(cleared.record.summary.price_gap_per_mwh, 3),
        )
    for limit in cleared.record.summary.relaxed if cleared else ():
        log.warning(
            "a limit cannot be kept, and is relaxed at the value of lost load",
            day=str(day),
            limit=limit.limit,
            when=steps.describe(limit.steps),
            most_kw=round(max(limit.excess_kw), 3),
        )


def _safe_plan(inputs: NodeInputs, store: Store, day: date) -> Plan:
    notes = ["The node is in no market on this day, so its assets are idle."]
    steps = inputs.market.day(day)
    own = inputs.private(steps, store.plan, notes, strict=False)
    # Idle assets do not look at prices, and there may be none.
    prices = Prices(*[own.forecast_kw * 0] * 5)
    schedule = idle_schedule(MarketDay(inputs.market, steps, prices, inputs.method), own)
    return Plan(schedule, own.levels, tuple(notes), False)
