"""Outcomes as JSON values and back. Node state and result files keep these field names."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from datetime import date
from typing import Any

import numpy as np

from lemd.formats.market_file import market_data, parse_market
from lemd.market.assets.base import Band
from lemd.market.outcome import AssetPlan, Award, Bill, Regulation, Relaxation, Schedule, Summary
from lemd.market.public import MarketDay, Method, Prices


def plain(value: Any) -> Any:
    """Dataclasses as objects, and arrays as lists."""
    if is_dataclass(value):
        return {field.name: plain(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value


def _arrays(data: Mapping[str, Any]) -> dict[str, Any]:
    return {k: np.array(v, dtype=float) if isinstance(v, list) else v for k, v in data.items()}


def public_data(public: MarketDay) -> dict[str, Any]:
    return {
        "market": market_data(public.market),
        "day": public.day.date.isoformat(),
        "prices": plain(public.prices),
        "method": plain(public.method),
    }


def public_from(data: Mapping[str, Any]) -> MarketDay:
    market = parse_market(data["market"])
    day = market.day(date.fromisoformat(data["day"]))
    return MarketDay(market, day, Prices(**_arrays(data["prices"])), Method(**data["method"]))


def schedule_from(data: Mapping[str, Any]) -> Schedule:
    assets = {
        name: AssetPlan(**_arrays({**plan, "band": plan["band"] and Band(**_arrays(plan["band"]))}))
        for name, plan in data["assets"].items()
    }
    series = _arrays({key: data[key] for key in ("injection_kw", "participation")})
    return Schedule(**series, assets=assets, cost=data["cost"], notes=tuple(data["notes"]))


def award_from(data: Mapping[str, Any]) -> Award:
    return Award(**_arrays({**data, "schedule": schedule_from(data["schedule"])}))


def summary_from(data: Mapping[str, Any]) -> Summary:
    relaxed = tuple(
        Relaxation(k["limit"], k["kind"], tuple(k["steps"]), tuple(k["excess_kw"]))
        for k in data["relaxed"]
    )
    prices = np.array(data["reserve_price"], dtype=float)
    return Summary(
        data["iterations"],
        prices,
        tuple(data["residuals"]),
        tuple(data.get("watched", data.get("active"))),
        relaxed,
    )


def bill_from(data: Mapping[str, Any]) -> Bill:
    return Bill(**_arrays(data))


def regulation_from(data: Mapping[str, Any]) -> Regulation:
    return Regulation(np.array(data["signal_kw"], dtype=float), tuple(map(bool, data["short"])))
