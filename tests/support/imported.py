"""Imports of small made-up files, held against values that are known by construction."""

import pytest

from harness.export_files import ZONE
from lemd.importers.exports import Options, import_meter, import_prices


def saved(folder, contents):
    """Each content, as bytes, a text or lines, in a file of its own."""
    paths = []
    for number, content in enumerate(contents):
        text = "\n".join(content) + "\n" if isinstance(content, list) else content
        paths.append(folder / f"export{number}")
        paths[-1].write_bytes(text if isinstance(text, bytes) else text.encode())
    return paths


def meter(folder, *contents, net=True, zone=ZONE, **options):
    return import_meter(saved(folder, contents), Options(zone, **options), net)


def prices(folder, *contents, zone=ZONE, **options):
    return import_prices(saved(folder, contents), Options(zone, **options))


def holds(result, steps, factor=1):
    """The result has these steps, with `factor` times their kWh, which for prices is the price."""
    profile = result.profile
    assert profile.starts.tolist() == [step.start.timestamp() for step in steps]
    found = profile.columns.get("spot")
    if found is None:
        found = profile.columns["kw"] * result.step_minutes / 60
    assert found == pytest.approx([factor * step.kwh for step in steps], abs=1e-6)


def said(result):
    return "\n".join(result.notes)
