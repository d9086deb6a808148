"""The node's page. It has no script, and draws its own small charts, so it is a few kilobytes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from lemd.market.month import Month
from lemd.market.month_bill import MonthBill
from lemd.market.timeline import Day, Floats
from lemd.node.dashboard import Dashboard, PlannedDay
from lemd.report.assets import own_assets
from lemd.report.page import PER_KWH, plain_page

# What a kind of asset is called, and what it does when it feeds in and when it draws.
_DOINGS = {
    "battery": ("Battery", "discharges at", "charges at"),
    "ev": ("Car", "feeds in", "charges at"),
    "heat_pump": ("Heat pump", "feeds in", "runs at"),
    "shiftable": ("Appliance", "feeds in", "runs at"),
    "pv": ("Solar panels", "feed in", "turned down by"),
    "wind": ("Wind turbine", "feeds in", "turned down by"),
    "generator": ("Generator", "runs at", "draws"),
}
_STATES = {
    "new": "not begun",
    "joining": "gathering members for the market",
    "clearing": "the market is running",
    "confirming": "the market is running",
    "failed": "the market failed",
    "cleared": "planned",
    "uncleared": "no market; billed at the grid's prices",
    "gathering": "gathering members for the bill",
    "settling": "being billed",
    "closing": "being billed",
    "postponed": "the bill is delayed",
}
_IDLE_KW = 0.05


def node_page(board: Dashboard, bill: MonthBill, months: Sequence[Month]) -> str:
    """`months` are those that have a statement."""
    today, moment = board.today, board.now.timestamp()
    leads = board.node == board.market.substation
    # What the substation injects is what the street draws.
    sign = -1 if leads else 1
    context = {
        "board": board,
        "market": board.market,
        "leads": leads,
        "present": _present(today, today.step_at(moment)) if today else None,
        "days": [
            ("Today", today, _charts(today, moment, sign) if today else []),
            (
                "Tomorrow",
                board.tomorrow,
                _charts(board.tomorrow, None, sign) if board.tomorrow else [],
            ),
        ],
        "bill": bill,
        "months": months,
        "states": _STATES,
        "idle_kw": _IDLE_KW,
    }
    return plain_page("node.html", context)


def _present(today: PlannedDay, step: int) -> dict[str, Any]:
    schedule, devices = today.plan.schedule, []
    for name, asset in own_assets(schedule).items():
        title, giving, taking = _DOINGS.get(asset.kind, (asset.kind, "feeds in", "draws"))
        power_kw = float(asset.power_kw[step])
        rest = "not turned down" if asset.kind in ("pv", "wind") else "at rest"
        doing = f"{giving if power_kw > 0 else taking} {abs(power_kw):.1f} kW"
        level = "" if asset.level is None else f"{asset.level[step]:.1f} {asset.level_unit or ''}"
        label = title if name == asset.kind else name
        devices.append((label, doing if abs(power_kw) >= _IDLE_KW else rest, level))
    caps = (("feed in", schedule.export_cap_kw), ("draw", schedule.import_cap_kw))
    return {
        "when": today.day.describe([step]),
        "power_kw": float(schedule.injection_kw[step]),
        "price": None if today.tariff_per_mwh is None else today.tariff_per_mwh[step] / PER_KWH,
        "grid": None if today.grid_per_mwh is None else today.grid_per_mwh[step] / PER_KWH,
        "devices": devices,
        "caps": [(way, kw[step]) for way, kw in caps if kw is not None and np.isfinite(kw[step])],
    }


def _charts(planned: PlannedDay, moment: float | None, sign: int) -> list[dict[str, Any]]:
    day, charts = planned.day, []
    if planned.tariff_per_mwh is not None and planned.grid_per_mwh is not None:
        prices = {"grid": planned.grid_per_mwh / PER_KWH, "price": planned.tariff_per_mwh / PER_KWH}
        charts.append(_chart("prices", day, prices, moment, filled=False))
    fed_kw = sign * planned.plan.schedule.injection_kw
    power = {"drawn": np.minimum(fed_kw, 0), "fed": np.maximum(fed_kw, 0)}
    return [*charts, _chart("power", day, power, moment, filled=True)]


def _chart(
    kind: str, day: Day, curves: dict[str, Floats], moment: float | None, *, filled: bool
) -> dict[str, Any]:
    """Stepped curves in a box of 100 by 100, with round values for its rules."""
    values = np.concatenate(list(curves.values()))
    span = max(float(np.ptp(values)), 0.5)
    power = 10.0 ** np.floor(np.log10(span / 3))
    stride = next(power * n for n in (1, 2, 5, 10) if power * n >= span / 3)
    low = np.floor(values.min() / stride + 1e-3) * stride
    high = max(np.ceil(values.max() / stride - 1e-3) * stride, low + stride)

    def across(seconds: float) -> float:
        return round(float(100 * (seconds - day.edges[0]) / (day.edges[-1] - day.edges[0])), 2)

    def down(value: float) -> float:
        return round(float(100 * (high - value) / (high - low)), 2)

    def path(curve: Floats) -> str:
        moves = "".join(
            f"V{down(v)}H{across(e)}" for v, e in zip(curve, day.edges[1:], strict=True)
        )
        return f"M0 {down(0)}{moves}V{down(0)}" if filled else f"M0 {down(curve[0])}{moves}"

    return {
        "kind": kind,
        "paths": {name: path(curve) for name, curve in curves.items()},
        "rules": [
            (f"{round(value, 6) + 0.0:g}", down(value))
            for value in np.arange(low, high + stride / 2, stride)
        ],
        "hours": [
            (f"{time:%H:%M}", across(time.timestamp()))
            for time in day.times
            if time.minute == 0 and time.hour % 6 == 0
        ],
        "now": None if moment is None else across(moment),
    }
