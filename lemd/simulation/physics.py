"""Operate a day: forecasts err, assets answer, and meters read what happens."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from lemd.errors import InputError
from lemd.market.assets.base import Track
from lemd.market.operation import follow, reserve_signal
from lemd.market.outcome import Reading, Schedule
from lemd.market.private import NodeDay
from lemd.market.public import MarketDay
from lemd.market.timeline import Floats, Profile
from lemd.market.uncertainty import own_variance
from lemd.simulation.outages import missing_steps

# A percentage of the flow at the substation, or what the lines' resistance gives.
Losses = float | Literal["lines"]


@dataclass(frozen=True, eq=False)
class Operation:
    """What really happened. `readings` leaves out the silent meters."""

    signal_kw: Floats
    actual_kw: Mapping[str, Floats]
    tracks: Mapping[str, Mapping[str, Track]]
    readings: Mapping[str, Reading]

    def without(self, public: MarketDay, silent: Collection[str]) -> Operation:
        """The same day, with the meters of `silent` missing, as `missing_steps` reads it."""
        readings = dict(self.readings)
        for node, missing in missing_steps(public.market, public.day, silent).items():
            if missing.all():
                readings.pop(node, None)
            elif found := readings.get(node):
                readings[node] = replace(
                    found, injection_kw=np.where(missing, np.nan, found.injection_kw)
                )
        return replace(self, readings=readings)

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


def outsiders_kw(
    public: MarketDay, nodes: Mapping[str, NodeDay], seed: int | None
) -> Floats | None:
    """What the homes that are not members really draw, for each bus of the grid."""
    found = nodes[public.market.substation].outsiders
    if found is None:
        return None
    load_kw = found.load_kw
    if seed is not None:
        rng = np.random.default_rng([seed, public.day.date.toordinal(), 1])
        load_kw = load_kw + found.sigma_kw * rng.normal(size=load_kw.shape)
    return public.market.grid.at_buses(found.buses, load_kw)


def _flows_kw(
    public: MarketDay, nodes: Mapping[str, NodeDay], drawn_kw: Floats, losses: Losses
) -> Floats:
    """The power that reaches each bus. At the root it is what the upper grid delivers."""
    grid = public.market.grid
    if losses != "lines":
        flows = np.array(grid.below(drawn_kw))
        flows[0] += losses / 100 * abs(flows[0])
        return flows
    reactive = np.array([own.reactive_kvar for own in nodes.values()])
    flow_kvar: list[Floats] = grid.below(
        grid.at_buses([n.node.bus for n in nodes.values()], reactive)
    )
    flows = drawn_kw.copy()
    for bus in range(len(flows) - 1, 0, -1):
        lost_kw = grid.resistance[bus] * (flows[bus] ** 2 + flow_kvar[bus] ** 2)
        flows[grid.parent[bus]] += flows[bus] + lost_kw
    return flows


def operate(
    public: MarketDay,
    nodes: Mapping[str, NodeDay],
    schedules: Mapping[str, Schedule],
    errors_kw: Mapping[str, Floats],
    silent: Collection[str],
    *,
    others_kw: Floats | None = None,
    losses: Losses = 0.0,
) -> Operation:
    """Each node follows its schedule, the signal and its caps. The upper grid takes the rest.

    `others_kw` is the outsiders' load at each bus.
    """
    market, grid = public.market, public.market.grid
    signal = reserve_signal(public, nodes, schedules, errors_kw)
    actual, tracks = {}, {}
    for node, own in nodes.items():
        if node != market.substation:
            actual[node], tracks[node] = follow(
                public, own, schedules[node], errors_kw[node], signal
            )
    buses = [market.by_id[node].bus for node in actual]
    drawn_kw = -grid.at_buses(buses, np.array(list(actual.values())))
    flows = _flows_kw(public, nodes, drawn_kw + (0 if others_kw is None else others_kw), losses)
    actual[market.substation] = flows[0]
    tracks[market.substation] = {name: Track(flows[0]) for name in nodes[market.substation].assets}
    readings = {
        node.id: Reading(
            actual[node.id], None if node.bus == grid.root else flows[grid.number[node.bus]]
        )
        for node in market.nodes
    }
    return Operation(signal, actual, tracks, readings).without(public, silent)
