"""A daemon's statement: one node's day, from that node's data alone.

It runs inside the daemon, so nothing here may import plotly, pandas, SciPy or CVXPY.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from lemd.market.bill_lines import BillSteps, bill_parts, bill_steps, own_imbalance, plain_balance
from lemd.market.month_bill import DayBill
from lemd.market.result import Statement
from lemd.market.revision import changes, final_on
from lemd.report.assets import Shown, asset_groups, own_assets
from lemd.report.page import PER_KWH, clock, packed_page, series, small_unit

# The page has notices of its own for these notes of `statement.json`.
_SAID_ANYWAY = ("No market was held", "left out of")


def statement_page(statement: Statement) -> str:
    """The statement as one self-contained page."""
    public, award, metered_kw = statement.public, statement.award, statement.bill.metered_kw
    plans = own_assets(award.schedule) if award else {}
    called, steps = own_imbalance(statement), bill_steps(statement)
    small = small_unit(public.market.currency)
    data = {
        "clock": clock(public.day),
        "currency": public.market.currency,
        "unit": f"{small} a kWh",
        "prices": {
            name: series(getattr(public.prices, name) / PER_KWH) for name in ("buy", "sell")
        },
        "price": series(steps.price_per_mwh / PER_KWH) if award else None,
        "scheduled": series(award.schedule.injection_kw) if award else None,
        "metered": series(metered_kw),
        "estimated": steps.estimated,
        "called": series(called.response_kw) if called and called.response_kw.any() else None,
        "groups": asset_groups(
            [Shown(name, plan) for name, plan in plans.items()], public.day.step_hours
        ),
    }
    notes = dict.fromkeys([*statement.notes, *(award.schedule.notes if award else ())])
    context = {
        "statement": statement,
        "market": public.market,
        "day": public.day,
        "bill": statement.bill,
        "brief": DayBill.of(statement),
        "plain": plain_balance(statement),
        "parts": bill_parts(statement),
        "steps": steps,
        "estimated": np.flatnonzero(steps.estimated).tolist(),
        "changes": changes(statement, statement.previous) if statement.previous else None,
        "final_on": final_on(statement),
        "columns": _columns(steps, small),
        "notes": [note for note in notes if not any(words in note for words in _SAID_ANYWAY)],
        "data": data,
    }
    return packed_page("statement.html", context)


def _columns(steps: BillSteps, small: str) -> list[dict[str, Any]]:
    """The table of steps, with the columns that this node knows. Five fit a phone."""
    found = [
        ("Plan", "kWh", 2, steps.planned_kwh),
        ("Price", f"{small} a kWh", 1, steps.price_per_mwh / PER_KWH),
        ("Meter", "kWh", 2, steps.metered_kwh),
        ("Price off plan", f"{small} a kWh", 1, steps.deviation_price_per_mwh / PER_KWH),
        ("Amount", small, 1, 100 * steps.money),
    ]
    return [
        {"name": name, "unit": unit, "digits": digits, "cells": series(cells, 9)}
        for name, unit, digits, cells in found
        if not np.isnan(cells).all()
    ]
