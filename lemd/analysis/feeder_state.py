"""The feeder under a simulated day's schedule: its AC flows and voltages, and their risk."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from lemd.analysis.ac_schedule import linear_flow
from lemd.analysis.feeder_load import FeederLoad, feeder_load
from lemd.market.operation import room_kw
from lemd.market.public import Margins
from lemd.market.result import DayResult
from lemd.market.timeline import Floats

# Sensitivities are made in blocks of about this many numbers.
_BLOCK = 1_000_000


@dataclass(frozen=True, eq=False)
class FeederState:
    """By bus, phase and step. A balanced feeder has one phase, which stands for all three.

    A flow is what arrives at the bus, as the power of three phases like this one. A step without an
    AC solution has LinDistFlow's values.
    """

    load: FeederLoad
    voltage_pu: Floats
    flow_kw: Floats
    flow_kvar: Floats

    def loading(self, more_kw: Floats | float = 0.0) -> Floats:
        """Each current in percent of the rated one; NaN where a line has no rating."""
        rating = np.array([kva or np.nan for kva in self.load.grid.limit_kva])[:, None, None]
        kva = np.hypot(self.flow_kw + more_kw, self.flow_kvar)
        return np.asarray(100 * kva / (rating * np.maximum(self.voltage_pu, 0.01)))

    @property
    def peak_loading(self) -> float | None:
        percent = self.loading()
        return None if np.isnan(percent).all() else float(np.nanmax(percent))

    @property
    def overstepped(self) -> tuple[int, int]:
        """How many lines and how many buses are clearly beyond their limits in some step."""
        grid, volts = self.load.grid, self.voltage_pu[1:]
        buses = (volts < grid.voltage_min_pu - 1e-4) | (volts > grid.voltage_max_pu + 1e-4)
        return int((self.loading() > 100.1).any(axis=(1, 2)).sum()), int(
            buses.any(axis=(1, 2)).sum()
        )


@dataclass(frozen=True, eq=False)
class FeederRisk:
    """The values that forecast errors go beyond with the market's ε, to first order."""

    loading: Floats
    low_pu: Floats
    high_pu: Floats


def feeder_state(result: DayResult, instead_kw: Mapping[str, Floats] | None = None) -> FeederState:
    """With other injections than the scheduled ones for the nodes in `instead_kw`."""
    schedules = {name: node.award.schedule for name, node in result.nodes.items()}
    schedules |= {k: replace(schedules[k], injection_kw=kw) for k, kw in (instead_kw or {}).items()}
    nodes = {name: node.inputs for name, node in result.nodes.items()}
    load = feeder_load(result.public.market.grid, nodes, schedules)
    state, linear = load.state, linear_flow(load)
    kva = state.voltage * state.current.conj() * (3 * load.ac.phase_volts / 1000)
    return FeederState(
        load,
        np.where(state.solved, state.voltage_pu, linear.voltage_pu),
        np.where(state.solved, kva.real, linear.flow_kw),
        np.where(state.solved, kva.imag, linear.flow_kvar),
    )


def feeder_risk(result: DayResult, state: FeederState) -> FeederRisk:
    """A capped node counts with the σ that reaches its cap at the margin, if that is less."""
    load, z = state.load, Margins.of(result.public.market.risk, "full")
    sigma_kw = np.hypot(load.own_sigma_kw, load.common_kw)
    kept = np.ones((2, *sigma_kw.shape))
    for row, node in enumerate(result.nodes.values()):
        reach_kw = np.maximum(max(z.voltage, z.line) * sigma_kw[row], 1e-12)
        kept[:, row] = np.minimum(np.array(room_kw(node.award.schedule)) / reach_kw, 1)
    rising = _spreads(load, kept[0])
    falling = rising if (kept == 1).all() else _spreads(load, kept[1])
    squared = state.voltage_pu**2
    return FeederRisk(
        np.maximum(state.loading(-z.line * rising[1]), state.loading(z.line * falling[1])),
        np.sqrt(np.maximum(squared - 2 * z.voltage * falling[0], 0)),
        np.sqrt(squared + 2 * z.voltage * rising[0]),
    )


def _spreads(load: FeederLoad, kept: Floats) -> Floats:
    """The standard deviations of the voltages and of the flows, with `kept` of each error.

    A quantity m·p moves by Σ(m - β)·ω over the members, where β = m·α, and by Σm·ω over the rest.
    """
    ac, count = load.ac, len(load.places)
    member = (np.arange(count) < load.members)[:, None]
    variance, common_kw = (kept * load.own_sigma_kw) ** 2, kept * load.common_kw
    second, first, common, answer = np.zeros((4, 2, *load.state.voltage.shape))
    source, block = ac.source[:, None], max(_BLOCK // load.state.voltage[..., 0].size, 1)
    for start in range(0, count, block):
        rows = slice(start, start + block)
        current = ac.currents(np.eye(count, min(block, count - start), -start), source)
        phasors = [
            ac.falls(current),
            current * 3 * ac.phase_volts / 1000,
        ]
        weights = (np.array(phasors) * source.conj()).real
        second += weights**2 @ variance[rows]
        first += weights @ (member * variance)[rows]
        common += weights @ common_kw[rows]
        answer += weights @ load.participation[rows]
    own = second - 2 * answer * first + answer**2 * (member * variance).sum(axis=0)
    return np.asarray(np.sqrt(np.maximum(own, 0) + (common - answer * common_kw.sum(axis=0)) ** 2))
