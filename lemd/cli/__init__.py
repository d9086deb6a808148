"""Arguments in, messages out."""

from __future__ import annotations

import os


def main() -> None:
    """Run the `lemd` command."""
    # Every matrix here is small, and a BLAS thread pool in each of many processes only costs.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    from lemd.cli.app import run

    run()
