"""Operate a day: forecasts err, assets answer, and meters read what happens."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from lemd.errors import InputError
from lemd.market.assets.base import Track
from lemd.market.node_model import simulate_node
from lemd.market.outcome import Reading, Schedule
from lemd.market.private import NodeDay
from lemd.market.public import MarketDay
from lemd.market.timeline import Floats, Profile


@dataclass(frozen=True, eq=False)
class Operation:
    """What really happened. `readings` leaves out the silent meters."""

    signal_kw: Floats
    actual_kw: Mapping[str, Floats]
    tracks: Mapping[str, Mapping[str, Track]]
    readings: Mapping[str, Reading]

    @property
    def levels(self) -> dict[str, dict[str, float]]:
        """What each asset ends the day with."""
        return {
            node: {name: float(t.level[-1]) for name, t in tracks.items() if t.level is not None}
            for node, tracks in self.tracks.items()
        }


def forecast_errors(
    public: MarketDay, nodes: Mapping[str, NodeDay], seed: int | None, replay: Mapping[str, Profile]
) -> dict[str, Floats]:
    """ω of (1): Gaussian and seeded by the day, or from a node's real net consumption `kw`.

    Without a seed, every forecast comes true.
    """
    day = public.day
    draws = np.zeros((len(nodes), day.steps))
    if seed is not None:
        draws = np.random.default_rng([seed, day.date.toordinal()]).normal(size=draws.shape)
    errors = {
        node: own.sigma_kw * row for (node, own), row in zip(nodes.items(), draws, strict=True)
    }
    for node, profile in replay.items():
        errors[node] = -profile.on(day, "kw") - nodes[node].forecast_kw
        if len(gaps := np.flatnonzero(np.isnan(errors[node]))):
            raise InputError(
                f"--replay: node {node}'s file has no reading for {day.date} "
                f"{day.describe(gaps)}; add those rows, or choose another --day"
            )
    return errors


def _with_error(own: NodeDay, error_kw: Floats) -> NodeDay:
    """The error falls on generation while there is any, and otherwise on demand."""
    expected = own.series["generation_kw"]
    generation = np.where(expected > 0, np.maximum(expected + error_kw, 0), expected)
    demand = own.series["demand_kw"] + generation - expected - error_kw
    return replace(own, series={**own.series, "generation_kw": generation, "demand_kw": demand})


def operate(
    public: MarketDay,
    nodes: Mapping[str, NodeDay],
    schedules: Mapping[str, Schedule],
    errors_kw: Mapping[str, Floats],
    silent: Collection[str],
) -> Operation:
    """Each asset follows g - αΔ (2) as far as it can, and the upper grid takes what remains."""
    market, grid = public.market, public.market.grid
    signal = np.sum(list(errors_kw.values()), axis=0)
    actual, tracks = {}, {}
    for node, own in nodes.items():
        if node != market.substation:
            real, plans = _with_error(own, errors_kw[node]), schedules[node].assets
            wanted = {name: k.power_kw - k.participation * signal for name, k in plans.items()}
            tracks[node] = simulate_node(public, real, wanted)
            actual[node] = real.forecast_kw + sum(t.power_kw for t in tracks[node].values())
    buses = [market.by_id[node].bus for node in actual]
    below: list[Floats] = grid.below(grid.at_buses(buses, np.array(list(actual.values()))))
    actual[market.substation] = -below[0]
    tracks[market.substation] = {name: Track(-below[0]) for name in nodes[market.substation].assets}
    readings = {
        node.id: Reading(
            actual[node.id], None if node.bus == grid.root else -below[grid.number[node.bus]]
        )
        for node in market.nodes
        if node.id not in silent
    }
    return Operation(signal, actual, tracks, readings)
