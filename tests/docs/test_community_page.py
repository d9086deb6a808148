"""The commands of docs/community.md, run as they are written."""

import os
import re
import shlex
import shutil
import signal
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

from typer.testing import CliRunner

from harness.daemons import Forked, free_ports, until
from lemd.cli.app import build
from lemd.formats.market_file import read_market
from tests.support.joining import bring_in, change_market, printed_fingerprint, run, waiting

PAGE = (Path(__file__).parents[2] / "docs/community.md").read_text()


def set_addresses(folder):
    """The organiser's edit, with ports that are free here."""
    nodes = read_market(folder / "market.toml").nodes
    placed = zip(nodes, free_ports(len(nodes)), strict=True)
    change_market(folder, nodes=tuple(replace(n, address=f"127.0.0.1:{p}") for n, p in placed))


def test_the_pages_commands_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = "".join(f"{a},{b},0.02,0.01,100\n" for a, b in ("05", "56", "67"))
    Path("lines.csv").write_text("from,to,r_ohm,x_ohm,limit_kva\n" + lines)
    times = (datetime(2027, 3, 2) + timedelta(hours=n) for n in range(24))
    rows = "".join(f"{time.isoformat()},{80 + time.hour}\n" for time in times)
    Path("export.csv").write_text("time,price EUR/MWh\n" + rows)
    daemons, said = [], {}
    try:
        for line in "".join(re.findall(r"```sh\n(.*?)```", PAGE, re.S)).splitlines():
            command, _, target = line.partition(" > ")
            _, name, *words = shlex.split(command)
            if name == "node":
                words = [w if w.startswith("--") else str(tmp_path / w) for w in words]
                log = Path(f"{words[-1]}.log")
                log.touch()
                daemons.append(Forked(["node", *words, "--metrics", "off"], log, None, None))
                until(lambda log=log: '"started"' in log.read_text(), what=line)
            elif name == "privacy":
                # In so small a street it finds leaks, which its exit status 1 says.
                assert "can isolate" in CliRunner().invoke(build(), [name, *words]).stdout
                set_addresses(tmp_path / "market")
            elif name == "admit":
                shutil.copy("home/7.reply", ".")
                run(name, *words, input=printed_fingerprint(said["join"]) + "\n")
                for node in "56":
                    bring_in(tmp_path / "market", tmp_path / f"home{node}", node)
            else:
                if name == "consent":
                    until(lambda: len(waiting("state")["changes"]) == 2)
                said[name] = run(name, *words)
            if target:
                Path(target).write_text(said[name])
        _, *accept = shlex.split(re.search(r"lemd consent .*", said["consent"])[0])
        assert "Nothing waits" in run(*accept)
        until(lambda: Path("state/public/certs/6.pem").exists())
    finally:
        for daemon in daemons:
            if daemon.poll() is None:
                os.kill(daemon.pid, signal.SIGTERM)
    assert [daemon.wait(30) for daemon in daemons] == [0, 0]
