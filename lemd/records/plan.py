"""The schedule that a node acts on: as it is stored, and as `schedule.json` shows it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from lemd.market.outcome import Schedule
from lemd.market.timeline import Day, Floats
from lemd.records.codec import FLAG, FLOATS, NUMBER, TEXTS, Key, by_name, record, versioned
from lemd.records.market import SCHEDULE, asset_data, caps_data

FORMAT = 1


@dataclass(frozen=True, eq=False)
class Plan:
    """A cleared schedule with its prices, or a safe one. `levels` are what it started from."""

    schedule: Schedule
    levels: Mapping[str, float]
    notes: tuple[str, ...]
    cleared: bool
    price_per_mwh: Floats | None = None

    @property
    def columns(self) -> dict[str, Floats]:
        """The node's own series, by their names in `schedule.json` and `schedule.csv`."""
        found = {
            "injection_kw": self.schedule.injection_kw,
            "participation": self.schedule.participation,
            "price_per_mwh": self.price_per_mwh,
        }
        return {name: values for name, values in found.items() if values is not None}


PLAN = versioned(
    record(
        Plan,
        levels=by_name(NUMBER),
        notes=TEXTS,
        cleared=FLAG,
        schedule=SCHEDULE,
        price_per_mwh=Key(FLOATS, later=True),
    ),
    FORMAT,
)


def schedule_data(node: str, day: Day, plan: Plan) -> dict[str, Any]:
    """The content of `schedule.json`."""
    return {
        "format": FORMAT,
        "node": node,
        "day": str(day.date),
        "cleared": plan.cleared,
        "notes": [*plan.notes, *plan.schedule.notes],
        "steps": day.stamps,
        **{name: FLOATS.write(values) for name, values in plan.columns.items()},
        **caps_data(plan.schedule),
        "start_levels": dict(plan.levels),
        "assets": {name: asset_data(asset) for name, asset in plan.schedule.assets.items()},
    }
