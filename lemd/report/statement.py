"""A daemon's statement: one node's day, from that node's data alone.

It runs inside the daemon, so nothing here may import plotly, pandas, SciPy or CVXPY.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from lemd.market.bill_lines import bill_parts, own_imbalance
from lemd.market.result import Statement
from lemd.market.settlement import imbalance_prices
from lemd.market.timeline import Floats
from lemd.report.assets import Shown, asset_groups, own_assets
from lemd.report.page import clock, packed_page, series


def statement_page(statement: Statement) -> str:
    """The statement as one self-contained page."""
    public, award, metered_kw = statement.public, statement.award, statement.bill.metered_kw
    plans = own_assets(award.schedule) if award else {}
    steps = own_imbalance(statement)
    data = {
        "clock": clock(public.day),
        "currency": public.market.currency,
        "prices": {name: series(getattr(public.prices, name)) for name in ("spot", "buy", "sell")},
        "price": series(award.price_per_mwh) if award else None,
        "scheduled": series(award.schedule.injection_kw) if award else None,
        "metered": series(metered_kw),
        "called": series(steps.response_kw) if steps and steps.response_kw.any() else None,
        "groups": asset_groups(
            [Shown(name, plan) for name, plan in plans.items()], public.day.step_hours
        ),
    }
    context = {
        "statement": statement,
        "market": public.market,
        "day": public.day,
        "bill": statement.bill,
        "parts": bill_parts(statement),
        "columns": _columns(statement),
        "metered_kwh": None
        if metered_kw is None
        else [public.day.step_hours * np.maximum(s * metered_kw, 0).sum() for s in (-1, 1)],
        "notes": dict.fromkeys([*statement.notes, *(award.schedule.notes if award else ())]),
        "data": data,
    }
    return packed_page("statement.html", context)


def _columns(statement: Statement) -> list[dict[str, Any]]:
    """The table of steps, with the columns that this node knows."""
    public, award, steps = statement.public, statement.award, own_imbalance(statement)
    money = public.market.currency
    found: list[tuple[str, str, int, Floats]] = []
    if award:
        power = award.schedule.injection_kw
        found += [
            ("Scheduled", "kW", 3, power),
            ("Price", f"{money}/MWh", 2, award.price_per_mwh),
            ("Energy", money, 4, power * award.price_per_mwh * public.money_per_unit),
            ("Reserve held", "%", 1, 100 * award.schedule.participation),
            ("Reserve price", money, 4, statement.reserve_price),
        ]
    if statement.bill.metered_kw is not None:
        found.append(("Metered", "kW", 3, statement.bill.metered_kw))
    if steps:
        buy, sell = imbalance_prices(public, statement.regulation)
        found += [("Called", "kW", 3, steps.response_kw)] if award else []
        found += [
            ("Deviation", "kW", 3, steps.deviation_kw),
            ("Its price", f"{money}/MWh", 2, np.where(steps.deviation_kw < 0, buy, sell)),
            ("Imbalance", money, 4, steps.response_money + steps.deviation_money),
        ]
    return [dict(zip(("name", "unit", "digits", "cells"), row, strict=True)) for row in found]
