import os
from pathlib import Path

import pytest

for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ[name] = "1"

SHARED = Path(__file__).resolve().parents[2] / "shared"

# These start many processes, so one worker runs them, one at a time, and the other runs the rest.
CROWDED = ("daemon_clock", "daemon_faults", "deploy_files", "links", "privacy", "simulate")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        named = item.path.stem.removeprefix("test_") in CROWDED
        crowded = named or item.get_closest_marker("crowded")
        item.add_marker(pytest.mark.xdist_group("crowded" if crowded else "alone"))


@pytest.fixture(scope="session")
def shared():
    """The folder of reference cases and sample exports, which lies beside the checkout."""
    if not (SHARED / "cases").is_dir():
        pytest.skip("the reference data in ../shared is absent")
    return SHARED
