"""Every element that lemd reads from pandapower, against pandapower's own power flows."""

import copy
import json
import os

import numpy as np
import pytest
from imported_grids import imported_flow
from pytest import approx

from lemd.errors import InputError
from lemd.importers.grids.draft import Choices, draft_market
from lemd.importers.grids.feeder import reduce_network
from lemd.importers.grids.pandapower_file import parse_pandapower
from lemd.importers.grids.pandapower_tables import network_of_tables, tables_of_net
from lemd.importers.grids.source import read_network

pp = pytest.importorskip("pandapower")
pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("ignore")

SEEDS = range(int(os.environ.get("LEMD_GRID_SEEDS", 6)))


@pytest.fixture(scope="module")
def empty_net():
    return pp.create_empty_network()


def add_transformer(net, random, hv, lv, **more):
    pick, span = lambda *values: values[random.integers(len(values))], random.uniform
    taps = {}
    for tap in ("tap", "tap2")[: pick(1, 2)]:
        taps |= {
            f"{tap}_side": pick("hv", "lv", "hv", "lv", None),
            f"{tap}_neutral": pick(0, 0, 1, np.nan),
            f"{tap}_pos": pick(-2, 1, 2, 2, np.nan),
            f"{tap}_step_percent": span(0.5, 2),
            f"{tap}_step_degree": pick(0, np.nan, 20),
            f"{tap}_changer_type": pick("Ratio", "Ratio", "Symmetrical", None),
        }
    rated = span(0.1, 0.4), pick(20, 21), pick(0.4, 0.42), span(0.8, 1.5), span(4, 6), 0, 0
    pp.create_transformer_from_parameters(
        net, hv, lv, *rated, parallel=pick(1, 2), df=pick(1, 0.9), **taps, **more
    )
    # pandapower makes no column for a missing value, and its power flow fails without this one.
    net.trafo["tap2_neutral"] = taps.get("tap2_neutral", np.nan)


def random_net(empty_net, seed):
    """Two levels, with every kind of element. A branch has the number of the bus that it feeds."""
    net, random = copy.deepcopy(empty_net), np.random.default_rng(seed)
    span, coin = random.uniform, lambda: bool(random.integers(2))
    pp.create_buses(net, 12, [20] * 2 + [0.4] * 10, in_service=[True] * 11 + [False])
    if coin():
        pp.create_ext_grid(net, 0, span(0.98, 1.04))
    else:
        pp.create_gen(net, 0, 0, span(0.98, 1.04), slack=True)
    add_transformer(net, random, 1, 2, index=2)
    for bus in [1, *range(3, 12)]:
        above = int(random.integers(2, bus)) if bus > 1 else 0
        ends = (above, bus) if coin() else (bus, above)
        if bus == 4:
            shunts = {"gf_pu": span(0, 0.01), "bt_pu": span(0, 0.01)}
            pp.create_impedance(net, *ends, span(0, 0.02), span(0, 0.02), 0.1, **shunts)
        elif bus in (6, 8):
            pp.create_switch(net, *ends, "b", z_ohm=span(0.005, 0.02) * (bus == 6))
        else:
            ohms = span(0.1, 0.6), span(0.05, 0.3)
            line = {"parallel": 1 + coin(), "df": span(0.7, 1), "index": bus}
            pp.create_line_from_parameters(net, *ends, span(0.02, 0.2), *ohms, 0, 0.2, **line)
    for index, closed in ((20, False), (21, True)):
        pp.create_line(net, 3, 10, 0.1, "NAYY 4x50 SE", index=index, in_service=not closed)
        pp.create_switch(net, 10, index, "l", closed)
    net.line.loc[20, "c_nf_per_km"] = 0

    def somewhere():
        return {"bus": int(random.integers(2, 12)), "in_service": bool(random.integers(8))}

    def power(*names):
        return {name: span(-0.002, 0.008) for name in names} | somewhere()

    for create in (pp.create_load, pp.create_load, pp.create_sgen):
        create(net, **power("p_mw", "q_mvar"), scaling=span(0.5, 1.5))
    pp.create_load(net, 1, span(0, 0.1))
    for create in (pp.create_asymmetric_load, pp.create_asymmetric_sgen):
        mw = span(0, 0.003)
        create(net, **{f"p_{k}_mw": mw for k in "abc"}, scaling=span(0.5, 1.5), **somewhere())
    motor = {"efficiency_percent": span(80, 95), "loading_percent": span(50, 100), "scaling": 0.8}
    pp.create_motor(net, pn_mech_mw=0.005, cos_phi=span(0.7, 1), **motor, **somewhere())
    pp.create_ward(net, **power("ps_mw", "qs_mvar", "pz_mw", "qz_mvar"))
    pp.create_shunt(net, **power("q_mvar"), p_mw=1e-4, vn_kv=span(0.38, 0.44), step=2, max_step=3)
    table = {"step_dependency_table": True, "id_characteristic_table": int(coin())}
    pp.create_shunt(net, **power("q_mvar"), step=1 + coin(), max_step=2, **table)
    net["shunt_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": [0, 0, 1, 1], "step": [1, 2, 1, 2]}
        | {"q_mvar": span(-0.01, 0, 4), "p_mw": span(0, 0.001, 4)}
    )
    return net


def at_constant_power(net):
    """lemd holds an impedance's power at its value for 1 pu, so put that in its place."""
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    squared = net.res_bus.vm_pu.fillna(1) ** 2
    for row, shunt in net.shunt.iterrows():
        pp.create_load(
            net,
            shunt.bus,
            *net.res_shunt.loc[row, ["p_mw", "q_mvar"]].fillna(0) / squared[shunt.bus],
        )
    net.shunt["in_service"] = False
    net.ward[["ps_mw", "qs_mvar"]] += net.ward[["pz_mw", "qz_mvar"]].to_numpy()
    net.ward[["pz_mw", "qz_mvar"]] = 0.0
    link = net.impedance.iloc[0]
    pp.create_load(net, link.from_bus, link.sn_mva * link.gf_pu, -link.sn_mva * link.bf_pu)
    pp.create_load(net, link.to_bus, link.sn_mva * link.gt_pu, -link.sn_mva * link.bt_pu)
    net.impedance[["gf_pu", "bf_pu", "gt_pu", "bt_pu"]] = 0.0
    pp.runpp(net, numba=False, tolerance_mva=1e-10)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_network_has_runpps_voltages_and_loadings(empty_net, seed):
    net = random_net(empty_net, seed)
    voltage_pu, loading_percent = imported_flow(parse_pandapower(pp.to_json(net), "n.json", "n"))
    at_constant_power(net)
    expected = net.res_bus.vm_pu.dropna()
    assert {int(bus): pu[0] for bus, pu in voltage_pu.items()} == approx(dict(expected), abs=1e-7)
    for bus, percent in [
        *net.res_line.loading_percent[:-3].items(),
        *net.res_trafo.loading_percent.items(),
    ]:
        assert loading_percent[str(bus)] == approx(percent, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("seed", SEEDS[:3] if len(SEEDS) < 10 else SEEDS)
def test_an_asymmetric_network_has_the_voltages_of_runpp_3ph(empty_net, seed):
    net, random = copy.deepcopy(empty_net), np.random.default_rng(seed)
    span = random.uniform
    pp.create_buses(net, 8, [20] * 2 + [0.4] * 6)
    pp.create_ext_grid(net, 0, 1.02, s_sc_max_mva=1e9, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    zero = {"vk0_percent": span(3, 4), "vkr0_percent": 1, "mag0_percent": span(100, 1e4)}
    zero |= {"mag0_rx": span(0, 1), "si0_hv_partial": span(0.5, 0.9), "shift_degree": 150}
    add_transformer(net, random, 1, 2, vector_group="Dyn", **zero)
    for bus in [1, *range(3, 8)]:
        above, km = (int(random.integers(2, bus)), span(0.02, 0.1)) if bus > 1 else (0, 30)
        zero = {"r0_ohm_per_km": span(0.8, 2), "x0_ohm_per_km": span(0.1, 1), "c0_nf_per_km": 0}
        pp.create_line_from_parameters(
            net, above, bus, km, 0.4, 0.1, 0, 0.2, parallel=1 + bus % 2, **zero
        )
    pp.create_load(net, 4, 0.009, 0.002)
    pp.create_asymmetric_load(net, 7, p_b_mw=span(0.004, 0.01), q_b_mvar=0.001, scaling=0.9)
    pp.create_asymmetric_load(net, 6, *span(0, 0.005, 6))
    pp.create_asymmetric_sgen(net, 7, p_c_mw=span(0.002, 0.006))
    voltage_pu, _ = imported_flow(network_of_tables(tables_of_net(net), "n", "n"))
    pp.runpp_3ph(net, numba=False, tolerance_mva=1e-10)
    expected = net.res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]].to_numpy()
    assert np.ptp(expected[7]) > 0.003
    assert np.array([voltage_pu[str(bus)] for bus in range(2, 8)]) == approx(expected[2:], abs=1e-6)


def test_the_european_feeder_becomes_a_market_with_its_phases():
    net = pytest.importorskip("pandapower.networks").ieee_european_lv_asymmetric()
    network = network_of_tables(tables_of_net(net), "ieee", "ieee")
    market = draft_market(network, Choices(days=1)).case.market
    phases = [node.phases for node in market.nodes]
    assert [phases.count(kind) for kind in ("abc", "a", "b", "c")] == [1, 21, 19, 15]
    voltage_pu, _ = imported_flow(network)
    pp.runpp_3ph(net, numba=False)
    expected = net.res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]].to_numpy()
    error = abs(np.array([voltage_pu[str(bus)] for bus in net.bus.index]) - expected).max()
    print(f"European feeder: {error:.6f} pu, from {expected.min():.3f} to {expected.max():.3f}")
    assert error < 1e-5


def small(tmp_path, **tables):
    """A JSON file of three buses in a row, with the given rows in its tables."""
    line = {"length_km": 0.1, "r_ohm_per_km": 0.2, "x_ohm_per_km": 0.1}
    tables = {
        "bus": [{"vn_kv": 0.4}] * 4,
        "ext_grid": [{"bus": 0}],
        "line": [line | {"from_bus": bus, "to_bus": bus + 1} for bus in range(3)],
        "load": [{"bus": bus, "p_mw": 0.002} for bus in (2, 3)],
    } | tables
    net = {name: pd.DataFrame(rows).to_json(orient="split") for name, rows in tables.items()}
    (tmp_path / "net.json").write_text(json.dumps(net))
    return read_network(str(tmp_path / "net.json"))


@pytest.mark.parametrize(
    ("limits", "band"),
    [
        ([{"max_vm_pu": 1.04}] * 4, (0.9, 1.04)),
        ([{"min_vm_pu": 0.96, "max_vm_pu": 2}] * 4, (0.96, 1.1)),
        ([{}, {}, {"min_vm_pu": 0.93}, {"min_vm_pu": 0, "max_vm_pu": 1.06}], (0.93, 1.06)),
        ([{"min_vm_pu": 1, "max_vm_pu": 1}, {"max_vm_pu": 1.02}, {}, {}], (0.9, 1.02)),
    ],
)
def test_each_side_of_a_voltage_limit_counts_on_its_own(tmp_path, limits, band):
    grid = reduce_network(small(tmp_path, bus=[{"vn_kv": 0.4} | row for row in limits])).grid
    assert (grid.voltage_min_pu, grid.voltage_max_pu) == band


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ({"max_p_mw": 0.002, "min_p_mw": -0.007}, (None, 2, 7, 0.1)),
        ({"max_p_mw": 0, "min_p_mw": -0.007}, (7, None, None, 0.1)),
        ({"max_p_mw": 0.007, "sn_mva": 0.005}, (None, 7, 5, 0.1)),
        ({"sn_mva": 0.004, "min_e_mwh": 0.003}, (4, None, None, 0.3)),
    ],
)
def test_a_storage_keeps_the_limit_of_each_direction(tmp_path, row, expected):
    network = small(tmp_path, storage=[{"bus": 3, "max_e_mwh": 0.01} | row])
    found = draft_market(network, Choices(days=1)).case.households["3"].assets["battery"]
    assert (found.power_kw, found.charge_kw, found.discharge_kw, found.soc_min) == expected


@pytest.mark.parametrize(
    ("kind", "name", "shape"),
    [
        ("PV", "Wind Street 4", "solar"),
        ("WP", "Solar Park Road", "wind"),
        ("CHP", "PV", "flat"),
        ("wye", "Gasthaus Windisch", "solar"),
        (None, "PV_Biogas_2", "solar"),
        (None, "Windkraftanlage 2", "wind"),
        ("wye", "Biogasanlage", "flat"),
    ],
)
def test_a_generators_type_outranks_its_name(tmp_path, kind, name, shape):
    network = small(tmp_path, sgen=[{"bus": 3, "p_mw": 0.004, "type": kind, "name": name}])
    assert network.injectors[-1].shape == shape


def test_a_step_that_a_shunts_table_lacks_is_refused(tmp_path):
    shunt = {"bus": 3, "step": 2, "step_dependency_table": True, "id_characteristic_table": 0}
    steps = [{"id_characteristic": 0, "step": 1, "q_mvar": -0.001}]
    with pytest.raises(InputError, match=r"shunt 0: .* no row for its step 2"):
        small(tmp_path, shunt=[shunt], shunt_characteristic_table=steps)


def test_a_load_between_two_phases_draws_from_both(tmp_path):
    network = small(
        tmp_path, load=[], asymmetric_load=[{"bus": 3, "p_b_mw": 0.006, "type": "delta"}]
    )
    found = [(item.phases, item.demand_kw, item.reactive_kvar) for item in network.injectors]
    assert found == [("b", approx(3), approx(-(3**0.5))), ("c", approx(3), approx(3**0.5))]
    assert draft_market(network, Choices(days=1)).case.market.ids == ("0", "3-b", "3-c")


def test_the_awkward_samples_have_their_expected_values(shared):
    def network(name):
        return read_network(str(shared / f"samples/awkward/pp_{name}.json"))

    def case(name):
        return draft_market(network(name), Choices(days=1)).case

    assert case("max_vm_only").market.grid.voltage_max_pu == 1.03
    battery = case("storage_asym").households["4"].assets["battery"]
    assert (battery.charge_kw, battery.discharge_kw) == (3, 10)
    homes = case("pvnames").households.values()
    suns = np.array([home.forecast.columns["generation_kw"] for home in homes if home.forecast])
    assert suns.any() and not suns[:, 0].any()
    with_shunt, without = (
        case(name).households["4"].forecast.columns["reactive_kvar"]
        for name in ("shunt_table", "max_vm_only")
    )
    assert with_shunt - without == approx(-20)
    net = pp.from_json(str(shared / "samples/awkward/pp_tap_neutral_nan.json"))
    pp.runpp(net, numba=False)
    found = {int(bus): pu[0] for bus, pu in imported_flow(network("tap_neutral_nan"))[0].items()}
    assert found == approx(dict(net.res_bus.vm_pu), abs=1e-6)
