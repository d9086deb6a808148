"""Seeded markets on real low-voltage grids that are short, with flexible assets in most homes."""

from dataclasses import replace
from datetime import date
from functools import cache

import numpy as np

from lemd.importers.grids.feeder import reduce_network
from lemd.importers.grids.source import read_network
from lemd.market.assets import Battery, Car, Connection, HeatPump, Solar
from lemd.market.case import Case
from lemd.market.private import Household
from lemd.market.public import Market, Node
from lemd.market.timeline import Profile

GRIDS = (
    "pandapower:kerber_landnetz_freileitung_1",
    "pandapower:kerber_landnetz_kabel_1",
    "pandapower:kerber_landnetz_kabel_2",
    "pandapower:kb_extrem_landnetz_freileitung",
    "pandapower:kb_extrem_landnetz_kabel",
    "pandapower:kerber_dorfnetz",
    "pandapower:kerber_vorstadtnetz_kabel_1",
    "pandapower:synthetic_voltage_control_lv_network",
    "simbench:1-LV-rural1--0-no_sw",
    "simbench:1-LV-rural2--0-no_sw",
    "simbench:1-LV-rural3--0-no_sw",
    "simbench:1-LV-semiurb4--0-no_sw",
    "simbench:1-LV-semiurb5--0-no_sw",
    "simbench:1-LV-urban6--0-no_sw",
)
# The day, the height of the sun against June's, half the hours of daylight, and the mean °C.
SEASONS = (
    (date(2025, 1, 20), 0.25, 4.2, -3.0),
    (date(2025, 4, 7), 0.8, 6.5, 7.0),
    (date(2025, 6, 2), 1.0, 8.0, 19.0),
)
Z_99 = 2.33


@cache
def feeder(source):
    """A library's grid, and the buses of its loads."""
    network = read_network(source)
    reduced = reduce_network(network)
    loads = [item.bus for item in network.injectors if item.demand_kw and item.bus in reduced.place]
    return reduced.grid, [reduced.place[bus] for bus in loads]


def stressed_case(seed, nodes=None, *, step_minutes=60, source=None):
    """One day, `case.days[0]`, of 10 to 130 nodes unless `nodes` says how many.

    The voltage band and the transformer's rating are narrowed until the assets cannot do as they
    like. Half the markets have a value of lost load; the others carry their fixed demand, so
    every one is feasible. It needs pandapower and simbench, or only the one that `source` names.
    """
    rng = np.random.default_rng(seed)
    drawn = round(10 * 13 ** rng.random())
    count = (nodes or drawn) - 1
    picked = GRIDS[rng.integers(len(GRIDS))]
    grid, sites = feeder(source or picked)
    sites = np.resize(rng.permutation(sites), count).tolist()
    when, height, half_day, mean_c = SEASONS[rng.integers(len(SEASONS))]
    market = Market(f"stressed{seed}", "EUR", "Europe/Berlin", step_minutes, (), grid)
    day = market.day(when)
    hour = np.array([t.hour + (t.minute + step_minutes / 2) / 60 for t in day.times])
    sun = height * np.cos(np.clip((hour - 12.5) / half_day, -1, 1) * np.pi / 2).round(9) ** 1.5
    outdoor_c = mean_c + rng.normal(0, 2) - 4 * np.cos((hour - 3) * np.pi / 12)
    quadratic = rng.random() < 0.5
    listed, households = [Node("0", grid.root, "substation")], {}
    households["0"] = Household("0", {"reserve": Connection(price_per_mwh=rng.uniform(5, 30))})
    paced_kw = []
    for number, bus in enumerate(sites, 1):
        assets, columns, need_kw = _home(rng, hour, sun, outdoor_c, quadratic)
        listed.append(Node(str(number), bus, "prosumer" if assets else "consumer"))
        households[str(number)] = Household(str(number), assets, Profile.of_days([day], columns))
        paced_kw.append(columns | {"need_kw": need_kw})
    lost_load = rng.uniform(2000, 8000) if rng.random() < 0.5 else None
    series = {k: np.array([home[k] for home in paced_kw]) for k in paced_kw[0] if k != "outdoor_c"}
    market = replace(
        market,
        nodes=tuple(listed),
        grid=_narrowed(rng, grid, sites, series),
        import_tariff_per_mwh=rng.uniform(120, 200) if rng.random() < 0.5 else 10.0,
        export_tariff_per_mwh=rng.uniform(0, 10),
        value_of_lost_load_per_mwh=lost_load,
    )
    spot = 85 + 50 * _bump(hour, 8, 2) + rng.uniform(60, 160) * _bump(hour, 19, 2.2)
    spot += rng.normal(0, 6, day.steps) - rng.uniform(60, 190) * sun
    prices = {"spot": spot, "up": spot + 20, "down": spot - 20}
    return Case(market, Profile.of_days([day], prices), households)


def _bump(hour, centre, width):
    return np.exp(-(((hour - centre) / width) ** 2))


def _home(rng, hour, sun, outdoor_c, quadratic):
    """A home's assets and forecast, and what those assets would draw at an even pace."""

    def curved():
        return {"cost_quadratic_per_mw2h": rng.uniform(100, 1500) if quadratic else 0.0}

    shape = 0.5 + 0.5 * _bump(hour, 7.5, 2) + 0.4 * _bump(hour, 12.5, 2) + _bump(hour, 19, 2.5)
    demand = rng.uniform(0.3, 0.9) * shape * rng.uniform(0.85, 1.15, len(hour))
    generation, need_kw, assets = 0 * sun, 0 * sun, {}
    if rng.random() < 0.7:
        generation = 0.85 * rng.uniform(5, 14) * sun
        assets["pv"] = Solar(cost_curtailment_per_mwh=rng.choice([0.0, 60.0]), **curved())
    if assets and rng.random() < 0.6:
        efficiency = rng.uniform(0.92, 0.97)
        assets["battery"] = Battery(
            capacity_kwh=rng.uniform(5, 14),
            power_kw=rng.uniform(3, 6),
            efficiency_charge=efficiency,
            efficiency_discharge=efficiency,
            soc_min=0.1,
            soc_max=0.95,
            cost_wear_per_mwh=rng.uniform(5, 25),
            **curved(),
        )
    if rng.random() < 0.7:
        comes, leaves, trip_kwh = rng.integers(16, 21), rng.integers(6, 9), rng.uniform(6, 24)
        assets["ev"] = Car(
            capacity_kwh=60,
            charge_kw=rng.choice([7.4, 11.0]),
            plugged_in=f"{comes}:00-{leaves:02}:00",
            departure_kwh=45,
            trip_kwh=trip_kwh,
            efficiency_charge=0.92,
            **curved(),
        )
        need_kw += trip_kwh / 0.92 / (24 + leaves - comes) * ((hour > comes) | (hour < leaves))
    columns = {"demand_kw": demand, "reactive_kvar": 0.33 * demand, "generation_kw": generation}
    columns["sigma_kw"] = np.hypot(0.2 * demand, 0.1 * generation)
    if rng.random() < 0.55 and outdoor_c.mean() < 14:
        loss = rng.uniform(0.12, 0.25)
        assets["heat_pump"] = HeatPump(
            power_kw=4,
            heat_loss_kw_per_k=loss,
            heat_capacity_kwh_per_k=rng.uniform(6, 14),
            heat_gain_kw=0.4,
            target_c=21,
            **curved(),
        )
        columns["outdoor_c"] = outdoor_c
        need_kw += np.maximum(loss * (21 - outdoor_c) - 0.4, 0) / (3.5 + 0.08 * (outdoor_c - 7))
    return assets, columns, need_kw


def _narrowed(rng, grid, sites, series):
    """The grid with limits near what an even pace needs, and below what the sun would."""
    at = {name: grid.at_buses(sites, values) for name, values in series.items()}
    variance = np.array(grid.below(grid.at_buses(sites, series["sigma_kw"] ** 2)))
    path = np.array(grid.along(grid.resistance))
    weight = grid.resistance * (2 * path - grid.resistance)
    swing = 2 * Z_99 * np.sqrt(grid.along(weight[:, None] * variance))
    grid = replace(grid, substation_voltage_pu=1.0)

    def needs(injection_kw):
        flow = grid.power_flow(injection_kw, at["reactive_kvar"])
        rise = flow.voltage_pu**2 - 1
        kva = np.hypot(abs(flow.flow_kw) + Z_99 * np.sqrt(variance), flow.flow_kvar) / 0.96
        return np.max(swing - rise), np.max(swing + rise), kva.max(axis=1)

    fixed_drop, fixed_rise, fixed_kva = needs(-at["demand_kw"])
    drop, _, paced_kva = needs(-at["demand_kw"] - at["need_kw"])
    _, rise, _ = needs(at["generation_kw"] - at["demand_kw"])
    drop = max(1.1 * fixed_drop, rng.uniform(0.8, 1.6) * drop)
    rise = max(1.1 * fixed_rise, rng.uniform(0.4, 0.9) * rise, 0.5 * drop)
    rating = rng.uniform(0.9, 2.0)
    lines = []
    for line in grid.lines:
        bus = max(grid.number[line.from_bus], grid.number[line.to_bus])
        kva = rating * paced_kva[bus] if grid.parent[bus] == 0 else line.limit_kva
        lines.append(replace(line, limit_kva=kva and float(max(kva, 1.1 * fixed_kva[bus]))))
    band = {"voltage_min_pu": float(np.sqrt(1 - drop)), "voltage_max_pu": float(np.sqrt(1 + rise))}
    return replace(grid, lines=tuple(lines), **band)
