"""Tables of lines and MATPOWER cases, against values worked out by hand."""

import math
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lemd.clearing.central import clear_central
from lemd.errors import InputError
from lemd.formats.table import parse_csv
from lemd.importers.grids.draft import Choices, draft_market
from lemd.importers.grids.feeder import reduce_network
from lemd.importers.grids.line_table import parse_lines
from lemd.importers.grids.matlab import Script
from lemd.importers.grids.matpower import parse_matpower
from lemd.importers.grids.source import read_network
from lemd.market.grid import Line

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=60)

LINES = "from,to,r_ohm,x_ohm,limit_kva\nA,B,0.02,0.01,100\nB,C,0.03,0.015,\nB,D,0.04,0.02,50\n"
PHASED = "from,to,r_ohm,x_ohm,r0_ohm,x0_ohm,p_kw,phase\nA,B,0.02,0.01,0.08,0.03,3,abc\n"
PHASED += "B,C,0.03,0.015,0.09,0.06,4,L2\nB,D,0.04,0.02,,,5,c\n"
CASE = """function mpc = small
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [ %% kW here, converted below
  7   3  0    0   0  0    1 1 0 11 1 1   1;
  20  1  100  60  0  0    1 1 0 11 1 1.1 0.9;
  300 1  0    0   0  0    1 1 0 11 1 1.1 0.9
  4   1  90   -40 0  0    1 1 0 11 1 1.1 0.92;
];
mpc.gen = [7, 0, 0, 10, -10, 1.02, 100, 1, 10, 0];
mpc.branch = [ %% ohms here, converted below
  7   20  0.5 0.25 0 2 0 0 0 0 1 -360 360;
  300 20  1.5 0.75 0 0 0 0 0 0 1 -360 360;
  300 4   2   1    0 0 0 0 0 0 1 -360 360;
  7   4   9   9    0 0 0 0 0 0 0 -360 360; % a tie
];
mpc.bus_name = { 'it''s 100%'; 'b'; 'c'; 'd' };
"""
FOOT = """[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
[F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
volts = mpc.bus(1, BASE_KV) * 1e3;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (volts^2 / (mpc.baseMVA * 1e6));
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
"""


def table(text, **options):
    return parse_lines(parse_csv(text, "lines.csv"), "lines", **options)


def matpower(text):
    return parse_matpower(text, "small.m", "small")


def lines_of(network):
    return reduce_network(network).grid.lines


@pytest.mark.parametrize(
    "text",
    [
        LINES,
        "from,to,r,x_ohm,limit\n-,,[mΩ],Ω,MVA\nA,B,20,0.01,0.1\nB,C,30,0.015\n# new\n"
        "B,D,40,0.02,0.05\nTotal,,90,0.045",
        "Feeder 3\n\nFrom Bus;To Bus;R [Ω];X (Ohm);Rating (MVA);Type\n"
        "A;B;0,02;0,01;0,1;NAYY\nB;C;0,03;0,015;-;NAYY\nB;D;0,04;0,02;0,05;NAYY\n",
        "to_node\tfrom_node\tr_ohm_per_km\tX/(Ohm/km)\tlength [m]\ts_max_kva\tswitch\n"
        "B\tA\t0.2\t0.1\t100\t100\tclosed\nC\tB\t0.2\t0.1\t150\t0\t\n"
        "D\tB\t0.2\t0.1\t200\t50\t1\nD\tC\t0.2\t0.1\t10\t50\topen\n",
        "bus1,bus2,R (mΩ),X in mOhm,limit\nA,B,40,20,50\nB,A,40,20,50\nB,C,30,15\nB,D,40,20,50",
    ],
)
def test_a_table_is_read_in_any_usual_layout(text):
    assert lines_of(table(text)) == (
        Line("A", "B", 0.02, 0.01, 100),
        Line("B", "C", 0.03, 0.015, None),
        Line("B", "D", 0.04, 0.02, 50),
    )


@pytest.mark.parametrize(
    "text",
    [
        PHASED,
        "von;nach;R1 [Ω/km];X1 [Ω/km];R0 [Ω/km];X0 [Ω/km];Länge [m];P (kW);Phasen\n"
        "A;B;0,2;0,1;0,8;0,3;100;3;L1+L2+L3+N\nB;C;0,2;0,1;0,6;0,4;150;4;B-N\n"
        "B;D;0,2;0,1;-;-;200;5;l3\n",
        "from,to,r_mohm,x_mohm,r0_mohm,x0_mohm,p_a_kw,p_b_kw,P L3 (kW),p_kw\n"
        "A,B,20,10,80,30,1,1,1,3\nB,C,30,15,90,60,0,4,0,4\nB,D,40,20,,,,,5,5\n",
    ],
)
def test_a_table_gives_phases_and_zero_sequence_impedances(text):
    network = table(text)
    draft = draft_market(network, Choices(days=1))
    assert draft.case.market.grid.lines == (
        Line("A", "B", 0.02, 0.01, None, 0.08, 0.03),
        Line("B", "C", 0.03, 0.015, None, 0.09, 0.06),
        Line("B", "D", 0.04, 0.02),
    )
    assert [node.phases for node in draft.case.market.nodes] == ["abc", "abc", "b", "c"]
    assert [item.demand_kw for item in network.injectors] == [3, 4, 5]
    assert any("Lines B-D state no zero-sequence" in note for note in draft.notes)


@pytest.mark.parametrize(("cells", "phases"), [(("a", "C"), ["a", "c"]), ("33", ["abc"] * 2)])
def test_made_up_homes_take_the_tables_phases(cells, phases):
    network = table("from,to,r,x,phases\nA,B,0.1,0.1,{}\nB,C,0.1,0.1,{}".format(*cells))
    nodes = draft_market(network, Choices(days=1)).case.market.nodes
    assert [node.phases for node in nodes[1:]] == phases


def test_unequal_parallel_lines_are_full_when_the_first_is():
    # Three quarters of the current take the first line, which is full at 60 / 0.75.
    (line,) = lines_of(table("from,to,r,x,limit_kva\n1,2,0.1,0.2,60\n1,2,0.3,0.6,60"))
    assert line == Line("1", "2", 0.075, 0.15, 80)


def test_amperes_become_kva_at_the_given_voltage():
    (line,) = lines_of(table("from,to,r,x,I_max (A)\n1,2,1,1,100", kv=20))
    assert line.limit_kva == pytest.approx(math.sqrt(3) * 20 * 100, abs=0.01)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LINES + "C,D,0.1,0.1,\n", "loop, B - C - D - B"),
        (LINES + "C,C,0.1,0.1,\n", "loop, C - C"),
        (LINES + "c,E,0.1,0.1,\n", "buses c, E are not connected"),
        (LINES + "C,E,-1,0.1,\n", 'line 5: r_ohm is "-1"'),
        (LINES + "C,E,0,1,0,1,50\n", "line 5: has more cells"),
        (LINES + "C,E,0.1\n", 'line 5: x_ohm is ""'),
        (LINES.replace("_ohm", "_pu"), "convert per-unit values"),
        (LINES.replace("_ohm", "_ohm_per_km"), "needs a column length_km"),
        ("from,to,r,x,length_km\n1,2,1,1,3", "may be ohms or ohms a km"),
        ("from,to,r,x,p_kw\n1,2,1,1,300\n2,3,1,1,300", "--kv"),
        (PHASED.replace(",L2", ",2"), 'line 3: phase is "2"; name the phases'),
        (PHASED.replace("0.06,", ","), "line 3: give both r0 and x0"),
        (PHASED.replace("x0_ohm", "kind"), "only one of r0_ohm and x0_ohm"),
        ("from,to,r,x,status\n1,2,1,1,0", "no line in service"),
    ],
)
def test_a_faulty_table_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        draft_market(table(text), Choices())


def test_ohms_and_kilowatts_come_back_through_the_code_at_the_foot():
    draft = draft_market(matpower(CASE + FOOT), Choices())
    market = draft.case.market
    assert market.grid.lines == (
        Line("7", "20", 0.5, 0.25, 2000),
        Line("20", "300", 1.5, 0.75),
        Line("300", "4", 2, 1),
    )
    assert (market.grid.nominal_kv, market.grid.substation_voltage_pu) == (11, 1.02)
    assert (market.grid.voltage_min_pu, market.ids) == (0.92, ("7", "20", "4"))
    forecast = draft.case.households["4"].forecast.columns
    assert (forecast["demand_kw"].max(), forecast["reactive_kvar"].min()) == (90, -40)


def test_a_power_factor_at_the_foot_splits_apparent_power():
    split = "pf = 0.8; mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf));\n"
    load = matpower(CASE + FOOT + split + "mpc.bus(:, PD) = mpc.bus(:, PD) * pf;").injectors[0]
    assert (load.demand_kw, load.reactive_kvar) == pytest.approx((80, 60))


def test_a_tap_at_the_head_moves_the_setpoint_and_one_further_down_narrows_the_band():
    head = reduce_network(matpower(CASE + FOOT + "mpc.branch(1, 9) = 0.96;")).grid
    assert head.substation_voltage_pu == pytest.approx(1.02 / 0.96)
    assert head.lines[0].r_ohm == 0.5
    down = reduce_network(matpower(CASE + FOOT + "mpc.branch(3, 9) = 0.96;"))
    assert down.voltage_factor["4"] / down.voltage_factor["20"] == pytest.approx(1 / 0.96)
    assert down.grid.voltage_min_pu * down.voltage_factor["20"] == pytest.approx(0.92, abs=1e-5)
    assert down.grid.voltage_max_pu * down.voltage_factor["4"] == pytest.approx(1.1, abs=1e-5)


@pytest.mark.parametrize(
    ("code", "value"),
    [
        ("[1 -2, 3 - 1 +4]", [[1, -2, 2, 4]]),
        ("[135/sqrt(9) (2); 1e1 1.5d0]", [[45, 2], [10, 1.5]]),
        ("-2^2 + 2^-1 + 2^3^2 + 8/4/2", [[61.5]]),
        ("[1 2; 3 4]; a = a(end, 1:2) ./ [3 8]", [[1, 0.5]]),
        ("[1 2]; b = a; b(1, 1) = 5", [[1, 2]]),
        ("1\n%{\na = 2\n%}\nreturn\na = 3", [[1]]),
    ],
)
def test_arithmetic_follows_matlab(code, value):
    assert Script(f"a = {code}", "a.m", {}).variables["a"].tolist() == value


@pytest.mark.parametrize(
    ("foot", "message"),
    [
        ("", "no code does"),
        (FOOT + "mpc = scale_load(2, mpc);", 'line 24: .* "scale_load"'),
        (FOOT + "for k = 1:3\nmpc.bus(k, PD) = 0;\nend", 'line 24: .* "for"'),
        (FOOT + "mpc.bus = mpc.bus';", "line 24"),
        (FOOT + "mpc.bus(9, PD) = 1;", "outside its matrix"),
        (FOOT + "mpc.bus(2, PD) = 0/0;", r"mpc.bus\(2, 3\)"),
        (FOOT + "mpc.branch(4, 11) = 1;", "loop, 7 - 4 - 300 - 20 - 7"),
        (FOOT + "mpc.branch(1, 2) = 99;", "unknown bus 99"),
        (FOOT + "mpc.bus(4, 2) = 3;", "choose its bus with --root"),
        (FOOT + "a = 1:1e12;", "limit"),
        (FOOT + "a = " + "(" * 40 + "1" + ")" * 40, "nested"),
    ],
)
def test_a_case_that_cannot_be_read_right_is_refused(foot, message):
    with pytest.raises(InputError, match=message):
        reduce_network(matpower(CASE + foot))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"bus": ' + "[" * 100, "nested"),
        ('{"bus": ', "not valid JSON"),
        ('{"lines": []}', "no table of buses"),
        ('{"bus": {"columns": ["vn_kv"], "index": [0, 1], "data": [[1]]}}', "not a whole table"),
        ('{"bus": {"columns": ["vn_kv"], "index": [0], "data": [["x"]]}}', "bus 0: vn_kv"),
    ],
)
def test_faulty_json_is_refused(tmp_path, text, message):
    (tmp_path / "net.json").write_text(text)
    with pytest.raises(InputError, match=message):
        read_network(str(tmp_path / "net.json"))


def test_json_imports_nothing_that_it_names(tmp_path, monkeypatch):
    (tmp_path / "own_controller.py").write_text("raise SystemExit('imported')")
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "net.json").write_text(
        '{"controller": {"_module": "own_controller", "_class": "Own", "_object": "{}"},'
        '"bus": {"_module": "own_controller", "_class": "Own", "_object": {"vn_kv": {"5": 20}}}}'
    )
    assert read_network(str(tmp_path / "net.json")).buses["5"].kv == 20


@st.composite
def trees(draw):
    """The root, and in any order and direction each line's ends, r and x."""
    buses = draw(st.lists(st.integers(1, 99999), min_size=3, max_size=9, unique=True))
    ohms = st.integers(1, 9999).map(lambda n: n / 10000)
    lines = [
        (*draw(st.permutations([bus, draw(st.sampled_from(buses[:n]))])), draw(ohms), draw(ohms))
        for n, bus in enumerate(buses[1:], 1)
    ]
    return buses, draw(st.permutations(lines))


@seeded
@given(trees(), st.sampled_from([",.", ";,", "\t.", "\t,"]), st.sampled_from([0.5, 1, 100]))
def test_any_tree_comes_back_from_both_formats(tree, dialect, base_mva):
    buses, lines = tree
    rows = [["from", "to", "r_ohm", "x_ohm"], *lines]
    text = "\n".join(dialect[0].join(str(c).replace(".", dialect[1]) for c in r) for r in rows)
    per_unit = base_mva / 0.4**2
    case = (
        f"mpc.baseMVA = {base_mva};\nmpc.bus = ["
        + "\n".join(f"{b} {3 if b == buses[0] else 1} 0 0 0 0 1 1 0 .4 1 1.1 .9" for b in buses)
        + "];\nmpc.branch = ["
        + ";".join(f"{a} {b} {r * per_unit} {x * per_unit} 0 0 0 0 0 0 1" for a, b, r, x in lines)
        + "];"
    )
    expected = {(frozenset((str(a), str(b))), r, x) for a, b, r, x in lines}
    for network in (table(text, root=str(buses[0])), matpower(case)):
        grid = reduce_network(network).grid
        assert grid.root == str(buses[0])
        assert {
            (frozenset((x.from_bus, x.to_bus)), x.r_ohm, x.x_ohm) for x in grid.lines
        } == expected


@settings(seeded, max_examples=200)
@given(st.data(), st.sampled_from([(table, LINES), (table, PHASED), (matpower, CASE + FOOT)]))
def test_a_damaged_file_gives_a_sound_market_or_a_clear_error(data, sample):
    read, text = sample
    pieces = st.sampled_from([*"[](),;:'\"\n\t =-*/^%.0A", "1e99", "NaN", "end", "", "..."])
    for _ in range(data.draw(st.integers(1, 3))):
        at = data.draw(st.integers(0, len(text)))
        text = text[:at] + data.draw(pieces) + text[at + data.draw(st.integers(0, 3)) :]
    with suppress(InputError):
        case = draft_market(read(text), Choices(days=1)).case
        grid = case.market.grid
        assert len(grid.lines) == len(grid.buses) - 1
        assert all(
            np.isfinite(own.forecast_kw).all() for own in case.private(case.days[0]).values()
        )


def test_placeholders_fit_the_phase_that_they_are_on():
    text = "from,to,r,x,limit_kva,p_kw,phase\nA,B,0.05,0.02,18,5,{}\nB,C,0.05,0.02,18,5,a\n"
    apart, together = (draft_market(table(text.format(k)), Choices(days=1)) for k in "ba")
    assert [any("scaled to" in n for n in d.notes) for d in (apart, together)] == [False, True]
    case, day = together.case, together.case.days[0]
    supply = clear_central(case.public(day), case.private(day)).awards["A"]
    assert 4 < supply.schedule.injection_kw.max() < 6


def test_placeholders_shrink_until_a_weak_grid_clears():
    draft = draft_market(table(LINES.replace(",100", ",3")), Choices())
    assert any("scaled to" in note for note in draft.notes)
    case = draft.case
    supplies = [clear_central(case.public(d), case.private(d)).awards["A"] for d in case.days]
    assert 1.5 < max(supply.schedule.injection_kw.max() for supply in supplies) < 3
