"""A network from an OpenDSS circuit."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from lemd.errors import InputError
from lemd.importers.grids.network import (
    BETWEEN_PHASES,
    NO_VOLTAGE_CONTROL,
    SINGLE_PHASES,
    Branch,
    Bus,
    ImportedGrid,
    Storage,
    listing,
    star_powers,
)
from lemd.importers.grids.opendss.branches import (
    PHASE_NODES,
    DssBranch,
    admittance,
    banked,
    line_span,
    numbers,
    transformer_span,
)
from lemd.importers.grids.opendss.engine import DssCircuit, DssElement

# A stated voltage base is a winding's nominal voltage if it is within this part of its rated one.
_NEAR = 0.15


def network_of_circuit(
    circuit: DssCircuit, label: str, name: str, root: str | None = None
) -> ImportedGrid:
    """The source's impedance becomes a line, unless `root` is the source's own bus."""
    network, spans, shunts, sources = ImportedGrid(label, name), [], [], []
    for element in circuit.elements:
        if element.kind == "vsource":
            sources.append(element)
        elif element.kind == "transformer":
            spans.append(transformer_span(element, label))
        elif element.kind == "line" or len(set(element.buses)) > 1:
            spans.append(line_span(element, label))
        else:
            shunts.append(element)
    spans = banked(spans, label)
    _add_buses(network, sources, spans, circuit.voltage_bases_kv)
    for source in sources:
        _add_source(network, source, behind=source.buses[0] != root)
    for span in spans:
        one, other = (network.buses[bus].kv for bus in span.buses)
        limit = math.sqrt(3) * other * span.amperes if span.amperes < math.inf else None
        z_ohm, z0_ohm = span.self_ohm - span.mutual_ohm, span.self_ohm + 2 * span.mutual_ohm
        tap = span.ratio * other / one
        network.branches.append(Branch(*span.buses, z_ohm, limit, tap, z0_ohm, span.delta))
    for element in shunts:
        network.buses.setdefault(element.buses[0], Bus(1.0))
        _add_shunt(network, element, circuit.load_factor)
    if uneven := [span.name for span in spans if span.uneven]:
        network.notes.append(
            f"The phases of {listing(uneven)} differ, and get their mean impedance."
        )
    if controls := [kind for kind in circuit.skipped if "control" in kind]:
        network.notes.append(
            f"These controls do not act: {listing(controls)}. Taps and powers are as written."
        )
    if "loadshape" in circuit.skipped:
        network.notes.append("Load shapes are not read; each load counts with its own kW.")
    return network


def _add_buses(
    network: ImportedGrid,
    sources: Sequence[DssElement],
    spans: Sequence[DssBranch],
    bases_kv: Sequence[float],
) -> None:
    """A circuit states no bus's voltage, so each takes that of the winding which feeds it."""

    def nominal(kv: float) -> float:
        near = [base for base in bases_kv if abs(base / kv - 1) < _NEAR]
        return min(near, key=lambda base: abs(base - kv), default=float(f"{kv:.4g}"))

    beyond = defaultdict(list)
    for span in spans:
        for near, far in ((0, 1), (1, 0)):
            rated = span.rated_kv[far] if span.rated_kv[far] != span.rated_kv[near] else None
            beyond[span.buses[near]].append((span.buses[far], rated))
    levels = {s.buses[0]: nominal(numbers(s, "basekv", network.label, 1e-6)[0]) for s in sources}
    queue = list(levels)
    for bus in queue:
        for other, rated in beyond[bus]:
            if other not in levels:
                levels[other] = nominal(rated) if rated else levels[bus]
                queue.append(other)
    # A bus that no source reaches is left out later, whatever its voltage.
    for bus in [*(source.buses[0] for source in sources), *beyond]:
        network.buses[bus] = Bus(levels.get(bus, 1.0))


def _add_source(network: ImportedGrid, source: DssElement, behind: bool) -> None:
    if source.phases != 3:
        raise InputError(f"{network.label}: {source.name} is not three-phase; set phases=3")
    value = {key: numbers(source, key, network.label)[0] for key in source.properties}
    bus = feed = source.buses[0]
    if behind:
        feed = source.name.partition(".")[2]
        while feed in network.buses:
            feed += "_"
        network.buses[feed] = network.buses[bus]
        z_ohm, z0_ohm = (complex(value[f"r{k}"], value[f"x{k}"]) for k in "10")
        network.branches.append(Branch(feed, bus, z_ohm, z0_ohm=z0_ohm))
        network.notes.append(
            f"The upper grid's impedance is the line from bus {feed} to bus {bus}; --root {bus} "
            "leaves it out."
        )
    setpoint_pu = numbers(source, "pu", network.label, 1e-3)[0]
    network.feeds[feed] = setpoint_pu * value["basekv"] / network.buses[bus].kv


def _add_shunt(network: ImportedGrid, element: DssElement, load_factor: float) -> None:
    """A load, a plant, a storage or a fixed impedance."""
    bus = element.buses[0]

    def value(name: str) -> float:
        return numbers(element, name, network.label)[0]

    if element.kind in ("capacitor", "reactor"):
        nodes = np.concatenate(element.nodes)
        volts = np.isin(nodes, PHASE_NODES) * np.exp(-2j * np.pi * (nodes - 1) / 3)
        volts *= 1000 * network.buses[bus].kv / math.sqrt(3)
        kva = np.round(volts * (admittance(element, network.label) @ volts).conj() / 1000, 6)
        if kva.any():
            network.add_power(bus, [complex(kva[nodes == k].sum()) for k in PHASE_NODES], "flat")
        return
    parts = _parts(network, element)
    if element.kind == "storage":
        kwh, kw = value("kwhrated"), value("kwrated")
        used = [k for k, part in zip(SINGLE_PHASES, parts, strict=True) if part]
        for phases in used if len(used) < 3 else [Storage.phases]:
            part = 1 if phases == "abc" else 1 / len(used)
            least_kwh = part * kwh * value("%reserve") / 100
            network.storages.append(
                Storage(bus, part * kwh, part * kw, part * kw, least_kwh, phases)
            )
        return
    if element.kind == "load":
        scaled = element.properties["status"].lower() == "variable"
        drawn, shape = complex(value("kw"), value("kvar")) * (load_factor if scaled else 1), "load"
    elif element.kind == "generator":
        drawn, shape = -complex(value("kw"), value("kvar")), "flat"
        network.notes.append(NO_VOLTAGE_CONTROL)
    else:
        kw = value("pmpp") * min(value("irradiance"), value("%pmpp") / 100)
        drawn, shape = -complex(kw, value("kvar")), "solar"
        drawn *= min(value("kva") / (abs(drawn) or 1), 1)
    network.add_power(bus, [drawn * part for part in parts], shape)


def _parts(network: ImportedGrid, element: DssElement) -> list[complex]:
    """The part of an element's power that each phase carries."""
    nodes, count = element.nodes[0], element.phases
    delta = element.properties["conn"].lower() == "delta"
    ends = [(nodes[k], nodes[(k + 1) % len(nodes)] if delta else nodes[-1]) for k in range(count)]
    star, between = [0j] * 3, [0j] * 3
    for pair in ends:
        match sorted({node - 1 for node in pair if node in PHASE_NODES}):
            case [phase] if pair[0] != pair[1]:
                star[phase] += 1 / count
            case [low, high]:
                between[2 if high - low == 2 else low] += 1 / count
            case _:
                raise InputError(f"{network.label}: {element.name} is on no phase; correct bus1")
    if len(set(between)) > 1:
        network.notes.append(BETWEEN_PHASES)
    return [own + shared for own, shared in zip(star, star_powers(between), strict=True)]
