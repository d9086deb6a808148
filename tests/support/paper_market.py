"""One home behind one line, with prices simple enough to work a day out on paper."""

from dataclasses import replace
from datetime import date

import numpy as np

from lemd.clearing.central import clear_central
from lemd.clearing.clear import clear_admm
from lemd.market.assets.connection import Connection
from lemd.market.case import Case
from lemd.market.grid import Grid, Line
from lemd.market.private import Household
from lemd.market.public import Market, Node
from lemd.market.timeline import Profile

MONDAY = date(2025, 5, 5)
SOLVERS = {"central": clear_central, "admm": clear_admm}


def hourly(usual, **hours):
    """24 values: `hourly(100, h3=20)` is 100, but 20 from 03:00 to 04:00."""
    return np.array([hours.get(f"h{hour}", usual) for hour in range(24)], float)


def home_day(
    assets,
    spot,
    *,
    day=MONDAY,
    step_minutes=60,
    limit_kva=None,
    connection_kva=None,
    r_ohm=1e-4,
    levels=None,
    prices=None,
    market=None,
    reserve=None,
    **forecast,
):
    """The public and private sides of a day. Series are numbers, or one value a clock hour."""
    nodes = (
        Node("grid", "0", "substation"),
        Node("home", "1", "prosumer", connection_kva=connection_kva),
        Node("shed", "0", "consumer"),
    )
    grid = Grid("0", (Line("0", "1", r_ohm, 0.0, limit_kva),))
    plain = Market("paper", "EUR", "Europe/Berlin", step_minutes, nodes, grid)
    steps = plain.day(day)

    def profile(columns):
        hours = [moment.hour for moment in steps.times]
        values = {name: np.broadcast_to(series, 24)[hours] for name, series in columns.items()}
        return Profile.of_days([steps], values)

    households = {
        "grid": Household("grid", {"reserve": reserve or Connection()}),
        "home": Household("home", assets, profile(forecast)),
        "shed": Household("shed", {}, profile({"demand_kw": 1.0})),
    }
    all_prices = profile({"spot": spot, **(prices or {})})
    case = Case(replace(plain, **market or {}), all_prices, households)
    return case.public(day), case.private(day, {"home": levels or {}})
