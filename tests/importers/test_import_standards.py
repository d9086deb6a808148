"""EDA, SDAT, MSCONS, NEM12, Green Button and ENTSO-E, and files with many metering points."""

import csv
import gzip
import io
import re
import stat
import subprocess
import sys
from datetime import date, timedelta

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from imported import holds, meter, prices, said, saved
from typer.testing import CliRunner

from harness import export_files as files
from harness.export_files import BRISBANE, METER_FORMATS, ZONE, Flow, day_steps
from lemd.cli.app import build
from lemd.errors import InputError
from lemd.formats.profile_file import read_profile
from lemd.importers.exports import Options, archives, parse_prices, read_meter
from lemd.importers.exports.meter_folder import file_name
from lemd.importers.exports.points import metering_points
from lemd.importers.exports.standards import channel

PLAIN, SPRING, AUTUMN = date(2024, 5, 2), date(2024, 3, 31), date(2024, 10, 27)
STEPS = day_steps(PLAIN, minutes=60)
NEM_STEPS = day_steps(PLAIN, 2, 30, zone=BRISBANE)


def quick(examples):
    return settings(max_examples=examples, derandomize=True, deadline=None, database=None)


def zone_for(kind):
    return BRISBANE if kind == "nem12" else ZONE


@quick(60)
@given(
    kind=st.sampled_from(list(METER_FORMATS)),
    first=st.sampled_from([PLAIN, SPRING, AUTUMN]),
    minutes=st.sampled_from([15, 60]),
    ways=st.lists(st.sampled_from([(False,), (True,), (False, True)]), min_size=1, max_size=3),
    substitutes=st.sets(st.integers(0, 22), max_size=4),
    pack=st.sampled_from([bytes, gzip.compress, lambda data: files.zipped({"a/b.txt": data})]),
)
def test_every_point_keeps_its_energy_direction_and_flags(
    tmp_path_factory, kind, first, minutes, ways, substitutes, pack
):
    flows = [
        Flow(f"P{n}", out, day_steps(first, 1, minutes, 2 * n + out, zone_for(kind), substitutes))
        for n, own in enumerate(ways)
        for out in own
    ]
    paths = saved(tmp_path_factory.getbasetemp(), [pack(METER_FORMATS[kind](flows).encode())])
    points = list(metering_points(paths, Options(zone_for(kind)), []))
    assert [point.name for point in points] == [f"P{n}" for n in range(len(ways))]
    for point in points:
        own = [flow for flow in flows if flow.point == point.name]
        net = [
            step._replace(kwh=sum((-1) ** flow.fed_in * flow.steps[n].kwh for flow in own))
            for n, step in enumerate(own[0].steps)
        ]
        holds(point.reading, net)
        flags = point.reading.profile.columns.get("provisional", [0] * len(net))
        assert list(flags) == [step.substitute for step in net]


@quick(150)
@given(kind=st.sampled_from([*METER_FORMATS, "entsoe"]), tolerant=st.booleans(), data=st.data())
def test_a_damaged_delivery_is_read_or_refused_but_never_crashes(
    tmp_path_factory, kind, tolerant, data
):
    flows = [Flow("P1", False, day_steps(AUTUMN, 1, 60, 0, zone_for(kind), {3}))]
    text = METER_FORMATS[kind](flows) if kind != "entsoe" else files.entsoe([("A01", 1, STEPS)])
    for _ in range(data.draw(st.integers(1, 3))):
        at, cut = data.draw(st.integers(0, len(text))), data.draw(st.sampled_from([0, 1, 9, 9999]))
        text = text[:at] + data.draw(st.text("09,;.:+-?'\n<>V", max_size=3)) + text[at + cut :]
    read = prices if kind == "entsoe" else meter
    try:
        profile = read(tmp_path_factory.getbasetemp(), text, skip_faults=tolerant).profile
    except InputError as error:
        assert "export0" in str(error)
    else:
        assert all((abs(values) < 1e30).all() for values in profile.columns.values())
        assert (profile.ends[:-1] <= profile.starts[1:]).all()


@pytest.mark.parametrize("kind", METER_FORMATS)
def test_two_members_are_never_netted_or_joined(tmp_path, kind):
    steps = day_steps(PLAIN, zone=zone_for(kind))
    text = METER_FORMATS[kind]([Flow("P1", False, steps), Flow("P2", True, steps)])
    with pytest.raises(InputError, match=r"(?s)2 metering points.*--split.*P1.*P2"):
        meter(tmp_path, text)
    holds(meter(tmp_path, text, columns=("P2",), zone=zone_for(kind)), steps, -1)
    next_day = day_steps(PLAIN + timedelta(1), zone=zone_for(kind))
    other = METER_FORMATS[kind]([Flow("P2", False, next_day)])
    with pytest.raises(InputError, match="2 metering points"):
        meter(tmp_path, METER_FORMATS[kind]([Flow("P1", False, steps)]), other)


@pytest.mark.parametrize(
    ("make", "late"),
    [
        (files.sdat, "2025-02-01T00:00:00Z"),
        (files.mscons, "202502010000"),
        (files.nem12, "20250201"),
    ],
)
def test_a_later_delivery_replaces_an_earlier_one(tmp_path, make, late):
    zone = zone_for(make.__name__)
    early = day_steps(PLAIN, 2, 60, 1, zone, range(24, 48))
    final = day_steps(PLAIN + timedelta(1), 1, 60, 2, zone)
    result = meter(tmp_path, make([Flow("P", False, final)], late), make([Flow("P", False, early)]))
    holds(result, early[:24] + final)
    assert not result.profile.columns["provisional"].any()
    with pytest.raises(InputError, match="differ at"):
        meter(
            tmp_path,
            make([Flow("P", False, final)]),
            make([Flow("P", False, [s._replace(substitute=False) for s in early])]),
        )


def test_a_longer_step_is_provisional_if_a_part_of_it_is(tmp_path):
    text = files.sdat([Flow("P", False, day_steps(PLAIN, substitutes={7}))])
    flags = meter(tmp_path, text, step_minutes=60).profile.columns["provisional"]
    assert flags.tolist() == [0, 1] + [0] * 22


def nem_channel(suffix, unit="kWh", fitted="E1E2Q1", days=slice(None)):
    lines = files.nem12([Flow("N1", False, NEM_STEPS)]).split()[1:-1]
    return [f"200,N1,{fitted},1,{suffix},,77,{unit},30,", *lines[1:][days]]


def test_nem12_adds_elements_and_keeps_market_time(tmp_path):
    lines = nem_channel("E1") + nem_channel("E2", "Wh") + nem_channel("Q1", "kVArh")
    result = meter(tmp_path, lines, zone=files.ZoneInfo("Australia/Adelaide"))
    holds(result, NEM_STEPS, 1.001)
    assert re.search("left out.*Q1", said(result))


def test_nem12_has_no_feed_in_before_the_register_is_fitted(tmp_path):
    lines = nem_channel("E1", fitted="E1", days=slice(1))
    for suffix in ("E1", "B1"):
        lines += nem_channel(suffix, fitted="E1B1", days=slice(1, 2))
    holds(meter(tmp_path, lines), NEM_STEPS[:48] + [s._replace(kwh=0) for s in NEM_STEPS[48:]])


def test_nem12_nulls_and_short_days_are_gaps(tmp_path):
    head, first, second = nem_channel("E1")
    nulls = [head, first.replace(",A,", ",V,"), "400,1,2,N,,", "400,3,48,F14,,", second]
    result = meter(tmp_path, nulls)
    holds(result, NEM_STEPS[2:])
    assert result.profile.columns["provisional"].sum() == 46
    short = [head, first.replace(f",{NEM_STEPS[5].kwh},", ",", 1), second]
    with pytest.raises(InputError, match="line 2: has not the 48 values"):
        meter(tmp_path, short)
    holds(meter(tmp_path, short, day=PLAIN + timedelta(1), zone=BRISBANE), NEM_STEPS[48:])


MSCONS = files.mscons([Flow("P", False, STEPS)], utc=False)


@pytest.mark.parametrize(
    "text",
    [
        MSCONS.removeprefix("UNA:+.? '"),
        MSCONS.replace("'", "'\r\n"),
        re.sub("(.{80})", "\\1\n", MSCONS),
        re.sub(r"(QTY\+220:\d)\.", r"\1,", MSCONS),
        MSCONS.replace("?+02:303", ":203"),
        MSCONS.replace("?+", "+").replace("?:", ":"),
        MSCONS.replace("+", "*").replace("?*", "+").replace("'", "~"),
        re.sub(r"(QTY[^']*)", r"\1:KWT", MSCONS).replace("1.29.0", "1.5.0"),
        re.sub(r"DTM\+16[34][^']*'", "", MSCONS).replace(
            "LIN+", "DTM+163:202405020000?+02:303'DTM+672:60:806'LIN+"
        ),
    ],
    ids=range(9),
)
def test_mscons_as_senders_vary_it(tmp_path, text):
    holds(meter(tmp_path, text), STEPS)


def test_mscons_quality_and_a_cut_off_message(tmp_path):
    text = MSCONS.replace("QTY+220", "QTY+20", 1).replace("QTY+220", "QTY+Z18", 1)
    result = meter(tmp_path, text)
    holds(result, STEPS[1:])
    assert result.profile.columns["provisional"].tolist() == [1] + [0] * 22
    with pytest.raises(InputError, match="cut off"):
        meter(tmp_path, MSCONS[:-40])
    assert len(read_meter(saved(tmp_path, [MSCONS[:-40]])[0], ZONE).starts) == 23


def test_an_eda_workbook_gives_what_was_metered(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Zeitraum von", "02.05.2024", 1.5])
    sheet = book.create_sheet("Energiedaten")
    for row in files.eda_rows([Flow("AT1", False, STEPS)]):
        sheet.append(row)
    book.save(data := io.BytesIO())
    result = meter(tmp_path, data.getvalue())
    holds(result, STEPS)
    assert "Anteil" in said(result)
    holds(meter(tmp_path, data.getvalue(), columns=("AT1 Anteil",)), STEPS, 0.25)


def test_sdat_shares_are_not_the_meter(tmp_path):
    share = files.sdat([Flow("P", False, day_steps(PLAIN, 1, 60, 5))], product="2404050010123")
    holds(meter(tmp_path, share, files.sdat([Flow("P", False, STEPS)])), STEPS)
    with pytest.raises(InputError, match="no metered total"):
        meter(tmp_path, share)


def test_green_button_believes_a_declared_counter_unless_it_falls(tmp_path):
    counter = "<accumulationBehaviour>1</accumulationBehaviour>"
    totals = [s._replace(kwh=sum(t.kwh for t in STEPS[: n + 1])) for n, s in enumerate(STEPS)]
    holds(meter(tmp_path, files.green_button([Flow("1", False, totals)], counter)), STEPS[1:])
    with pytest.raises(InputError, match=r"declared cumulative.*--no-counter"):
        meter(tmp_path, files.green_button([Flow("1", False, STEPS)], counter))
    steps = files.green_button([Flow("1", False, totals)], counter.replace("1", "4"))
    holds(meter(tmp_path, steps), totals)
    both = [files.green_button([Flow("1", out, STEPS)]) for out in (False, True)]
    holds(meter(tmp_path, *both), STEPS, 0)


ONE = [Flow("P", False, STEPS)]


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (files.green_button(ONE, "<commodity>7</commodity>"), "measures gas"),
        (files.green_button(ONE, "", service=1), "measures gas"),
        (MSCONS.replace("1-1?:1.29.0", "7-20?:99.33.17"), "measures gas"),
        (MSCONS.replace("1.29.0", "5.29.0"), "reactive energy"),
        (files.sdat(ONE, product="8716867000047"), "not active"),
        (MSCONS.replace("BGM+7+1+9", "BGM+7+1+1"), "cancels"),
        (files.sdat(ONE).replace("Status>9", "Status>1"), "cancels"),
        (MSCONS.replace("MSCONS", "UTILMD"), "UTILMD, which lemd does not read"),
        ("100,NEM13,200401011030,A,B\n250,N1,11,1,11,N1,77,E\n900", "NEM13"),
        ("<AggregatedMeteredData_13><a/></AggregatedMeteredData_13>", "E31"),
        ("<ESLBillingData><Meter/></ESLBillingData>", "ESL"),
        ("<Workbook><Worksheet/></Workbook>", "Excel 2003"),
        ("<GL_MarketDocument><TimeSeries/></GL_MarketDocument>", "GL_MarketDocument, which"),
        (files.zipped({"xl/workbook.bin": "x"}), "xlsb"),
        (files.zipped({"Index/Document.iwa": "x"}), "Numbers"),
        (b"PAR1\x15\x04", "Parquet"),
        (gzip.compress(b"time,kw\n" * 99)[:-9], "damaged"),
    ],
    ids=range(17),
)
def test_what_is_not_read_is_named(tmp_path, content, name):
    with pytest.raises(InputError, match=name):
        meter(tmp_path, content, unit="kWh")


def test_only_the_coupled_day_ahead_auction_becomes_spot(tmp_path):
    first, other = day_steps(PLAIN), day_steps(PLAIN, seed=1)
    text = files.entsoe([("A07", 1, other), ("A01", 2, other), ("A01", 1, first)])
    holds(parse_prices(text.encode(), "answer", Options(ZONE)), first)
    for contract, sequence, word in (("A01", 2, "sequence 2"), ("A07", None, "intraday")):
        text = files.entsoe([(contract, sequence, other)])
        with pytest.raises(InputError, match=f"--column '{word}'"):
            prices(tmp_path, text, columns=("ZONE",))
        holds(prices(tmp_path, text, columns=(word,)), other)


@pytest.mark.parametrize("kind", sorted(METER_FORMATS.keys() - {"eda"}))
def test_the_limits_on_values_and_series_hold(tmp_path, monkeypatch, kind):
    text = METER_FORMATS[kind]([Flow(f"P{n}", False, NEM_STEPS) for n in range(3)])
    for limit, value in (("MAX_READINGS", 100), ("MAX_SERIES", 1)):
        with monkeypatch.context() as patch, pytest.raises(InputError, match="the limit"):
            patch.setattr(channel, limit, value)
            meter(tmp_path, text)


def test_an_archive_unpacks_no_further_than_a_file_may_be_long(tmp_path, monkeypatch):
    monkeypatch.setattr(archives, "MAX_BYTES", 3000)
    half = gzip.compress(MSCONS.encode())
    for data in (gzip.compress(b" " * 4000), files.zipped({"a.gz": half, "b.gz": half})):
        with pytest.raises(InputError, match="unpacks to more than the limit"):
            meter(tmp_path, data)


def test_a_node_reads_its_history_without_heavy_libraries(tmp_path):
    script = """if True:
        import sys, pathlib, zoneinfo
        from lemd.formats.exports import read_meter
        for name in sys.argv[1:]:
            read_meter(pathlib.Path(name), zoneinfo.ZoneInfo("UTC"))
        print(*{"pandas", "scipy", "cvxpy", "openpyxl", "xlrd", "pydifact"} & sys.modules.keys())
    """
    paths = saved(tmp_path, [nem_channel("E1"), ["time,kw", "2024-01-01 01:00,1"]])
    command = [sys.executable, "-c", script, *paths]
    assert subprocess.run(command, capture_output=True, timeout=60, check=True).stdout == b"\n"


def run(*arguments):
    arguments = ["import", "meter", *map(str, arguments), "--timezone", "Europe/Berlin"]
    result = CliRunner().invoke(build(), arguments)
    return list(csv.DictReader(io.StringIO(result.stdout))), result.exception


def test_a_split_gives_each_member_a_private_meter_file(tmp_path):
    marked = day_steps(PLAIN, 1, 60, 3, substitutes={2})
    flows = [Flow("CH1", False, STEPS), Flow("=../x", True, marked)]
    (path,) = saved(tmp_path, [files.sdat(flows)])
    listed, _ = run(path, "--list")
    assert [(row["metering_point"], row["provisional_steps"]) for row in listed] == [
        ("CH1", "0"),
        ("'=../x", "1"),
    ]
    assert float(listed[1]["net_kwh"]) == pytest.approx(-sum(step.kwh for step in marked))
    rows, error = run(path, "--split", folder := tmp_path / "out")
    assert error is None and rows[0]["file"] == "CH1.meter.csv"
    assert sorted(p.name for p in folder.iterdir()) == sorted(row["file"] for row in rows)
    assert {stat.S_IMODE(p.stat().st_mode) for p in folder.iterdir()} == {0o600}
    profile = read_profile(folder / rows[1]["file"], ZONE, required=["kw", "provisional"])
    assert profile.columns["kw"] == pytest.approx([-step.kwh for step in marked])
    assert profile.columns["provisional"].tolist() == [step.substitute for step in marked]
    again = meter(tmp_path, (folder / rows[1]["file"]).read_text())
    assert again.profile.columns["provisional"].sum() == 1


def test_a_split_keeps_earlier_days_and_outlives_one_bad_point(tmp_path):
    folder, later = tmp_path / "out", day_steps(PLAIN + timedelta(1), 1, 60, 4)
    run(*saved(tmp_path, [files.mscons([Flow("A", False, STEPS)])]), "--split", folder)
    (folder / "B.meter.csv").write_text("time,injection_kw,signal_kw\n")
    text = files.mscons([Flow("B", False, later), Flow("A", False, later)])
    _, error = run(*saved(tmp_path, [text]), "--split", folder)
    assert "B.meter.csv: is there already" in str(error)
    assert (folder / "B.meter.csv").read_text() == "time,injection_kw,signal_kw\n"
    holds(meter(tmp_path, (folder / "A.meter.csv").read_text()), STEPS + later)


@pytest.mark.parametrize(
    ("header", "cells", "names"),
    [
        (
            "Flat 1 import kWh,Flat 1 export kWh,Flat 2 import kWh",
            ["{0},0,{0}"],
            ["Flat 1", "Flat 2"],
        ),
        ("Meter,Register,Volume kWh", ["M1,Offtake Day,{0}", "M2,Offtake Day,{0}"], ["M1", "M2"]),
        (
            "EAN,kWh",
            ["541000000000000001,{0}", "541000000000000002,{0}"],
            [f"54100000000000000{n}" for n in (1, 2)],
        ),
        ("Import kWh,Export kWh", ["{0},0"], ["export0"]),
    ],
)
def test_a_plain_table_is_split_too(tmp_path, header, cells, names):
    lines = [f"start,{header}", *(f"{s.start},{c.format(s.kwh)}" for s in STEPS for c in cells)]
    points = list(metering_points(saved(tmp_path, [lines]), Options(ZONE), []))
    assert [point.name for point in points] == names
    for point in points:
        holds(point.reading, STEPS)


@quick(100)
@given(st.lists(st.text("aA/.- \0ü", max_size=4) | st.just("NUL"), unique=True))
def test_file_names_are_safe_and_distinct(points):
    names = [file_name(point) for point in points]
    assert len({name.lower() for name in names}) == len(points)
    assert all(re.fullmatch(r"(?!NUL\.)[A-Za-z0-9][A-Za-z0-9-]*\.meter\.csv", n) for n in names)
