"""What pyproject.toml asks for on each system. scripts/check-install tries it."""

import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
REQUIRED = {found.name: found for found in map(Requirement, PROJECT["dependencies"])}


@pytest.mark.parametrize(
    ("machine", "python", "has_wheel"),
    [
        ("x86_64", "3.11", True),
        ("x86_64", "3.12", True),
        ("x86_64", "3.13", False),
        ("aarch64", "3.11", False),
        ("arm64", "3.12", False),
    ],
)
def test_ecos_is_required_only_where_it_has_a_wheel(machine, python, has_wheel):
    system = {"platform_machine": machine, "python_version": python}
    assert REQUIRED["ecos"].marker.evaluate(system) == has_wheel
    (extra,) = map(Requirement, PROJECT["optional-dependencies"]["ecos"])
    assert (extra.name, extra.marker) == ("ecos", None)


def test_every_dependency_has_a_lowest_version_to_try():
    for name, requirement in REQUIRED.items():
        assert {">=", "=="} & {part.operator for part in requirement.specifier}, name


def test_loading_the_solvers_hides_none_from_cvxpy():
    code = "from lemd.node.preload import load_solvers; load_solvers(); import cvxpy; "
    code += "print(*cvxpy.installed_solvers())"
    found = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=120
    )
    assert {"CLARABEL", "OSQP", "SCIPY"} <= set(found.stdout.split()), found.stderr
