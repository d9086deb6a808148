"""Small simulated days for the tests of reports and validation."""

from dataclasses import replace
from datetime import date
from functools import cache

import numpy as np

from harness.markets import DAY, random_case
from lemd.market.assets.connection import Connection
from lemd.market.case import Case
from lemd.market.grid import Grid, Line
from lemd.market.private import Household
from lemd.market.public import Market, Method, Node
from lemd.market.result import Statement
from lemd.market.timeline import Profile
from lemd.simulation.run import simulate

HOSTILE_IDS = {
    "1": "<img src=x onerror=window.hacked=1>",
    "2": '=HYPERLINK("x";"y")',
    "3": "__proto__",
    "4": "'\"><b>%{y}&amp;ü",
}
HOSTILE_BUS = '<a href="https://example.invalid">{}</a></script><!--library-->'
HOSTILE_MARKET = "</title></script><script>window.hacked=1</script>{{7*7}} 市场"


def one_day(case, solver="central", chance="full", **options):
    return next(simulate(case, solver=solver, method=Method(chance), **options))


def paper_case(homes, *, spot=100.0, tariff=10.0, link=None, line=None, start=DAY, **changes):
    """Homes behind one line. Each is given as (assets, forecast columns)."""
    nodes = [Node("0", "root", "substation")]
    nodes += [Node(n, "end", "prosumer" if own[0] else "consumer") for n, own in homes.items()]
    grid = Grid("root", (line or Line("root", "end", 0.01, 0.005, 1000.0),))
    market = Market("paper", "EUR", "Europe/Berlin", 60, tuple(nodes), grid, tariff, tariff)
    day = market.day(start)

    def profile(columns):
        return Profile.of_days([day], {k: np.zeros(day.steps) + v for k, v in columns.items()})

    households = {"0": Household("0", {"reserve": link or Connection()})}
    households |= {n: Household(n, own[0], profile(own[1])) for n, own in homes.items()}
    return Case(replace(market, **changes), profile({"spot": spot}), households)


@cache
def hostile_days():
    """Two days with hostile names. The second has 25 hours, and two meters are silent."""
    case = random_case(3, 6, start=date(2024, 10, 26), days=2)
    market = case.market

    def bus(name):
        return HOSTILE_BUS.format(name) if name in ("b1", "b5") else f"<b>{name}"

    lines = [replace(k, from_bus=bus(k.from_bus), to_bus=bus(k.to_bus)) for k in market.grid.lines]
    nodes = [replace(n, id=HOSTILE_IDS.get(n.id, n.id), bus=bus(n.bus)) for n in market.nodes]
    market = replace(
        market,
        name=HOSTILE_MARKET,
        currency="<i>€",
        nodes=tuple(nodes),
        grid=Grid(bus("b0"), tuple(lines)),
    )
    households = {HOSTILE_IDS.get(node, node): own for node, own in case.households.items()}
    silent = [HOSTILE_IDS["1"], HOSTILE_IDS["2"]]
    case = Case(market, case.prices, households)
    return list(simulate(case, days=2, solver="central", silent=silent))


def statement_of(result, node, **changes):
    own = result.nodes[node]
    parts = (own.award, own.bill, result.regulation, result.summary.reserve_price)
    return replace(Statement(result.public, node, *parts), **changes)
