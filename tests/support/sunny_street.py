"""A weak feeder of homes with PV under one sky, and cars if asked for."""

import numpy as np

from harness.markets import DAY
from lemd.market.assets import Battery, Car, Connection, Solar
from lemd.market.case import Case
from lemd.market.grid import Grid, Line
from lemd.market.private import Household
from lemd.market.public import Market, Node
from lemd.market.timeline import Profile

HOUR = np.arange(24)
SUN = np.maximum(np.sin((HOUR - 6) * np.pi / 12), 0).round(9)


def sunny_street(
    homes=5, *, days=1, common=True, pv=True, battery=False, cars=False, outsiders=None, **grid
):
    """Homes 1, 2, ... stand in a row, on the buses b1, b2, ..."""
    lines = tuple(
        Line(f"b{n}", f"b{n + 1}", 0.06, 0.02, 22.0 if cars else None) for n in range(homes)
    )
    nodes = [Node("0", "b0", "substation")]
    nodes += [Node(str(n), f"b{n}", "prosumer") for n in range(1, homes + 1)]
    settings = {"voltage_min_pu": 0.9, "voltage_max_pu": 1.03, "outsiders": bool(outsiders)} | grid
    market = Market(
        "sunny", "EUR", "Europe/Berlin", 60, tuple(nodes), Grid("b0", lines, **settings), 10.0, 10.0
    )
    steps = [market.day(DAY).shifted(number) for number in range(days)]

    def profile(columns):
        daily = {name: np.broadcast_to(values, 24) for name, values in columns.items()}
        return Profile.of_days(steps, {name: np.tile(v, days) for name, v in daily.items()})

    generation_kw = 8 * SUN * (not cars)
    columns = {"demand_kw": 0.5, "reactive_kvar": 0.1, "generation_kw": generation_kw}
    columns["sigma_kw"] = np.hypot(0.2, 0.25 * generation_kw)
    if common:
        columns["sigma_common_kw"] = 0.25 * generation_kw
    link = {"reserve": Connection(price_per_mwh=40.0)}
    households = {"0": Household("0", link, outsiders=outsiders and profile(outsiders))}
    for node in nodes[1:]:
        curved = {"cost_quadratic_per_mw2h": 500.0}
        assets = {"pv": Solar(**curved)} if pv else {}
        if battery:
            assets["battery"] = Battery(capacity_kwh=20, power_kw=4, **curved)
        if cars:
            trip = {"plugged_in": "00:00-07:00", "departure_kwh": 40, "trip_kwh": 15}
            assets["ev"] = Car(capacity_kwh=60, charge_kw=11, **trip, **curved)
        households[node.id] = Household(node.id, assets, profile(columns))
    return Case(market, profile({"spot": 50 + 2.0 * HOUR}), households)
