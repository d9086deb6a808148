"""Limits screened on shares, against loads that were chosen beforehand."""

import numpy as np
import pytest
from sessions import run_parties

from lemd.clearing.exchange import Loads, Screen
from lemd.errors import CheckError
from lemd.protocol import clearing, screening
from lemd.protocol.clearing import answer_all

LOADS = np.array(
    [
        [0.0, 0.3, 0.5, 0.7],
        [0.98, 0.98, 0.98, 0.98],
        [0.1, 1.012, 0.988, 4000.0],
        [2.0, 0.2, 3.0, 0.0],
        [5.0, 5.0, 5.0, 5.0],
    ]
)
ASKED = np.array([[1] * 4, [1] * 4, [1] * 4, [1, 1, 0, 1], [0] * 4])


class Given(Loads):
    """Node 1 gives the first part of each load, and node 2 the second."""

    width, weight = 4, 2**29
    gain = ASKED * np.array([2.0**-45, 1e-9, 3e-10, 1e-8])
    centre = np.full(LOADS.shape, -3.0 * weight)

    def inputs(self, node):
        return len(LOADS) * (node in "12")

    def apply(self, rows):
        pairs = zip(rows["1"], rows["2"], strict=True)
        return [[first * self.weight, second * self.weight] for first, second in pairs]

    def rows(self, node):
        loads = np.minimum(LOADS, 1000) / np.where(ASKED, self.gain, 1) / self.weight
        return {"1": -0.6 * loads - 3.0, "2": 0.8 * loads}.get(node, np.zeros((0, 4)))


def screen(me):
    return (yield Screen(Given(), Given().rows(me)))


@pytest.mark.parametrize(("count", "careful"), [(3, False), (3, True), (9, False)])
async def test_every_member_learns_which_steps_are_broken(count, careful):
    async def party(session):
        return await answer_all(session, screen(session.me), lambda _: None)

    holders = [str(n) for n in range(count)]
    for found in (await run_parties(count + 1, party, holders, careful=careful)).values():
        assert found.tolist() == (LOADS * ASKED > 1).tolist()


class Shared(Loads):
    """One line that carries the sum of three nodes' power."""

    width, gain, centre = 2, np.ones((1, 2)), np.full((1, 2), -0.1)

    def inputs(self, node):
        return 1

    def apply(self, rows):
        return [[rows["0"][0] + rows["1"][0] + rows["2"][0]]]


async def screened(powers):
    def steps(me):
        return (yield Screen(Shared(), np.array([[powers[int(me)], 0.0]])))

    async def party(session):
        return await answer_all(session, steps(session.me), lambda _: None)

    return (await run_parties(3, party))["2"].tolist()


async def test_ample_room_is_found_with_no_look_at_any_load(monkeypatch):
    assert await screened([0.31, 0.31, 0.31]) == [[True, False]]
    assert await screened([0.9, -0.9, 0.5]) == [[False, False]]
    monkeypatch.setattr(screening, "broken_steps", None)
    assert await screened([0.2, -0.2, 0.2]) == [[False, False]]


async def test_the_audit_finds_a_broken_limit_that_quick_holders_hid(monkeypatch):
    original = clearing.is_within

    async def hiding(mpc, *arguments):
        found = await original(mpc, *arguments)
        return [True] if type(mpc).__name__ == "QuickHolder" else found

    monkeypatch.setattr(clearing, "is_within", hiding)
    with pytest.raises(CheckError, match="a broken limit was hidden"):
        await screened([0.4, 0.4, 0.4])
