"""The files that a node writes for its home: each day's schedule and statement."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from lemd.formats.market_file import format_market
from lemd.formats.output import json_text, replace_file
from lemd.formats.profile_file import format_profile
from lemd.formats.schema import FORMAT
from lemd.market.public import MarketDay
from lemd.market.result import Statement
from lemd.market.timeline import Day, Profile
from lemd.node.store import Entry
from lemd.records.result import asset_data
from lemd.records.stored import (
    award_from,
    bill_from,
    regulation_from,
    schedule_from,
    summary_from,
)

# Draws a statement as HTML.
Page = Callable[[Statement], str]


def _write(state: Path, day: Day, name: str, text: str) -> None:
    (state / "out").mkdir(mode=0o700, exist_ok=True)
    replace_file(state / "out" / str(day.date) / name, text, 0o600)


def write_schedule(state: Path, node: str, day: Day, plan: Mapping[str, Any]) -> None:
    schedule = schedule_from(plan["schedule"])
    columns = {"injection_kw": schedule.injection_kw, "participation": schedule.participation}
    if plan["cleared"]:
        columns["price_per_mwh"] = plan["price_per_mwh"]
    data = {
        "format": FORMAT,
        "node": node,
        "day": str(day.date),
        "cleared": plan["cleared"],
        "notes": [*plan["notes"], *schedule.notes],
        "steps": day.stamps,
        **columns,
        "start_levels": plan["levels"],
        "assets": {name: asset_data(asset) for name, asset in schedule.assets.items()},
    }
    for name, asset in schedule.assets.items():
        columns |= {f"{name}_kw": asset.power_kw, f"{name}_participation": asset.participation}
        if asset.level is not None:
            columns[f"{name}_level"] = asset.level
    _write(state, day, "schedule.csv", format_profile(Profile.of_days([day], columns), day.zone))
    _write(state, day, "schedule.json", json_text(data))


def write_statement(
    state: Path, node: str, public: MarketDay, cleared: Entry, settled: Entry, page: Page | None
) -> None:
    day, record = public.day, settled.record
    if "digests" in record["transcript"]:
        _write(state, day, "transcript.json", json_text(record["transcript"]))
        _write(state, day, "market.toml", format_market(public.market))
    if not settled.private:
        return
    notes = [*cleared.private.get("notes", ()), *settled.private.get("notes", ())]
    if node not in cleared.record["members"]:
        notes.append("The node was left out of clearing, so all of its energy is imbalance.")
    if node not in record["members"]:
        notes.append("The node was absent at settlement, and was settled from the stored shares.")
    if record["trial"]:
        notes.append("A trial: nodes without a reading were taken to have kept their schedules.")
    data = {
        "format": FORMAT,
        "market": public.market.name,
        "currency": public.market.currency,
        "day": str(day.date),
        "node": node,
        **settled.private["bill"],
        "opening": settled.private["opening"],
        "notes": notes,
    }
    if page:
        statement = Statement(
            public,
            node,
            award_from(cleared.private["award"]) if cleared.private else None,
            bill_from(settled.private["bill"]),
            regulation_from(record["regulation"]),
            summary_from(cleared.record["summary"]).reserve_price,
            tuple(notes),
        )
        _write(state, day, "statement.html", page(statement))
    _write(state, day, "statement.json", json_text(data))
