"""The live reserve signal in a closed loop, with homes that are slow or absent."""

import numpy as np
import pytest

from harness.reserve_loop import closed_loop

ERROR_KW, LIMIT_KW = 2.0, 6.0


@pytest.mark.parametrize("report_seconds", [5, 60, 300])
@pytest.mark.parametrize("delay_seconds", [0, 30, 60, 120])
def test_it_settles_at_the_error_however_slow_the_homes(delay_seconds, report_seconds):
    signal, left = closed_loop([(0.5, delay_seconds), (0.5, delay_seconds)], report_seconds, 4)
    assert signal[-100:] == pytest.approx(ERROR_KW, abs=0.02) and abs(left[-100:]).max() < 0.02
    assert signal.max() < (1.02 if delay_seconds <= 30 else 1.9) * ERROR_KW


@pytest.mark.parametrize("delay_seconds", [200, 300, 900])
def test_swings_die_down_even_if_all_homes_take_many_minutes(delay_seconds):
    signal, _ = closed_loop([(1.0, delay_seconds)], hours=8)
    assert signal[-1000:] == pytest.approx(ERROR_KW, rel=0.1)


def test_present_homes_make_up_for_absent_ones_up_to_the_bound():
    signal, left = closed_loop([(0.5, 30), (0.5, None)])
    assert signal[-1] == pytest.approx(2 * ERROR_KW, abs=0.01) and abs(left[-1]) < 0.01
    signal, left = closed_loop([(1.0, None)])
    assert signal.max() == signal[-1] == LIMIT_KW and (left == ERROR_KW).all()


def test_any_mix_of_homes_comes_to_rest():
    rng = np.random.default_rng(0)
    for _ in range(40):
        parts = rng.dirichlet(np.ones(7))[:6]
        homes = [(part, None if rng.random() < 0.3 else rng.uniform(0, 120)) for part in parts]
        signal, _ = closed_loop(homes, rng.choice([5, 10, 60]))
        answering = 1 - sum(part for part, delay in homes if delay is None)
        assert signal[-50:] == pytest.approx(min(ERROR_KW / answering, LIMIT_KW), abs=0.02)
