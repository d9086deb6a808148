"""pandapower's and SimBench's grids, against pandapower's AC power flow.

`pytest -s` prints the figures of docs/grids.md.
"""

from datetime import date
from functools import cache

import numpy as np
import pytest

from lemd.clearing.central import clear_central
from lemd.errors import InputError
from lemd.importers.grids import libraries
from lemd.importers.grids.draft import Choices, draft_market
from lemd.importers.grids.feeder import reduce_network
from lemd.importers.grids.pandapower_file import parse_pandapower
from lemd.importers.grids.source import read_network

pp = pytest.importorskip("pandapower")
networks = pytest.importorskip("pandapower.networks")
pytestmark = pytest.mark.filterwarnings("ignore")

SIMBENCH = {"1-LV-rural1--2-sw": 15, "1-LV-rural3--2": 129, "1-LV-semiurb4--2": 44}


@pytest.fixture(scope="module")
def simbench_nets():
    extract = pytest.importorskip("simbench.networks.extract_simbench_grids_from_csv")
    read = extract.read_csv_data

    @cache
    def read_once(path, sep, tablename):
        table = read(
            path, sep=sep, tablename=tablename, nrows=1 if "PlantPro" in tablename else None
        )
        if "subnet" in table and len(table) > 1000:
            return table[table.subnet.str.contains(r"(?:MV1|LV[134])\.101")].reset_index(drop=True)
        return table

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(extract, "read_csv_data", read_once)
        return {code: libraries.simbench_net(code) for code in SIMBENCH}


def ac_voltages(net):
    pp.runpp(net, numba=False)
    return net.res_bus.vm_pu


def worst_error(net, case, day, step):
    """The largest gap between the market's voltages in a step and the AC flow of `net`."""
    grid, nodes = case.market.grid, case.private(day).values()
    buses = [own.node.bus for own in nodes]
    power = grid.at_buses(buses, np.array([own.forecast_kw[step] for own in nodes]))
    reactive = grid.at_buses(buses, np.array([own.reactive_kvar[step] for own in nodes]))
    exact = ac_voltages(net)[[int(bus) for bus in grid.buses]].to_numpy()
    return abs(grid.power_flow(power, reactive).voltage_pu - exact)[1:].max()


def test_case33bw_at_its_peak_has_pandapowers_voltages():
    case = draft_market(read_network("pandapower:case33bw"), Choices(days=1)).case
    demand = sum(own.series["demand_kw"] for own in case.private(case.days[0]).values())
    assert demand.max() == pytest.approx(3715)
    net = networks.case33bw()
    error = worst_error(net, case, case.days[0], demand.argmax())
    print(f"case33bw: {error:.5f} pu, lowest {net.res_bus.vm_pu.min():.3f}")
    # LinDistFlow leaves out the losses, 5 % of this load, and so about as much of the 0.087 drop.
    assert error < 0.05 * 0.087
    assert len(case.market.committee) == 7
    assert case.market.substation in case.market.committee


@pytest.mark.parametrize("code", SIMBENCH)
def test_simbench_has_pandapowers_voltages_at_the_days_extremes(simbench_nets, code):
    import simbench

    net = simbench_nets[code]
    case = draft_market(libraries.simbench_network(net, code), Choices(days=1)).case
    day = case.days[0]
    assert (len(case.market.nodes), case.market.day(day).steps) == (SIMBENCH[code], 96)
    injection = sum(own.forecast_kw for own in case.private(day).values())
    first = list(net.profiles["load"].time).index(f"{day:%d.%m.%Y} 00:00")
    loaded = pp.pandapowerNet(net)
    loaded.profiles = {name: f[first : first + 96] for name, f in net.profiles.items()}
    values = simbench.get_absolute_values(loaded, profiles_instead_of_study_cases=True)
    loaded.storage = net.storage.assign(p_mw=0.0)
    for step in (injection.argmin(), injection.argmax()):
        for table, column in [("load", "p_mw"), ("load", "q_mvar"), ("sgen", "p_mw")]:
            loaded[table] = loaded[table].assign(**{column: values[table, column].iloc[step]})
        total_kw = 1000 * (loaded.sgen.p_mw.sum() - loaded.load.p_mw.sum())
        assert injection[step] == pytest.approx(total_kw, abs=0.05)
        error = worst_error(loaded, case, day, step)
        print(f"{code} at {total_kw:+.0f} kW: {error:.5f} pu")
        assert error < 0.003


def test_rural3_clears_with_its_storages_as_batteries(simbench_nets):
    network = libraries.simbench_network(simbench_nets["1-LV-rural3--2"], "rural3")
    case = draft_market(network, Choices()).case
    assert case.market.value_of_lost_load_per_mwh is None
    assert sum(node.role == "prosumer" for node in case.market.nodes) == 16
    awards = clear_central(case.public(case.days[0]), case.private(case.days[0])).awards
    plans = [
        a.schedule.assets["battery"] for a in awards.values() if "battery" in a.schedule.assets
    ]
    assert len(plans) == 16
    assert all(plan.power_kw.max() > 1 for plan in plans)


def test_simbench_profiles_follow_the_clock_and_keep_their_energy(simbench_nets):
    net = simbench_nets["1-LV-rural1--2-sw"]
    network, table = libraries.simbench_network(net, "rural1"), net.profiles["load"]
    name = f"{net.load.profile.iloc[0]}_pload"
    for day, source, steps in [
        (date(2016, 10, 30), "30.10.2016", 25),
        (date(2016, 3, 27), "27.03.2016", 23),
        (date(2025, 12, 31), "28.12.2016", 24),
        (date(2026, 1, 1), "07.01.2016", 24),
    ]:
        case = draft_market(network, Choices(day, 1, 60)).case
        expected = table[name][table.time.str.startswith(source)].to_numpy().reshape(steps, 4)
        assert network.shapes(name, [case.market.day(day)]) == pytest.approx(expected.mean(axis=1))


@pytest.fixture(scope="module")
def awkward():
    """Parallel transformers and cables, switches of each kind, and buses that are empty or dead."""
    net = pp.create_empty_network()
    pp.create_bus(net, 20, index=90)
    pp.create_buses(net, 7, 0.4, index=[3, 41, 7, 500, 12, 8, 66])
    pp.create_ext_grid(net, 90, vm_pu=1.02)
    for bus in (3, 41):
        pp.create_transformer_from_parameters(
            net, 90, bus, 0.25, 20, 0.41, 1.2, 4, 0, 0, tap_neutral=0, tap_step_percent=2.5
        )
    pp.create_switch(net, 3, 41, "b")
    pp.create_switch(net, 8, 66, "b", closed=False)
    ends = [(41, 7), (7, 3), (7, 500), (12, 500), (7, 8), (8, 12), (3, 12)]
    lengths = [0.1, 0.2, 0.1, 0.1, 0.15, 0.1, 0.1]
    pp.create_lines(net, *zip(*ends, strict=True), lengths, "NAYY 4x150 SE")
    net.line.loc[2, "parallel"] = 2
    net.line.loc[6, "in_service"] = False
    pp.create_switch(net, 8, 5, "l", closed=False)
    # Light loads leave next to no losses, so that any gap is the reader's.
    pp.create_loads(net, [12, 8, 41, 66], 0.02, 0.006, scaling=0.25)
    pp.create_sgen(net, 8, 0.004, 0.001)
    # Small, since lemd holds a shunt's power constant, where it truly grows with the voltage.
    pp.create_shunt(net, 12, -0.0003)
    return net


def from_json(net):
    return parse_pandapower(pp.to_json(net), "net.json", "net")


@pytest.mark.parametrize(
    ("side", "position", "kind"), [("hv", -2, "Ratio"), ("lv", -2, "Ratio"), ("hv", 2, None)]
)
def test_taps_switches_and_parallels_give_pandapowers_voltages(awkward, side, position, kind):
    awkward.trafo = awkward.trafo.assign(tap_side=side, tap_pos=position, tap_changer_type=kind)
    network = from_json(awkward)
    feeder = reduce_network(network)
    grid, items = feeder.grid, [item for item in network.injectors if item.bus != "66"]
    assert set(grid.buses) == {"90", "3", "7", "500", "12", "8"}
    # The rated current of the winding that is full first, which a tap on its side can change.
    assert grid.limit_kva[1] == pytest.approx(
        500 * 0.4 / 0.41 * (0.95 if (side, position) == ("hv", -2) else 1)
    )
    buses = [feeder.place[item.bus] for item in items]
    power = grid.at_buses(buses, np.array([i.generation_kw - i.demand_kw for i in items]))
    reactive = grid.at_buses(buses, np.array([item.reactive_kvar for item in items]))
    voltages, exact = grid.power_flow(power, reactive).voltage_pu, ac_voltages(awkward)
    for bus, place in feeder.place.items():
        found = voltages[grid.number[place]] * feeder.voltage_factor[place]
        assert found == pytest.approx(exact[int(bus)], abs=3e-5)


def test_a_closed_tie_is_named_as_a_loop(awkward):
    meshed = pp.pandapowerNet(awkward)
    meshed.switch = awkward.switch.assign(closed=True)
    with pytest.raises(InputError, match="loop, 7 - 8 - 12 - 500 - 7"):
        reduce_network(from_json(meshed))


@pytest.mark.parametrize(
    ("source", "message"),
    [("case33", "did you mean case3"), ("simbench:1-LV-rural9--2", "did you mean 1-LV-rural")],
)
def test_an_unknown_name_gets_a_suggestion(source, message):
    with pytest.raises(InputError, match=message):
        read_network(source)
