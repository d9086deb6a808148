"""`lemd forecast`: a node's forecast file from its meter history."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated

import typer

from lemd.cli import imports
from lemd.errors import InputError


def register(app: typer.Typer) -> None:
    app.command()(forecast)


def forecast(
    files: imports.Files,
    day: Annotated[str, typer.Option(metavar="YYYY-MM-DD", help="The day to forecast.")],
    timezone: imports.Zone = None,
    market: imports.Market = None,
    step: Annotated[
        int | None,
        typer.Option(metavar="MINUTES", help="The market's step. Default: the history's."),
    ] = None,
    power_factor: Annotated[
        float, typer.Option(metavar="NUMBER", help="The demand's, for its reactive power.")
    ] = 0.95,
    column: imports.Columns = None,
    unit: imports.Unit = None,
    stamps: imports.Stamps = None,
    counter: imports.Counter = None,
    file_timezone: imports.FileZone = None,
    dates: imports.Dates = None,
    decimal: imports.Decimal = None,
    direction: imports.Direction = None,
    encoding: imports.Encoding = None,
) -> None:
    """Print a node's forecast file, made from its meter history.

    FILE is CSV time,kw, positive when drawn from the grid, or any export that `lemd import meter`
    reads. Nothing leaves this machine.
    """
    import numpy as np

    from lemd.importers.exports import import_meter
    from lemd.market.forecast import WINDOW_DAYS, forecast_day
    from lemd.market.timeline import Day, Profile

    if not 0.1 <= power_factor <= 1:
        raise InputError(f"--power-factor {power_factor}: must be from 0.1 to 1, such as 0.95")
    date = imports.parse_day(day)
    settings = imports.market_settings(market, timezone=timezone)
    options = imports.build_options(
        settings["timezone"],
        column,
        file_timezone,
        unit=unit,
        stamps=stamps,
        counter=counter,
        dates=dates,
        decimal=decimal,
        direction=direction,
        encoding=encoding,
        skip_faults=True,
    )
    if step is None and market is not None:
        step = imports.market_step(market)
    history = import_meter(files, replace(options, step_minutes=step), net=True)
    target = Day(date, options.zone, history.step_minutes)
    try:
        columns = forecast_day(history.profile, "kw", target, power_factor, common=True)
    except InputError as error:
        raise InputError(f"{', '.join(map(str, files))}: {error}") from None
    past = [earlier for earlier in history.profile.dates(options.zone) if earlier < date]
    used = [earlier for earlier in past if (past[-1] - earlier).days < WINDOW_DAYS]
    note = f"Forecast for {date} from {len(used)} days, {used[0]} to {used[-1]}."
    if len(used) < 14:
        note += " With less than two weeks, sigma_kw is rough."
    rounded = {name: np.round(values, 6) for name, values in columns.items()}
    imports.emit(Profile.of_days([target], rounded), options.zone, (*history.notes, note))
