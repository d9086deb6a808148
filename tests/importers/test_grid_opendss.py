"""OpenDSS circuits, against OpenDSS's own power flow."""

import math
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from imported_grids import imported_flow
from pytest import approx

from lemd.errors import InputError
from lemd.importers.grids.draft import Choices, draft_market
from lemd.importers.grids.opendss import engine, script
from lemd.importers.grids.opendss.circuit import network_of_circuit
from lemd.importers.grids.source import read_network

dss = pytest.importorskip("opendssdirect").dss

HEAD = """Clear
Set DefaultBaseFrequency=50
New Circuit.lane basekv=11 pu=1.02 ISC3=3000 ISC1=2500
/* The station,
   as built. */
New Transformer.t windings=2 XHL=(8 2 /) ppm=0  ! in-line arithmetic
~ wdg=1 bus=SourceBus conn=delta kv=11 kva=250 %r=0.6 tap=1.025
~ wdg=2 bus=lv conn=wye kv=0.416 kva=250 %r=0.6
New Linecode.cable nphases=3 r1=0.32 x1=0.075 r0=1.3 x0=0.3 c1=0 c0=0 units=km normamps=140
New Linecode.drop nphases=1 rmatrix=[1.8] xmatrix=[0.1] cmatrix=[0] units=km normamps=60
New Line.main lv mid cable 150 units=m
"""
REST = """New Line.far bus1=end bus2=mid linecode=cable length=0.1 units=km
New Line.drop bus1=end.2 bus2=shed.2 phases=1 linecode=drop length=30 units=m
New Line.tie bus1=end bus2=lv switch=yes
Open Line.tie 1
New Line.spare bus1=end bus2=lv switch=yes
New SwtControl.spare switchedobj=Line.spare action=open delay=0
New Line.old bus1=mid bus2=lv linecode=cable enabled=no
New Load.shop bus1=mid kv=0.4 kw=9 pf=0.95
New Load.home bus1=end.1 phases=1 kv=0.23 kw=3 kvar=1
New Load.shed bus1=shed.2 phases=1 kv=0.23 kva=5 pf=0.9
Load.home.kw=6 kvar=2
New PVSystem.roof bus1=end.3 phases=1 kv=0.23 pmpp=6 kva=5 irradiance=0.7
New Generator.chp bus1=mid kv=0.4 kw=4 pf=0.9
Set voltagebases=[11 0.4] loadmult=0.8
"""
FOUR_WIRES = """New Circuit.lane basekv=0.4 bus1=lv r1=0 x1=1e-6 r0=0 x0=1e-6
New Linecode.four nphases=4 units=km cmatrix=[0 | 0 0 | 0 0 0 | 0 0 0 0]
~ rmatrix=[.37 | .05 .37 | .05 .05 .37 | .05 .05 .05 .6]
~ xmatrix=[.78 | .7 .78 | .7 .7 .78 | .69 .69 .69 .8]
New Line.one bus1=lv.1.2.3.0 bus2=mid.1.2.3.4 linecode=four length=0.2 units=km
New Line.two bus1=mid.1.2.3.4 bus2=end.1.2.3.4 linecode=four length=0.2 units=km
New Load.a bus1=mid.1.4 phases=1 kv=0.23 kw=7
New Load.b bus1=end.3.4 phases=1 kv=0.23 kw=4
"""
BANK = "".join(
    f"New Transformer.r{k} phases=1 buses=[mid.{k} up.{k}] kvs=[.23 .23] kvas=[30 30] xhl=1 "
    "taps=[1 1.05] ppm=0\n"
    for k in (1, 2, 3)
)
BANK += "New Load.up bus1=up.2 phases=1 kv=0.23 kw=5\nNew Load.mid bus1=mid kv=0.4 kw=5\n"


def network(folder, text):
    (folder / "master.dss").write_text(text)
    return network_of_circuit(engine.build_circuit(folder / "master.dss"), "master.dss", "lane")


def own_voltages(text, volts):
    """OpenDSS's solution of the script as it is written, from phase to neutral."""
    dss.Text.Commands("clear\n" + text)
    for kind in ("load", "generator", "pvsystem"):
        dss.Text.Command(f"batchedit {kind}..* vminpu=0.5 vmaxpu=1.5")
    dss.Text.Commands("set tolerance=1e-10 maxiterations=100\nsolve")
    found = {}
    for bus in dss.Circuit.AllBusNames():
        dss.Circuit.SetActiveBus(bus)
        flat = dss.Bus.Voltages()
        nodes = {k: complex(*flat[2 * n : 2 * n + 2]) for n, k in enumerate(dss.Bus.Nodes())}
        found |= {(bus, k - 1): abs(v - nodes.get(4, 0)) / volts for k, v in nodes.items() if k < 4}
    return {place: pu for place, pu in found.items() if place[0] != "sourcebus"}


def largest_gap(folder, text, solved_text):
    voltage_pu, _ = imported_flow(network(folder, text))
    expected = own_voltages(solved_text, 400 / math.sqrt(3))
    return max(abs(voltage_pu[bus][phase] - pu) for (bus, phase), pu in expected.items())


@pytest.mark.parametrize(
    "text",
    [HEAD + REST, FOUR_WIRES, HEAD + BANK + "Set voltagebases=[11 0.4]"],
    ids=["lane", "four wires", "bank"],
)
def test_a_circuit_has_the_voltages_that_opendss_finds(tmp_path, text):
    assert largest_gap(tmp_path, text, text) < 1e-6


@pytest.mark.parametrize(
    "line",
    [
        "New Load.d bus1=end.3.1 phases=1 conn=delta kv=0.4 kw=5",
        "New Capacitor.c bus1=end kv=0.4 kvar=6",
    ],
)
def test_a_power_that_depends_on_the_voltages_is_taken_at_nominal_ones(tmp_path, line):
    whole = HEAD + REST + line
    # Squared voltages are up to 12 % off nominal here, and the phases up to 8 % apart.
    assert largest_gap(tmp_path, whole, whole) < 0.2 * largest_gap(tmp_path, HEAD + REST, whole)


def test_a_script_from_windows_becomes_a_market_and_runs_nothing_else(tmp_path):
    (tmp_path / "Parts").mkdir()
    (tmp_path / "Parts/Rest.DSS").write_bytes(REST.replace("\n", "\r\n").encode("utf-16"))
    rest = (
        "New Loadshape.day npts=24 mult=(file=absent.csv)\nredir parts\\rest.dss\n"
        "Edit Load.home yearly=day\nEdit Generator.chp model=6 usermodel=absent.dll debugtrace=y\n"
        "New Storage.cellar bus1=end.1 phases=1 kwrated=3 kwhrated=8\n"
        f'solve mode=yearly\nexport voltages "{tmp_path}/out.csv"\nsave circuit dir="{tmp_path}"\n'
    )
    (tmp_path / "master.txt").write_text(HEAD + rest)
    before = set(tmp_path.rglob("*"))
    case = draft_market(read_network(str(tmp_path / "master.txt")), Choices(days=1)).case
    assert set(tmp_path.rglob("*")) == before
    assert {node.id: (node.phases, node.role) for node in case.market.nodes} == {
        "source": ("abc", "substation"),
        "mid": ("abc", "consumer"),
        "end-a": ("a", "prosumer"),
        "end-c": ("c", "consumer"),
        "shed": ("b", "consumer"),
    }
    battery = case.households["end-a"].assets["battery"]
    assert (battery.capacity_kwh, battery.power_kw, battery.soc_min) == (8, 3, 0.2)
    upper, _, main, *_ = case.market.grid.lines
    assert (upper.r0_ohm, upper.x0_ohm) == (0, 0)
    assert (main.r_ohm, main.r0_ohm, main.limit_kva) == approx((0.048, 0.195, 96.9948))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("Nwe Line.x bus1=a", 'line 12: "Nwe" is no command'),
        ("New Line.x bus1=mid bus2=b linecode=none", "line 12: OpenDSS refuses it.*none"),
        ("redirect absent.dss", 'line 12: there is no file "absent.dss"'),
        ("redirect master.dss", "redirects to itself"),
        ("New Isource.i bus1=mid", "no model of .*isource"),
        ("New Line.x bus1=mid.1 bus2=b.2 phases=1", "swaps phases"),
        ("Open Line.main 1 2", "open on some phases"),
        ("New Transformer.s windings=3 buses=[mid a b]", "has 3 windings"),
        ("New Linecode.f rmatrix=(file=other.txt)", "cannot read"),
        ("New Generator.g bus1=mid xdpp=1 1 1 a.dll", "with its property's name"),
        ("reduce", "does not run the command reduce"),
        (BANK + "Transformer.r2.taps=[1 1.1]", "set their taps alike"),
    ],
)
def test_what_cannot_be_read_right_is_refused(tmp_path, line, message):
    with pytest.raises(InputError, match=message):
        network(tmp_path, HEAD + line)


def test_the_limits_on_size_and_time_hold(tmp_path, monkeypatch):
    monkeypatch.setattr(script, "MAX_BYTES", len(HEAD) + 30)
    (tmp_path / "rest.dss").write_text("! " * 20)
    with pytest.raises(InputError, match="over the limit"):
        network(tmp_path, HEAD + "redirect rest")
    monkeypatch.setattr(engine, "MAX_SECONDS", 0.01)
    with pytest.raises(InputError, match="did not build it"):
        read_network(str(tmp_path / "master.dss"))


def test_without_the_extra_the_cure_is_named(tmp_path, monkeypatch):
    (tmp_path / "master.dss").write_text(HEAD)
    monkeypatch.setitem(sys.modules, "opendssdirect", None)
    with pytest.raises(InputError, match=r'pip install ".\[opendss\]"'):
        read_network(str(tmp_path / "master.dss"))


@pytest.fixture(scope="module")
def build_apart():
    """Some damage crashes the engine, which the product survives by its own process for it."""
    pools = []

    def build(path):
        if not pools:
            pools.append(ProcessPoolExecutor(1, multiprocessing.get_context("spawn")))
        try:
            return pools[0].submit(engine.build_circuit, path).result(engine.MAX_SECONDS)
        except BrokenProcessPool:
            pools.pop().shutdown()
            return engine.load_circuit(path, path.name)

    yield build
    for pool in pools:
        pool.shutdown()


@settings(
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("LEMD_GRID_SEEDS", 6)) * 10,
    suppress_health_check=list(HealthCheck),
)
@given(st.data(), st.sampled_from([HEAD + REST, FOUR_WIRES, HEAD + BANK]))
def test_a_damaged_script_gives_a_sound_market_or_a_clear_error(tmp_path, build_apart, data, text):
    pieces = st.sampled_from([*"[](){},=\"'\n\t ~!-*/|@.0149ä", "1e99", "NaN", "//", "", ".4"])
    for _ in range(data.draw(st.integers(1, 3))):
        at = data.draw(st.integers(0, len(text)))
        text = text[:at] + data.draw(pieces) + text[at + data.draw(st.integers(0, 3)) :]
    (tmp_path / "master.dss").write_text(text)
    with suppress(InputError):
        found = network_of_circuit(build_apart(tmp_path / "master.dss"), "master.dss", "lane")
        grid = draft_market(found, Choices(days=1)).case.market.grid
        assert len(grid.lines) == len(grid.buses) - 1
