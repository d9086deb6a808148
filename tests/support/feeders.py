"""A small feeder with tight limits and few steps, on which the paper's slow method is quick."""

from datetime import date

import numpy as np

from lemd.market.assets.battery import Battery
from lemd.market.assets.connection import Connection
from lemd.market.assets.generator import Generator
from lemd.market.case import Case
from lemd.market.grid import Grid, Line
from lemd.market.private import Household
from lemd.market.public import Market, Node
from lemd.market.timeline import Profile

DAY = date(2025, 5, 5)


def small_feeder(*, limit_kva=4.0, step_minutes=60, home="home", voltage_max_pu=1.004, **changes):
    """grid - (empty bus a) - b, with `home` and `engine` on it - c, with `store`.

    The store would charge faster than its line allows, and the engine would raise the voltage.
    """
    nodes = (
        Node("grid", "r", "substation"),
        Node(home, "b", "consumer"),
        Node("engine", "b", "prosumer"),
        Node("store", "c", "prosumer"),
    )
    lines = (
        Line("r", "a", 0.05, 0.03),
        Line("a", "b", 0.1, 0.04),
        Line("b", "c", 0.08, 0.03, limit_kva),
    )
    grid = Grid("r", lines, voltage_min_pu=0.98, voltage_max_pu=voltage_max_pu)
    changes = {"import_tariff_per_mwh": 8.0, "export_tariff_per_mwh": 8.0} | changes
    market = Market("small", "EUR", "Europe/Berlin", step_minutes, nodes, grid, **changes)
    day = market.day(DAY)
    wave = np.sin(np.arange(day.steps) / day.steps * 2 * np.pi + 0.5)

    def forecast(demand_kw):
        columns = {"demand_kw": demand_kw, "reactive_kvar": 0.3 * demand_kw}
        return Profile.of_days([day], columns | {"sigma_kw": 0.15 * demand_kw})

    engine = Generator(max_kw=12, cost_linear_per_mwh=60, cost_quadratic_per_mw2h=1500)
    battery = Battery(capacity_kwh=60, power_kw=6, cost_quadratic_per_mw2h=2000)
    reserve = Connection(price_per_mwh=10.0, cost_quadratic_per_mw2h=4000.0)
    households = {
        "grid": Household("grid", {"reserve": reserve}),
        home: Household(home, {}, forecast(2 + wave)),
        "engine": Household("engine", {"generator": engine}, forecast(1 + 0 * wave)),
        "store": Household("store", {"battery": battery}, forecast(1.5 - 0.5 * wave)),
    }
    return Case(market, Profile.of_days([day], {"spot": 80 + 40 * wave}), households)
