"""The commands of docs/community.md, run as they are written."""

import re
import subprocess
import sys
import textwrap
from datetime import datetime, timedelta
from pathlib import Path

import pytest

from harness.daemons import ENV
from lemd.formats.node_file import read_node

PAGE = (Path(__file__).parents[2] / "docs/community.md").read_text()


def hourly(header, first, days, value):
    times = (first + timedelta(hours=n) for n in range(24 * days))
    return "\n".join([header, *(f"{time.isoformat()},{value(time.hour)}" for time in times)]) + "\n"


@pytest.mark.crowded
def test_the_pages_commands_run(tmp_path):
    lines = "".join(f"{a},{b},0.02,0.01,100\n" for a, b in ("05", "56", "67"))
    (tmp_path / "lines.csv").write_text("from,to,r_ohm,x_ohm,limit_kva\n" + lines)
    prices = hourly("time,price EUR/MWh", datetime(2027, 3, 2), 1, lambda hour: 80 + hour)
    (tmp_path / "export.csv").write_text(prices)
    meter = hourly("time,kw", datetime(2027, 2, 1), 28, lambda hour: 0.5 + hour / 24)
    (tmp_path / "my-meter.csv").write_text(meter)
    blocks = re.findall(r"```sh\n(.*?)```", PAGE, re.S)
    *commands, daemon = "".join(map(textwrap.dedent, blocks)).strip().splitlines()
    assert daemon.startswith("lemd node ")
    # In so small a street `lemd privacy` finds leaks, which its exit status 1 says.
    program = f'lemd() {{ "{sys.executable}" -m lemd "$@" || [ "$1$?" = privacy1 ]; }}'
    script = "\n".join([program, *commands])
    ran = subprocess.run(
        ["sh", "-ec", script], cwd=tmp_path, env=ENV, capture_output=True, text=True, timeout=300
    )
    assert ran.returncode == 0, ran.stderr

    own = tmp_path / "market/nodes/7.toml"
    own.write_text(re.search(r'`(history = ".*?")`', PAGE)[1] + "\n" + own.read_text())
    assert read_node(own, None).history.resolve() == tmp_path / "my-meter.csv"
