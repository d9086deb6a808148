"""Hold a cleared day against the AC power flow."""

from dataclasses import dataclass, replace

import numpy as np

from harness.stressed import stressed_case
from lemd.analysis.ac_flow import AcGrid
from lemd.importers.grids.draft import Choices, draft_market
from lemd.importers.grids.source import read_network
from lemd.market.case import Case
from lemd.market.limits import market_limits
from lemd.market.phases import by_phase, phase_flow

EUROPEAN = "pandapower:ieee_european_lv_asymmetric"


def with_grid(case, **changes):
    market = replace(case.market, grid=replace(case.market.grid, **changes))
    return Case(market, case.prices, case.households)


def on_single_phases(case, seed):
    """The same market, with each home on a phase that is drawn by lot."""
    rng = np.random.default_rng(seed)
    nodes = tuple(
        node if node.role == "substation" else replace(node, phases="abc"[rng.integers(3)])
        for node in case.market.nodes
    )
    return Case(replace(case.market, nodes=nodes), case.prices, case.households)


def european_feeder():
    """The IEEE European LV feeder as `lemd init` drafts it. Loads peak at the published ones."""
    return draft_market(read_network(EUROPEAN), Choices(days=1)).case


def with_stressed_homes(case, seed):
    """The same grid, places and phases, with the homes and prices of a seeded feeder."""
    homes = stressed_case(seed, len(case.market.nodes), source="pandapower:kerber_landnetz_kabel_1")
    nodes = tuple(
        replace(node, bus=place.bus, phases=place.phases)
        for node, place in zip(homes.market.nodes, case.market.nodes, strict=True)
    )
    market = replace(homes.market, name=f"european{seed}", grid=case.market.grid, nodes=nodes)
    return Case(market, homes.prices, homes.households)


def linear_error_pu(market, nodes, injection_kw):
    """The most by which a linear voltage differs from AC, at any bus, phase and step."""
    members = [node for node in market.nodes if node.role != "substation"]
    power = by_phase(market.grid, members, np.array([injection_kw[k.id] for k in members]))
    reactive = by_phase(
        market.grid, members, np.array([nodes[k.id].reactive_kvar for k in members])
    )
    linear = phase_flow(market.grid, power, reactive).voltage_pu.transpose(1, 0, 2)
    return float(abs(linear - ac_state(market, nodes, injection_kw).voltage_pu).max())


def ac_state(market, nodes, injection_kw):
    """The AC state of each step, where each member injects this and outsiders their forecast."""
    places = [(node.bus, node.phases) for node in market.nodes]
    power = [injection_kw[node.id] * (node.role != "substation") for node in market.nodes]
    reactive = [nodes[node.id].reactive_kvar for node in market.nodes]
    if outside := nodes[market.substation].outsiders:
        places += [(bus, "abc") for bus in outside.buses]
        power, reactive = [*power, *-outside.load_kw], [*reactive, *outside.reactive_kvar]
    return AcGrid(market.grid, places).solve(np.array(power), np.array(reactive))


@dataclass(frozen=True)
class Gaps:
    """How far AC stays inside each kind of limit; negative where it breaks one.

    `voltage_pu` and `current_percent` are the least of all. The other two are the most among the
    steps in which such a limit binds in the linear model, or NaN if none does.
    """

    voltage_pu: float
    current_percent: float
    binding_voltage_pu: float
    binding_current_percent: float


def gaps(public, nodes, clearing):
    """For a day that was cleared with `--chance none`. Steps with a relaxed limit are left out."""
    from lemd.clearing.central import grid_bounds
    from lemd.market.sensitivity import Sensitivity

    market, grid = public.market, public.market.grid
    power_kw = {node: won.schedule.injection_kw for node, won in clearing.awards.items()}
    state, kept = ac_state(market, nodes, power_kw), np.ones(public.day.steps, bool)
    for relaxed in clearing.summary.relaxed:
        kept[list(relaxed.steps)] = False
    inside = {
        "voltage": np.minimum(
            state.voltage_pu - grid.voltage_min_pu, grid.voltage_max_pu - state.voltage_pu
        ),
        "line": 100 - state.loading_percent,
    }
    view, binding = Sensitivity(market, tuple(nodes)), {"voltage": [], "line": []}
    bounds = grid_bounds(public, view, nodes)[1]
    for limit, row in view.quantities(view.below(power_kw), market_limits(market)).items():
        binds = kept & (bounds[limit].excess_kw(row / view.largest(limit), 0 * row) > -1e-3)
        phase = 0 if limit.phase == "abc" else "abc".index(limit.phase)
        binding[limit.kind] += inside[limit.kind][limit.bus, phase, binds].tolist()
    return Gaps(
        *(float(found[1:, :, kept].min(initial=np.inf)) for found in inside.values()),
        *(max(found, default=np.nan) for found in binding.values()),
    )
