"""The zero-sequence impedances of a tree whose transformers have become lines."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from lemd.importers.grids.network import Branch, ImportedGrid, Injector, Storage, listing
from lemd.market.grid import Grid


def zero_sequence_ohms(
    network: ImportedGrid,
    tree: Grid,
    feeding: Mapping[str, Branch],
    place: Mapping[str, str],
    notes: list[str],
) -> dict[str, complex]:
    """By the bus that a branch feeds, where it is known and of use.

    Zero-sequence current turns back at a delta winding. In the tree it flows on to the root, so
    the branches above such a transformer get no zero-sequence impedance.
    """
    items: list[Injector | Storage] = [*network.injectors, *network.storages]
    single = [item.bus for item in items if item.phases != "abc"]
    single += [bus for bus, phases in network.home_phases.items() if phases != "abc"]
    if not single and all(b.z0_ohm is None or b.blocks_zero for b in feeding.values()):
        return {}
    sources = single or [item.bus for item in items]
    reached, blocked = _reach(tree, feeding, (place[bus] for bus in sources if bus in place))
    found, unknown = {}, []
    for bus, branch in feeding.items():
        if bus in blocked and bus not in reached:
            found[bus] = 0j
        elif branch.z0_ohm is not None:
            found[bus] = branch.z0_ohm
        elif bus in reached and branch.z_ohm:
            unknown.append(tree.line_name(tree.number[bus]))
    if single and unknown:
        notes.append(
            f"Lines {listing(unknown)} state no zero-sequence impedance, so their neutral is taken "
            "to be like their phase conductors. Add r0_ohm and x0_ohm where you know them."
        )
    if single and reached & blocked:
        notes.append(
            "Single-phase nodes lie on both sides of a transformer that passes no zero-sequence "
            "current. lemd lets it pass, so the voltages of single phases are rough there."
        )
    return found


def _reach(
    tree: Grid, feeding: Mapping[str, Branch], sources: Iterable[str]
) -> tuple[set[str], set[str]]:
    """The buses whose feeding branch the sources' zero-sequence current reaches, and does not."""
    reached, blocked = set(sources), set[str]()
    for bus, parent in zip(tree.buses[:0:-1], tree.parent[:0:-1], strict=True):
        if bus in reached:
            (blocked if feeding[bus].blocks_zero else reached).add(tree.buses[parent])
        if bus in blocked:
            blocked.add(tree.buses[parent])
    return reached - {tree.root}, blocked - {tree.root}
