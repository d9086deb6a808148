"""What a daemon has seen of its own errors, from which it learns before it bids."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from lemd.market.learning import WINDOW_DAYS, PastDay, learnt, past_day
from lemd.market.private import NodeDay
from lemd.market.public import MarketDay
from lemd.market.timeline import Floats
from lemd.node.store import Store
from lemd.records.codec import FLOATS, by_name

# By day, the columns of the forecast that its errors are held against. Files need not keep them.
_FACT, _STATED = "stated forecasts", by_name(by_name(FLOATS))


def with_experience(store: Store, public: MarketDay, own: NodeDay) -> NodeDay:
    """The node's side of a day, corrected by the days that it has settled."""
    if own.node.role != "substation" and not own.adapts(public.market):
        return own
    oldest = str(public.day.shifted(-WINDOW_DAYS).date)
    stated = {day: kw for day, kw in _STATED.read(store.fact(_FACT) or {}).items() if day >= oldest}
    stated[str(public.day.date)] = {k: own.series[k] for k in ("sigma_kw", "generation_kw")}
    store.set_fact(_FACT, _STATED.write(stated))
    return learnt(public, own, list(_past(store, public, stated)))


def _past(
    store: Store, public: MarketDay, stated: Mapping[str, Mapping[str, Floats]]
) -> Iterator[PastDay]:
    for age in range(WINDOW_DAYS, 0, -1):
        day = public.day.shifted(-age)
        if (series := stated.get(str(day.date))) is None:
            continue
        plan, settled = store.plan(day.date), store.latest(day.date)
        if not (plan and plan.cleared and settled and settled.own) or settled.record.trial:
            continue
        bill, signal_kw = settled.own.bill, settled.record.regulation.signal_kw
        # The market's step may have changed since.
        if len(signal_kw) == len(series["sigma_kw"]) == day.steps:
            yield past_day(day, series, plan.schedule, bill.metered_kw, signal_kw, bill.estimated)
