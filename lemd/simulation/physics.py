"""Operate a day: forecasts err, assets answer, and meters read what happens."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from lemd.errors import InputError
from lemd.market.assets.base import Track
from lemd.market.operation import follow, reserve_signal
from lemd.market.outcome import Reading, Schedule
from lemd.market.private import NodeDay
from lemd.market.public import MarketDay
from lemd.market.timeline import Floats, Profile
from lemd.market.uncertainty import own_variance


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
    # The last row is the error that all nodes share.
    draws = np.zeros((len(nodes) + 1, day.steps))
    if seed is not None:
        draws = np.random.default_rng([seed, day.date.toordinal()]).normal(size=draws.shape)
    errors = {
        node: np.sqrt(own_variance(own)) * row + own.common_kw * draws[-1]
        for (node, own), row in zip(nodes.items(), draws[:-1], strict=True)
    }
    for node, profile in replay.items():
        errors[node] = -profile.on(day, "kw") - nodes[node].forecast_kw
        if len(gaps := np.flatnonzero(np.isnan(errors[node]))):
            raise InputError(
                f"--replay: node {node}'s file has no reading for {day.date} "
                f"{day.describe(gaps)}; add those rows, or choose another --day"
            )
    return errors


def operate(
    public: MarketDay,
    nodes: Mapping[str, NodeDay],
    schedules: Mapping[str, Schedule],
    errors_kw: Mapping[str, Floats],
    silent: Collection[str],
) -> Operation:
    """Each node follows its schedule, the signal and its caps. The upper grid takes the rest."""
    market, grid = public.market, public.market.grid
    signal = reserve_signal(public, nodes, schedules, errors_kw)
    actual, tracks = {}, {}
    for node, own in nodes.items():
        if node != market.substation:
            actual[node], tracks[node] = follow(
                public, own, schedules[node], errors_kw[node], signal
            )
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
