"""The local step with each solver, and without ECOS."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest

import lemd
from lemd.clearing.local import LocalProblem, NoSolutionError
from lemd.errors import InputError
from lemd.formats.folder import example_folder

COUPLING = np.array([[2.0, 1.5, 0], [1.5, 2, 0], [0, 0, 1]])


def local(solver, radius=10.0):
    x = cp.Variable(3)
    cost = cp.quad_form(x, COUPLING) / 2
    return LocalProblem(cost, [cp.norm(x) <= radius], [x], np.ones(3), 1.0, 1.0, solver)


@pytest.mark.parametrize("solver", ["clarabel", "ecos"])
def test_a_cost_that_couples_variables(solver):
    if solver == "ecos":
        pytest.importorskip("ecos")
    target = np.array([1.0, -2, 3])
    wanted = np.linalg.solve(COUPLING + np.eye(3), target)
    assert local(solver).solve(target) == pytest.approx(wanted, abs=1e-5)


def test_without_ecos_the_fallback_skips_it_and_asking_for_it_is_refused(monkeypatch):
    monkeypatch.setitem(sys.modules, "ecos", None)
    monkeypatch.setattr(LocalProblem, "_by_ecos", lambda *_: pytest.fail("ECOS was called"))
    with pytest.raises(NoSolutionError):
        local("clarabel", radius=-1.0).solve(np.zeros(3))
    with pytest.raises(InputError, match=r'pip install "\.\[ecos\]"'):
        lemd.simulate(lemd.load_market(example_folder()), local_solver="ecos")


@pytest.mark.parametrize("command", ["simulate", "node"])
def test_the_commands_say_how_to_get_ecos(tmp_path, command):
    folder = example_folder()
    arguments = {
        "simulate": [folder, "--out", tmp_path / "out"],
        "node": [folder / "nodes/1.toml", "--market", folder / "market.toml", "--state", tmp_path],
    }[command]
    code = (
        "import runpy, sys; sys.modules['ecos'] = None; runpy.run_module('lemd', None, '__main__')"
    )
    line = [sys.executable, "-c", code, command, *map(str, arguments), "--local-solver", "ecos"]
    done = subprocess.run(line, capture_output=True, text=True, timeout=60, check=False)
    assert done.returncode == 2 and 'pip install ".[ecos]"' in done.stderr
