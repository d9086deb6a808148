"""What `lemd check` finds in the files that only a daemon reads, and in a market's rules."""

from __future__ import annotations

import numpy as np

from lemd.errors import InputError
from lemd.formats.meter_file import read_meter_file
from lemd.formats.node_file import NodeFile, read_node
from lemd.market.case import Case, day_series
from lemd.market.meter import Meter
from lemd.market.plausibility import Expectation, screened
from lemd.market.public import Market

_MOST_PER_FILE = 5
_RECENT_DAYS = 35


def meter_warnings(case: Case) -> list[str]:
    """Rows that a daemon would skip, and days that it would hold back.

    A meter or history file that cannot be read at all is a fault, and raises an InputError.
    """
    assert case.folder is not None
    market, warnings, faults = case.market, [], list[str]()
    for node in case.households:
        own = read_node(case.folder / "nodes" / f"{node}.toml", market)
        for path, read in ((own.meter, _meter), (own.history, _history)):
            if path is None or (path == own.meter and not path.exists()):
                continue
            try:
                meter = read(own, market)
            except InputError as error:
                faults += error.problems
                continue
            found = [f"{fault}; until then that row is skipped" for fault in meter.skipped]
            found += [f"{path}: {fault}" for fault in _implausible(case, own, meter)]
            warnings += found[:_MOST_PER_FILE]
            if len(found) > _MOST_PER_FILE:
                warnings.append(f"{path}: and {len(found) - _MOST_PER_FILE} more like these")
    if faults:
        raise InputError(*faults)
    return warnings


def _meter(own: NodeFile, market: Market) -> Meter:
    return read_meter_file(own.meter, market, own.assets)


def _history(own: NodeFile, market: Market) -> Meter:
    from lemd.importers.exports import read_meter

    assert own.history is not None
    return Meter(read_meter(own.history, market.zone))


def _implausible(case: Case, own: NodeFile, meter: Meter) -> list[str]:
    """With no schedule to go by, a node with assets is held against its size alone."""
    market, faults = case.market, list[str]()
    size_kw = sum(asset.size_kw for asset in own.assets.values())
    if own.id == market.substation:
        size_kw = 10.0 * len(market.nodes)
    for day in map(market.day, meter.profile.dates(market.zone)[-_RECENT_DAYS:]):
        if reading := meter.reading(day):
            series = day_series(case.households[own.id], day)
            forecast_kw = series["generation_kw"] - series["demand_kw"]
            known = not own.assets and np.isfinite(forecast_kw).all()
            peak_kw = float(np.max(abs(np.nan_to_num(forecast_kw))))
            node = market.by_id[own.id]
            expected = Expectation(node, forecast_kw if known else None, max(size_kw, peak_kw))
            faults += filter(None, screened(reading, expected, day)[1:])
    return faults


def rule_warnings(market: Market) -> list[str]:
    """What a market risks in a real street by keeping one of the paper's rules."""
    rules, grid = market.settlement, market.grid
    risks = {
        'imbalance = "netted" under [settlement]': rules.imbalance == "two-price"
        and "each home pays the tariff on its own forecast error, and may pay more than alone",
        'recovery = "scheduled" under [settlement]': rules.recovery == "equal"
        and not grid.outsiders
        and "a home with a missing reading pays for the losses, and for other silent homes",
        "outsiders = true under [grid], unless every home is a member": not grid.outsiders
        and "a home with no readings pays for the homes that are not members",
        "final_after_days under [settlement]": not rules.final_after_days
        and "corrected readings and late regulation prices never reach a bill",
        'model = "ac-safe" under [grid]': grid.model == "lindistflow"
        and "losses take real voltages and currents somewhat past a limit that binds",
    }
    return [f"market.toml: {risk}; set {cure}" for cure, risk in risks.items() if risk]
