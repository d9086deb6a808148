"""Assets as the pages show them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from lemd.market.assets.base import Track
from lemd.market.assets.connection import Connection
from lemd.market.outcome import AssetPlan, Schedule
from lemd.report.page import series


@dataclass(frozen=True)
class Kind:
    """A kind's heading, its colour, and how to read its chart."""

    title: str
    colour: str
    caption: str


_CURTAILED = "The bars show how much of its forecast output is turned down."
_KINDS = {
    "battery": Kind(
        "Batteries",
        "#0f9d8a",
        "Stored energy between its limits. The shaded risk band is the room that the plan keeps "
        "for answering forecast errors. Bars above zero are discharging.",
    ),
    "ev": Kind(
        "Cars",
        "#7b61d1",
        "Stored energy, which falls by the trip when a car comes back. The lower limit rises to "
        "what it needs as it leaves. Bars below zero are charging.",
    ),
    "heat_pump": Kind(
        "Heat pumps", "#e2614b", "Indoor temperature in its comfort band, and the power drawn."
    ),
    "shiftable": Kind(
        "Shiftable loads", "#d668a7", "Energy used since the window opened, and the power drawn."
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


def asset_groups(
    assets: Iterable[tuple[str, AssetPlan, Track | None]], step_hours: float
) -> list[dict[str, Any]]:
    """Labelled plans, with what really happened, by kind and with the busiest first."""
    by_kind: dict[str, list[tuple[str, AssetPlan, Track | None]]] = {name: [] for name in _KINDS}
    for entry in sorted(assets, key=lambda entry: -round(float(abs(entry[1].power_kw).sum()), 2)):
        by_kind.setdefault(entry[1].kind, []).append(entry)
    groups = []
    for name, entries in by_kind.items():
        if entries:
            kind, power = kind_of(name), np.array([plan.power_kw for _, plan, _ in entries])
            groups.append(
                {
                    "kind": name,
                    "title": kind.title,
                    "colour": kind.colour,
                    "caption": kind.caption,
                    "given_kwh": step_hours * float(np.maximum(power, 0).sum()),
                    "taken_kwh": step_hours * float(np.maximum(-power, 0).sum()),
                    "assets": [_asset(*entry) for entry in entries],
                }
            )
    return groups


def _asset(label: str, plan: AssetPlan, track: Track | None) -> dict[str, Any]:
    band = plan.band
    return {
        "label": label,
        "unit": plan.level_unit,
        "power": series(np.round(plan.power_kw, 3)),
        "level": series(plan.level, 4),
        "actual": series(track.level, 4) if track else None,
        "low": series(band.low, 4) if band else None,
        "high": series(band.high, 4) if band else None,
        "margin": series(band.margin, 3) if band and band.margin.any() else None,
    }
