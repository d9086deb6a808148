"""Turn a network into a first market that can be simulated as it is."""

from __future__ import annotations

import re
import sys
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cache

import numpy as np

from lemd.errors import InputError
from lemd.formats.market_file import market_data, parse_market
from lemd.formats.text import quoted
from lemd.importers.grids.feeder import RadialFeeder, reduce_network
from lemd.importers.grids.fitting import around_setpoint, fitted
from lemd.importers.grids.network import ImportedGrid, Injector, Storage
from lemd.market.assets.base import LARGEST, Asset
from lemd.market.assets.battery import Battery
from lemd.market.assets.connection import Connection
from lemd.market.case import Case
from lemd.market.grid import Phases
from lemd.market.private import Household
from lemd.market.public import FEWEST_PARTIES, Market, Node, Role
from lemd.market.timeline import Day, Floats
from lemd.scaffold import synthetic
from lemd.scaffold.rules import with_new_rules
from lemd.scaffold.templates import loopback_address

LARGE_MARKET = 20
# With two of them away, it still takes three to read the shares.
COMMITTEE = 7
MAX_FORECAST_ROWS = 5_000_000
_HOME_KW = 2.0

# A bus, and the phases that a node uses there.
Site = tuple[str, Phases]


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
            injectors[feeder.place[injector.bus], injector.phases].append(injector)
    for storage in network.storages:
        if storage.bus in feeder.place:
            storages[feeder.place[storage.bus], storage.phases].append(storage)
    sites = _sites(network, feeder, {*injectors, *storages})
    homes = [] if real else [s for s in sites if s not in injectors and s not in storages]
    injectors.update({site: [Injector(site[0], _HOME_KW, 0, 0.3 * _HOME_KW)] for site in homes})

    nodes = _nodes(grid.root, sites, set(injectors), set(storages))
    by_node = {n.id: injectors[site] for n in nodes[1:] if (site := (n.bus, n.phases)) in injectors}
    market = Market(
        network.name,
        choices.currency,
        choices.timezone,
        choices.step_minutes or (15 if real else 60),
        nodes,
        around_setpoint(grid, 0.0),
        import_tariff_per_mwh=10.0,
        export_tariff_per_mwh=10.0,
        committee=_committee(nodes, set(by_node)),
    )
    market = with_new_rules(market)
    parse_market(market_data(market), network.label)
    first = market.day(choices.day or (date(2016, 6, 6) if real else synthetic.FIRST_DAY))
    if len(nodes) * choices.days * first.steps > MAX_FORECAST_ROWS:
        raise InputError(
            f"--days: {len(nodes)} nodes would get more than {MAX_FORECAST_ROWS:,} rows of "
            "forecasts; ask for fewer days or a longer --step"
        )
    days = [first.shifted(number) for number in range(choices.days)]
    series = _series(network, days, by_node)
    if any(not abs(values).max() <= LARGEST for values in series.values()):
        raise InputError(f"{network.label}: a load is above {LARGEST:g} kW; check its unit")
    if real:
        notes.append("Each sigma_kw is a placeholder: 20 % of demand and 10 % of generation.")
    else:
        homely = f" A bus without any load has a {_HOME_KW:g} kW home." if homes else ""
        notes.append(f"The forecasts are placeholders that peak at the source's loads.{homely}")
    market, forecasts = fitted(network, market, days, series, bool(homes), notes)
    if replace(market.grid, model=grid.model) != grid:
        notes.append(
            f"The voltage band is widened to {market.grid.voltage_min_pu:g}-"
            f"{market.grid.voltage_max_pu:g} pu, to leave room around the substation's setpoint."
        )
    notes.append("The prices and the tariff are placeholders, at the size of prices in euros.")

    substation = Household(nodes[0].id, {Connection.kind: Connection(price_per_mwh=0)})
    households, node_notes = {substation.id: substation}, {}
    for node in nodes[1:]:
        batteries = _batteries(network.label, storages.get((node.bus, node.phases), []))
        households[node.id] = Household(node.id, batteries, forecasts.get(node.id))
        title = network.buses[node.bus].title
        node_notes[node.id] = [f"The source calls its bus {quoted(title)}."] * bool(title)
        if node.id in forecasts and not real:
            node_notes[node.id].append(synthetic.PLACEHOLDER)
    return Draft(Case(market, synthetic.prices(days), households), notes, node_notes)


def _sites(network: ImportedGrid, feeder: RadialFeeder, used: set[Site]) -> list[Site]:
    """The places that get a node: every bus of SimBench's, and of a source with too few loads."""
    grid = feeder.grid
    buses = [bus for bus in network.buses if bus in grid.number]
    if network.shapes is not None or len(used) < FEWEST_PARTIES - 1:
        empty = set(grid.buses[1:] if len(buses) >= FEWEST_PARTIES else buses)
        empty -= {bus for bus, _ in used}
        used = used | {(bus, network.home_phases.get(bus, "abc")) for bus in empty}
    if len(used) < FEWEST_PARTIES - 1:
        raise InputError(
            f"{network.label}: no line in service leaves bus {grid.root}; close a switch, or name "
            "the substation's bus with --root"
        )
    order = {bus: number for number, bus in enumerate(buses)}
    return sorted(used, key=lambda site: (order[site[0]], site[1]))


def _nodes(root: str, sites: list[Site], loaded: set[Site], stored: set[Site]) -> tuple[Node, ...]:
    """The substation, then a node for each site, named as much like its bus as a file can be."""
    nodes: list[Node] = []
    taken, sharing = set(), Counter(bus for bus, _ in sites)
    letters = re.UNICODE if sys.getfilesystemencoding() == "utf-8" else re.ASCII
    for number, site in enumerate([(root, Node.phases), *sites]):
        bus, phases = site
        name = re.sub(r"[^\w.-]+", "_", bus, flags=letters).lstrip(".-")[:25] or "node"
        name += f"-{phases}" * (sharing[bus] > 1 and phases != "abc")
        while name.casefold() in taken:
            name += f"-{number}"
        taken.add(name.casefold())
        role: Role = (
            "consumer" if site not in stored else "prosumer" if site in loaded else "battery"
        )
        role = role if number else "substation"
        nodes.append(Node(name, bus, role, loopback_address(number), phases=phases))
    return tuple(nodes)


def _committee(nodes: Sequence[Node], loaded: set[str]) -> tuple[str, ...] | None:
    """The substation and nodes from all over the list; those that solve no problem come first."""
    if len(nodes) <= LARGE_MARKET:
        return None
    idle = [node for node in nodes if node.role == "consumer" and node.id in loaded]
    pool, count = idle if len(idle) >= COMMITTEE else nodes[1:], COMMITTEE - 1
    return nodes[0].id, *(pool[number * len(pool) // count].id for number in range(count))


def _batteries(label: str, storages: Sequence[Storage]) -> dict[str, Asset]:
    batteries: dict[str, Asset] = {}
    for number, storage in enumerate(storages, 1):
        sizes = storage.capacity_kwh, storage.charge_kw, storage.discharge_kw
        if not all(1e-3 <= size <= LARGEST for size in sizes) or storage.least_kwh >= sizes[0]:
            raise InputError(f"{label}: the storage at bus {storage.bus} has an odd size; check it")
        capacity_kwh, charge_kw, discharge_kw = (round(size, 3) for size in sizes)
        least, alike = max(round(storage.least_kwh / sizes[0], 3), 0.1), charge_kw == discharge_kw
        most = 0.9 if least < 0.8 else 1.0
        batteries["battery" if number == 1 else f"battery{number}"] = Battery(
            capacity_kwh=capacity_kwh,
            power_kw=charge_kw if alike else None,
            charge_kw=None if alike else charge_kw,
            discharge_kw=None if alike else discharge_kw,
            soc_min=least,
            soc_max=most,
            soc_start=round((least + most) / 2, 4),
            soc_end=round((least + most) / 2, 4),
            # At full power, wear comes to 8 a MWh whatever the size.
            cost_quadratic_per_mw2h=float(f"{8000 / max(sizes[1:]):.3g}"),
        )
    return batteries


def _series(
    network: ImportedGrid, days: Sequence[Day], injectors: Mapping[str, Sequence[Injector]]
) -> dict[str, Floats]:
    """For each node, three rows: demand, reactive demand and generation."""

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

    return {
        node: np.sum([rows(item) for item in items], axis=0) for node, items in injectors.items()
    }
