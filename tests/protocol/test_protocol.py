"""The protocol in memory: settlement on shares, the transcript, and agreement."""

import asyncio
import copy
import hashlib
from dataclasses import replace
from pathlib import Path

import pytest
from sessions import identities, run_parties

from harness.markets import DAY, random_case, rescaled
from lemd.errors import CheckError, FaultError, VerificationError
from lemd.market.outcome import Reading
from lemd.market.settlement import reported
from lemd.market.settlement import settle as settle_in_the_clear
from lemd.mpc.commitment import Commitment
from lemd.mpc.field import Vector, recombine, split
from lemd.protocol import verification
from lemd.protocol.clearing import clear
from lemd.protocol.meter_status import Evidence
from lemd.protocol.payoffs import commit_payoffs
from lemd.protocol.settlement import settle, settled_in_absence
from lemd.protocol.states import TRANSITIONS, Event, State, advance
from lemd.protocol.transcript import Binding, verify, verify_statement
from lemd.records.market import BILL
from lemd.records.messages import SettlementNews
from lemd.records.settlement import OPENING
from lemd.records.transcript import TRANSCRIPT, digest
from lemd.simulation.physics import forecast_errors, operate

ATTEMPT = "0123456789abcdef"


class Day:
    def __init__(self, case):
        self.public, self.nodes = case.public(DAY), case.private(DAY)
        self.market, self.identities = case.market, identities(case.market.ids)

        async def party(session):
            cleared = await clear(session, self.public, self.nodes[session.me], lambda _: None)
            return await commit_payoffs(
                session, self.public, self.identities[session.me], ATTEMPT, cleared
            )

        self.cleared = asyncio.run(run_parties(self.market.ids, party, self.market.holders))
        self.awards = {n: o.own.award for n, o in self.cleared.items()}

    def operation(self, silent=()):
        errors = forecast_errors(self.public, self.nodes, 5, {})
        schedules = {node: won.schedule for node, won in self.awards.items()}
        return operate(self.public, self.nodes, schedules, errors, silent)

    def settle(self, readings=None, absent=(), cleared=None):
        operation = self.operation()
        readings, cleared = readings or operation.readings, self.cleared | (cleared or {})
        members = [node for node in self.market.ids if node not in absent]
        holders = [node for node in self.market.holders if node not in absent]

        async def party(session):
            me = session.me
            evidence = Evidence(
                readings.get(me), reported(None, operation.signal_kw) if me == "0" else None
            )
            return await settle(
                session, self.identities[me], ATTEMPT, cleared[me], holders, evidence
            )

        return asyncio.run(run_parties(members, party, holders))

    def verify(self, transcript):
        return verify(transcript, self.market, self.identities["0"].certificates)


def transcript_of(outcomes):
    return TRANSCRIPT.write(outcomes["0"].record.transcript)


@pytest.fixture(scope="module")
def day():
    return Day(random_case(2, 7))


@pytest.fixture(scope="module")
def settled(day):
    return day.settle()


def assert_equals_clear_settlement(day, outcomes, readings, tolerance=2e-5):
    bills = settle_in_the_clear(day.public, day.awards, readings, day.operation().signal_kw).bills
    for node, outcome in outcomes.items():
        found = outcome.own.bill
        assert found.final_balance == pytest.approx(bills[node].final_balance, abs=tolerance)
        assert found.recovered == bills[node].recovered
    return bills


def test_payoffs_on_shares_are_price_times_schedule(day):
    sigma = sum(own.sigma_kw for own in day.nodes.values())
    reserve_price = day.cleared["0"].record.summary.reserve_price
    for node, won in day.awards.items():
        energy = won.price_per_mwh @ won.schedule.injection_kw / 1000
        reserve = reserve_price @ (won.schedule.participation - day.nodes[node].sigma_kw / sigma)
        assert (won.energy_payoff, won.reserve_payoff) == pytest.approx((energy, reserve), abs=1e-5)


@pytest.mark.parametrize("silent", [["2"], ["2", "5"], ["1", "3", "4"], list("123456")])
def test_settlement_with_ordinary_meters_equals_the_clear_one(day, silent):
    readings = {n: Reading(r.injection_kw) for n, r in day.operation(silent).readings.items()}
    outcomes = day.settle(readings)
    bills = assert_equals_clear_settlement(day, outcomes, readings)
    for node in silent:
        shown = outcomes[node].own.bill.metered_kw
        if len(silent) == 2:
            assert shown is None, "either of a pair could work out the other's energy"
        else:
            assert shown == pytest.approx(bills[node].metered_kw, abs=1e-4)


def test_two_absent_holders_of_seven_are_settled_from_the_stored_shares(day):
    outcomes = day.settle(absent=["1", "4"])
    bills = assert_equals_clear_settlement(day, outcomes, day.operation(["1", "4"]).readings)
    root = outcomes["0"]
    assert day.verify(transcript_of(outcomes)).absent == ("1", "4")
    late = settled_in_absence(
        day.identities["4"], day.cleared["4"], SettlementNews(root.record, root.sealed["4"])
    )
    assert late.bill.final_balance == pytest.approx(bills["4"].final_balance, abs=2e-5)

    # One wrong box is outvoted, and the substation cannot pass on another entry.
    false = day.identities["4"].certificates["4"].seal(Vector.of([1] * 5).to_bytes())
    news = SettlementNews(root.record, root.sealed["4"] | {"0": false})
    assert settled_in_absence(day.identities["4"], day.cleared["4"], news).opening == late.opening
    old = root.record.transcript
    entry = replace(old.entry("4"), final=Commitment.to(4, 1).hex())
    forged = replace(root.record, transcript=replace(old, entries=(entry,)))
    news = SettlementNews(forged, dict.fromkeys(root.sealed["4"], false))
    with pytest.raises(ValueError, match="not sealed"):
        settled_in_absence(day.identities["4"], day.cleared["4"], news)


def test_with_fewer_holders_only_a_day_of_format_1_settles(day):
    absent = ["1", "4", "6"]
    with pytest.raises(CheckError, match="need 5 holders"):
        day.settle(absent=absent)

    size, points = 7 * 50 * 32, range(1, 8)
    stored = [Vector.from_bytes(outcome.shares[:size]) for outcome in day.cleared.values()]
    old = {
        node: replace(outcome, record=replace(outcome.record, threshold=None), shares=shares)
        for (node, outcome), shares in zip(
            day.cleared.items(), split(recombine(points, stored), 3, points), strict=True
        )
    }
    outcomes = day.settle(absent=absent, cleared=old)
    assert_equals_clear_settlement(day, outcomes, day.operation(absent).readings)


@pytest.mark.parametrize("scale", [{"money": 400.0}, {"power": 1000.0}, {"power": 1e-3}])
def test_settlement_keeps_its_precision_at_any_scale(scale):
    day = Day(rescaled(random_case(2, 4, committee=("1", "2", "3")), **scale))
    readings = day.operation(["2"]).readings
    assert_equals_clear_settlement(
        day, day.settle(readings), readings, 2e-5 * max(scale.values()) + 2e-8
    )


def phases(outcomes):
    entries = transcript_of(outcomes)["entries"]
    return {e["node"]: (e["claim"]["phase1"], e["claim"]["phase2"]) for e in entries}


def lying(outcome, more=10**9):
    return replace(outcome, own=replace(outcome.own, balance=outcome.own.balance + more))


def test_no_day_settles_from_shares_that_are_not_those_committed_to(day):
    """Not even if all holders bend their shares alike, and make their checksums fit."""
    cleared = day.cleared | {"3": lying(day.cleared["3"])}
    for node, outcome in cleared.items():
        values = Vector.from_bytes(outcome.shares[:-32]).values()
        values[3 * 50] += 10**9
        data = Vector.of(values).to_bytes()
        cleared[node] = replace(outcome, shares=data + hashlib.sha256(data).digest())
    with pytest.raises(CheckError, match="node 3's balance do not fit its commitment"):
        day.settle(cleared=cleared)


def test_a_holder_with_a_damaged_commitment_blames_itself(day):
    old = day.cleared["2"]
    commitments = old.record.commitments | {"3": old.record.commitments["4"]}
    damaged = replace(old, record=replace(old.record, commitments=commitments))
    with pytest.raises(FaultError, match="node 2's copy") as found:
        day.settle(cleared={"2": damaged})
    assert found.value.peers == ("2",)


def test_a_true_proof_does_not_cover_false_shares(day, monkeypatch):
    """The node proves its real balance, but deals shares of another."""
    original = verification.Session.deal_values

    async def deal(session, values, sizes):
        false = session.me == "3" and len(values) == 2
        return await original(session, [values[0] + 1, values[1]] if false else values, sizes)

    monkeypatch.setattr(verification.Session, "deal_values", deal)
    outcomes = day.settle()
    assert phases(outcomes)["3"] == (False, False)
    assert day.verify(transcript_of(outcomes)).cheated == ("3",)
    assert_equals_clear_settlement(day, outcomes, day.operation().readings)


def leaves(value, path=()):
    items = value.items() if isinstance(value, dict) else enumerate(value)
    for key, item in items:
        yield from leaves(item, (*path, key)) if isinstance(item, dict | list) else [(*path, key)]


def changed(transcript, path):
    found = place = copy.deepcopy(transcript)
    for key in path[:-1]:
        place = place[key]
    old = place[path[-1]]
    place[path[-1]] = old[:-1] + "01"[old[-1] == "0"] if isinstance(old, str) else not old
    return found


def test_every_change_to_a_transcript_is_found_and_names_its_node(day, settled):
    transcript = transcript_of(settled)
    assert day.verify(transcript).nodes == 7
    for path in leaves(transcript):
        if path[0] != "entries" or path[1] == 4:
            named = {"entries": "4", "seals": path[-1], "digests": path[-1]}.get(path[0])
            with pytest.raises(VerificationError, match=named and f"node {named}:"):
                day.verify(changed(transcript, path))


def test_dropped_swapped_and_replayed_entries(day, settled):
    transcript, e = transcript_of(settled), transcript_of(settled)["entries"]
    another = transcript_of(day.settle())["entries"]
    for entries in [
        e[:2] + e[3:],
        [*e, e[2]],
        [*e[:2], e[3], e[2], *e[4:]],
        [*e[:2], e[3] | {"node": "2"}, e[2] | {"node": "3"}, *e[4:]],
        [*e[:2], another[2], *e[3:]],
        [*e[:2], {"node": "2"}, *e[3:]],
    ]:
        with pytest.raises(VerificationError, match="node 2:"):
            day.verify(transcript | {"entries": entries})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"day": "2024-06-04"}, "node 1: its commitment does not bear its signature"),
        ({"congestion_rent": "1.000000000"}, "do not sum to zero"),
    ],
)
def test_even_all_holders_together_cannot_move_a_day_or_its_money(day, settled, change, message):
    forged = transcript_of(settled) | change
    body = digest({key: forged[key] for key in forged if key not in ("entries", "seals")})
    binding = Binding(forged["market_digest"], forged["day"], ATTEMPT)
    forged["seals"] = {
        n: i.sign(binding.message("seal", n, body)) for n, i in day.identities.items()
    }
    with pytest.raises(VerificationError, match=message):
        day.verify(forged)


def test_a_statement_opens_its_own_amount_and_no_other(settled):
    transcript, own = transcript_of(settled), settled["2"].own
    statement = {
        "node": "2",
        "day": str(DAY),
        "opening": OPENING.write(own.opening),
        **BILL.write(own.bill),
    }
    assert float(verify_statement(transcript, statement)[1]) == own.bill.final_balance
    cheaper = {
        "opening": statement["opening"] | {"final_balance": "0.000000000"},
        "final_balance": 0.0,
    }
    for change in (cheaper, {"final_balance": 0.0}, {"node": "3"}, {"day": "2024-06-04"}):
        with pytest.raises(VerificationError):
            verify_statement(transcript, statement | change)


def test_a_day_never_moves_back_and_the_docs_draw_the_table():
    assert not [event for state, event in TRANSITIONS if state == State.SETTLED]
    with pytest.raises(RuntimeError):
        advance(State.NEW, Event.PREPARE)
    manual = (Path(__file__).parents[2] / "docs/protocol.md").read_text()
    for state in State:
        targets = [TRANSITIONS.get((state, event), "") for event in Event]
        assert f"| {state} | {' | '.join(targets)} |".replace("  ", " ") in manual
