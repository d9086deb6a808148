"""One party breaks a rule of the shares. The others find out, and say who it was."""

import asyncio
import itertools
import os
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sessions import accusers, run_parties, verdicts

from lemd.errors import CheckError
from lemd.market.openings import Opening
from lemd.mpc import dealing, receipts
from lemd.mpc.bit_proofs import deal_bits
from lemd.mpc.decoding import consistent, wrong_points
from lemd.mpc.field import ORDER, Vector, split
from lemd.mpc.receipts import digest
from lemd.mpc.runtime import quick_holder
from lemd.mpc.seeds import Seeds
from lemd.mpc.storage import ShareLayout, keep, restore, stored_threshold
from lemd.records.codec import WHOLE

HOLDERS = list("01234")


@settings(derandomize=True, max_examples=80, deadline=None)
@given(st.sets(st.integers(1, 20), min_size=3, max_size=16), st.data())
def test_decoding_finds_up_to_half_the_spare_shares_and_notices_all_of_them(points, data):
    points, degree = sorted(points), (len(points) - 1) // 2
    spare = len(points) - degree - 1
    wrong = sorted(data.draw(st.sets(st.sampled_from(points), max_size=spare)))
    shares = [
        Vector.from_bytes(share) + Vector.of([int.from_bytes(os.urandom(9)) * (point in wrong)])
        for point, share in zip(points, split(Vector.of([7]), degree, points), strict=True)
    ]
    assert consistent(points, shares, degree) == (not wrong)
    found = wrong_points(points, [share.values()[0] for share in shares], degree)
    assert found == (wrong if 2 * len(wrong) <= spare else None)


async def shared(session, values=(3, 4, 5, 6)):
    """Node 5, which is no holder, deals."""
    dealt = await session.deal_values(values * (session.me == "5"), lambda n: 4 * (n == "5"))
    return dealt.get("5")


async def test_a_dealer_that_gives_one_holder_a_wrong_share_is_named_by_all(monkeypatch):
    original = dealing.complete

    def complete(*arguments):
        first, *others = original(*arguments)
        return [bytes([first[0] ^ 1]) + first[1:], *others]

    async def party(session):
        await shared(session)
        await session.open([], {})

    monkeypatch.setattr(dealing, "complete", complete)
    assert accusers(await verdicts(6, party, HOLDERS)) == {"5": 5}


async def test_a_holder_that_accuses_an_honest_dealer_is_named_instead():
    async def party(session):
        await shared(session)
        if session.me == "2":
            (old,) = session.unconfirmed
            session.unconfirmed = [receipts.Unconfirmed(old.tag, old.own, bytes(36), old.judge)]
        await session.open([], {})

    assert accusers(await verdicts(6, party, HOLDERS)) == {"2": 5}


async def test_a_dealer_that_deals_two_values_to_two_groups_is_named():
    async def party(session):
        if session.me != "5":
            await shared(session)
            return await session.open([], {})
        send = session.channel.send
        for group, value in (("01", 1), ("234", 2)):
            session.channel.send = lambda peer, *rest, to=group: peer in to and send(peer, *rest)
            await dealing.deal(session, 1, [value] * 4, {})

    assert accusers(await verdicts(6, party, HOLDERS)) == {"5": 5}


@pytest.mark.parametrize("count", [3, 5])
async def test_a_wrong_product_is_named_even_among_three(count):
    async def party(session):
        shares = await shared(session)
        if session.me == "1":
            deal = session.mpc.deal

            async def once(values, dealers):
                session.mpc.deal = deal
                return await deal([values[0] + 100, values[1] - 100], dealers)

            session.mpc.deal = once
        if session.holds:
            await session.mpc.dots(shares, shares, 2)
        await session.open([], {})

    assert accusers(await verdicts(6, party, HOLDERS[:count])) == {"1": count}


@pytest.mark.parametrize("rough", [False, True])
async def test_a_holder_cannot_move_a_rounding_with_a_large_mask(rough, monkeypatch):
    original = dealing.deal

    def deal(session, tag, values, sizes):
        first = session.me == "1" and not hasattr(session, "cheated") and values
        if first:
            session.cheated, values = True, [2**100, *values[1:]]
        return original(session, tag, values, sizes)

    async def party(session):
        mpc = session.mpc
        return await (mpc.truncate_roughly if rough else mpc.truncate)([0, 0], 10, 30)

    monkeypatch.setattr(dealing, "deal", deal)
    assert accusers(await verdicts(HOLDERS, party)) == {"1": 5}


@pytest.mark.parametrize("size", [1, 7, 1100])
async def test_only_true_bits_pass_their_proof(size):
    values = {"0": [1] * size, "1": [0] * (size - 1) + [2], "2": [ORDER - 1] + [1] * (size - 1)}
    values["3"] = [n % 2 for n in range(size)]

    async def party(session):
        sizes = session.sizes(lambda _: size)
        proven = await deal_bits(session, session.tag, values[session.me], sizes)
        return {node: await session.mpc.open_bytes(data) for node, data in proven.items()}

    found = await run_parties(4, party, HOLDERS[:3])
    assert found["1"] == {"0": values["0"], "3": values["3"]}


@pytest.mark.parametrize(("count", "named"), [(3, {}), (4, {"1": 1}), (5, {"1": 1})])
async def test_a_member_takes_no_value_from_a_wrong_share(count, named):
    async def party(session):
        shares = await shared(session)
        mine = {"5": Vector.of([shares[0] + (session.me == "1")]).to_bytes()} if shares else {}
        return await session.open([(Opening.PAYOFF, session.me == "5")], mine)

    found = await verdicts(6, party, HOLDERS[:count])
    assert accusers(found) == named and (named or isinstance(found["5"], CheckError))


@pytest.mark.parametrize("victims", ["5678", "12345678"])
async def test_a_relay_that_changes_a_value_is_named_by_all_whom_it_lies_to(victims):
    async def party(session):
        send = session.channel.send

        def lie(peer, tag, data):
            if tag == 2 and peer in victims:
                changed = data[64:-2] + b"99"
                data = receipts.sign(session, tag, changed)
            send(peer, tag, data)

        if session.me == session.relay:
            session.channel.send = lie
        return await session.publish(
            Opening.RESERVE_PRICE, WHOLE, 17 if session.me == "8" else None
        )

    found = await verdicts(9, party, HOLDERS)
    assert list(accusers(found)) == ["0"] and accusers(found)["0"] >= 4
    assert {"8": 99} not in found.values()


@pytest.mark.parametrize("liar", ["0", "3"])
async def test_the_majority_of_the_holders_outvotes_one_that_tells_something_else(liar):
    async def party(session):
        return await session.tell(Opening.CHECKS, WHOLE, int(session.me == liar))

    assert accusers(await verdicts(8, party, HOLDERS)) == {liar: 3}


LAYOUT = ShareLayout(tuple(HOLDERS), 1, 2, 2)


async def stored_shares():
    async def party(session):
        shares = await shared(session)
        return shares and await keep(session, shares, 2, LAYOUT.threshold)

    return await run_parties(6, party, HOLDERS)


async def restored(stored, present, keeping=None):
    async def party(session):
        shares = await restore(session, stored[session.me], LAYOUT, keeping or present)
        return await session.mpc.open(shares)

    return await verdicts(present, party)


def forged(blob):
    """Another share, under a checksum that fits it."""
    data = bytes([blob[0] ^ 4]) + blob[1:-32]
    return data + digest(data)


async def test_stored_shares_come_back_whole_or_not_at_all():
    stored = await stored_shares()
    blob = stored["2"]
    assert LAYOUT.intact(blob) and not LAYOUT.intact(blob[:-32])
    for place in range(0, len(blob), 7):
        assert not LAYOUT.intact(blob[:place] + bytes([blob[place] ^ 16]) + blob[place + 1 :])
    for present in ("01234", "0124", "124"):
        assert (await restored(stored, list(present)))["1"] == [3, 4, 5, 6]

    stored["2"] = forged(blob)
    assert accusers(await restored(stored, HOLDERS)) == {"2": 5}
    assert accusers(await restored(stored, list("0124"))) == {"2": 4}
    # Three shares show that one is wrong, and with two it is the tags that do.
    for keeping in ("124", "12"):
        found = await restored(stored, list("124"), keeping=keeping)
        assert all(isinstance(error, CheckError) for error in found.values())


async def test_stored_shares_are_never_dealt_again_at_a_lower_threshold():
    sent = []

    async def party(session):
        return await restore(session, None, replace(LAYOUT, threshold=2), session.members)

    found = await verdicts(4, party, change=lambda *message: sent.append(message))
    assert all("need 5 holders" in str(error) for error in found.values()) and not sent


def test_the_stored_threshold_leaves_room_for_absent_holders_unless_the_quorum_does_not():
    assert [stored_threshold(holders, 3) for holders in (3, 4, 5, 7, 16)] == [1, 1, 1, 2, 6]
    assert (stored_threshold(5, 5), stored_threshold(16, 15)) == (2, 7)


@pytest.mark.parametrize("liar", "012")
async def test_an_mpyc_message_of_the_wrong_size_is_blamed_on_its_sender(liar):
    """Each of the liar's messages in turn: to the holder that recombines, from it, and dealt."""

    async def party(session):
        with quick_holder(session, await Seeds.exchange(session)) as mpc:
            work = asyncio.ensure_future(mpc.is_zero([0, 1]))
            await asyncio.wait([work, session.channel.failure], return_when="FIRST_COMPLETED")
            if session.channel.failure.done():
                raise session.channel.failure.result()

    for number in itertools.count():
        sent = []

        def change(sender, _, tag, data, number=number, sent=sent):
            sent += [tag] * (sender == liar and tag > 1)
            return data[:-32] if sender == liar and tag > 1 and len(sent) == number + 1 else data

        found = await verdicts(3, party, change=change)
        if len(sent) <= number:
            break
        assert {error.peers for error in found.values() if error} == {(liar,)}
    assert number
