"""What a second session opens beside the first."""

import asyncio
from dataclasses import replace

import numpy as np
import pytest
from sessions import identities, run_parties

from harness.markets import random_case
from harness.recording import Recording
from lemd.clearing.drop_outs import Memory
from lemd.clearing.projection import screen
from lemd.clearing.projection.maps import Network
from lemd.clearing.projection.setup import LimitSums
from lemd.clearing.projection.shown_sums import ShownSums
from lemd.formats.folder import example_folder, read_case
from lemd.market.closeness import Sight
from lemd.market.moments import Moments
from lemd.market.openings import Opening
from lemd.market.ownership import ownership
from lemd.market.sensitivity import Sensitivity
from lemd.market.uncertainty import total_terms, totals_from
from lemd.protocol.clearing import clear
from lemd.protocol.payoffs import commit_payoffs


@pytest.fixture
def all_limits_near(monkeypatch):
    monkeypatch.setattr(screen, "_MARGIN", 1e9)
    monkeypatch.setattr(screen, "_FIRST", 1)


def recording_of(case):
    return Recording(case.public(case.days[0]), case.private(case.days[0]))


def openings(rounds):
    firsts = [next(iter(requests.values())) for requests, _ in rounds]
    return {r.sum_opening for r in firsts} | {r.map.opening for r in firsts if r.map}


def moments_shown(recording, rounds):
    """By owner and limit, the sums that it got, free of the session's unit."""
    market, found = recording.public.market, {}
    opened = recording.memories[market.substation]
    owners = ownership(market, opened.sessions).owners
    requests, answers = next(
        (r, a)
        for r, a in rounds
        if r[market.substation].map and r[market.substation].map.opening is Opening.LIMIT_MOMENTS
    )
    flexible = sum(market.by_id[node].flexible for node in requests)
    totals = totals_from(recording.public, opened.totals, flexible)
    names = Moments(recording.public, Sensitivity(market, market.ids), totals).outputs
    units = [[totals.power_kw ** (2 if "first" in k or "second" in k else 1)] for k in names]
    for owner, answer in answers.items():
        owned = [limit for limit in owners if owners[limit] == owner]
        sums = answer.rows.reshape(len(owned), len(names), answer.rows.shape[1]) * units
        found |= {(owner, limit): rows for limit, rows in zip(owned, sums, strict=True)}
    return found


@pytest.mark.parametrize(("model", "gone"), [("lindistflow", "3"), ("ac-safe", "4")])
def test_a_second_session_opens_the_same_moments_and_no_totals(all_limits_near, model, gone):
    case = read_case(example_folder())
    market = replace(case.market, grid=replace(case.market.grid, model=model))
    day = recording_of(replace(case, market=market)).session(iterations=11)
    count, first = len(day.rounds), moments_shown(day, day.rounds)
    later = day.session([gone], iterations=11).rounds[count:]
    assert {Opening.TOTALS, Opening.CARRIED_SUMS} <= openings(day.rounds) - openings(later)

    second, chosen = moments_shown(day, later), ownership(market, day.memories["0"].sessions)
    kept = [key for key in second if key in first]
    assert len(kept) >= 0.75 * len(first)
    for key in kept:
        assert chosen.sights[key[1]] == Sight(key[1], (gone,), carried=True)
        np.testing.assert_allclose(second[key], first[key], atol=1e-9 * abs(first[key]).max())


@pytest.mark.parametrize("change", ["a newcomer", "another forecast", "other totals", "no witness"])
def test_totals_that_may_not_hold_are_opened_anew(change):
    day = recording_of(random_case(11, 6, tight=False)).session(["5"], iterations=1)
    absent = ["4"] if change == "a newcomer" else ["4", "5"]
    if change == "another forecast":
        own = day.private["2"]
        day.private["2"] = replace(own, series={**own.series, "sigma_kw": 2 * own.sigma_kw})
    if change == "other totals":
        day.memories["0"] = replace(day.memories["0"], totals=day.memories["0"].totals / 2)
    if change == "no witness":
        del day.memories["1"], day.memories["2"]
    day.rounds.clear()
    assert Opening.TOTALS in openings(day.session(absent, iterations=1).rounds)


def test_a_break_before_the_substations_sums_still_opens_no_totals(all_limits_near):
    day = recording_of(random_case(11, 6, tight=False)).session(iterations=1)
    day.memories["0"], day.rounds = replace(day.memories["0"], sums={}), []
    later = openings(day.session(["4"], iterations=11).rounds)
    assert Opening.LIMIT_MOMENTS in later and not {Opening.TOTALS, Opening.CARRIED_SUMS} & later


def test_a_coarse_voltage_repeats_its_first_moment_and_keeps_a_wider_margin():
    day = recording_of(read_case(example_folder()))
    public, private = day.public, day.private
    view = Sensitivity(public.market, public.market.ids)
    totals = totals_from(public, sum(total_terms(public, own) for own in private.values()), 11)
    limit = next(limit for limit in view.limits if limit.name == "voltage at bus 15")
    moments, wanted = Moments(public, view, totals), {limit: np.ones(24, bool)}
    sums = LimitSums(Network(public, view, {limit: "1"}), moments, wanted)
    rows = {node: list(moments.rows(own, [limit])) for node, own in private.items()}
    fine, coarse = (
        ShownSums(sums, view, {limit: Sight(limit, coarse=way)}, ()).apply(rows)["1"]
        for way in (False, True)
    )
    np.testing.assert_allclose(coarse[2], coarse[1] * view.largest(limit))
    for reserve_kw in (0.0, 0.3, 2.0):
        narrow, wide = (moments.bounds(limit, s).margins_kw(reserve_kw)[0] for s in (fine, coarse))
        assert np.all(narrow <= wide) and np.all(wide < 1.7 * narrow)


def test_on_shares_the_substation_bears_the_reserve_of_a_node_that_is_gone():
    case = random_case(11, 6, tight=False, committee=("0", "1", "2"))
    day = recording_of(case).session(iterations=1)
    public, private, keys = day.public, day.private, identities(case.market.ids)
    seen = {}

    async def party(session):
        memory = Memory(day.memories[session.me])
        cleared = await clear(session, public, private[session.me], lambda _: None, memory)
        paid = await commit_payoffs(session, public, keys[session.me], "00" * 8, cleared)
        seen.update(session.seen)
        return paid

    paid = asyncio.run(run_parties("01234", party, "012"))
    assert Opening.EARLIER in seen and Opening.TOTALS not in seen
    price = paid["0"].record.summary.reserve_price
    parts = {
        n: own.sigma_kw / sum(o.sigma_kw for o in private.values()) for n, own in private.items()
    }
    parts["0"] = parts["5"]
    assert price @ parts["5"] > 1e-3
    for node, found in paid.items():
        won = found.own.award
        due = price @ (won.schedule.participation - parts[node])
        assert won.reserve_payoff == pytest.approx(due, abs=1e-6)
