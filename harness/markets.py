"""Markets made up for tests and benchmarks."""

from dataclasses import replace
from datetime import date, timedelta

import numpy as np

from lemd.market.assets.battery import Battery
from lemd.market.assets.connection import Connection
from lemd.market.assets.generator import Generator
from lemd.market.case import Case
from lemd.market.grid import Grid, Line
from lemd.market.private import Household
from lemd.market.public import Deadlines, Market, Node
from lemd.market.timeline import Profile

DAY = date(2024, 6, 3)


def random_case(seed, size=8, *, step_minutes=60, start=DAY, days=1, tight=True, **changes):
    """A random feeder, with several nodes on some buses and none on others.

    With `tight`, lines have little more room than their nodes need with all assets idle, so the
    market is feasible and its limits bind.
    """
    rng = np.random.default_rng(seed)
    parents = [-1] + [int(rng.integers(max(0, bus - 4), bus)) for bus in range(1, size)]
    roles = ["prosumer", "consumer", "prosumer", "battery", "consumer", "prosumer"]
    nodes = [Node("0", "b0", "substation")]
    nodes += [Node(str(n), f"b{rng.integers(1, size)}", roles[(n - 1) % 6]) for n in range(1, size)]
    market = Market(f"random{seed}", "EUR", "Europe/Berlin", step_minutes, (), Grid("b0", ()))
    steps = [market.day(start + timedelta(days=n)) for n in range(days)]
    hour = np.array([moment.hour + moment.minute / 60 for day in steps for moment in day.times])
    spot = 80 + 35 * np.sin((hour - 13) * np.pi / 6) + rng.normal(0, 8, len(hour))
    prices = {"spot": spot, "up": spot + rng.uniform(0, 30, len(hour)), "down": spot - 12}
    households = {"0": Household("0", {"reserve": Connection(price_per_mwh=15.0)})}
    need_kva = np.zeros((size, len(hour)))
    for node in nodes[1:]:
        assets, forecast = {}, None
        if node.role != "battery":
            demand = rng.uniform(0.4, 1.5) * (1 + 0.5 * np.sin((hour - 13) * np.pi / 12))
            demand *= rng.uniform(0.8, 1.2, len(hour))
            sun = np.maximum(np.sin((hour - 6) * np.pi / 12), 0) * (node.role == "prosumer")
            generation = rng.uniform(1, 5) * sun
            sigma = 0.1 * demand + 0.1 * generation
            columns = {"demand_kw": demand, "reactive_kvar": 0.3 * demand}
            columns |= {"generation_kw": generation, "sigma_kw": sigma}
            forecast = Profile.of_days(steps, columns)
            need_kva[int(node.bus[1:])] += abs(generation - demand) + 0.3 * demand + 2.4 * sigma
        if node.role == "prosumer" and int(node.id) % 6 == 3:
            assets["generator"] = Generator(
                max_kw=rng.uniform(2, 6),
                cost_linear_per_mwh=rng.uniform(60, 100),
                cost_quadratic_per_mw2h=rng.uniform(1000, 5000),
            )
        elif node.role != "consumer":
            assets["battery"] = Battery(
                capacity_kwh=rng.uniform(8, 25),
                power_kw=rng.uniform(3, 8),
                soc_min=0.1,
                soc_max=0.9,
                cost_quadratic_per_mw2h=rng.uniform(100, 1000),
            )
        households[node.id] = Household(node.id, assets, forecast)
    for bus in range(size - 1, 0, -1):
        need_kva[parents[bus]] += need_kva[bus]
    lines = tuple(
        Line(
            f"b{parents[bus]}",
            f"b{bus}",
            rng.uniform(0.005, 0.03) * min(1, 16 / size) ** 2,
            rng.uniform(0.003, 0.015) * min(1, 16 / size) ** 2,
            (need_kva[bus].max() * rng.uniform(1.1, 2.5) + 2) * (1 if tight else 100),
        )
        for bus in range(1, size)
    )
    settings = {"import_tariff_per_mwh": 12.0, "export_tariff_per_mwh": 12.0}
    settings |= {"deadlines": Deadlines(join_seconds=20.0, silence_seconds=20.0)} | changes
    market = replace(market, nodes=tuple(nodes), grid=Grid("b0", lines), **settings)
    return Case(market, Profile.of_days(steps, prices), households)


def rescaled(case, *, money=1.0, power=1.0):
    """The same market in another currency, or with more power on a grid to match."""

    def scaled(profile, factor):
        if profile is None:
            return None
        return replace(profile, columns={name: v * factor for name, v in profile.columns.items()})

    def factor(key):
        units = {"_mwh": money, "_mw2h": money / power, "_kw": power, "_kwh": power}
        return next((value for end, value in units.items() if key.endswith(end)), None)

    def asset(old):
        changes = {key: v * factor(key) for key, v in old if v is not None and factor(key)}
        return old.model_copy(update=changes)

    market = case.market
    lines = tuple(
        replace(k, r_ohm=k.r_ohm / power, x_ohm=k.x_ohm / power, limit_kva=k.limit_kva * power)
        for k in market.grid.lines
    )
    market = replace(
        market,
        grid=replace(market.grid, lines=lines),
        import_tariff_per_mwh=market.import_tariff_per_mwh * money,
        export_tariff_per_mwh=market.export_tariff_per_mwh * money,
    )
    households = {
        node: Household(
            node, {name: asset(a) for name, a in old.assets.items()}, scaled(old.forecast, power)
        )
        for node, old in case.households.items()
    }
    return Case(market, scaled(case.prices, money), households)
