"""The codecs of the market's own types."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date
from typing import Any, Literal

from lemd.formats.market_file import market_data, parse_market
from lemd.market.assets.base import Band
from lemd.market.outcome import AssetPlan, Award, Bill, Regulation, Relaxation, Schedule, Summary
from lemd.market.public import (
    Chance,
    Consensus,
    LocalSolver,
    Market,
    MarketDay,
    Method,
    Payoffs,
    Prices,
)
from lemd.records.codec import (
    CAPS,
    DATE,
    FLAG,
    FLOATS,
    GAPPY,
    NUMBER,
    TEXT,
    TEXTS,
    WHOLE,
    Codec,
    Key,
    by_name,
    checked,
    converted,
    floats,
    listed,
    optional,
    record,
    versioned,
)

METHOD = record(
    Method,
    chance=checked(Chance),
    consensus=checked(Consensus),
    payoffs=checked(Payoffs),
    local_solver=checked(LocalSolver),
)
PRICES = record(
    Prices, spot=FLOATS, up=FLOATS, down=FLOATS, import_tariff=FLOATS, export_tariff=FLOATS
)
MARKET: Codec[Market] = converted(checked(dict[str, Any]), market_data, parse_market)


@dataclass(frozen=True, eq=False)
class _DatedMarket:
    market: Market
    day: date
    prices: Prices
    method: Method


def _market_day(found: _DatedMarket) -> MarketDay:
    day = found.market.day(found.day)
    if {len(values) for values in PRICES.write(found.prices).values()} != {day.steps}:
        raise ValueError("the prices do not fit the day")
    return MarketDay(found.market, day, found.prices, found.method)


MARKET_DAY: Codec[MarketDay] = converted(
    versioned(record(_DatedMarket, market=MARKET, day=DATE, prices=PRICES, method=METHOD), 1),
    lambda public: _DatedMarket(public.market, public.day.date, public.prices, public.method),
    _market_day,
)

BAND = record(Band, low=FLOATS, high=FLOATS, margin=FLOATS)
ASSET_PLAN = record(
    AssetPlan,
    kind=TEXT,
    power_kw=FLOATS,
    participation=FLOATS,
    level=optional(FLOATS),
    level_unit=optional(TEXT),
    band=optional(BAND),
)
SCHEDULE = record(
    Schedule,
    injection_kw=FLOATS,
    participation=FLOATS,
    assets=by_name(ASSET_PLAN),
    cost=NUMBER,
    notes=TEXTS,
    export_cap_kw=Key(CAPS, later=True),
    import_cap_kw=Key(CAPS, later=True),
    signal_limit_kw=Key(CAPS, later=True),
)
AWARD = record(
    Award, schedule=SCHEDULE, price_per_mwh=FLOATS, energy_payoff=NUMBER, reserve_payoff=NUMBER
)
RELAXATION = record(
    Relaxation,
    limit=TEXT,
    kind=checked(Literal["line", "voltage"]),
    steps=listed(WHOLE),
    excess_kw=listed(NUMBER),
)
SUMMARY = record(
    Summary,
    sigma_kw=Key(FLOATS, later=True),
    iterations=WHOLE,
    reserve_price=FLOATS,
    residuals=listed(NUMBER),
    watched=Key(TEXTS, "active"),
    relaxed=listed(RELAXATION),
    opened_limits=Key(TEXTS, later=True),
    converged=Key(FLAG, later=True),
    price_gap_per_mwh=Key(NUMBER, later=True),
)
BILL_KEYS: dict[str, Codec[Any] | Key] = {
    "energy_payoff": NUMBER,
    "reserve_payoff": NUMBER,
    "imbalance": NUMBER,
    "final_balance": NUMBER,
    "metered_kw": optional(GAPPY),
    "recovered": FLAG,
    "verified": FLAG,
    "local_fee": Key(NUMBER, later=True),
    "rent_returned": Key(NUMBER, later=True),
    "estimated_steps": Key(listed(WHOLE), "estimated", later=True),
}
BILL = record(Bill, **BILL_KEYS)


def regulation_codec(steps: int | None = None) -> Codec[Regulation]:
    later = Key(floats(steps), later=True)
    return record(
        Regulation,
        signal_kw=floats(steps),
        short=listed(FLAG, steps),
        up=later,
        down=later,
        netted_per_mwh=later,
    )


def caps_data(schedule: Schedule) -> dict[str, list[float | None]]:
    """The caps in `schedule.json` and `result.json`, where the schedule has any."""
    caps = {"export_cap_kw": schedule.export_cap_kw, "import_cap_kw": schedule.import_cap_kw}
    caps["signal_limit_kw"] = schedule.signal_limit_kw
    return {name: CAPS.write(values) for name, values in caps.items() if values is not None}


def asset_data(plan: AssetPlan) -> dict[str, Any]:
    """An asset in `schedule.json` and `result.json`: flat, and without what it does not have."""
    data = ASSET_PLAN.write(plan)
    data.update(data.pop("band") or {})
    return {key: value for key, value in data.items() if value is not None}
