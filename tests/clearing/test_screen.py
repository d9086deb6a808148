"""Sums are opened only for the limits and steps that come near."""

import numpy as np
import pytest

from lemd.clearing import clear
from lemd.clearing.exchange import Announce, Combine
from lemd.formats.folder import example_folder, read_case
from lemd.market.openings import Opening


def first_day(folder):
    case = read_case(folder)
    return clear.clear_admm(case.public(case.days[0]), case.private(case.days[0]))


@pytest.fixture
def rounds(monkeypatch):
    """Each round's requests and answers, by node."""
    seen, answer = [], clear._answer

    def tapped(requests, progress):
        seen.append((requests, answer(requests, progress)))
        return seen[-1][1]

    monkeypatch.setattr(clear, "_answer", tapped)
    return seen


def limit_rows(rounds):
    """All rows of limits' sums that reached any node."""
    return [
        row
        for requests, answers in rounds
        for node, request in requests.items()
        if isinstance(request, Combine) and request.map
        if request.map.opening in (Opening.LIMIT_MOMENTS, Opening.LIMIT_TOTALS)
        for row in answers[node].rows
    ]


def test_no_sum_is_opened_where_no_limit_comes_near(shared, rounds):
    assert first_day(shared / "cases/pscc2024").summary.opened_limits == ()
    assert limit_rows(rounds) == []


def test_the_example_opens_few_limits_and_not_in_every_step(rounds):
    summary = first_day(example_folder()).summary
    assert summary.active and set(summary.active) <= set(summary.opened_limits)
    assert len(summary.opened_limits) <= 3
    shown = np.any([row.reshape(-1, 24).any(axis=0) for row in limit_rows(rounds)], axis=0)
    assert 0 < shown.sum() < 24
    told = [
        grade
        for requests, _ in rounds
        for request in requests.values()
        if isinstance(request, Announce) and request.opening == Opening.LIMIT_STATES
        for key, entries in request.value.items()
        if key.startswith("broken line")
        for _, grade in entries
    ]
    assert told and not any(told), "a line's excess may be one home's power"


def test_the_street_opens_few_limits():
    assert 1 <= len(first_day(example_folder().parent / "street").summary.opened_limits) <= 3
