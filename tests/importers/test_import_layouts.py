"""Made-up exports in layouts that no sample has, each against values known by construction."""

import json
from datetime import UTC, date, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lemd.errors import InputError
from lemd.importers.exports import Options, import_meter, import_prices, read_meter

ZONE = ZoneInfo("Europe/Berlin")
PLAIN, SPRING, AUTUMN = date(2024, 5, 2), date(2024, 3, 30), date(2024, 10, 26)


def steps(first=PLAIN, minutes=30, days=3):
    """Local start, local end and mean kW of each step."""
    start, end = (
        int(datetime(*(first + timedelta(n)).timetuple()[:3], tzinfo=ZONE).timestamp())
        for n in (0, days)
    )
    edges = [datetime.fromtimestamp(t, ZONE) for t in range(start, end + 1, 60 * minutes)]
    kw = np.random.default_rng(minutes).integers(1, 50, len(edges) - 1) * 0.12
    return list(zip(edges, edges[1:], kw.round(2).tolist(), strict=False))


def write(folder, content, name="export.csv", encoding="utf-8"):
    path = folder / name
    path.write_bytes((content if isinstance(content, str) else "\n".join(content)).encode(encoding))
    return path


def holds(profile, rows, column="kw", factor=1):
    assert profile.starts.tolist() == [start.timestamp() for start, _, _ in rows]
    assert profile.columns[column] == pytest.approx([factor * kw for _, _, kw in rows], abs=1e-6)


def comma(value):
    return f"{value:.3f}".replace(".", ",")


def by_day(rows):
    days = {}
    for row in rows:
        days.setdefault(row[0].date(), []).append(row)
    return days


def running(rows, start=8000.0):
    readings = start + np.cumsum([0] + [kw / 2 for _, _, kw in rows])
    return zip([rows[0][0]] + [end for _, end, _ in rows], readings.tolist(), strict=True)


METERS = {
    "british": lambda rows: [
        "Consumption (kWh), Estimated Cost Inc. Tax (p), Start, End",
        *(f"{kw / 2}, {kw * 9:.2f}, {a.isoformat()}, {b.isoformat()}" for a, b, kw in rows),
    ],
    "french": lambda rows: [
        "Identifiant PRM;Type de donnees;Date de debut;Date de fin;Etape metier;Unite;Pas",
        "14000000000001;Courbe de charge;02/05/2024;05/05/2024;Comptage Brut;W;",
        "Horodate;Valeur",
        *(f"{b.isoformat()};{kw * 1000:.0f}" for _, b, kw in rows),
    ],
    "american": lambda rows: [
        "Name,A CUSTOMER",
        'Address,"1 MAIN ST, TOWN"',
        "Account Number,1234567890",
        "",
        "TYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST,NOTES",
        *(
            f"Electric usage,{a.month}/{a.day}/{a:%y},{a:%H:%M},{a + timedelta(minutes=29):%H:%M},"
            f"{kw / 2},kWh,${kw / 9:.2f},"
            for a, _, kw in rows
        ),
    ],
    "twelve hours": lambda rows: [
        "Interval start,Demand kW",
        *(f'"{a:%b %d, %Y %I:%M %p}",{kw}' for a, _, kw in rows),
    ],
    "irish": lambda rows: [
        "MPRN,Meter Serial Number,Read Value,Read Type,Read Date and End Time",
        *(
            f"10000000001,24000001,{value},Active {way} Interval (kW),{b:%d-%m-%Y %H:%M}"
            for _, b, kw in rows[::-1]
            for way, value in (("Import", round(kw + 1, 2)), ("Export", 1.0))
        ),
    ],
    "tariff columns": lambda rows: [
        "Datum;Uhrzeit;Wochentag;Bezug HT [Wh];Bezug NT [Wh];Blindarbeit [kvarh]",
        *(
            f"{a:%d.%m.%y};{a:%H:%M} - {b:%H:%M};{a:%a};"
            + (f"{kw * 500:.0f};" if 6 <= a.hour < 22 else f";{kw * 500:.0f}")
            + ";0,1"
            for a, b, kw in rows
        ),
    ],
    "counters by tariff": lambda rows: [
        "time,Import T1 kWh,Import T2 kWh,Export T1 kWh,Export T2 kWh,L1 max W",
        *(
            f"{t:%Y-%m-%d %H:%M},{v / 4:.4f},{3 * v / 4:.4f},0.011,0.000,{t.minute + t.hour}"
            for t, v in running(rows)
        ),
    ],
    "grouped thousands": lambda rows: [
        "Zeitpunkt;Zählerstand 1.8.0 (kWh)",
        *(
            f"{t:%d.%m.%Y %H:%M};" + f"{v:,.2f}".translate({44: ".", 46: ","})
            for t, v in running(rows)
        ),
    ],
    "units in cells": lambda rows: [
        "Von\tVerbrauch",
        *(f"{a:%d.%m.%Y, %H:%M} Uhr\t{comma(kw / 2)} kWh" for a, _, kw in rows),
        "Summe\t99,0 kWh",
    ],
    "two header rows": lambda rows: [
        "Report of 01.01.2025;;",
        ";Bezug;Einspeisung",
        "Zeit;kWh;kWh",
        *(f"{a:%d.%m.%Y %H:%M};{comma(kw / 2 + 1)};1" for a, _, kw in rows),
    ],
    "aligned by spaces": lambda rows: [
        "start              power_kw",
        *(f"{a:%Y-%m-%d %H:%M}   {kw:6.2f}" for a, _, kw in rows),
    ],
    "closing midnight": lambda rows: [
        "Nr;Datum;Uhrzeit;Wert kWh",
        *(f"{n};{a:%d.%m.%Y};{b:%H:%M};{kw / 2}" for n, (a, b, kw) in enumerate(rows, 1)),
    ],
    "merged dates": lambda rows: [
        "Datum;Von;kW",
        *(f"{a.date() if a.hour + a.minute == 0 else ''};{a:%H:%M};{kw}" for a, _, kw in rows),
    ],
    "epoch": lambda rows: ["ts|K W", *(f"{a.timestamp():.0f}|{kw}" for a, _, kw in rows)],
    "utc header": lambda rows: [
        "Period start (UTC),Energy (MWh)",
        *(f"{a.astimezone(UTC):%Y%m%d%H%M},{kw / 2000}" for a, _, kw in rows),
    ],
    "zone column": lambda rows: [
        "From,UTC offset,kWh",
        *(f"{a:%Y/%m/%d %H:%M},{a:%z},{kw / 2}" for a, _, kw in rows),
    ],
    "numbered periods": lambda rows: [
        "Settlement date,Settlement period,kWh",
        *(
            f"{day:%d/%m/%Y},{n},{kw / 2}"
            for day, part in by_day(rows).items()
            for n, (_, _, kw) in enumerate(part, 1)
        ),
    ],
    "numbered columns": lambda rows: [
        "Meter,Date,Unit," + ",".join(f"HH{n}" for n in range(1, 51)),
        *(
            f"77,{day},kWh," + ",".join(str(kw / 2) for _, _, kw in part)
            for day, part in by_day(rows).items()
        ),
    ],
    "json by meter": lambda rows: json.dumps(
        {
            "meters": [
                {
                    "direction": way,
                    "unit": "Wh",
                    "readings": [
                        {"from": a.isoformat(), "value": round(share * kw * 500)}
                        for a, _, kw in rows
                    ],
                }
                for way, share in (("import", 2), ("export", 1))
            ]
        }
    ),
    "json lines": lambda rows: [json.dumps({"end": b.isoformat(), "kW": kw}) for _, b, kw in rows],
    "xml attributes": lambda rows: [
        '<data unit="kW">',
        *(f'<reading start="{a.isoformat()}">{kw}</reading>' for a, _, kw in rows),
        "</data>",
    ],
}

PRICES = {
    "cents": lambda rows: [
        "Datum;von;Zeitzone von;bis;Zeitzone bis;Spotmarktpreis in ct/kWh",
        *(f"{a:%d.%m.%Y};{a:%H:%M};{a:%Z};{b:%H:%M};{b:%Z};{comma(v / 10)}" for a, b, v in rows),
    ],
    "hour numbers": lambda rows: [
        "Date,Hour,Price (€/MWh),Volume (MWh)",
        *(
            f"{day},{n},{v},{1000 + n}"
            for day, part in by_day(rows).items()
            for n, (_, _, v) in enumerate(part, 1)
        ),
    ],
    "hour ranges": lambda rows: [
        "Elspot Prices in EUR/MWh",
        ";Hours;SYS",
        *(f"{a:%d-%m-%Y};{a:%H} - {(a.hour + 1) % 24:02};{comma(v)}" for a, _, v in rows),
    ],
    "parallel arrays": lambda rows: json.dumps(
        {
            "unix_seconds": [int(a.timestamp()) for a, _, _ in rows],
            "price": [v for _, _, v in rows],
            "unit": "EUR / MWh",
        }
    ),
    "keyed by time": lambda rows: json.dumps(
        {"unit": "EUR/kWh", "prices": {a.isoformat(): v / 1000 for a, _, v in rows}}
    ),
    "pairs": lambda rows: json.dumps(
        {"unit": "€/MWh", "series": [[int(a.timestamp()) * 1000, v] for a, _, v in rows]}
    ),
    "per kwh": lambda rows: json.dumps(
        [
            {"EUR_per_kWh": v / 1000, "EXR": 11.5, "time_start": str(a), "time_end": str(b)}
            for a, b, v in rows
        ]
    ),
    "excel day numbers": lambda rows: [
        "Date;EUR/MWh",
        *(
            f"{(a.replace(tzinfo=None) - datetime(1899, 12, 30)) / timedelta(1):.6f};{v}"
            for a, _, v in rows
        ),
    ],
}


@pytest.mark.parametrize("first", [PLAIN, SPRING, AUTUMN])
@pytest.mark.parametrize("layout", METERS)
def test_meter_layouts_need_no_option(tmp_path, layout, first):
    rows = steps(first)
    holds(read_meter(write(tmp_path, METERS[layout](rows)), ZONE), rows)


@pytest.mark.parametrize("first", [PLAIN, SPRING, AUTUMN])
@pytest.mark.parametrize("layout", PRICES)
def test_price_layouts_need_no_option(tmp_path, layout, first):
    rows = steps(first, 60)
    path = write(tmp_path, PRICES[layout](rows))
    holds(import_prices([path], Options(ZONE), "EUR").profile, rows, "spot")


def meter(folder, content, **options):
    return import_meter([write(folder, content)], Options(ZONE, **options))


@pytest.mark.parametrize("label", ["{0:%H:%M}", "{1.hour}:{1:%M}", "{0:%H:%M}-{1:%H:%M}"])
def test_a_day_to_a_row_with_registers(tmp_path, label):
    rows = steps()
    lines = ["Readings in kWh", "Customer,Capacity,Category,date,"]
    lines[1] += ",".join(label.format(a, b) for a, b, _ in rows[:48]) + ",Total,Quality"
    for day, part in by_day(rows).items():
        for category, share in (("GC", 0.5), ("GG", 2)):
            cells = ",".join(str(share * kw) for _, _, kw in part)
            lines.append(f"1,3.78,{category},{day:%d/%m/%Y},{cells},99.5,A")
    holds(meter(tmp_path, lines, columns=("GC",)).profile, rows)
    with pytest.raises(InputError, match=r"(?s)--column.*GC.*GG"):
        meter(tmp_path, lines)


def test_a_day_to_a_column(tmp_path):
    days = by_day(rows := steps())
    lines = ["kW;" + ";".join(f"{day:%d.%m.%Y}" for day in days)]
    for step in zip(*days.values(), strict=True):
        lines.append(f"{step[0][0]:%H:%M};" + ";".join(comma(kw) for _, _, kw in step))
    holds(meter(tmp_path, lines, unit="kW").profile, rows)


@pytest.mark.parametrize("split", [False, True])
def test_a_workbook_with_a_sheet_for_each_day(tmp_path, split):
    rows = steps(AUTUMN)
    book = openpyxl.Workbook()
    book.active.append(["Exported", datetime(2025, 1, 1), 3])
    for day, part in by_day(rows).items():
        sheet = book.create_sheet(f"Day {day.day}")
        sheet.append(["Load profile"])
        sheet.append([])
        sheet.append([*(["Date", "Time"] if split else ["Time"]), "kWh"])
        for a, _, kw in part:
            when = [a.date(), a.time()] if split else [a.replace(tzinfo=None)]
            sheet.append([*when, kw / 2])
    book.save(tmp_path / "book.xlsx")
    holds(read_meter(tmp_path / "book.xlsx", ZONE), rows)


@settings(max_examples=120, derandomize=True, deadline=None, database=None)
@given(
    first=st.sampled_from([PLAIN, SPRING, AUTUMN]),
    minutes=st.sampled_from([10, 15, 30, 60]),
    target=st.sampled_from([5, 12, 15, 60]),
    spelling=st.sampled_from(["%Y-%m-%d %H:%M", "%d.%m.%Y;%H:%M", "%m/%d/%Y %H:%M:%S%z"]),
    side=st.sampled_from(["start", "end", "end by the old clock", "range"]),
    unit=st.sampled_from(["kWh", "Wh", "kW", "W"]),
    separator=st.sampled_from(";,\t"),
    mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    newest_first=st.booleans(),
)
def test_any_mix_of_habits_keeps_the_energy_of_each_hour(
    tmp_path_factory,
    first,
    minutes,
    target,
    spelling,
    side,
    unit,
    separator,
    mark,
    encoding,
    newest_first,
):
    rows = steps(first, minutes, 2)
    scale = (1 if unit[0] == "k" else 1000) * (minutes / 60 if unit[-1] == "h" else 1)
    header = ["Datum", *["Zeit"] * (";" in spelling), f"Zähler [{unit}]"]
    lines = []
    for a, b, kw in rows:
        old = b.astimezone(timezone(a.utcoffset()))
        stamp = {"end": b, "end by the old clock": old}.get(side, a).strftime(spelling)
        if side == "range":
            stamp += " - " + b.strftime(spelling.split(";")[-1])
        cells = [*stamp.split(";"), f"{kw * scale:.4f}".replace(".", mark)]
        lines.append(separator.join(f'"{c}"' if separator in c else c for c in cells))
    lines = ["Übersicht", "", separator.join(header), *lines[:: -1 if newest_first else 1]]
    path = write(tmp_path_factory.getbasetemp(), lines, encoding=encoding)
    profile = import_meter([path], Options(ZONE, step_minutes=target)).profile
    assert profile.starts[0] == rows[0][0].timestamp()
    hourly = np.reshape([kw for _, _, kw in rows], (-1, 60 // minutes)).mean(axis=1)
    assert profile.columns["kw"].reshape(-1, 60 // target).mean(axis=1) == pytest.approx(hourly)


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(layout=st.sampled_from([*METERS, *PRICES]), data=st.data())
def test_a_damaged_export_is_read_or_refused_but_never_crashes(tmp_path_factory, layout, data):
    content = (METERS | PRICES)[layout](steps(AUTUMN + timedelta(1), 60, 1))
    text = content if isinstance(content, str) else "\n".join(content)
    for _ in range(data.draw(st.integers(1, 3))):
        at, cut = data.draw(st.integers(0, len(text))), data.draw(st.sampled_from([0, 1, 9, 9999]))
        text = text[:at] + data.draw(st.text('09,;.:-"\n e{[]}<', max_size=3)) + text[at + cut :]
    path = write(tmp_path_factory.getbasetemp(), text)
    try:
        result = (import_meter if layout in METERS else import_prices)([path], Options(ZONE))
    except InputError as error:
        assert "export.csv" in str(error)
    else:
        assert all(np.isfinite(values).all() for values in result.profile.columns.values())
        assert (np.diff(result.profile.starts) > 0).all()


def simple(rows, header="start,kW"):
    return [header, *(f"{a:%Y-%m-%d %H:%M},{kw}" for a, _, kw in rows)]


@pytest.mark.parametrize(
    ("lines", "option", "answer"),
    [
        (simple(steps(), "start,value"), "--unit", {"unit": "kW"}),
        (simple(steps()[9:-9], "Zeit,kW"), "--stamps", {"stamps": "start"}),
        (
            ["start,kW", *(f"{a:%d/%m/%Y %H:%M},{kw}" for a, _, kw in steps(days=1))],
            "--dates",
            {"dates": "dmy"},
        ),
        (
            ["start;W", *(f"{a};" + f"{kw * 1e3:,.0f}".replace(",", ".") for a, _, kw in steps())],
            "--decimal",
            {"decimal": "comma"},
        ),
        (
            simple([(a.astimezone(UTC), b, kw) for a, b, kw in steps(SPRING)]),
            "--file-timezone",
            {"file_zone": UTC},
        ),
    ],
)
def test_an_open_question_names_the_option_that_settles_it(tmp_path, lines, option, answer):
    with pytest.raises(InputError, match=option):
        meter(tmp_path, lines)
    values = meter(tmp_path, lines, **answer).profile.columns["kw"]
    truth = [kw for _, _, kw in steps()[9 if option == "--stamps" else 0 :]]
    assert values == pytest.approx(truth[: len(values)])
    assert len(values) == len(lines) - 1


def test_a_small_counter_is_not_guessed(tmp_path):
    rows = steps(days=1)
    lines = ["time,kWh", *(f"{t},{v / 100}" for t, v in running(rows, 0))]
    with pytest.raises(InputError, match="--counter"):
        meter(tmp_path, lines)
    holds(meter(tmp_path, lines, counter=True).profile, rows, factor=0.01)


def test_a_counter_that_drops_out_or_is_replaced_invents_no_energy(tmp_path):
    rows = steps(days=1)
    readings = [(t, v - 8000 * (n >= 40)) for n, (t, v) in enumerate(running(rows))]
    readings[10] = (readings[10][0], 0)
    result = meter(tmp_path, ["time,meter reading kWh", *(f"{t},{v}" for t, v in readings)])
    assert result.profile.columns["kw"].sum() == pytest.approx(
        sum(r[2] for r in rows) - rows[39][2]
    )
    assert "runs backwards" in " ".join(result.notes)


def test_a_gap_is_reported_and_filled_only_on_request(tmp_path):
    rows = steps()
    kept = rows[:20] + rows[22:]
    result = meter(tmp_path, simple(kept))
    holds(result.profile, kept)
    assert "2024-05-02 10:00-11:00" in " ".join(result.notes)
    assert len(meter(tmp_path, simple(kept), step_minutes=60).profile.starts) == 71
    with pytest.raises(InputError, match=r"2024-05-02 10:00-11:00.*--fill"):
        meter(tmp_path, simple(kept), day=PLAIN)
    before, after = rows[19][2], rows[22][2]
    fills = {"zero": 0, "previous": before, "linear": (2 * before + after) / 3}
    for fill, value in fills.items():
        filled = meter(tmp_path, simple(kept), day=PLAIN, fill=fill).profile.columns["kw"]
        assert (len(filled), filled[20]) == (48, pytest.approx(value))


def test_prices_that_change_their_step(tmp_path):
    hours, quarters = steps(PLAIN, 60, 1), steps(PLAIN + timedelta(1), 15, 1)
    path = write(tmp_path, simple(hours + quarters, "time,EUR/MWh"))
    spot = import_prices([path], Options(ZONE)).profile.columns["spot"]
    assert spot == pytest.approx(
        [v for *_, v in hours for _ in range(4)] + [v for *_, v in quarters]
    )


def test_areas_in_rows_are_never_mixed(tmp_path):
    rows = steps(minutes=60)
    lines = ["time,where,EUR/MWh"]
    lines += [f"{a},{area},{v * k}" for a, _, v in rows for area, k in (("NO1", 1), ("NO10", 2))]
    path = write(tmp_path, lines)
    holds(import_prices([path], Options(ZONE, ("no1",))).profile, rows, "spot")
    with pytest.raises(InputError, match=r"(?s)--column.*NO1.*NO10"):
        import_prices([path], Options(ZONE))


def test_overlapping_downloads_join_if_they_agree(tmp_path):
    rows = steps()
    paths = [
        write(tmp_path, simple(rows[:96]), "a.csv"),
        write(tmp_path, simple(rows[48:]), "b.csv"),
    ]
    holds(import_meter(paths, Options(ZONE)).profile, rows)
    write(tmp_path, simple([(a, b, kw + 1) for a, b, kw in rows[48:]]), "b.csv")
    with pytest.raises(InputError, match="differ at 2024-05-03"):
        import_meter(paths, Options(ZONE))


@pytest.mark.parametrize(
    ("content", "fault"),
    [
        ("[" * 100_000, "nested deeper"),
        ('{"a":' * 70 + "1" + "}" * 70, "nested deeper"),
        ("<a>" * 100_000, "nested deeper"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "entities"),
        ("start,kW\n2024-01-01 00:00,1\n2024-01-01 00:01,1\n2190-01-01 00:00,1", "mistyped date"),
        ("start,kW\n2024-01-01 01:00,1\n2024-01-01 01:00,2", "line 3: has the time of line 2"),
        ("start,kW\n2024-01-01 00:00,1\n2024-01-01 25:00,2\n2024-01-01 01:00,2", "line 3"),
        ("start,kW\n2024-01-01 00:00,1,5\n2024-01-01 01:00,2,5", "more cells than the header"),
        ("day,kWh\n2024-01-01,10\n2024-01-02,9", "no time of day"),
        ("start,kW\n", "no rows"),
        ("", "is empty"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(tmp_path, content, fault):
    with pytest.raises(InputError, match=fault):
        meter(tmp_path, content)
