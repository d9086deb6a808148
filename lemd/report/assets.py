"""Assets as the pages show them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from lemd.market.assets import KINDS
from lemd.market.assets.base import Track
from lemd.market.assets.connection import Connection
from lemd.market.assets.renewable import Renewable
from lemd.market.outcome import AssetPlan, Schedule
from lemd.market.timeline import Floats
from lemd.report.page import number, plural, series


@dataclass(frozen=True)
class Kind:
    """A kind's heading, its colour, and how to read its chart."""

    title: str
    colour: str
    caption: str


_CURTAILED = "The hatched area is the part of the forecast output that is turned down."
_KINDS = {
    "battery": Kind(
        "Batteries",
        "#0f9d8a",
        "Stored energy between its limits. The shaded risk band is the room that the plan keeps "
        "for answering forecast errors. Power above zero is discharging.",
    ),
    "ev": Kind(
        "Cars",
        "#7b61d1",
        "Stored energy, which falls by the trip when a car comes back. A triangle is "
        "what it needs as it leaves. Power below zero is charging.",
    ),
    "heat_pump": Kind(
        "Heat pumps", "#e2614b", "Indoor temperature in its comfort band, and the power drawn."
    ),
    "shiftable": Kind(
        "Shiftable loads",
        "#d668a7",
        "Energy used since the window opened. A triangle is what is due.",
    ),
    "pv": Kind("PV", "#e9a820", _CURTAILED),
    "wind": Kind("Wind", "#4aa8d8", _CURTAILED),
    "generator": Kind("Generators", "#9a6b43", "Scheduled output."),
}


def kind_of(name: str) -> Kind:
    """A kind that is not listed here is drawn all the same, under its table's name."""
    return _KINDS.get(name) or Kind(name.replace("_", " ").capitalize(), "#7f9a3c", "")


def own_assets(schedule: Schedule) -> dict[str, AssetPlan]:
    """A schedule's assets without the connection to the upper grid."""
    return {name: plan for name, plan in schedule.assets.items() if plan.kind != Connection.kind}


@dataclass(frozen=True, eq=False)
class Shown:
    """An asset's plan. A simulation also knows its `track`, and a plant's `available_kw`."""

    label: str
    plan: AssetPlan
    track: Track | None = None
    available_kw: Floats | None = None

    @property
    def interest(self) -> tuple[float, float]:
        """The widest risk band comes first, and then the busiest asset."""
        margin = float(self.plan.band.margin.max()) if self.plan.band else 0.0
        return round(margin, 2), round(float(abs(self.plan.power_kw).sum()), 2)


def asset_groups(assets: Iterable[Shown], step_hours: float) -> list[dict[str, Any]]:
    """The assets by kind, each kind with a summary and the data of its charts."""
    by_kind: dict[str, list[Shown]] = {name: [] for name in _KINDS}
    for shown in sorted(assets, key=lambda shown: shown.interest, reverse=True):
        by_kind.setdefault(shown.plan.kind, []).append(shown)
    return [_group(name, group, step_hours) for name, group in by_kind.items() if group]


def _group(name: str, group: list[Shown], step_hours: float) -> dict[str, Any]:
    power = np.array([shown.plan.power_kw for shown in group])
    given, taken = (step_hours * np.maximum(sign * power, 0).sum() for sign in (1, -1))
    if name in KINDS and issubclass(KINDS[name], Renewable):
        totals = [f"{number(taken, 1)} kWh curtailed"]
        charts = [_plant(s) for s in group if s.available_kw is not None or s.interest[1]]
    else:
        amounts = {"drawn": taken, "fed in": given}
        totals = [f"{number(kwh, 1)} kWh {word}" for word, kwh in amounts.items() if kwh >= 0.05]
        charts = [_asset(shown) for shown in group]
    summary = ", ".join([plural(len(group), "unit"), *totals])
    return {"kind": name, **asdict(kind_of(name)), "summary": summary, "assets": charts}


def _plant(shown: Shown) -> dict[str, Any]:
    cut_kw = np.round(-shown.plan.power_kw, 3)
    output_kw = None if shown.available_kw is None else shown.available_kw - cut_kw
    return {"label": shown.label, "curtailed": series(cut_kw), "output": series(output_kw, 4)}


def _asset(shown: Shown) -> dict[str, Any]:
    plan, band = shown.plan, shown.plan.band
    level, actual = series(plan.level, 4), series(shown.track.level, 4) if shown.track else None
    return {
        "label": shown.label,
        "unit": plan.level_unit,
        "power": series(np.round(plan.power_kw, 3)),
        "level": level,
        "actual": None if actual == level else actual,
        "low": series(band.low, 4) if band else None,
        "high": series(band.high, 4) if band else None,
        "margin": series(band.margin, 3) if band and band.margin.any() else None,
    }
