"""The node files of docs/home.md are valid as they are written."""

import re
import tomllib
from pathlib import Path

import pytest

from lemd.formats.mqtt_table import PRESETS
from lemd.formats.node_file import parse_node

PAGE = (Path(__file__).parents[2] / "docs/home.md").read_text()


@pytest.mark.parametrize("snippet", re.findall("```toml\n(.*?)```", PAGE, re.DOTALL))
def test_each_table_describes_both_counters(snippet):
    data = {"id": "7", "battery": {"capacity_kwh": 10, "power_kw": 5}} | tomllib.loads(snippet)
    data["mqtt"].setdefault("url", "mqtt://127.0.0.1")
    meter = parse_node(data, Path("7.toml"), None, "7.toml").mqtt.meter
    assert len(meter.drawn) == len(meter.fed) == 1 and meter.drawn != meter.fed


def test_every_preset_is_listed():
    assert all(f"| `{name}` |" in PAGE for name in PRESETS)
