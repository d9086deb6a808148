"""The reserve loop around a made-up feeder. `python -m harness.reserve_loop` prints its figures."""

import numpy as np

from lemd.market.reserve_loop import ReserveLoop

TICK_SECONDS = 5


def closed_loop(homes, report_seconds=5, hours=2, error_kw=2.0, limit_kw=6.0):
    """Δ, and what is left for the upper grid, at each tick after an error sets in.

    Each home is its participation and its delay in seconds, which is None if it is absent.
    """
    loop, own_part = ReserveLoop(), 1 - sum(part for part, _ in homes)
    lags = [(part, 1 + round(delay / TICK_SECONDS)) for part, delay in homes if delay is not None]
    signal, left = [], []
    for tick in range(hours * 3600 // TICK_SECONDS):
        left.append(error_kw - sum(part * signal[-lag] for part, lag in lags if lag <= tick))
        if tick * TICK_SECONDS % report_seconds == 0:
            loop.update(tick * TICK_SECONDS, left[-1], own_part, limit_kw)
        signal.append(loop.signal_kw)
    return np.array(signal), np.array(left)


if __name__ == "__main__":
    cases = {f"all answer after {delay} s": [(1, delay)] for delay in (0, 30, 60, 120, 300, 900)}
    cases["half after 10 s, half after 180 s"] = [(0.5, 10), (0.5, 180)]
    cases["half after 30 s, half absent"] = [(0.5, 30), (0.5, None)]
    cases["all absent"] = [(1, None)]
    for name, homes in cases.items():
        signal, _ = closed_loop(homes, hours=8, error_kw=1, limit_kw=3)
        minutes = np.flatnonzero(abs(signal / signal[-1] - 1) > 0.1)[-1] * TICK_SECONDS / 60
        print(
            f"{name}: peak {signal.max():.2f}, end {signal[-1]:.2f}, settled in {minutes:.0f} min"
        )
