"""The report of one simulated day."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from lemd.analysis.feeder_state import feeder_state
from lemd.analysis.saving import savings
from lemd.market.assets.renewable import Renewable
from lemd.market.outcome import Schedule
from lemd.market.private import NodeDay
from lemd.market.result import DayResult
from lemd.market.timeline import Floats
from lemd.report.assets import Shown, asset_groups, kind_of, own_assets
from lemd.report.balance import Balance, energy_balance, traded_kwh
from lemd.report.feeder import feeder_data
from lemd.report.islands import islands_data
from lemd.report.page import clock, series, write_page
from lemd.report.tables import write_balances, write_schedules


def write_day(result: DayResult, folder: Path) -> None:
    """Write `report.html`, `schedules.csv` and `balances.csv` into `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    public = result.public
    saved, state, balance = savings(result), feeder_state(result), energy_balance(result)
    write_schedules(result, folder / "schedules.csv")
    write_balances(result, saved, folder / "balances.csv")
    nodes, groups, islands = _nodes(result), _assets(result), islands_data(result)
    data = {
        "clock": clock(public.day),
        "currency": public.market.currency,
        "feeder": feeder_data(result, state),
        "balance": balance_chart(balance),
        "prices": {name: series(getattr(public.prices, name)) for name in ("spot", "buy", "sell")},
        "reserve": series(result.summary.reserve_price, 4),
        "nodes": nodes,
        "groups": groups,
        "islands": islands,
        "residuals": _residuals(result),
    }
    context = {
        "result": result,
        "market": public.market,
        "day": public.day,
        "saved": saved,
        "community": saved.community,
        "rent": result.congestion_rent,
        "balance": balance,
        "traded_kwh": traded_kwh(result),
        "peak_loading": state.peak_loading,
        "voltages": (state.voltage_pu.min(), state.voltage_pu.max()),
        "overstepped": feeder_state(result, saved.alone_kw).overstepped,
        "unsolved": np.flatnonzero(~state.load.state.solved),
        "capped": sum(node["capped"] for node in nodes),
        "failed": [name for name, node in result.nodes.items() if not node.bill.verified],
        "notes": [
            (name, note) for name, n in result.nodes.items() for note in n.award.schedule.notes
        ],
        "data": data,
    }
    write_page(folder / "report.html", "day.html", context)


def _residuals(result: DayResult) -> list[float | None]:
    """For a logarithmic axis, which has no place for zero."""
    return [float(f"{r:.3g}") if 0 < r < np.inf else None for r in result.summary.residuals]


def balance_chart(balance: Balance) -> dict[str, Any]:
    parts = [
        ("Demand", "#a9b4bf", -balance.demand_kw),
        ("Generation", "#f2c14e", balance.generation_kw),
        *((kind_of(k).title, kind_of(k).colour, kw) for k, kw in balance.assets_kw.items()),
        ("Upper grid", "#2c4a6b", balance.grid_kw),
    ]
    return {
        "parts": [{"name": name, "colour": c, "power": series(kw)} for name, c, kw in parts],
        "curtailed": series(balance.curtailed_kw) if balance.curtailed_kwh >= 0.05 else None,
    }


def _nodes(result: DayResult) -> list[dict[str, Any]]:
    number = result.public.market.grid.number
    return [
        {
            "id": name,
            "bus": number[node.inputs.node.bus],
            "price": series(node.award.price_per_mwh),
            "scheduled": series(node.award.schedule.injection_kw, 4),
            "metered": series(node.bill.metered_kw, 4),
            "share": np.round(100 * node.award.schedule.participation, 1).tolist(),
            "phases": node.inputs.node.phases,
            **_caps(node.award.schedule),
        }
        for name, node in result.nodes.items()
    ]


def _caps(schedule: Schedule) -> dict[str, Any]:
    """On the axis of injections, with a gap in each step that has no cap."""
    found = {
        name: series(np.where(np.isfinite(cap_kw), sign * cap_kw, np.nan), 4)
        for name, sign, cap_kw in (
            ("export_cap", 1, schedule.export_cap_kw),
            ("import_cap", -1, schedule.import_cap_kw),
        )
        if cap_kw is not None and np.isfinite(cap_kw).any()
    }
    return {"capped": bool(found), **found}


def _assets(result: DayResult) -> list[dict[str, Any]]:
    assets = [
        Shown(
            f"Node {name} · {asset}", plan, node.tracks.get(asset), _available(node.inputs, asset)
        )
        for name, node in result.nodes.items()
        for asset, plan in own_assets(node.award.schedule).items()
    ]
    return asset_groups(assets, result.public.day.step_hours)


def _available(own: NodeDay, name: str) -> Floats | None:
    plant = own.assets.get(name)
    if not isinstance(plant, Renewable):
        return None
    return plant.share * np.maximum(own.series["generation_kw"], 0)
