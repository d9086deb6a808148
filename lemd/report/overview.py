"""The overview of a run of several days."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lemd.analysis.feeder_state import feeder_state
from lemd.analysis.saving import Comparison, Savings, losers, savings
from lemd.market.result import DayResult
from lemd.report.balance import energy_balance, traded_kwh
from lemd.report.page import clock, series, write_page


def write_overview(results: Sequence[DayResult], folder: Path) -> None:
    """Write `report.html`, which links to each day's `YYYY-MM-DD/report.html` in `folder`."""
    if not results:
        raise ValueError("an overview needs at least one day")
    folder.mkdir(parents=True, exist_ok=True)
    saved = [savings(result) for result in results]
    days = [_day(*pair) for pair in zip(results, saved, strict=True)]
    by_node: dict[str, list[Comparison]] = defaultdict(list)
    for day in saved:
        for name, comparison in day.nodes.items():
            by_node[name].append(comparison)
    nodes = {name: Comparison.of(parts) for name, parts in by_node.items()}
    market = results[0].public.market
    data = {
        "currency": market.currency,
        "days": [day["date"].isoformat() for day in days],
        "market": [float(day["community"].market.total) for day in days],
        "alone": [float(day["community"].alone.total) for day in days],
        "clock": [f"{r.public.day.date} {label}" for r in results for label in clock(r.public.day)],
        "steps": [result.public.day.steps for result in results],
        "grid": series(np.concatenate([day["balance"].grid_kw for day in days])),
        "spot": series(np.concatenate([result.public.prices.spot for result in results])),
        "low": series(np.concatenate([day["prices"][0] for day in days])),
        "high": series(np.concatenate([day["prices"][1] for day in days])),
    }
    context = {
        "market": market,
        "first": results[0],
        "days": days,
        "nodes": nodes,
        "losers": losers(nodes),
        "community": Comparison.of(day["community"] for day in days),
        "rent": sum(result.congestion_rent for result in results),
        "unsolved": list(dict.fromkeys(name for day in saved for name in day.unsolved)),
        "data": data,
    }
    write_page(folder / "report.html", "overview.html", context)


def _day(result: DayResult, saved: Savings) -> dict[str, Any]:
    prices = result.array("price_per_mwh")
    return {
        "date": result.public.day.date,
        "result": result,
        "community": saved.community,
        "balance": energy_balance(result),
        "traded_kwh": traded_kwh(result),
        "prices": (prices.min(axis=0), prices.max(axis=0)),
        "peak_loading": feeder_state(result).peak_loading,
        "failed": sum(not node.bill.verified for node in result.nodes.values()),
        "notes": sum(len(node.award.schedule.notes) for node in result.nodes.values()),
    }
