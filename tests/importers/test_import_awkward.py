"""Tables that invite a wrong reading, or look as if they could not be read."""

import io
import re
from datetime import UTC, date, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest
import xlwt
from imported import holds, meter, prices, said, saved
from openpyxl.utils.datetime import CALENDAR_MAC_1904
from typer.testing import CliRunner

from harness.export_files import ZONE, day_steps, ods_content, zipped
from lemd.cli.app import build
from lemd.errors import InputError
from lemd.formats.text import decode
from lemd.importers.exports import read_meter

PLAIN, SPRING, AUTUMN = date(2024, 5, 14), date(2024, 3, 31), date(2024, 10, 27)
WINTER = date(2024, 1, 15)
STEPS = day_steps(PLAIN, minutes=60)
TWO_DAYS = day_steps(PLAIN, 2, 60)


def table(header, row="{k}", steps=STEPS):
    rows = (f"{s.start:%Y-%m-%d %H:%M}," + row.format(k=s.kwh, h=s.kwh / 2) for s in steps)
    return [f"start,{header}", *rows]


def test_whose_midnight_is_asked_where_it_matters(tmp_path):
    steps = day_steps(WINTER, 2, 60, zone=UTC)
    lines = ["time,kWh", *(f"{s.start.isoformat()},{s.kwh}" for s in steps)]
    with pytest.raises(InputError, match="--stamps"):
        meter(tmp_path, lines)
    holds(meter(tmp_path, lines, stamps="start"), steps)
    holds(meter(tmp_path, lines, zone=ZoneInfo("America/New_York")), steps)
    with pytest.raises(InputError, match="--stamps"):
        meter(tmp_path, [line.replace("+00:00", "") for line in lines], file_zone=UTC)
    auction = day_steps(WINTER, 1, 60)
    lines = ["time,EUR/MWh", *(f"{s.start.astimezone(UTC)},{s.kwh}" for s in auction)]
    with pytest.raises(InputError, match="--stamps"):
        prices(tmp_path, lines, zone=ZoneInfo("Europe/Helsinki"))
    holds(prices(tmp_path, lines), auction)


@pytest.mark.parametrize(
    ("lines", "sign"),
    [
        (table("Direction,Solar home kWh", "CONSUMPTION,{k}"), 1),
        (table("Type,Consumption kWh", "Export,{k}"), -1),
        (["Energierichtung,Einspeisung", "", *table("Verbrauch kWh")], -1),
        (table("Verbrauch 1-1:2.29.0 kWh"), -1),
        (table("Energy delivered to grid kWh"), -1),
        (table("Received from grid kWh"), 1),
        (table("Teruglevering kWh"), -1),
        (table("Customer,kWh", "Solar Ltd,{k}"), 1),
        (table("Vertragskonto 7 kWh"), 1),
        (table("Solarweg 3 Verbrauch kWh"), 1),
        (table("Load profile export kWh"), -1),
        (table("Type,Import kWh,Export kWh", "Consumption,{h},{k}"), -0.5),
        (table("Einspeisung kWh", "-{k}"), -1),
        ([line.replace("start", "time") for line in table("injection_kw,flow_kw", "-{k},9")], 1),
    ],
)
def test_a_stated_direction_outranks_a_word(tmp_path, lines, sign):
    holds(meter(tmp_path, lines), STEPS, sign)


def test_a_name_with_both_directions_is_asked_about_in_a_forecast_too(tmp_path):
    lines = table("Verbrauch nach PV Erzeugung kWh", steps=day_steps(PLAIN, 3, 60))
    with pytest.raises(InputError, match="--direction drawn or --direction fed-in"):
        meter(tmp_path, lines)
    assert (meter(tmp_path, lines, direction="fed-in").profile.columns["kw"] < 0).all()
    command = ["forecast", str(*saved(tmp_path, [lines])), "--day", "2024-05-17"]
    command += ["--timezone", "Europe/Berlin"]
    assert "--direction" in str(CliRunner().invoke(build(), command).exception)
    header, first = (
        CliRunner().invoke(build(), [*command, "--direction", "drawn"]).stdout.split()[:2]
    )
    assert float(dict(zip(header.split(","), first.split(","), strict=True))["demand_kw"]) > 0


def test_phases_add_up_and_nothing_is_dropped_in_silence(tmp_path):
    for name in ("Energy kWh ({})", "Phase {} kWh", "Power [{}] kW"):
        header = ",".join(name.format(letter) for letter in "ABC")
        holds(meter(tmp_path, table(f"{header},Current (A)", "{k},{k},{k},16")), STEPS, 3)
    result = meter(
        tmp_path, table("Power kW,Power kW (min),Power L1 kW", "{k},0,{h}"), columns=("Pow",)
    )
    holds(result, STEPS)
    assert re.search(r"left out.*\(min\).*L1", said(result))
    with pytest.raises(InputError, match="--column"):
        meter(tmp_path, table("Flat (A) kWh,Flat (B) kWh", "{k},{k}"))


def test_a_total_replaces_its_phases_and_a_plain_register_meets_a_returned_one(tmp_path):
    holds(meter(tmp_path, table("L1 kWh,L2 kWh,Total kWh", "1,1,{k}")), STEPS)
    files = [table(f"Active energy kWh ({x}),Returned energy kWh ({x})", "{k},{h}") for x in "AC"]
    holds(meter(tmp_path, *files), STEPS)


@pytest.mark.parametrize(
    "lines", [table("Direction,kWh", "Out,{k}"), table("Meter type,Verbrauch kWh", "PV,{k}")]
)
def test_a_direction_that_may_mean_either_is_asked_about(tmp_path, lines):
    with pytest.raises(InputError, match="--direction"):
        meter(tmp_path, lines)
    holds(meter(tmp_path, lines, net=False), STEPS)


@pytest.mark.parametrize(
    "foot", [["2024-05-14,,9"], ["2024-05-14,Sum,9"], ["", "Day,Weekday,kWh", "2024-05-14,Tue,9"]]
)
def test_daily_totals_at_the_foot(tmp_path, foot):
    lines = ["Date,From,kWh", *(f"{s.start:%Y-%m-%d,%H:%M},{s.kwh}" for s in STEPS)]
    holds(meter(tmp_path, lines + foot), STEPS)


@pytest.mark.parametrize(
    "head",
    [["14.05.2024,kWh"], ["Usage for May 14, 2024", "Time,kWh"], ["Log_20240514", "Time,kWh"]],
)
def test_other_places_for_the_one_date(tmp_path, head):
    holds(meter(tmp_path, [*head, *(f"{s.start:%H:%M},{s.kwh}" for s in STEPS)]), STEPS)


def test_an_empty_register_blanks_no_other(tmp_path):
    lines = table("Import kWh,Export kWh", "{k},")
    lines[13] += "0"
    result = meter(tmp_path, lines, fill="zero")
    holds(result, STEPS)
    assert 'in "Export kWh" alone' in said(result)
    lines = table("L1 kWh,L2 kWh", "{k},0")
    lines[5] = lines[5].removesuffix("0")
    assert len(meter(tmp_path, lines).profile.starts) == 23
    holds(meter(tmp_path, lines, fill="zero"), STEPS)


@pytest.mark.parametrize("names", [("Low", "High"), ("Bezug Sonne", "Bezug Mond"), ("HT", "NT")])
@pytest.mark.parametrize("in_rows", [False, True])
@pytest.mark.parametrize("hours", [range(7, 22), range(18, 19)])
def test_tariffs_that_take_turns_add_up(tmp_path, names, in_rows, hours):
    lines = ["time,Register,kWh" if in_rows else f"time,{names[0]} kWh,{names[1]} kWh"]
    for step in TWO_DAYS:
        turn = step.start.hour in hours
        cells = f"{names[turn]},{step.kwh}" if in_rows else "," * turn + str(step.kwh)
        lines.append(f"{step.end:%Y-%m-%d %H:%M},{cells}")
    holds(meter(tmp_path, lines), TWO_DAYS)


def test_a_portal_s_own_flags_count(tmp_path):
    lines = table("kWh,Status", "{k},Validated")
    assert list(meter(tmp_path, lines).profile.columns) == ["kw"]
    lines[3] = lines[3].replace("Validated", "Estimated")
    assert np.flatnonzero(meter(tmp_path, lines).profile.columns["provisional"]).tolist() == [2]
    lines = table("Gemessener Verbrauch (kWh),Ersatzwert", "{k},")
    lines[3] = lines[3].removesuffix(",").replace(",", ",,")
    holds(result := meter(tmp_path, lines), STEPS)
    assert result.profile.columns["provisional"].sum() == 1
    with pytest.raises(InputError, match="measures gas"):
        meter(tmp_path, table("Type,kWh", "Natural gas usage,{k}"))


def test_a_second_auction_in_a_table_is_not_spot(tmp_path):
    first, second = (
        table("Sequence,Day-ahead (EUR/MWh)", f"Sequence {n}," + v)
        for n, v in ((1, "{k}"), (2, "{h}"))
    )
    holds(prices(tmp_path, first + second[1:]), STEPS)
    for lines, word in (
        (second, "sequence 2"),
        (["Intraday auction", "", *table("EUR/MWh", "{h}")], "intraday"),
    ):
        with pytest.raises(InputError, match=f"--column '{word}'"):
            prices(tmp_path, lines)
        holds(prices(tmp_path, lines, columns=(word,)), STEPS, 0.5)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("时间,电量(kWh)", "gbk"),
        ("日期,反向有功", "gbk"),
        ("日時,電力量", "cp932"),
        ("시간,사용량", "cp949"),
        ("Дата;кВт", "cp1251"),
        ("Zählerstand;Größe", "cp850"),
        ("Zeit;Überschuss kWh", "cp850"),
        ("Zeit;Überschuss kWh", "cp1252"),
        ("Zähler;Größe;€/MWh", "mac_roman"),
        ("Période;Énergie;00\xa0-\xa001", "mac_roman"),
        ("Zähler;Größe;€/MWh;Énergie à midi;Øre", "cp1252"),
    ],
)
def test_a_short_text_in_a_code_page(text, encoding):
    assert decode(f"{text}\n1,2\n".encode(encoding), "file") == f"{text}\n1,2\n"


def test_a_guessed_code_page_is_told_and_can_be_overruled(tmp_path):
    data = "\n".join(table("甲 kWh,乙 kWh", "{k},{h}")).encode("gbk")
    assert "--encoding" in said(meter(tmp_path, data, columns=("#2",)))
    result = meter(tmp_path, data, columns=("乙",), encoding="gbk")
    holds(result, STEPS, 0.5)
    assert "--encoding" not in said(result)


@pytest.mark.parametrize(
    "row",
    [
        "2024-05-15 04:00,7",
        "2024-05-15 25:00,7",
        "2024-05-15 05:00,7,5",
        '2024-05-15 05:00,"7',
        "2124-05-15 05:00,7",
    ],
)
def test_a_fault_costs_a_day_or_a_history_only_its_rows(tmp_path, row):
    lines = table("kWh", steps=TWO_DAYS)
    lines[30] = row
    with pytest.raises(InputError):
        meter(tmp_path, lines)
    holds(meter(tmp_path, lines, day=PLAIN), TWO_DAYS[:24])
    with pytest.raises(InputError):
        meter(tmp_path, lines, day=PLAIN + timedelta(1))
    history = read_meter(*saved(tmp_path, [lines]), ZONE)
    truth = {step.start.timestamp(): step.kwh for step in TWO_DAYS}
    assert len(history.starts) >= 46
    assert history.columns["kw"] == pytest.approx([truth[start] for start in history.starts])


@pytest.mark.parametrize(
    ("header", "row", "encoding"),
    [
        ("time,kw\n", "{a:%Y-%m-%dT%H:%M:%S%z},{k:.3f}\n", "utf-8"),
        ("Zeit;Bezug kWh\n", '"{b:%d.%m.%Y %H:%M}";"{k:.3f}"\n', "utf-16"),
        ("", '{{"start": "{a}", "kWh": {k}}}\n', "utf-8"),
    ],
)
def test_a_history_may_end_anywhere_in_its_last_row(tmp_path, header, row, encoding):
    rows = [row.format(a=s.start, b=s.end, k=s.kwh) for s in TWO_DAYS]
    data = (header + "".join(rows)).encode(encoding)
    for cut in range(1, len(rows[-1].encode(encoding)) - 2):
        kw = read_meter(*saved(tmp_path, [data[:-cut]]), ZONE).columns["kw"]
        assert len(kw) >= 47
        assert kw == pytest.approx([step.kwh for step in TWO_DAYS[: len(kw)]]), cut


def test_files_that_differ_on_another_day(tmp_path):
    other = table("kWh", "{h}", TWO_DAYS[24:])
    holds(meter(tmp_path, table("kWh", steps=TWO_DAYS), other, day=PLAIN), TWO_DAYS[:24])


@pytest.mark.parametrize(
    "head",
    [
        ["Zählpunkt,P1,P2", "Richtung,Bezug,Einspeisung", "Beginn,kWh,kWh", "Summe,12.5,3.25"],
        [
            "Metering point,P1,P2",
            "Direction,import,export",
            "Start,Energy kWh,Energy kWh",
            ",12.5,3.5",
        ],
        ["EAN,P1,P2", "Name,A,B", "Quantity,Import,Export", "Unit,kWh,kWh", "Total,12,3"],
        [
            ",P1,P2",
            ",Import,Export",
            "Start time,Energy,Energy",
            ",kWh,kWh",
            "Min,0.1,0.2",
            "Max,3,4",
        ],
    ],
)
def test_header_rows_above_the_names_and_sums_below(tmp_path, head):
    lines = head + table("", "{k},{h}")[1:]
    holds(meter(tmp_path, lines, columns=("P1",)), STEPS)
    holds(meter(tmp_path, lines, columns=("P2",)), STEPS, -0.5)


FIRST, SECOND = table("kWh"), table("kWh", "{h}")


@pytest.mark.parametrize(
    ("lines", "names"),
    [
        (["Zählpunkt,AT1", *FIRST, "", "Zählpunkt,AT2", *SECOND], ("AT1", "AT2")),
        (
            ["A report", "", "Meter North", *FIRST, "Total,9", "Meter South", *SECOND],
            ("North", "South"),
        ),
        (["Meter: 11", *FIRST, "Meter: 22", *SECOND[1:]], ("11", "22")),
        ([*table("Kitchen kWh"), *table("Garage kWh", "{h}")], ("Kitchen", "Garage")),
        ([*FIRST, "Total North,9", *SECOND[1:], "Total South,4"], ("North", "South")),
        ([*FIRST, "Sum,9", *SECOND[1:], "Sum,4"], ("block 1", "block 2")),
        ([*FIRST, "", *SECOND], ("block 1", "block 2")),
    ],
)
def test_stacked_blocks_are_split(tmp_path, lines, names):
    with pytest.raises(InputError, match=f"(?s)--column.*{names[0]}.*{names[1]}"):
        meter(tmp_path, lines)
    for name, factor in zip(names, (1, 0.5), strict=True):
        holds(meter(tmp_path, lines, columns=(name,)), STEPS, factor)


def test_blocks_that_belong_together(tmp_path):
    holds(meter(tmp_path, ["Bezug", *FIRST, "", "Einspeisung", *SECOND]), STEPS, 0.5)
    lines = table("kWh", steps=TWO_DAYS)
    holds(
        meter(tmp_path, [*lines[:25], "Total 2024-05-14,9", "Page 2", lines[0], *lines[25:]]),
        TWO_DAYS,
    )
    holds(meter(tmp_path, lines[:40] + lines[:1] + lines[20:]), TWO_DAYS)
    in_wh = table("Wh", "{k}e3", TWO_DAYS[24:])
    with pytest.raises(InputError, match="--column"):
        meter(tmp_path, lines[:25] + in_wh)
    ranges = ["from,to,kWh", *(f"{s.start},{s.end},{s.kwh}" for s in TWO_DAYS)]
    holds(meter(tmp_path, [*ranges, f"{TWO_DAYS[0].start},{TWO_DAYS[-1].end},50"]), TWO_DAYS)


@pytest.mark.parametrize("first", [PLAIN, SPRING, AUTUMN])
@pytest.mark.parametrize(
    "form",
    ["{d} Kl. {a:02}-{b:02}", "{d} {a:02}-{b:02}", "{d};{a}-{c} Uhr", "{d};{a:02}h – {c:02}h"],
)
def test_hour_ranges(tmp_path, first, form):
    steps = day_steps(first, minutes=60)
    lines = ["Datum;" * (";" in form) + "Zeit;EUR/MWh"]
    for s in steps:
        when = form.format(d=first, a=s.start.hour, b=s.end.hour, c=s.start.hour + 1)
        lines.append(f"{when};{s.kwh}")
    holds(prices(tmp_path, lines), steps)


@pytest.mark.parametrize("first", [PLAIN, SPRING, AUTUMN])
@pytest.mark.parametrize("across", [False, True])
@pytest.mark.parametrize("label", ["{n}", "H{n}", "{t:%H:%M}", "{t:%H}-{e:02}"])
def test_a_date_in_the_title(tmp_path, first, across, label):
    steps = day_steps(first, minutes=60)
    cells = [
        (label.format(n=n, t=s.start, e=s.start.hour + 1), str(s.kwh))
        for n, s in enumerate(steps, 1)
    ]
    rows = [("Hour", "Price (EUR/MWh)"), *cells]
    lines = list(map(";".join, zip(*rows, strict=True) if across else rows))
    title = ["Created 01.12.2024 13:05", f"Prices for {first:%d %B %Y}", ""]
    holds(prices(tmp_path, title + lines), steps)
    with pytest.raises(InputError, match="has nothing on"):
        prices(tmp_path, title + lines, day=WINTER)
    with pytest.raises(InputError, match="--day"):
        prices(tmp_path, title[:1] + lines)
    holds(prices(tmp_path, lines, day=first), steps)


def test_a_title_for_each_day(tmp_path):
    lines = []
    for day in (TWO_DAYS[:24], TWO_DAYS[24:]):
        lines += [f"Datum;{day[0].start:%d.%m.%Y}", "Von;kWh"]
        lines += [*(f"{s.start:%H:%M};{s.kwh}" for s in day), "Summe;9", ""]
    holds(meter(tmp_path, lines), TWO_DAYS)


def workbook(kind, from_1904):
    rows = [["date", "end time", "kWh"]]
    rows += [[datetime(2024, 5, 14), timedelta(hours=n), s.kwh] for n, s in enumerate(STEPS, 1)]
    if kind == "ods":
        return zipped({"content.xml": ods_content(rows)})
    zero = datetime(1904, 1, 1) if from_1904 else datetime(1899, 12, 30)
    formats = ["General"] * 3 if kind == "bare" else ["YYYY-MM-DD", "hh:mm", "General"]
    figures = [[(day - zero).days, time / timedelta(1), kwh] for day, time, kwh in rows[1:]]
    if kind == "bare":
        rows, figures = [["end time", "kWh"]], [[day + time, kwh] for day, time, kwh in figures]
    if kind == "xls":
        book = xlwt.Workbook()
        book.dates_1904, sheet = from_1904, book.add_sheet("One")
    else:
        book = openpyxl.Workbook()
        book.epoch = CALENDAR_MAC_1904 if from_1904 else book.epoch
    for r, row in enumerate([rows[0], *figures]):
        for c, value in enumerate(row):
            if kind == "xls":
                sheet.write(r, c, value, xlwt.easyxf(num_format_str=formats[c]))
            else:
                book.active.cell(r + 1, c + 1, value).number_format = formats[c]
    book.save(data := io.BytesIO())
    return data.getvalue()


@pytest.mark.parametrize("from_1904", [False, True])
@pytest.mark.parametrize("kind", ["xlsx", "bare", "xls", "ods"])
def test_workbooks_of_every_kind_and_calendar(tmp_path, kind, from_1904):
    holds(meter(tmp_path, workbook(kind, from_1904)), STEPS)
    with pytest.raises(InputError, match="damaged"):
        meter(tmp_path, workbook(kind, from_1904)[:300])


@pytest.mark.parametrize(("rows", "columns"), [(10**9, 1), (1, 10**9), (10**6, 1000)])
def test_the_repeats_of_an_ods_file_count_against_the_limits(tmp_path, rows, columns):
    cell = f'<t:table-cell o:value="1" t:number-columns-repeated="{columns}"/>'
    extra = f'<t:table-row t:number-rows-repeated="{rows}">{cell}</t:table-row>'
    with pytest.raises(InputError, match="limit"):
        meter(tmp_path, zipped({"content.xml": ods_content([], extra)}))


@pytest.mark.parametrize(
    ("market", "hours", "advice"),
    [("Europe/Berlin", 1, "UTC+1"), ("Europe/London", 0, "UTC"), ("Europe/Helsinki", 2, "UTC+2")],
)
def test_advice_on_the_zone_leads_to_the_right_values(tmp_path, market, hours, advice):
    kept, zone = timezone(timedelta(hours=hours)), ZoneInfo(market)
    steps = day_steps(SPRING, 2, 30, zone=kept)
    with pytest.raises(InputError) as refusal:
        meter(tmp_path, table("kWh", steps=steps), zone=zone, day=SPRING + timedelta(1))
    offered = set(re.findall(r"--file-timezone (UTC[+\d]*)", str(refusal.value)))
    assert offered == {"UTC", advice}
    holds(meter(tmp_path, table("kWh", steps=steps), zone=zone, file_zone=kept), steps)
    autumn = table("kWh", steps=day_steps(AUTUMN, 1, 30, zone=kept))
    assert f"--file-timezone {advice}" in said(meter(tmp_path, autumn, zone=zone))


def test_a_file_that_follows_the_clocks_gets_no_advice_on_its_zone(tmp_path):
    steps = day_steps(SPRING, 1, 30)
    lines = table("kWh", steps=steps)
    holds(meter(tmp_path, [line.replace(" 03:", " 02:") for line in lines]), steps)
    padded = [*lines, "2024-03-31 02:00,1", "2024-03-31 02:30,1"]
    holds(meter(tmp_path, padded, file_zone=ZONE), steps)
    year = padded + table("", steps=(autumn := day_steps(AUTUMN, 1, 30)))[1:]
    with pytest.raises(InputError, match="remove the row") as refusal:
        meter(tmp_path, year)
    assert "--file-timezone" not in str(refusal.value)
    holds(meter(tmp_path, year, day=AUTUMN), autumn)
