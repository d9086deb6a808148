"""One table in the words of other portals and languages."""

import bz2
from datetime import UTC, date, timedelta, timezone

import numpy as np
import pytest
from imported import holds, meter, prices, said

from harness.export_files import ZONE, day_steps
from lemd.errors import InputError

DAY = date(2025, 3, 11)
STEPS = day_steps(DAY, minutes=60)


def rows(form, steps=STEPS):
    return [form.format(a=s.start, b=s.end, k=s.kwh, n=n) for n, s in enumerate(steps, 1)]


def table(header, cells="{k}", steps=STEPS):
    return [f"start;{header}", *rows("{a:%Y-%m-%d %H:%M};" + cells, steps)]


@pytest.mark.parametrize(
    "name",
    ["Teruggeleverd", "Excedentes", "Energia oddana", "Dodávka do sítě", "Såld el", "Innmating"],
)
def test_feed_in_in_other_languages(tmp_path, name):
    holds(meter(tmp_path, table(f"{name} kWh")), STEPS, -1)


def test_a_download_is_no_export_of_energy(tmp_path):
    holds(meter(tmp_path, table("source;kWh", "Portal export;{k}")), STEPS)


@pytest.mark.parametrize("name", ["Mængde kWh", "Kvantitet kWh", "kWh per kvart"])
def test_nordic_words_are_no_kva(tmp_path, name):
    lines = table(f"{name};Kvalitet", "{k};Målt")
    lines[5] = lines[5].replace("Målt", "Estimeret")
    result = meter(tmp_path, lines)
    holds(result, STEPS)
    assert np.flatnonzero(result.profile.columns["provisional"]).tolist() == [4]


@pytest.mark.parametrize(
    "lines", [table("Gasverbrauch kWh"), ["Lastgang Gas", *table("Wert kWh")], table("Aardgas kWh")]
)
def test_gas_in_kwh_is_no_electricity(tmp_path, lines):
    with pytest.raises(InputError, match="gas"):
        meter(tmp_path, lines)


def test_a_supplier_of_gas_may_meter_electricity(tmp_path):
    holds(meter(tmp_path, ["Northern Gas Ltd", *table("kWh")]), STEPS)


def test_lettered_phases_add_up_without_a_unit_in_their_names(tmp_path):
    lines = table("Active (A);Active (B);Active (C);Current (A)", "{k};{k};{k};16")
    holds(meter(tmp_path, lines, columns=("Active",), unit="kWh"), STEPS, 3)
    names = [f"{phase}_total_act{way}_energy" for phase in "abc" for way in ("", "_ret")]
    holds(meter(tmp_path, table(";".join(names), ";".join(["{k};0"] * 3)), unit="kWh"), STEPS, 3)
    in_rows = [row for phase in "ABC" for row in table("", phase + ";{k}")[1:]]
    holds(meter(tmp_path, ["start;phase;kWh", *in_rows]), STEPS, 3)


def test_series_that_may_be_phases_or_flats_are_added_on_request(tmp_path):
    lines = table("kWh_A;kWh_B", "{k};{k}")
    with pytest.raises(InputError, match="repeat --column"):
        meter(tmp_path, lines)
    holds(meter(tmp_path, lines, columns=("kWh_A", "kWh_B")), STEPS, 2)


def test_a_direction_without_a_unit_is_not_dropped_in_silence(tmp_path):
    lines = table("Bezug kWh;Einspeisung", "{k};{k}")
    with pytest.raises(InputError, match="--unit"):
        meter(tmp_path, lines)
    holds(meter(tmp_path, lines, unit="kWh"), STEPS, 0)
    result = meter(tmp_path, table("Import kWh;Export tariff", "{k};15"))
    holds(result, STEPS)
    assert 'left out "Export tariff"' in said(result)


@pytest.mark.parametrize(("read", "unit"), [(prices, "EUR/MWh"), (meter, "kWh")])
def test_whole_utc_days_with_local_offsets_are_asked_about(tmp_path, read, unit):
    steps = day_steps(DAY, 2, 60, zone=UTC)
    lines = [f"time,{unit}", *(f"{s.start.astimezone(ZONE)},{s.kwh}" for s in steps)]
    with pytest.raises(InputError, match="--stamps"):
        read(tmp_path, lines)
    holds(read(tmp_path, lines, stamps="start"), steps)


def test_in_summer_time_the_same_first_and_last_stamps_can_only_end_local_days(tmp_path):
    summer = day_steps(date(2025, 6, 11), 2, 60)
    ends = [(s.start + timedelta(hours=1)).astimezone(ZONE) for s in summer]
    rows = (f"{end},{s.kwh}" for end, s in zip(ends, summer, strict=True))
    holds(meter(tmp_path, ["time,kWh", *rows]), summer)


def test_a_clock_that_ignores_the_autumn_is_told_on_any_day(tmp_path):
    first, winter_time = date(2025, 10, 23), timezone(timedelta(hours=1))
    day, fixed = first + timedelta(1), day_steps(first, 5, 60, zone=winter_time)
    lines = table("kWh", steps=fixed)
    assert "--file-timezone UTC+1" in said(meter(tmp_path, lines, day=day))
    holds(meter(tmp_path, lines, day=day, file_zone=winter_time), fixed[23:47])
    following = table("kWh", steps=day_steps(first, 5, 60))
    assert "--file-timezone" not in said(meter(tmp_path, following, day=day))


def test_a_stray_row_on_another_day_leaves_the_step_alone(tmp_path):
    lines = table("kWh", steps=day_steps(DAY, 2, 60))
    lines.insert(31, "2025-03-12 05:23;9")
    holds(meter(tmp_path, lines, day=DAY), day_steps(DAY, 2, 60)[:24])


@pytest.mark.parametrize(
    "form",
    [
        "{a:%H}.00 - {b:%H}.00 Uhr",
        "von {a:%H:%M} bis {b:%H:%M}",
        "{a:%I %p} - {b:%I %p}",
        "{a:%H}h00 à {b:%H}h00",
    ],
)
def test_hour_ranges_in_words(tmp_path, form):
    holds(prices(tmp_path, ["Date;Hour;EUR/MWh", *rows("{a:%Y-%m-%d};" + form + ";{k}")]), STEPS)


def test_a_spanish_date_in_the_title(tmp_path):
    lines = ["Precios 11 de marzo de 2025", "Hora;EUR/MWh", *rows("{n};{k}")]
    holds(prices(tmp_path, lines), STEPS)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (bz2.compress(b"time,kw"), "bzip2"),
        (b"\x89PNG\r\n\x1a\n", "picture"),
        ("ISA*00*   *00*~GS*PT~", "X12"),
        ("ZHV|0000000001|D0036001|D|", "DTC"),
    ],
)
def test_more_formats_are_refused_by_name(tmp_path, content, name):
    with pytest.raises(InputError, match=name):
        meter(tmp_path, content)
