"""Grids that come with a package: pandapower's built-in networks, and SimBench's."""

from __future__ import annotations

import importlib
import inspect
import logging
import random
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from lemd.errors import InputError
from lemd.formats.schema import suggestion
from lemd.formats.text import printable
from lemd.importers.grids.network import ImportedGrid
from lemd.importers.grids.pandapower_tables import network_of_tables, tables_of_net
from lemd.market.timeline import Day, Floats, Profile, midnight

# SimBench's profiles are the quarter hours of this year, on German clocks.
SIMBENCH_YEAR = 2016
_SIMBENCH_ZONE = "Europe/Berlin"


@contextmanager
def _library(module: str, label: str) -> Iterator[Any]:
    """An optional package, without the advice that it gives to programmers."""
    logger = logging.getLogger(extra := module.partition(".")[0])
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                loaded = importlib.import_module(module)
            except ImportError:
                raise InputError(
                    f"{label}: is no file, and the built-in grids need the {extra} package; "
                    f'run pip install ".[{extra}]" in lemd\'s checkout'
                ) from None
            yield loaded
    finally:
        logger.setLevel(level)


def _makes_a_network(function: Any) -> bool:
    if not inspect.isfunction(function) or not function.__module__.startswith("pandapower.net"):
        return False
    return all(
        p.default is not p.empty or p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
        for p in inspect.signature(function).parameters.values()
    )


def pandapower_network(name: str) -> ImportedGrid:
    label = printable(name)
    with _library("pandapower.networks", label) as networks:
        makers = {
            key.lower().removeprefix("create_"): function
            for key, function in vars(networks).items()
            if _makes_a_network(function) and not key.startswith("_")
        }
        key = name.lower().removeprefix("create_")
        if key not in makers:
            raise InputError(
                f"{label}: is neither a file nor a network of pandapower; {suggestion(key, makers)}"
            )
        # The Kerber networks draw their house connections from the global generator.
        state = random.getstate()
        random.seed(0)
        try:
            tables = tables_of_net(makers[key]())
        finally:
            random.setstate(state)
    return network_of_tables(tables, label, key)


@dataclass(frozen=True, eq=False)
class _SimbenchShapes:
    columns: Mapping[str, Floats]

    def __call__(self, name: str, days: Sequence[Day]) -> Floats:
        if name == "flat":
            return np.ones(sum(day.steps for day in days))
        return np.concatenate([self._on(day, self.columns[name]) for day in days])

    @staticmethod
    def _on(day: Day, year: Floats) -> Floats:
        """The day by its clock times. Another year takes the nearest like weekday's."""
        zone = ZoneInfo(_SIMBENCH_ZONE)
        source = date(SIMBENCH_YEAR, day.date.month, day.date.day)
        source += timedelta((day.date.weekday() - source.weekday() + 3) % 7 - 3)
        source += timedelta(7 * (SIMBENCH_YEAR - source.year))
        quarters = Day(day.date, day.zone, 15)
        moments = [datetime.combine(source, t.time(), zone).timestamp() for t in quarters.times]
        rows = (np.array(moments, int) - midnight(date(SIMBENCH_YEAR, 1, 1), zone)) // 900
        return Profile.of_days([quarters], {"": year[rows]}).on(day, "")


def simbench_net(code: str) -> Any:
    """SimBench's pandapowerNet. A code may leave out its ending, -no_sw."""
    label = printable(code)
    with _library("simbench", label) as simbench:
        codes = {known.lower(): known for known in simbench.collect_all_simbench_codes()}
        found = codes.get(code.lower()) or codes.get(f"{code.lower()}-no_sw")
        if not found:
            short = [known.removesuffix("-no_sw") for known in codes.values() if "LV" in known]
            raise InputError(f"{label}: is not a SimBench code; {suggestion(code, short)}")
        if found.split("-")[1] not in ("LV", "MV", "MVLV"):
            raise InputError(f"{label}: holds a meshed high-voltage grid; take an LV or an MV one")
        return simbench.get_simbench_net(found)


def simbench_network(net: Any, code: str) -> ImportedGrid:
    network = network_of_tables(tables_of_net(net), code, code, profiles=True)
    network.shapes = _SimbenchShapes(
        {
            name: frame[name].to_numpy(float)
            for frame in net.profiles.values()
            for name in frame.columns
            if name != "time"
        }
    )
    network.notes.append(
        f"The grid and the profiles (of {SIMBENCH_YEAR}) are SimBench's, simbench.de, under the "
        "Open Database License."
    )
    return network
