"""The AC power flow, against pandapower's and against one line's closed form."""

import math

import numpy as np
import pytest
from pytest import approx

from lemd.analysis.ac_flow import AcGrid
from lemd.market.grid import Grid, Line


def random_feeder(seed, kinds):
    """Lines in either direction, chains of empty buses, idle branches, and shared buses."""
    random, lines = np.random.default_rng(seed), []
    for bus in range(1, 25):
        ends = [str(random.integers(max(bus - 4, 0), bus)), str(bus)][:: random.choice([1, -1])]
        r, x = random.uniform(0.002, 0.04, 2)
        lines.append(Line(*ends, r, x, 90.0, r * random.uniform(1, 4), x * random.uniform(1, 4)))
    grid = Grid("0", tuple(lines), 0.416, substation_voltage_pu=1.03)
    places = [(str(bus), str(random.choice(kinds))) for bus in random.integers(0, 25, 14)]
    return grid, places, random.uniform(-9, 6, (14, 2)), random.uniform(-1, 2, (14, 2))


def pandapower_net(pp, grid):
    net = pp.create_empty_network(sn_mva=0.1)
    pp.create_buses(net, len(grid.buses), grid.nominal_kv)
    stiff = {"s_sc_max_mva": 1e9, "rx_max": 0.1, "x0x_max": 1, "r0x0_max": 0.1}
    pp.create_ext_grid(net, 0, grid.substation_voltage_pu, **stiff)
    for line in grid.lines:
        above, bus = sorted(grid.number[end] for end in (line.from_bus, line.to_bus))
        zero = {"r0_ohm_per_km": line.r0_ohm, "x0_ohm_per_km": line.x0_ohm, "c0_nf_per_km": 0}
        ka = line.limit_kva / (math.sqrt(3) * grid.nominal_kv) / 1000
        pp.create_line_from_parameters(
            net, above, bus, 1, line.r_ohm, line.x_ohm, 0, ka, index=bus, **zero
        )
    net.line = net.line.sort_index()
    return net


@pytest.mark.parametrize("seed", range(2))
def test_a_balanced_flow_is_pandapowers(seed):
    pp = pytest.importorskip("pandapower")
    grid, places, kw, kvar = random_feeder(seed, ["abc"])
    state, net = AcGrid(grid, places).solve(kw, kvar), pandapower_net(pp, grid)
    pp.create_loads(net, [grid.number[b] for b, _ in places], -kw[:, 1] / 1e3, kvar[:, 1] / 1e3)
    pp.runpp(net, numba=False, tolerance_mva=1e-11)
    assert state.voltage_pu.shape == (25, 1, 2)
    assert state.voltage_pu[:, 0, 1] == approx(net.res_bus.vm_pu.to_numpy(), abs=1e-8)
    assert state.current_a[1:, 0, 1] == approx(1e3 * net.res_line.i_ka.to_numpy(), abs=1e-5)
    assert state.loading_percent[1:, 0, 1] == approx(net.res_line.loading_percent, abs=1e-5)
    assert state.losses_kw[1] == approx(1e3 * net.res_line.pl_mw.sum(), rel=1e-6)


@pytest.mark.parametrize("seed", range(2))
def test_an_unbalanced_flow_is_pandapowers(seed):
    pp = pytest.importorskip("pandapower")
    grid, places, kw, kvar = random_feeder(seed, ["abc", "a", "b", "c"])
    state, net = AcGrid(grid, places).solve(kw, kvar), pandapower_net(pp, grid)
    for (bus, phases), p, q in zip(places, -kw[:, 1] / 1e3, kvar[:, 1] / 1e3, strict=True):
        powers = {f"p_{k}_mw": p / len(phases) for k in phases}
        powers |= {f"q_{k}_mvar": q / len(phases) for k in phases}
        pp.create_asymmetric_load(net, grid.number[bus], **powers)
    pp.runpp_3ph(net, numba=False, tolerance_mva=1e-11)
    assert np.ptp(state.voltage_pu[..., 1], axis=1).max() > 0.01
    for row, k in enumerate("abc"):
        volts, amperes = net.res_bus_3ph[f"vm_{k}_pu"], 1e3 * net.res_line_3ph[f"i_{k}_ka"]
        assert state.voltage_pu[:, row, 1] == approx(volts.to_numpy(), abs=1e-6)
        assert state.current_a[1:, row, 1] == approx(amperes.to_numpy(), abs=1e-3)
    losses_kw = 1e3 * sum(net.res_line_3ph[f"pl_{k}_mw"].sum() for k in "abc")
    assert state.losses_kw[1] == approx(losses_kw, rel=1e-4)


def test_one_phase_behind_a_switch_has_the_textbook_voltage_and_too_much_has_none():
    lines = (Line("root", "switch", 0, 0, 50.0), Line("switch", "end", 0.2, 0.1, None, 0.8, 0.4))
    ac = AcGrid(Grid("root", lines), [("end", "b"), ("root", "abc")])
    state = ac.solve(np.array([[-8.0, -900, 0], [5, 5, 5]]), np.array([[2.0, 0, 0], [0, 0, 0]]))
    # The loop through the neutral has (2·z₁ + z₀) / 3; u² - (1 - 2(rP + xQ))·u + |z·S|² = 0.
    r, x = (1000 * ohm / (400**2 / 3) for ohm in (0.4, 0.2))
    linear = 1 - 2 * (8 * r + 2 * x)
    exact = math.sqrt((linear + math.sqrt(linear**2 - 4 * (r * r + x * x) * 68)) / 2)
    amperes = 1000 * math.sqrt(68) / (exact * 400 / math.sqrt(3))
    assert state.solved.tolist() == [True, False, True]
    assert state.voltage_pu[2, 1, 0] == approx(exact, abs=1e-8)
    assert state.current_a[1, :, 0] == approx([0, amperes, 0])
    assert state.rating_a[1:] == approx([72.1688, math.inf])
    assert state.losses_kw[0] == approx(0.4 * amperes**2 / 1000)
    assert np.isnan(state.voltage_pu[1:, :, 1]).all()


def test_a_grid_without_impedance_keeps_its_setpoint():
    ac = AcGrid(Grid("root", (Line("root", "end", 0, 0, 10.0),)), [("end", "abc")])
    state = ac.solve(np.array([[-5.0]]), np.zeros((1, 1)))
    assert state.voltage_pu.ravel() == approx([1, 1])
    assert state.loading_percent[1, 0, 0] == approx(50)
