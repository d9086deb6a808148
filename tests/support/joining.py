"""An organiser and its members, each with a folder of its own, who use the commands alone."""

import json
import re
import shutil
from dataclasses import replace

from typer.testing import CliRunner

from lemd.cli.app import build
from lemd.formats.market_file import format_market, read_market


def run(*words, **options):
    result = CliRunner().invoke(build(), list(map(str, words)), catch_exceptions=False, **options)
    assert result.exit_code == 0, result.output
    return result.stdout


def printed_fingerprint(text):
    return re.search(r"Fingerprint: (\S+)", text)[1]


def change_market(folder, **changes):
    market = replace(read_market(folder / "market.toml"), **changes)
    (folder / "market.toml").write_text(format_market(market))


def bring_in(organiser, home, node, *invite, admit=()):
    """Invite, join and admit. The member takes along any files of its own from `nodes/`."""
    (home / "nodes").mkdir(parents=True)
    for path in organiser.glob(f"nodes/{node}.*"):
        shutil.move(path, home / "nodes")
    invitation = home.with_suffix(".invitation")
    run("invite", organiser, "--node", node, "--out", invitation, *invite)
    fingerprint = printed_fingerprint(run("join", invitation, home))
    return run("admit", organiser, home / f"{node}.reply", "--fingerprint", fingerprint, *admit)


def waiting(state):
    return json.loads(run("consent", "--state", state, "--json"))


def consent(state):
    if fingerprint := waiting(state)["fingerprint"]:
        run("consent", "--state", state, "--accept", fingerprint)
