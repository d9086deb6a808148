"""A street of homes with a retail tariff, and bills for it that owe nothing to lemd's rules."""

from dataclasses import replace
from datetime import date

import numpy as np

import lemd
from lemd.market.public import SettlementRules

DAY = date(2025, 3, 3)
BUY_TARIFF, SELL_TARIFF = 175.0, 10.0
REAL = {"imbalance": "netted", "recovery": "scheduled", "final_after_days": 2}


def street(homes=4, *, seed=0, days=1, step=15, solar=0, battery=False, limit=None, **tables):
    """Homes `1`, `2`, … in a row. The last `solar` have PV, and the last may have a battery."""
    rng, per_day = np.random.default_rng(seed), 1440 // step
    hours = np.tile(np.arange(per_day) * step / 60, days)
    spot = 80 + 40 * np.sin((hours - 12) / 24 * 4 * np.pi) + rng.normal(0, 5, len(hours))
    nodes, files = [{"id": "0", "bus": "b0", "role": "substation"}], {"0": {}}
    for number in range(1, homes + 1):
        demand = rng.uniform(0.2, 0.6) * (1.2 + np.sin((hours - rng.uniform(10, 16)) / 4))
        forecast = {"demand_kw": demand, "sigma_kw": 0.05 + 0.2 * demand}
        if number > homes - solar:
            forecast["generation_kw"] = 6 * np.maximum(np.sin((hours - 6) / 12 * np.pi), 0)
        files[str(number)] = {"forecast": forecast}
        role = "prosumer" if battery and number == homes else "consumer"
        if role == "prosumer":
            files[str(number)]["battery"] = {"capacity_kwh": 10, "power_kw": 4}
            files[str(number)]["battery"]["cost_quadratic_per_mw2h"] = 2000
        nodes.append({"id": str(number), "bus": f"b{number}", "role": role})
    lines = [
        {"from": f"b{n}", "to": f"b{n + 1}", "r_ohm": 0.005, "x_ohm": 0.002} for n in range(homes)
    ]
    if limit:
        lines[-2]["limit_kva"] = limit
    start = tables.pop("start", DAY)
    market = {
        "name": "street",
        "currency": "EUR",
        "timezone": "Europe/Vienna",
        "step_minutes": step,
        "nodes": nodes,
        "grid": {"nominal_kv": 0.4, "lines": lines} | tables.pop("grid", {}),
        "prices": {"import_tariff_per_mwh": BUY_TARIFF, "export_tariff_per_mwh": SELL_TARIFF}
        | tables.pop("prices", {}),
    }
    built = lemd.build_market(
        market | tables, prices={"spot": spot}, nodes=files, start=start, days=days
    )
    return built._case


def with_rules(case, **rules):
    return replace(case, market=replace(case.market, settlement=SettlementRules(**rules)))


def grid_money(public, injection_kw):
    """What the upper grid pays for an injection, in each step."""
    spot, hours = public.prices.spot, public.day.step_minutes / 60
    price = np.where(injection_kw > 0, spot - SELL_TARIFF, spot + BUY_TARIFF)
    return price * injection_kw * hours / 1000
