"""The last three days of scripts/pilot's month, with each kind of mishap in them."""

import json

import pytest

from harness.broker import MOSQUITTO
from harness.pilot.findings import faults, plain_month
from harness.pilot.run import Pilot
from harness.pilot.street import JOINER, MEMBERS


@pytest.mark.crowded
@pytest.mark.skipif(not MOSQUITTO, reason="mosquitto is not installed")
def test_every_invoice_is_within_a_cent_of_the_true_readings(tmp_path):
    with Pilot(tmp_path, days=3, step_minutes=60) as pilot:
        pilot.run()
    assert not faults(pilot)
    assert [JOINER in pilot.deals[day] for day in pilot.days] == [False, True, True]

    # It took the revisions to get there.
    def provisional(name):
        files = pilot.nodes.state(name).glob("out/2027-10-*/statement-provisional.json")
        return -sum(json.loads(file.read_text())["final_balance"] for file in files)

    plain, _ = plain_month(pilot)
    assert sum(abs(provisional(name) - plain[name]) > 0.02 for name in MEMBERS) >= 3
