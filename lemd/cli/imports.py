"""`lemd import`: price and meter exports as the market's own CSV."""

from __future__ import annotations

import re
import sys
from datetime import date, timedelta, tzinfo
from datetime import timezone as fixed_zone
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any
from zoneinfo import ZoneInfo

import typer

from lemd.cli.fetching import Fetching, ServiceName, fetch_prices
from lemd.errors import InputError

if TYPE_CHECKING:
    from lemd.importers.exports import Options
    from lemd.market.timeline import Profile


class Side(StrEnum):
    start = "start"
    end = "end"


class Filling(StrEnum):
    linear = "linear"
    previous = "previous"
    zero = "zero"


class Way(StrEnum):
    drawn = "drawn"
    fed_in = "fed-in"


class DateOrder(StrEnum):
    dmy = "dmy"
    mdy = "mdy"


class Mark(StrEnum):
    point = "point"
    comma = "comma"


def _option(name: str, metavar: str | None, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text, show_default=False)


Files = Annotated[
    list[Path],
    typer.Argument(metavar="FILE...", help="CSV, a workbook, JSON, XML or an operator's format."),
]
Zone = Annotated[
    str | None, _option("--timezone", "TZ", "The market's time zone, such as Europe/Zurich.")
]
Market = Annotated[
    Path | None,
    _option("--market", "PATH", "A market folder or market.toml to take settings from."),
]
Columns = Annotated[
    list[str] | None,
    _option("--column", "TEXT", "Pick a series by a part of its name. May be repeated."),
]
OneDay = Annotated[str | None, _option("--day", "YYYY-MM-DD", "Keep one local day.")]
Step = Annotated[int | None, _option("--step", "MINUTES", "Resample to this step.")]
Unit = Annotated[
    str | None, _option("--unit", "UNIT", "The file's unit, such as kWh, W, EUR/MWh or ct/kWh.")
]
Stamps = Annotated[Side | None, _option("--stamps", None, "Which edge of its step a stamp marks.")]
Fill = Annotated[Filling | None, _option("--fill", None, "Fill gaps in this way.")]
Counter = Annotated[
    bool | None,
    _option("--counter/--no-counter", None, "Whether the values are a cumulative counter."),
]
FileZone = Annotated[
    str | None,
    _option("--file-timezone", "TZ", "The zone of stamps with no offset, such as UTC or UTC+1."),
]
Dates = Annotated[DateOrder | None, _option("--dates", None, "The order in dates like 01/02/2024.")]
Decimal = Annotated[Mark | None, _option("--decimal", None, "The mark in numbers like 1.234.")]
Direction = Annotated[
    Way | None,
    _option("--direction", None, "Which way a positive value flows, if the file leaves it open."),
]
Encoding = Annotated[
    str | None, _option("--encoding", "NAME", "The text's code page, such as cp1250 or gbk.")
]


def register(app: typer.Typer) -> None:
    group = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
    group.command()(prices)
    group.command()(meter)
    app.add_typer(group, name="import", help="Print a price or meter export as the market's CSV.")


def prices(
    files: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[FILE]...", help="CSV, xlsx, JSON or XML. With none, it fetches."),
    ] = None,
    timezone: Zone = None,
    market: Market = None,
    column: Columns = None,
    day: OneDay = None,
    step: Step = None,
    unit: Unit = None,
    stamps: Stamps = None,
    fill: Fill = None,
    currency: Annotated[
        str | None, _option("--currency", "CODE", "The market's currency; another is refused.")
    ] = None,
    rate: Annotated[
        float | None,
        _option(
            "--rate", "NUMBER", "The worth of one unit of the file's currency in the market's."
        ),
    ] = None,
    file_timezone: FileZone = None,
    dates: Dates = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    service: Annotated[
        ServiceName | None,
        _option("--from", None, "Fetch from here. Default: the market's source."),
    ] = None,
    zone: Annotated[str | None, _option("--zone", "NAME", "The bidding zone to fetch.")] = None,
    url: Annotated[str | None, _option("--url", "URL", "The service's address.")] = None,
    days: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, max=366, help="Fetch this many days, from --day on."),
    ] = None,
) -> None:
    """Print price exports as CSV time,spot per MWh, and regulation prices as up and down."""
    from lemd.importers.exports import import_prices

    settings = market_settings(market, timezone=timezone, currency=currency)
    options = build_options(
        settings["timezone"],
        column,
        file_timezone,
        day=parse_day(day) if day else None,
        step_minutes=step,
        unit=unit,
        stamps=stamps,
        fill=fill,
        dates=dates,
        decimal=decimal,
        encoding=encoding,
    )
    if not files:
        asked = Fetching(market, service, zone, url, days)
        result = fetch_prices(asked, options, settings["currency"], rate)
    elif service or zone or url or days:
        raise InputError(
            "--from, --zone, --url and --days are for fetching; give no FILE with them"
        )
    else:
        result = import_prices(files, options, settings["currency"], rate)
    emit(result.profile, options.zone, result.notes)


def meter(
    files: Files,
    timezone: Zone = None,
    market: Market = None,
    column: Columns = None,
    day: OneDay = None,
    step: Step = None,
    unit: Unit = None,
    stamps: Stamps = None,
    fill: Fill = None,
    counter: Counter = None,
    net: Annotated[
        bool, _option("--net", None, "Print power that is fed in or produced as negative.")
    ] = False,
    file_timezone: FileZone = None,
    dates: Dates = None,
    decimal: Decimal = None,
    direction: Direction = None,
    encoding: Encoding = None,
    listing: Annotated[
        bool, _option("--list", None, "List the metering points, with their days and energy.")
    ] = False,
    split: Annotated[
        Path | None, _option("--split", "FOLDER", "Write a meter file for each metering point.")
    ] = None,
) -> None:
    """Print meter exports as CSV time,kw.

    One register keeps the file's sign. Registers for both directions give what is drawn from
    the grid less what is fed in. A column `provisional` marks substitute values.
    """
    from lemd.importers.exports import import_meter

    options = build_options(
        market_settings(market, timezone=timezone)["timezone"],
        column,
        file_timezone,
        day=parse_day(day) if day else None,
        step_minutes=step,
        unit=unit,
        stamps=stamps,
        fill=fill,
        counter=counter,
        dates=dates,
        decimal=decimal,
        direction=direction,
        encoding=encoding,
    )
    if listing or split is not None:
        from lemd.cli.metering_points import report_points

        report_points(files, options, split)
        return
    result = import_meter(files, options, net)
    emit(result.profile, options.zone, result.notes)


def _public_file(market: Path) -> tuple[Path, dict[str, Any]]:
    # Read alone, so that prices can be imported into a market that is not yet complete.
    from lemd.formats.toml_file import read_toml

    path = market / "market.toml" if market.is_dir() else market
    return path, read_toml(path)


def market_step(market: Path) -> int | None:
    step = _public_file(market)[1].get("step_minutes")
    return step if isinstance(step, int) else None


def market_settings(market: Path | None, **given: str | None) -> dict[str, str | None]:
    """The given settings, completed from a market's public file, which they must not contradict."""
    from lemd.formats.text import quoted

    if market is None:
        return given
    path, public = _public_file(market)
    for name, value in given.items():
        own = public.get(name)
        if not isinstance(own, str):
            if value is None:
                raise InputError(f"{path}: names no {name}; add it, or give --{name}")
        elif value is not None and value.lower() != own.lower():
            raise InputError(f"--{name}: {path} says {quoted(own)}; leave the option out")
        else:
            given[name] = own
    return given


def build_options(
    timezone: str | None, columns: list[str] | None, file_timezone: str | None, **rest: Any
) -> Options:
    from lemd.importers.exports import Options

    if timezone is None:
        raise InputError("--timezone: is missing; give the market's, such as Europe/Zurich")
    return Options(
        _zone(timezone, "--timezone"),
        tuple(columns or ()),
        file_zone=_file_zone(file_timezone) if file_timezone else None,
        **rest,
    )


def _zone(name: str, option: str) -> ZoneInfo:
    from difflib import get_close_matches
    from zoneinfo import available_timezones

    from lemd.formats.text import quoted

    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        known = sorted(available_timezones())
        close = [zone for zone in known if zone.lower().endswith(f"/{name.lower()}")]
        close = close or get_close_matches(name, known, 1) or ["Europe/Zurich"]
        raise InputError(
            f"{option}: {quoted(name)} is no time zone; use one like {close[0]}"
        ) from None


def _file_zone(name: str) -> tzinfo:
    match = re.fullmatch(r"(?:UTC|GMT)?([-+])(0?\d|1[0-4])(?::?([0-5]\d))?", name, re.I)
    if not match:
        return _zone(name, "--file-timezone")
    offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
    return fixed_zone(offset if match[1] == "+" else -offset)


def parse_day(text: str) -> date:
    from lemd.formats.stamps import FIRST_YEAR, LAST_YEAR
    from lemd.formats.text import quoted

    try:
        day = date.fromisoformat(text)
    except ValueError:
        day = date.min
    if not FIRST_YEAR <= day.year <= LAST_YEAR:
        raise InputError(f"--day: {quoted(text)} is no day; write it like 2024-01-31")
    return day


def emit(profile: Profile, zone: ZoneInfo, notes: tuple[str, ...]) -> None:
    """The CSV on standard output, and how it came about on standard error."""
    from lemd.formats.profile_file import format_profile

    print(*dict.fromkeys(notes), sep="\n", file=sys.stderr)
    sys.stdout.write(format_profile(profile, zone))
