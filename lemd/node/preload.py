"""Load and exercise what sessions need, before a node links up.

A slow first call in mid-session would look like a frozen node. In a simulation this runs once, in
the process from which the nodes are forked. Nothing here reads private data.
"""

from __future__ import annotations

import importlib
from datetime import date
from zoneinfo import ZoneInfo

import numpy as np

from lemd.market.assets.base import AssetDay
from lemd.market.assets.battery import Battery
from lemd.market.assets.connection import Connection
from lemd.market.public import Margins, Prices
from lemd.market.timeline import Day


def load_mpyc() -> None:
    importlib.import_module("lemd.mpc.runtime")


def load_solvers() -> None:
    from lemd.clearing.local import LocalProblem

    steps = Day(date(2024, 1, 1), ZoneInfo("UTC"), 60)
    day = AssetDay(steps, Prices(*np.ones((5, steps.steps))), Margins(1, 1, 1, 1), {})
    for asset in (Connection(), Battery(capacity_kwh=1, power_kw=1, cost_quadratic_per_mw2h=1)):
        model, ones = asset.model(day), np.ones(2 * steps.steps)
        variables = [model.power_kw, model.reserve_kw]
        LocalProblem(model.cost, model.constraints, variables, ones, 1, 1, "clarabel").solve(ones)
