"""A node's memory of a day's totals, and its warnings."""

from dataclasses import replace

import numpy as np
from structlog.testing import capture_logs

from lemd.clearing.drop_outs import Opened
from lemd.formats.folder import example_folder, read_case
from lemd.market.outcome import Summary
from lemd.node.exposure import memory_of, warn_of_limits, warn_of_members
from lemd.node.store import Store

CASE = read_case(example_folder())
PUBLIC, IDS = CASE.public(CASE.days[0]), CASE.market.ids
OPENED = Opened((IDS,), np.array([0.1, 1 / 3]), "digest", {"reactive": np.array([2 / 3])})


def test_totals_outlive_a_restart_and_serve_no_other_day_or_market(tmp_path):
    with Store.open(tmp_path, "0") as store:
        memory_of(store, PUBLIC).keep(OPENED)
    with Store.open(tmp_path, "0") as store:
        earlier = memory_of(store, PUBLIC).earlier
        assert earlier.sessions == (IDS,) and earlier.totals.tolist() == OPENED.totals.tolist()
        assert earlier.sums["reactive"].tolist() == [2 / 3]
        assert memory_of(store, CASE.public(CASE.days[1])).earlier is None
        other = replace(PUBLIC, market=replace(CASE.market, quorum=13))
        assert memory_of(store, other).earlier is None


def warned(warn, *arguments):
    """The nodes that log a warning."""
    found = set()
    for node in IDS:
        with capture_logs() as events:
            warn(node, PUBLIC, *arguments)
        found |= {node} if events else set()
    return found


def test_before_a_session_the_exposed_nodes_and_the_substation_are_warned():
    assert not warned(warn_of_members, IDS, None)
    assert {"0", "5", "14"} == warned(warn_of_members, ("0", "5", "14"), None)
    assert {"0", "15"} == warned(warn_of_members, IDS, replace(OPENED, sessions=(IDS[:-1],)))


def test_after_a_session_only_limits_that_were_opened_give_a_warning():
    def summary(*limits):
        return Summary(1, np.zeros(24), opened_limits=limits)

    assert not warned(warn_of_limits, OPENED, summary("line 4-9"))
    assert warned(warn_of_limits, OPENED, summary("voltage at bus 15")) == {"0", "14", "15"}
