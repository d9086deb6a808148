"""A market that grows by whole feeders, so that its sizes can be compared."""

from dataclasses import replace

import numpy as np

from harness.markets import DAY
from lemd.market.assets import Battery, Connection
from lemd.market.case import Case
from lemd.market.grid import Grid, Line
from lemd.market.private import Household
from lemd.market.public import Deadlines, Market, Node
from lemd.market.timeline import Profile

FEEDER_NODES = 50
_BUSES = 25


def town_case(size, step_minutes=15):
    """Feeders of 50 homes on 25 buses, under one substation, with a committee of five.

    Half the homes have PV and a quarter also a battery. A feeder's first cable carries its homes
    with their batteries idle, but not with all charging at once, so it binds in every feeder.
    """
    rng = np.random.default_rng(1)
    market = Market("town", "EUR", "Europe/Berlin", step_minutes, (), Grid("root", ()))
    day = market.day(DAY)
    hour = np.array([moment.hour + moment.minute / 60 for moment in day.times])
    spot = 80 + 35 * np.sin((hour - 13) * np.pi / 6) + rng.normal(0, 8, day.steps)
    sun = np.maximum(np.sin((hour - 6) * np.pi / 12), 0)
    nodes, lines = [Node("0", "root", "substation")], []
    households = {"0": Household("0", {"reserve": Connection(price_per_mwh=15.0)})}
    for feeder, first in enumerate(range(0, size, FEEDER_NODES)):
        net_kw, reactive_kvar, variance = np.zeros((3, day.steps))
        for number in range(max(first, 1), min(first + FEEDER_NODES, size)):
            demand = rng.uniform(0.4, 1.2) * (1 + 0.5 * np.sin((hour - 13) * np.pi / 12))
            demand *= rng.uniform(0.8, 1.2, day.steps)
            generation = rng.uniform(2, 6) * sun * (number % 2)
            columns = {"demand_kw": demand, "reactive_kvar": 0.3 * demand}
            columns |= {"generation_kw": generation, "sigma_kw": 0.1 * (demand + generation)}
            battery = Battery(
                capacity_kwh=rng.uniform(8, 15),
                power_kw=rng.uniform(3, 6),
                soc_min=0.1,
                soc_max=0.9,
                cost_quadratic_per_mw2h=rng.uniform(100, 1000),
            )
            assets = {"battery": battery} if number % 4 == 1 else {}
            name, bus = str(number), f"f{feeder}b{number % _BUSES}"
            nodes.append(Node(name, bus, "prosumer" if assets else "consumer"))
            households[name] = Household(name, assets, Profile.of_days([day], columns))
            net_kw += generation - demand
            reactive_kvar += columns["reactive_kvar"]
            variance += columns["sigma_kw"] ** 2
        idle_kva = np.hypot(abs(net_kw) + 3 * np.sqrt(variance), reactive_kvar).max()
        lines.append(Line("root", f"f{feeder}b0", 0.004, 0.002, float(1.15 * idle_kva)))
        for bus in range(1, _BUSES):
            above = rng.integers(max(0, bus - 3), bus)
            lines.append(Line(f"f{feeder}b{above}", f"f{feeder}b{bus}", 0.004, 0.002, 190.0))
    market = replace(
        market,
        nodes=tuple(nodes),
        grid=Grid("root", tuple(lines)),
        committee=("0", "2", "4", "6", "8"),
        import_tariff_per_mwh=12.0,
        export_tariff_per_mwh=12.0,
        deadlines=Deadlines(session_seconds=7200.0),
    )
    prices = {"spot": spot, "up": spot + 15, "down": spot - 12}
    return Case(market, Profile.of_days([day], prices), households)
