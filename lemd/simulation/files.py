"""Write a simulation's results to its output folder."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from lemd.formats.output import json_text, replace_file
from lemd.market.result import DayResult
from lemd.records.result import result_data


def write_result(result: DayResult, out: Path) -> Path:
    """Write one day's folder below `out`, and return it."""
    from lemd.report.day import write_day

    folder = out / result.public.day.date.isoformat()
    replace_file(folder / "result.json", json_text(result_data(result)))
    # An earlier secure run's transcript and statements would not belong to this result.
    for stale in [folder / "transcript.json", *folder.glob("statements/*.json")]:
        stale.unlink(missing_ok=True)
    if result.transcript is not None:
        replace_file(folder / "transcript.json", json_text(result.transcript))
    for name, node in result.nodes.items():
        if node.statement is not None:
            replace_file(folder / "statements" / f"{name}.json", json_text(node.statement), 0o600)
    write_day(result, folder)
    return folder


def write_summary(results: Sequence[DayResult], out: Path) -> Path | None:
    """Write the overview of a run of several days."""
    if len(results) < 2:
        return None
    from lemd.report.overview import write_overview

    write_overview(results, out)
    return out / "report.html"
