"""The tolerant readers of text, TOML, tables and the market's own CSV files."""

import contextlib
import csv
import io
import zipfile
from datetime import date, datetime
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lemd.errors import InputError
from lemd.formats import stamps, text
from lemd.formats.profile_file import format_profile, read_profile
from lemd.formats.table import MAX_ROWS, parse_csv, read_table
from lemd.formats.toml_file import read_toml
from lemd.market.timeline import Day, Profile

ZONE = ZoneInfo("Europe/Zurich")
quick = settings(max_examples=100, derandomize=True, deadline=None, database=None)


@pytest.fixture
def saved(tmp_path):
    def save(content, encoding="utf-8"):
        (tmp_path / "file").write_bytes(content.encode(encoding))
        return tmp_path / "file"

    return save


def prices(path, **options):
    return read_profile(path, ZONE, required=["spot"], optional=["up"], label="p.csv", **options)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_text_in_any_usual_encoding(saved, encoding):
    assert text.read_text(saved("Größe;€\r\n1\r2\n", encoding)) == "Größe;€\n1\n2\n"


def test_text_in_an_eastern_code_page(saved):
    content = "Время;Потребление электроэнергии за час\n"
    assert text.read_text(saved(content, "cp1251")) == content


def test_files_that_cannot_be_read(tmp_path, saved):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(text.MAX_BYTES + 1)
    faults = {"absent": "no such file", ".": "is a folder", "huge": "limit", "file": "a PDF"}
    saved("%PDF-1.7")
    for name, fault in faults.items():
        with pytest.raises(InputError, match=f"^mine: .*{fault}"):
            text.read_text(tmp_path / name, "mine")
    with pytest.raises(InputError, match="limit"):
        parse_csv("\n" * (MAX_ROWS + 1), "mine")


def test_toml_from_notepad(saved):
    path = saved('name\xa0= "Zu\u0308rich\xa0Ost"\r\n[a]\r\nb = 0.5\r\n', "utf-16")
    assert read_toml(path) == {"name": "Zürich\xa0Ost", "a": {"b": 0.5}}


@pytest.mark.parametrize(
    ("line", "cure"),
    [
        ("b = 0,5", "decimal point"),
        ("b = “x”", "straight quotes"),
        ("b = Zurich", "in quotes"),
        ("b = 10 kW", "no unit"),
        ("b = True", "lower case"),
        ("a = 2", "twice"),
        ("b = " + "[" * 5000, "nested"),
        ("b." * 5000 + "c = 1", "nested"),
    ],
    ids=lambda value: value[:12],
)
def test_toml_errors_name_the_line_and_the_cure(saved, line, cure):
    with pytest.raises(InputError, match=f"^n.toml, line 2: .*{cure}"):
        read_toml(saved(f"a = 1\n{line}\n"), "n.toml")


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1.234,5", "2.000", "-0,5", "7"], [1234.5, 2000, -0.5, 7]),
        (["1,234.5", "2,000", "−0.5", "1e3"], [1234.5, 2000, -0.5, 1000]),
        (["1'234.5", "1\xa0234.5", "(8.5)", "8.5-"], [1234.5, 1234.5, -8.5, -8.5]),
        (["1,234", "2,500"], [1.234, 2.5]),
        (["inf", "1e999", "1_0", "1.2.3", "x1"], [np.nan] * 5),
    ],
)
def test_numbers(cells, values):
    table = parse_csv("\n".join(f"a;{cell}" for cell in cells), "t")
    assert table.numbers([row.cells[1] for row in table.rows]) == pytest.approx(values, nan_ok=True)


@pytest.mark.parametrize(
    "cell",
    [
        "2024-01-31T13:05:00.000",
        "2024/1/31 13:05",
        "31.1.24 13.05",
        "Mi, 31.01.2024, 13:05 Uhr",
        "31-Jan-2024 1:05 PM",
        "Jan 31, 2024 13:05:00",
        "31. Januar 2024 13:05",
        "20240131T130500",
        "202401311305",
        "1706706300000",
    ],
)
def test_spellings_of_a_stamp(cell):
    assert stamps.parse([cell]).wall[0] == 1706706300


def test_rows_keep_their_line_numbers(saved):
    table = read_table(saved('sep=;\n\n a ;"b\nc";;\n;;\n="007"; 1,5\n'))
    assert table.rows == [(3, ("a", "b\nc")), (6, ("007", "1,5"))]
    with pytest.raises(InputError, match="line 2: a quote"):
        read_table(saved('a,b\n1,"2\n3,4\n'))


def test_a_workbook_expands_no_entities(tmp_path):
    book = openpyxl.Workbook()
    book.active.append([datetime(2024, 1, 31, 13), 1.234, "x"])
    book.save(tmp_path / "good.xlsx")
    assert read_table(tmp_path / "good.xlsx").rows == [(1, ("2024-01-31 13:00:00", "1.2340", "x"))]
    with (
        zipfile.ZipFile(tmp_path / "good.xlsx") as good,
        zipfile.ZipFile(tmp_path / "bad.xlsx", "w") as bad,
    ):
        for name in good.namelist():
            entity = b'<!DOCTYPE a [<!ENTITY b "c">]>' if "sheet1" in name else b""
            bad.writestr(name, entity + good.read(name))
    with pytest.raises(InputError, match="damaged"):
        read_table(tmp_path / "bad.xlsx")


@quick
@given(
    day=st.sampled_from([date(2024, 3, 31), date(2024, 10, 27), date(2024, 7, 13)]),
    minutes=st.sampled_from([15, 60]),
    spelling=st.sampled_from(["%Y-%m-%dT%H:%M:%S%z", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p"]),
    separator=st.sampled_from(",;\t"),
    mark=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    order=st.sampled_from([1, -1]),
    title=st.sampled_from([[], [["Prices of 01.01.2024"], []], [["Source", "operator"]]]),
    seed=st.integers(0, 9),
)
def test_a_profile_survives_any_spreadsheet(
    tmp_path_factory, day, minutes, spelling, separator, mark, quoting, order, title, seed
):
    day = Day(day, ZONE, minutes)
    values = np.random.default_rng(seed).normal(0, 900, day.steps).round(2)
    rows = [
        [
            time.strftime(spelling),
            f"{value:,.2f}".translate({44: "."} | {46: ","} if mark == "," else {}),
        ]
        for time, value in zip(day.times, values, strict=True)
    ]
    content = io.StringIO()
    csv.writer(content, delimiter=separator, quoting=quoting).writerows(
        [*title, ["Time ", "Spot (CHF/MWh)"], *rows[::order], ["Total", "1"], ["", ""]]
    )
    path = tmp_path_factory.getbasetemp() / "prices.csv"
    path.write_bytes(content.getvalue().encode())
    canonical = format_profile(Profile.of_days([day], {"spot": values}), ZONE)
    assert format_profile(prices(path), ZONE) == canonical
    path.write_text(canonical)
    assert prices(path).on(day, "spot") == pytest.approx(values)


@quick
@given(st.binary(max_size=40) | st.text('time,spot;"\n 0.:-2[]=', max_size=60).map(str.encode))
def test_junk_is_refused_with_an_input_error(tmp_path_factory, junk):
    path = tmp_path_factory.getbasetemp() / "junk"
    for content in (junk, b"time,spot\n2024-01-01 00:00,1\n" + junk):
        path.write_bytes(content)
        with contextlib.suppress(InputError):
            assert isinstance(read_toml(path), dict)
        with contextlib.suppress(InputError):
            assert np.isfinite(prices(path).columns["spot"]).all()


def test_one_error_lists_every_fault(saved):
    lines = ["00:00,1,1", "00:00,2,1", "02:00,,1", "03:00,NaN,1", "04:00,1e12,1", "4 o'clock,1,1"]
    with pytest.raises(InputError) as caught:
        prices(saved("time,spot,upp\n" + "".join(f"2024-01-01 {line}\n" for line in lines)))
    expected = [
        ('1, column "upp"', "did you mean up?"),
        ("3, column time", "same time as line 2"),
        ("4, column spot", "is empty"),
        ("5, column spot", "not a number"),
        ("6, column spot", "too large to share"),
        ("7, column time", "not a time"),
    ]
    for problem, (place, fault) in zip(caught.value.problems, expected, strict=True):
        assert problem.startswith(f"p.csv, line {place}")
        assert fault in problem


@pytest.mark.parametrize(
    ("content", "fault"),
    [
        ("time,spot\n2024-01-01 00:00,1,5", "more cells"),
        ("time,spot (ct/kWh)\n2024-01-01 00:00,1", "did you mean spot"),
        ("time,spot,cost\n2024-01-01 00:00,1,2", "rename it to one of up"),
        ("time,up\n2024-01-01 00:00,1", "spot is missing"),
        ("time,spot\n2024-03-31 02:00,1", "does not exist"),
        ("time,spot\n01/02/2024 00:00,1", "day or its month first"),
        ("time,spot\n", "no rows"),
        ("2024-01-01 00:00,1", "no header"),
    ],
)
def test_a_profile_that_could_be_misread_is_refused(saved, content, fault):
    with pytest.raises(InputError, match=fault):
        prices(saved(content))


def test_missing_rows_and_empty_cells_stay_gaps(saved):
    rows = [
        f"2024-01-01 {h:02}:00,{'' if h == 9 else h},note" for h in range(24) if h not in (3, 5)
    ]
    profile = prices(saved("\n".join(["time,spot,remark", *rows])), gaps=True)
    spot = profile.on(Day(date(2024, 1, 1), ZONE, 60), "spot")
    assert np.flatnonzero(np.isnan(spot)).tolist() == [3, 5, 9]
    assert list(profile.columns) == ["spot"]
