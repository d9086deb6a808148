"""The content of a simulated day's `result.json`."""

from __future__ import annotations

from typing import Any

from lemd.formats.schema import FORMAT
from lemd.market.result import DayResult, NodeResult
from lemd.records.market import METHOD, RELAXATION, asset_data, caps_data


def _node_data(node: NodeResult) -> dict[str, Any]:
    schedule = node.award.schedule
    return node.fields() | {
        "assets": {name: asset_data(plan) for name, plan in schedule.assets.items()},
        **caps_data(schedule),
        "start_levels": node.inputs.levels,
        "notes": schedule.notes,
    }


def result_data(result: DayResult) -> dict[str, Any]:
    public = result.public
    return {
        "format": FORMAT,
        "market": public.market.name,
        "currency": public.market.currency,
        "day": public.day.date.isoformat(),
        "solver": result.solver,
        **METHOD.write(public.method),
        "steps": public.day.stamps,
        "converged": result.summary.converged,
        "price_gap_per_mwh": result.summary.price_gap_per_mwh,
        "iterations": result.iterations,
        "relative_surplus": result.relative_surplus,
        "expected_cost": result.expected_cost,
        "congestion_rent": result.congestion_rent,
        "reserve_price": result.summary.reserve_price,
        "signal_kw": result.regulation.signal_kw,
        "relaxed_limits": [RELAXATION.write(limit) for limit in result.summary.relaxed],
        "opened_limits": result.summary.opened_limits,
        "islands": result.islands,
        "seconds": result.seconds,
        "nodes": {name: _node_data(node) for name, node in result.nodes.items()},
    }
