"""Turn a network into a first market that can be simulated as it is."""

from __future__ import annotations

import math
import re
import sys
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cache

import numpy as np

from lemd.errors import InputError
from lemd.formats.market_file import market_data, parse_market
from lemd.formats.text import quoted
from lemd.importers.grids.feeder import RadialFeeder, reduce_network
from lemd.importers.grids.headroom import carries
from lemd.importers.grids.network import ImportedGrid, Injector, Storage
from lemd.market.assets.base import LARGEST, Asset
from lemd.market.assets.battery import Battery
from lemd.market.assets.connection import Connection
from lemd.market.case import Case
from lemd.market.grid import Grid
from lemd.market.private import Household
from lemd.market.public import FEWEST_PARTIES, Market, Node, Role
from lemd.market.timeline import Day, Floats, Profile
from lemd.scaffold import synthetic
from lemd.scaffold.templates import loopback_address

LARGE_MARKET = 20
COMMITTEE = 5
MAX_FORECAST_ROWS = 5_000_000
_HOME_KW = 2.0
_LOST_LOAD_PER_MWH = 5000.0


@dataclass(frozen=True)
class Choices:
    """What the user may choose. The day and the step default to what suits the source."""

    day: date | None = None
    days: int = 3
    step_minutes: int | None = None
    timezone: str = "Europe/Berlin"
    currency: str = "EUR"
    root: str | None = None


@dataclass(frozen=True, eq=False)
class Draft:
    """A market, with what the user should know about it and about each node."""

    case: Case
    notes: Sequence[str]
    node_notes: Mapping[str, Sequence[str]]


def draft_market(network: ImportedGrid, choices: Choices) -> Draft:
    feeder = reduce_network(network, choices.root)
    grid, real = feeder.grid, network.shapes is not None
    notes = [*dict.fromkeys(network.notes), *feeder.notes]
    injectors, storages = defaultdict(list), defaultdict(list)
    for injector in network.injectors:
        if injector.bus in feeder.place:
            injectors[feeder.place[injector.bus]].append(injector)
    for storage in network.storages:
        if storage.bus in feeder.place:
            storages[feeder.place[storage.bus]].append(storage)
    sites = _sites(network, feeder, {*injectors, *storages})
    homes = [] if real else [b for b in sites if b not in injectors and b not in storages]
    injectors.update({bus: [Injector(bus, _HOME_KW, 0, 0.3 * _HOME_KW)] for bus in homes})

    nodes = _nodes(grid.root, sites, set(injectors), set(storages))
    market = Market(
        network.name,
        choices.currency,
        choices.timezone,
        choices.step_minutes or (15 if real else 60),
        nodes,
        _around_setpoint(grid, 0.0),
        import_tariff_per_mwh=10.0,
        export_tariff_per_mwh=10.0,
        committee=_committee(nodes, set(injectors)),
    )
    parse_market(market_data(market), network.label)
    first = market.day(choices.day or (date(2016, 6, 6) if real else synthetic.FIRST_DAY))
    if len(nodes) * choices.days * first.steps > MAX_FORECAST_ROWS:
        raise InputError(
            f"--days: {len(nodes)} nodes would get more than {MAX_FORECAST_ROWS:,} rows of "
            "forecasts; ask for fewer days or a longer --step"
        )
    days = [first.shifted(number) for number in range(choices.days)]
    series = _series(network, days, injectors)
    if any(not abs(values).max() <= LARGEST for values in series.values()):
        raise InputError(f"{network.label}: a load is above {LARGEST:g} kW; check its unit")
    if real:
        notes.append("Each sigma_kw is a placeholder: 20 % of demand and 10 % of generation.")
    else:
        homely = f" A bus without any load has a {_HOME_KW:g} kW home." if homes else ""
        notes.append(f"The forecasts are placeholders that peak at the source's loads.{homely}")
    market, forecasts = _fitted(network, market, days, series, set(homes), notes)
    if market.grid != grid:
        notes.append(
            f"The voltage band is widened to {market.grid.voltage_min_pu:g}-"
            f"{market.grid.voltage_max_pu:g} pu, to leave room around the substation's setpoint."
        )
    notes.append("The prices and the tariff are placeholders, at the size of prices in euros.")

    substation = Household(nodes[0].id, {Connection.kind: Connection(price_per_mwh=0)})
    households, node_notes = {substation.id: substation}, {}
    for node in nodes[1:]:
        batteries = _batteries(network.label, storages.get(node.bus, []))
        households[node.id] = Household(node.id, batteries, forecasts.get(node.bus))
        title = network.buses[node.bus].title
        node_notes[node.id] = [f"The source calls its bus {quoted(title)}."] * bool(title)
        if node.bus in forecasts and not real:
            node_notes[node.id].append(synthetic.PLACEHOLDER)
    return Draft(Case(market, synthetic.prices(days), households), notes, node_notes)


def _sites(network: ImportedGrid, feeder: RadialFeeder, used: set[str]) -> list[str]:
    """The buses that get a node: all of SimBench's, and all of a source with too few loads."""
    grid = feeder.grid
    buses = [bus for bus in network.buses if bus in grid.number]
    if network.shapes is not None or len(used) < FEWEST_PARTIES - 1:
        used = used | set(grid.buses[1:] if len(buses) >= FEWEST_PARTIES else buses)
    if len(used) < FEWEST_PARTIES - 1:
        raise InputError(
            f"{network.label}: no line in service leaves bus {grid.root}; close a switch, or name "
            "the substation's bus with --root"
        )
    return [bus for bus in buses if bus in used]


def _nodes(root: str, sites: list[str], loaded: set[str], stored: set[str]) -> tuple[Node, ...]:
    """The substation, then a node for each site, named as much like its bus as a file can be."""
    nodes: list[Node] = []
    taken = set()
    letters = re.UNICODE if sys.getfilesystemencoding() == "utf-8" else re.ASCII
    for number, bus in enumerate([root, *sites]):
        name = re.sub(r"[^\w.-]+", "_", bus, flags=letters).lstrip(".-")[:25] or "node"
        while name.casefold() in taken:
            name += f"-{number}"
        taken.add(name.casefold())
        role: Role = "consumer" if bus not in stored else "prosumer" if bus in loaded else "battery"
        nodes.append(Node(name, bus, role if number else "substation", loopback_address(number)))
    return tuple(nodes)


def _committee(nodes: Sequence[Node], loaded: set[str]) -> tuple[str, ...] | None:
    """The substation and nodes from all over the list; those that solve no problem come first."""
    if len(nodes) <= LARGE_MARKET:
        return None
    idle = [node for node in nodes if node.role == "consumer" and node.bus in loaded]
    pool, count = idle if len(idle) >= COMMITTEE else nodes[1:], COMMITTEE - 1
    return nodes[0].id, *(pool[number * len(pool) // count].id for number in range(count))


def _batteries(label: str, storages: Sequence[Storage]) -> dict[str, Asset]:
    batteries: dict[str, Asset] = {}
    for number, storage in enumerate(storages, 1):
        if not all(1e-3 <= size <= LARGEST for size in (storage.capacity_kwh, storage.power_kw)):
            raise InputError(f"{label}: the storage at bus {storage.bus} has an odd size; check it")
        batteries["battery" if number == 1 else f"battery{number}"] = Battery(
            capacity_kwh=round(storage.capacity_kwh, 3),
            power_kw=round(storage.power_kw, 3),
            soc_min=0.1,
            soc_max=0.9,
            soc_start=0.5,
            soc_end=0.5,
            # At full power, wear comes to 8 a MWh whatever the size.
            cost_quadratic_per_mw2h=float(f"{8000 / storage.power_kw:.3g}"),
        )
    return batteries


def _series(
    network: ImportedGrid, days: Sequence[Day], injectors: Mapping[str, Sequence[Injector]]
) -> dict[str, Floats]:
    """For each bus, three rows: demand, reactive demand and generation."""

    @cache
    def shape(name: str) -> Floats:
        if network.shapes is not None:
            return network.shapes(name, days)
        if name == "load":
            # One shape for all, so that its peak is the source's own load case.
            demand = synthetic.demand_shape(days, "placeholder")
            return np.asarray(demand / demand.max())
        if name == "wind":
            return synthetic.wind_shape(days, "placeholder")
        return synthetic.solar_shape(days) if name == "solar" else np.ones_like(shape("load"))

    def rows(item: Injector) -> list[Floats]:
        active, reactive = shape(item.shape), shape(item.reactive_shape or item.shape)
        return [item.demand_kw * active, item.reactive_kvar * reactive, item.generation_kw * active]

    return {bus: np.sum([rows(item) for item in items], axis=0) for bus, items in injectors.items()}


def _around_setpoint(grid: Grid, room_pu: float) -> Grid:
    """The grid with a band that holds the setpoint, with `room_pu` to either side."""
    low, high, setpoint = grid.voltage_min_pu, grid.voltage_max_pu, grid.substation_voltage_pu
    if setpoint - room_pu < low:
        low = math.floor(100 * setpoint - 1) / 100
    if setpoint + room_pu > high:
        high = math.ceil(100 * setpoint + 1) / 100
    return replace(grid, voltage_min_pu=low, voltage_max_pu=high)


def _fitted(
    network: ImportedGrid,
    market: Market,
    days: Sequence[Day],
    series: Mapping[str, Floats],
    invented: set[str],
    notes: list[str],
) -> tuple[Market, dict[str, Profile]]:
    """Forecasts by bus, and a market that clears with them. Real profiles stay as they are."""
    stacked = np.array(list(series.values())).reshape(len(series), 3, sum(d.steps for d in days))
    demand, reactive, generation = market.grid.at_buses(list(series), stacked).swapaxes(0, 1)
    sigma = synthetic.sigma_kw(demand, generation)

    def fits(size: float, error: float) -> bool:
        injection = size * (generation - demand)
        return carries(market.grid, injection, size * reactive, size * error * sigma)

    size = error = 1.0
    if not fits(size, error):
        market = replace(market, grid=_around_setpoint(market.grid, 0.005))
    if network.shapes is None:
        error = next((part for part in (1.0, 0.5) if fits(1.0, part)), 0.25)
        sizes = (float(f"{0.95**power:.2g}") for power in range(140 if invented else 46))
        size = next((part for part in sizes if fits(part, error)), 0.0)
        if not size:
            raise InputError(
                f"{network.label}: the grid carries less than a tenth of its loads within its "
                f"limits at {market.grid.nominal_kv:g} kV; check the units of its impedances, "
                "ratings and loads, and for a table of lines --kv"
            )
        if size < 1:
            notes.append(
                f"At full load the grid breaks a voltage or line limit, so the forecasts are "
                f"scaled to {100 * size:g} % of that load."
            )
    elif not fits(size, error):
        market = replace(market, value_of_lost_load_per_mwh=_LOST_LOAD_PER_MWH)
        notes.append(
            "These profiles reach the grid's limits, so value_of_lost_load_per_mwh is set: where "
            "batteries cannot keep a limit, it is broken at that price and reported."
        )
    forecasts = {}
    for bus, values in series.items():
        demand_kw, reactive_kvar, generation_kw = size * values
        forecasts[bus] = synthetic.forecast(days, demand_kw, reactive_kvar, generation_kw, error)
    return market, forecasts
