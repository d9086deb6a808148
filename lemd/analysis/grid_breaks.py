"""Count the draws that take a voltage or a current beyond its limit in the AC power flow."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from lemd.analysis.ac_flow import AcGrid, AcState
from lemd.analysis.feeder_load import FeederLoad
from lemd.analysis.saved_day import SavedDay
from lemd.analysis.skeleton import skeleton
from lemd.analysis.tally import Tally, count_outside
from lemd.market.limits import market_limits
from lemd.market.timeline import Floats

# A power flow is asked for about this many phasors at once.
_PHASORS = 150_000
# A first-order voltage is off by less than this part of the draw's largest change of a voltage, as
# long as the drops along a path add up to less than a quarter of the voltage.
_SECOND_ORDER = 0.5
_MOST_DROP_PU = 0.25


class _Screen:
    """Tells the draws that stay so far from every limit that they need no power flow."""

    def __init__(self, load: FeederLoad) -> None:
        self.ac = ac = AcGrid(skeleton(load.grid, (bus for bus, _ in load.places)), load.places)
        self.state = ac.solve(load.injection_kw, load.reactive_kvar)
        drops = np.array(ac.grid.along(list(abs(ac.drops(self.state.current)))))
        self.trusted = drops.max(axis=(0, 1)) < _MOST_DROP_PU

    def near(self, step: int, deviation_kw: Floats) -> NDArray[np.bool_]:
        if not self.trusted[step]:
            return np.ones(deviation_kw.shape[1], dtype=bool)
        ac, grid = self.ac, self.ac.grid
        voltage, current = self.state.voltage[..., step, None], self.state.current[..., step, None]
        added = ac.currents(-deviation_kw, voltage[ac.bus])
        fall = ac.falls(added)
        doubt = _SECOND_ORDER * abs(fall).max(axis=(0, 1))
        # The root's voltage is held, and may lie on a limit.
        volts = abs(voltage - fall)[1:]
        loading = (abs(current + added) / ac.rating_a[:, None, None]).max(axis=(0, 1))
        near: NDArray[np.bool_] = loading * (1 + 4 * doubt) > 1
        near |= volts.min(axis=(0, 1), initial=np.inf) - doubt < grid.voltage_min_pu
        near |= volts.max(axis=(0, 1), initial=0) + doubt > grid.voltage_max_pu
        return near


class GridBreaks:
    """`slack_kw` is how far a flow may exceed its limit without a break."""

    def __init__(self, day: SavedDay, load: FeederLoad, slack_kw: float) -> None:
        self.day, self.load, self.screen = day, load, _Screen(load)
        grid, ac = load.grid, load.ac
        slack_a = 1000 * slack_kw / (ac.phase_volts * (1 if ac.phases else 3))
        ohms = np.array(grid.along(ac.positive_ohm.real))
        slack_pu = (slack_a * ohms / ac.phase_volts + 1e-8)[:, None]
        self.band = grid.voltage_min_pu - slack_pu, grid.voltage_max_pu + slack_pu
        self.most_a = ac.rating_a[:, None] + slack_a
        self.voltage, self.current = np.zeros((2, 2, *load.state.voltage.shape), dtype=np.int64)
        self.collapses, self.any_break = np.zeros((2, day.public.day.steps), dtype=np.int64)

    def count(self, step: int, deviation_kw: Floats) -> None:
        """`deviation_kw` is what each place injects beyond its schedule, in each draw."""
        load = self.load
        if not load.state.solved[step]:
            self.collapses[step] += deviation_kw.shape[1]
            self.any_break[step] += deviation_kw.shape[1]
            return
        # Where nothing is uncertain, one power flow stands for all draws.
        weight = 1 if deviation_kw.any() else deviation_kw.shape[1]
        deviation_kw = deviation_kw[:, ::weight]
        deviation_kw = deviation_kw[:, self.screen.near(step, deviation_kw)]
        batch = max(_PHASORS // load.state.voltage[..., 0].size, 1)
        for first in range(0, deviation_kw.shape[1], batch):
            injection_kw = load.injection_kw[:, step, None] + deviation_kw[:, first : first + batch]
            state = load.ac.solve(injection_kw, load.reactive_kvar[:, step, None])
            volts = state.voltage_pu
            self.voltage[..., step] += weight * count_outside(volts, *self.band)
            self.current[..., step] += weight * count_outside(
                _signed_a(state), -self.most_a, self.most_a
            )
            self.collapses[step] += weight * (~state.solved).sum()
            broken = (volts < self.band[0][..., None]) | (volts > self.band[1][..., None])
            broken |= state.current_a > self.most_a[..., None]
            self.any_break[step] += weight * (broken[1:].any(axis=(0, 1)) | ~state.solved).sum()

    def _waived(self, kind: str, name: str, listed: set[str]) -> tuple[int, ...]:
        """A limit that the market leaves to the others of its kind is bought off with them."""
        relaxed = self.day.relaxed
        if name in listed:
            return relaxed.get(name, ())
        return tuple({step for k, steps in relaxed.items() if k.startswith(kind) for step in steps})

    def tallies(self) -> Iterator[Tally]:
        market, grid, state = self.day.public.market, self.load.grid, self.load.state
        listed, risk = {limit.name for limit in market_limits(market)}, market.risk
        band, amperes = (grid.voltage_min_pu, grid.voltage_max_pu), _signed_a(state)
        phases: list[str | None] = [*self.load.ac.phases] or [None]
        for bus in range(1, len(grid.buses)):
            for row, phase in enumerate(phases):
                ending = f", phase {phase}" if phase else ""
                name = f"voltage at bus {grid.buses[bus]}{ending}"
                waived = self._waived("voltage", name, listed)
                for way, side in enumerate(("low", "high")):
                    found = self.voltage[way, bus, row], "pu", band[way], state.voltage_pu[bus, row]
                    yield Tally("voltage", name, side, risk.voltage, *found, waived, phase)
                if grid.limit_kva[bus] is None:
                    continue
                name, rating_a = f"line {grid.line_name(bus)}{ending}", state.rating_a[bus]
                waived = self._waived("line", name, listed)
                for way, (side, sign) in enumerate((("export", -1), ("import", 1))):
                    found = self.current[way, bus, row], "A", rating_a, sign * amperes[bus, row]
                    yield Tally("line", name, side, risk.line, *found, waived, phase)
        if self.collapses.any():
            name, lowest = "voltage of the whole grid", state.voltage_pu.min(axis=(0, 1))
            found = self.collapses, "pu", band[0], lowest
            yield Tally(
                "voltage", name, "collapse", risk.voltage, *found, self._waived("", name, listed)
            )


def _signed_a(state: AcState) -> Floats:
    """Each current's size, negative where its active power flows towards the substation."""
    return np.copysign(state.current_a, (state.voltage * state.current.conj()).real)
