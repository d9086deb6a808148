"""Reduce a network to one tree at one voltage, which is what LinDistFlow works on."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from lemd.errors import InputError
from lemd.formats.text import printable, refuse
from lemd.importers.grids.network import MAX_BUSES, Branch, ImportedGrid, listing
from lemd.importers.grids.zero_sequence import zero_sequence_ohms
from lemd.market.grid import Grid, Line, tree_problems

# EN 50160, for a source that states no band.
DEFAULT_BAND_PU = (0.9, 1.1)


@dataclass(frozen=True, eq=False)
class RadialFeeder:
    """The tree, and for each supplied bus of the source the tree's bus that stands for it.

    A bus's true per-unit voltage is the tree's times `voltage_factor`. That is 1 on the level
    where most nodes are, and differs only across a transformer that is off its nominal ratio.
    """

    grid: Grid
    place: Mapping[str, str]
    voltage_factor: Mapping[str, float]
    notes: tuple[str, ...]


def groups(buses: Iterable[str], pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    """For each bus, the first of `buses` that the pairs connect it to."""
    neighbours = defaultdict(list)
    for one, other in pairs:
        neighbours[one].append(other)
        neighbours[other].append(one)
    first: dict[str, str] = {}
    for start in buses:
        stack = [start]
        while stack:
            if (bus := stack.pop()) not in first:
                first[bus] = start
                stack += neighbours[bus]
    return first


def reduce_network(network: ImportedGrid, root: str | None = None) -> RadialFeeder:
    """The feeder below `root`, by default below the network's only feed."""
    label = network.label
    if len(network.buses) > MAX_BUSES:
        raise InputError(
            f"{label}: has more than the limit of {MAX_BUSES:,} buses; cut out a feeder"
        )
    root = _root(network, root)
    place = groups([root, *network.buses], network.joins)
    ends = [(place[branch.from_bus], place[branch.to_bus]) for branch in network.branches]
    island = groups([root, *place.values()], ends)
    place = {bus: place[bus] for bus in network.buses if island[place[bus]] == root}
    notes = []
    if cut_off := [bus for bus in network.buses if bus not in place]:
        notes.append(f"Left out, since bus {root} does not supply them: buses {listing(cut_off)}.")
    if others := [bus for bus in network.feeds if place.get(bus, root) != root]:
        raise InputError(
            f"{label}: the upper grid also feeds bus {listing(others)}, which is connected to bus "
            f"{root} and so closes a loop; open a switch between them, or remove that feed"
        )
    branches = _merged(network, place, notes)
    topology = tuple(Line(branch.from_bus, branch.to_bus, 0, 0) for branch in branches)
    refuse(label, [f"{label}: {printable(p, 2000)}" for p in tree_problems(root, topology)])

    tree = Grid(root, topology)
    feeding = {max(b.from_bus, b.to_bus, key=tree.number.__getitem__): b for b in branches}
    no_load = {root: 1.0}
    for bus in tree.buses[1:]:
        b = feeding[bus]
        no_load[bus] = no_load[b.from_bus] / b.tap if bus == b.to_bus else no_load[b.to_bus] * b.tap
    used = [item.bus for item in network.injectors] + [item.bus for item in network.storages]
    sites = list(dict.fromkeys(place[bus] for bus in used if bus in place)) or list(tree.buses)
    levels = {bus: (network.buses[bus].kv, _tidy(no_load[bus])) for bus in sites}
    counts = Counter(levels.values())
    typical = max(reversed(sites), key=lambda bus: counts[levels[bus]])
    kv, level = network.buses[typical].kv, no_load[typical]
    factor = {bus: no_load[bus] / level for bus in tree.buses}

    lines, zero_ohm = [], zero_sequence_ohms(network, tree, feeding, place, notes)
    for bus, parent in zip(tree.buses[1:], tree.parent[1:], strict=True):
        b = feeding[bus]
        scale = (kv / network.buses[b.to_bus].kv / factor[b.to_bus]) ** 2
        limit = None if b.limit_kva is None else _tidy(b.limit_kva * factor[b.to_bus], 6)
        line = Line(tree.buses[parent], bus, *_parts(scale * b.z_ohm), limit)
        if bus in zero_ohm:
            r0_ohm, x0_ohm = _parts(scale * zero_ohm[bus])
            line = replace(line, r0_ohm=r0_ohm, x0_ohm=x0_ohm)
        lines.append(line)
    feed_pu = next((pu for bus, pu in network.feeds.items() if place.get(bus) == root), 1.0)
    if len({network.buses[bus].kv for bus in tree.buses}) > 1:
        notes.append(f"Transformers became lines, and all impedances are referred to {kv:g} kV.")
    if abs(level - 1) > 1e-6:
        notes.append(
            f"The transformer's ratio and tap turn the setpoint of {feed_pu:g} pu into "
            f"substation_voltage_pu = {feed_pu * level:.4f}."
        )
    if off := [bus for bus in sites if abs(factor[bus] - 1) > 1e-6]:
        worst = max(abs(factor[bus] - 1) for bus in off)
        notes.append(
            f"A transformer off its nominal ratio sets buses {listing(off)} apart: their true "
            f"voltages differ from lemd's by up to {worst:.1%}. The voltage band allows for that."
        )
    low, high = _band(network, sites, place, root, factor)
    grid = Grid(root, tuple(lines), kv, low, high, _tidy(feed_pu * level))
    return RadialFeeder(grid, place, factor, tuple(notes))


def _tidy(value: float, digits: int = 9) -> float:
    return float(f"{value:.{digits}g}") + 0.0


def _parts(z_ohm: complex) -> tuple[float, float]:
    return _tidy(z_ohm.real), _tidy(z_ohm.imag)


def _root(network: ImportedGrid, root: str | None) -> str:
    label, feeds = network.label, list(network.feeds)
    if root is not None:
        if root not in network.buses:
            known = listing(list(network.buses))
            raise InputError(f"--root: {label} has no bus {printable(root)}; it has {known}")
        return root
    if not feeds:
        raise InputError(f"{label}: no upper grid feeds it; name the substation's bus with --root")
    joined = groups(feeds, network.joins)
    if len({joined[bus] for bus in feeds}) > 1:
        raise InputError(
            f"{label}: the upper grid feeds it at buses {listing(feeds)}, but a market has one "
            "substation; choose its bus with --root"
        )
    return feeds[0]


def _merged(network: ImportedGrid, place: Mapping[str, str], notes: list[str]) -> list[Branch]:
    """The supplied branches between the tree's buses, with parallel ones as one."""
    bundles: dict[frozenset[str], list[Branch]] = defaultdict(list)
    for branch in network.branches:
        if branch.from_bus not in place:
            continue
        one, other = place[branch.from_bus], place[branch.to_bus]
        # A closed switch across a branch leaves it no current.
        if one != other or branch.from_bus == branch.to_bus:
            bundles[frozenset((one, other))].append(replace(branch, from_bus=one, to_bus=other))
    several = [f"{b[0].from_bus}-{b[0].to_bus}" for b in bundles.values() if len(b) > 1]
    if several:
        notes.append(f"Parallel branches became one line each: {listing(several)}.")
    return [_parallel(network, bundle) for bundle in bundles.values()]


def _parallel(network: ImportedGrid, bundle: Sequence[Branch]) -> Branch:
    """Admittances add up, and the whole is full as soon as one of its branches is."""
    first = bundle[0]
    if len(bundle) == 1:
        return first
    ratio = network.buses[first.to_bus].kv / network.buses[first.from_bus].kv
    aligned = [b if b.from_bus == first.from_bus else _reversed(b, ratio) for b in bundle]
    if any(abs(b.tap / first.tap - 1) > 1e-6 for b in aligned):
        raise InputError(
            f"{network.label}: the parallel transformers {first.from_bus}-{first.to_bus} differ in "
            "their ratio, which drives a current round that loop; set their taps alike"
        )
    ideal = [b for b in aligned if not b.z_ohm]
    parts = [(b, 1 + 0j) for b in ideal] or [(b, 1 / b.z_ohm) for b in aligned]
    admittance = sum(part for _, part in parts)
    if not admittance:
        raise InputError(
            f"{network.label}: the parallel lines {first.from_bus}-{first.to_bus} cancel each "
            "other; check the signs of their reactances"
        )
    limits = [b.limit_kva * abs(admittance / part) for b, part in parts if b.limit_kva is not None]
    zeros = [b.z0_ohm for b in aligned if b.z0_ohm is not None]
    zero_admittance = sum(1 / z0_ohm for z0_ohm in zeros) if all(zeros) else 0
    z0_ohm = 1 / zero_admittance if zero_admittance else 0j
    return replace(
        first,
        z_ohm=0j if ideal else 1 / admittance,
        limit_kva=min(limits, default=None),
        z0_ohm=z0_ohm if len(zeros) == len(aligned) else None,
    )


def _reversed(branch: Branch, ratio: float) -> Branch:
    """Its numbers as seen from its other end, whose nominal voltage is `ratio` times as high."""
    scale = (ratio * branch.tap) ** 2
    return replace(
        branch,
        z_ohm=scale * branch.z_ohm,
        z0_ohm=branch.z0_ohm and scale * branch.z0_ohm,
        limit_kva=branch.limit_kva and branch.limit_kva / branch.tap,
        tap=1 / branch.tap,
    )


def _band(
    network: ImportedGrid,
    sites: Sequence[str],
    place: Mapping[str, str],
    root: str,
    factor: Mapping[str, float],
) -> tuple[float, float]:
    """The widest band that keeps every bus on the nodes' voltage levels within its own."""
    levels, held = {network.buses[bus].kv for bus in sites}, {root} - set(sites)
    buses = [network.buses[bus] for bus, there in place.items() if there not in held]
    # Sources pin the slack bus with an empty band, and write 0 or 2 for a side without a limit.
    bands = [b for bus in buses if bus.kv in levels and (b := bus.band_pu) and b[0] < b[1]]
    low = max((low for low, _ in bands if low > 0), default=DEFAULT_BAND_PU[0])
    high = min((high for _, high in bands if 0 < high < 2), default=DEFAULT_BAND_PU[1])
    factors = [factor[bus] for bus in sites]
    return round(low / min(factors), 5), round(high / max(factors), 5)
