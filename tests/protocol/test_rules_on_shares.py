"""Each rule of settlement on shares, against the same rule in the clear."""

import asyncio
from dataclasses import replace

import numpy as np
import pytest
from sessions import identities, run_parties
from street import DAY, REAL, street

from lemd.market.outcome import Reading
from lemd.market.settlement import reported
from lemd.market.settlement import settle as settle_in_the_clear
from lemd.protocol.clearing import clear
from lemd.protocol.meter_status import Evidence
from lemd.protocol.payoffs import commit_payoffs
from lemd.protocol.settlement import settle, settled_in_absence
from lemd.protocol.transcript import verify
from lemd.records.messages import SettlementNews
from lemd.records.transcript import TRANSCRIPT
from lemd.simulation.physics import forecast_errors, operate

AMOUNTS = ("imbalance", "local_fee", "rent_returned", "final_balance")


class Day:
    def __init__(self, **tables):
        case = street(solar=1, battery=True, step=60, limit=4.2, **tables)
        self.public, nodes = case.public(DAY), case.private(DAY)
        self.ids, self.identities = case.market.ids, identities(case.market.ids)

        async def party(session):
            cleared = await clear(session, self.public, nodes[session.me], lambda _: None)
            identity = self.identities[session.me]
            return await commit_payoffs(session, self.public, identity, "0" * 16, cleared)

        self.cleared = asyncio.run(run_parties(self.ids, party))
        self.awards = {node: found.own.award for node, found in self.cleared.items()}
        schedules = {node: won.schedule for node, won in self.awards.items()}
        errors = forecast_errors(self.public, nodes, 5, {})
        self.operation = operate(self.public, nodes, schedules, errors, (), losses="lines")

    def readings(self, silent=(), flows=True):
        found = self.operation.without(self.public, silent).readings
        return found if flows else {n: Reading(r.injection_kw) for n, r in found.items()}

    def settle(self, readings, absent=(), first=None):
        members = [node for node in self.ids if node not in absent]
        earlier = [node for node in members if not first or first[node].shares]

        async def party(session):
            me, signal = session.me, reported(None, self.operation.signal_kw)
            evidence = Evidence(readings.get(me), signal if me == "0" else None)
            identity, cleared = self.identities[me], self.cleared[me]
            return await settle(
                session, identity, "1" * 16, cleared, earlier, evidence, first and first[me]
            )

        found = asyncio.run(run_parties(members, party))
        root = found["0"]
        transcript = TRANSCRIPT.write(root.record.transcript)
        verify(transcript, self.public.market, self.identities["0"].certificates)
        for node in absent:
            news = SettlementNews(root.record, root.sealed[node])
            own = settled_in_absence(self.identities[node], self.cleared[node], news)
            found[node] = replace(root, own=own, shares=None)
        return found

    def assert_bills(self, found, readings):
        signal_kw = self.operation.signal_kw
        bills = settle_in_the_clear(self.public, self.awards, readings, signal_kw).bills
        for node, settled in found.items():
            for name in AMOUNTS:
                expected = getattr(bills[node], name)
                assert getattr(settled.own.bill, name) == pytest.approx(expected, abs=2e-5)
            assert settled.own.bill.estimated == bills[node].estimated
        kept = found["0"].record.transcript.header.rent_units
        assert kept + sum(settled.own.opening.units for settled in found.values()) == 0
        return bills


@pytest.mark.parametrize(
    "tables",
    [
        {"settlement": REAL | {"rent": "members"}},
        {"settlement": REAL, "grid": {"outsiders": True}, "prices": {"local_fee_per_mwh": 40}},
        {"settlement": {"recovery": "scheduled"}, "prices": {"local_fee_per_mwh": 40}},
        {},
    ],
    ids=["netted with rent", "outsiders and a fee", "two prices and a fee", "the paper's"],
)
def test_gaps_absence_and_pairs(tables):
    day = Day(**tables)
    gaps = ["1@00:00-02:00", "2@10:00-13:00", "3@12:00-14:00", "4@23:00-24:00"]
    for flows in (True, False):
        readings = day.readings(gaps, flows)
        found = day.settle(readings)
        bills = day.assert_bills(found, readings)
        paired = np.isin(np.arange(24), [] if "grid" in tables else [12])
        shown = found["2"].own.bill.metered_kw
        assert (np.isnan(shown) == paired).all(), "either of a pair could work out the other's"
        assert shown[~paired] == pytest.approx(bills["2"].metered_kw[~paired], abs=1e-4)
    readings = day.readings(["2", "1@05:00-06:00"], flows=False)
    day.assert_bills(day.settle(readings, absent=["2"]), readings)


def test_a_revision_takes_new_readings_and_keeps_those_of_a_node_that_is_away():
    day = Day(settlement=REAL, grid={"outsiders": True})
    first = day.settle(day.readings(["2", "3@08:00-10:00"]), absent=["2"])
    readings = day.readings(["3@08:00-10:00"])
    readings["1"] = Reading(readings["1"].injection_kw - 0.25)
    revised = day.settle({n: readings[n] for n in "012"}, absent=["3"], first=first)
    day.assert_bills(revised, readings)
    assert revised["4"].own.bill.metered_kw == pytest.approx(readings["4"].injection_kw, abs=1e-4)
    before, after = (found["0"].record.transcript for found in (first, revised))
    assert (before.header.revision, before.header.final) == (0, False)
    assert (after.header.revision, after.header.final) == (1, True)
    assert after.header.previous == before.name
    assert revised["0"].shares is None
