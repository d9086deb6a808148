"""Shares, MPyC operations and commitments, each against an independent answer."""

import asyncio
import secrets
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sessions import run_parties

from lemd.errors import PeerError
from lemd.market.openings import Opening
from lemd.mpc import commitment, fixed_point, runtime
from lemd.mpc.commitment import Commitment, check_same, prove_same
from lemd.mpc.field import ORDER, Vector, recombine, signed, split
from lemd.mpc.intervals import is_within
from lemd.mpc.seeds import Seeds
from lemd.mpc.words import Words, add_words, from_words, to_words

elements = st.one_of(st.sampled_from([0, 1, ORDER - 1, 2**252]), st.integers(0, ORDER - 1))
vectors = st.lists(elements, min_size=3, max_size=3)


@settings(derandomize=True, max_examples=150, deadline=None)
@given(vectors, st.lists(st.tuples(st.sampled_from("+-*"), vectors), max_size=12))
def test_packed_vectors_compute_as_integers_do(start, steps):
    packed, plain = Vector.of(start), start
    for operation, other in steps:
        if operation == "*":
            packed, plain = packed * other[0], [a * other[0] for a in plain]
        elif operation == "+":
            packed, plain = packed + Vector.of(other), list(map(int.__add__, plain, other))
        else:
            packed, plain = Vector.of(other) - packed, list(map(int.__sub__, other, plain))
    assert Vector.from_bytes(packed.to_bytes()).values() == [value % ORDER for value in plain]


@pytest.mark.parametrize(("holders", "threshold"), [(3, 1), (16, 7), (129, 64)])
def test_shares_are_mpycs_shamir_shares(holders, threshold):
    from mpyc import thresha

    values, points = [0, 5, ORDER - 7], range(1, holders + 1)
    shares = map(Vector.from_bytes, split(Vector.of(values), threshold, points))
    ours = list(zip(points, shares, strict=True))

    def by_mpyc(shares):
        found = thresha.recombine(runtime._FIELD, [(x, share.values()) for x, share in shares])
        return [value % ORDER for value in found]

    assert by_mpyc(ours[-threshold - 1 :]) == values
    assert not set(by_mpyc(ours[:threshold])) & set(values)
    theirs = thresha.random_split(runtime._FIELD, values, threshold, holders)[: threshold + 1]
    assert recombine(points[: threshold + 1], [Vector.of(s) for s in theirs]).values() == values


@pytest.mark.parametrize("value", [np.nan, np.inf, 2.0**27])
def test_a_value_that_would_wrap_around_is_refused(value):
    with pytest.raises(fixed_point.RangeError):
        fixed_point.dithered_rows(np.array([1.0, value]))


words = st.one_of(st.sampled_from([0, 1, -1, 2**255 - 1]), st.integers(-(2**256), 2**256))
rows = st.lists(words, min_size=3, max_size=3)


@settings(derandomize=True, max_examples=100, deadline=None)
@given(rows, st.lists(st.tuples(st.sampled_from("+-*"), rows), max_size=12))
def test_words_wrap_around_as_integers_do(start, steps):
    packed, plain = Words.of(start), start
    for operation, other in steps:
        if operation == "*":
            packed, plain = packed * other[0], [a * other[0] for a in plain]
        elif operation == "+":
            packed, plain = packed + Words.of(other), list(map(int.__add__, plain, other))
        else:
            packed, plain = Words.of(other) - packed, list(map(int.__sub__, other, plain))
    found = Words.from_bytes(add_words([packed.to_bytes()] * 2, [to_words(plain)])).values()
    assert found == [(value + 2**255) % 2**256 - 2**255 for value in plain]


@pytest.mark.parametrize("quick", [False, True])
@pytest.mark.parametrize("count", [3, 4, 7])
async def test_signs_zero_tests_intervals_and_shifts(count, quick):
    values = [0, 1, -1, 2**30 - 1, 1 - 2**30, 123456789, 41, 42, -2]

    async def party(session):
        mine = values * (session.me == "0")
        (shares,) = (await session.deal_values(mine, lambda n: 9 * (n == "0"))).values()
        with runtime.quick_holder(session, await Seeds.exchange(session)) as by_mpyc:
            mpc = by_mpyc if quick else session.mpc
            results = await mpc.is_negative(shares, 30)
            results += await mpc.truncate(shares, 10, 30)
            results += await mpc.dots(shares, shares, 3)
            tests = await mpc.is_zero(shares), await is_within(mpc, shares, -1, 41)
        data = dict.fromkeys(session.members, Vector.of(results).to_bytes())
        return *tests, list(map(signed, await session.open([(Opening.MASKED, 21)], data)))

    for zeros, within, opened in (await run_parties(count, party)).values():
        assert zeros == [value == 0 for value in values]
        assert within == [-1 <= value <= 41 for value in values]
        assert opened[:9] == [value < 0 for value in values]
        assert np.allclose(opened[9:18], np.array(values) / 1024, rtol=0, atol=count / 4 + 1)
        assert opened[18:] == [sum(v * v for v in values[n : n + 3]) for n in (0, 3, 6)]


@pytest.mark.parametrize("quick", [False, True])
async def test_a_shift_keeps_its_bound_at_an_odd_threshold(quick):
    values = [460] * 200

    async def party(session):
        mine = values * (session.me == "0")
        (shares,) = (await session.deal_values(mine, lambda n: 200 * (n == "0"))).values()
        with runtime.quick_holder(session, await Seeds.exchange(session)) as by_mpyc:
            results = await (by_mpyc if quick else session.mpc).truncate(shares, 10, 30)
        data = dict.fromkeys(session.members, Vector.of(results).to_bytes())
        return list(map(signed, await session.open([(Opening.MASKED, 200)], data)))

    for opened in (await run_parties(3, party)).values():
        assert np.max(abs(np.array(opened) - 460 / 1024)) <= 1 / 2 + 1


async def test_shares_of_the_wrong_size_name_their_sender():
    async def party(session):
        await session.deal([1] * (2 if session.me == "2" else 1), lambda _: 1)
        await session.mpc.check()

    with pytest.raises(PeerError) as caught:
        await run_parties(3, party)
    assert caught.value.peers == ("2",)
    await asyncio.sleep(0)


@pytest.mark.parametrize("spoilt", range(1, 9))
async def test_mpyc_names_the_sender_of_any_message_of_the_wrong_size(spoilt):
    """A zero test among three takes eight: random values, a product, and an opening."""
    senders = []

    def change(sender, _, tag, data):
        senders.extend([sender] * (tag > 1))
        return data + b"x" * (len(senders) == spoilt)

    async def party(session):
        with runtime.quick_holder(session, await Seeds.exchange(session)) as mpc:
            work = asyncio.ensure_future(mpc.is_zero([0]))
            await asyncio.wait([work, session.channel.failure], return_when="FIRST_COMPLETED")
            if not work.done():
                raise session.channel.failure.result()

    with pytest.raises(PeerError, match="wrong size") as caught:
        await run_parties(3, party, change=change)
    assert caught.value.peers == (senders[spoilt - 1],)


def test_mpyc_can_unpickle_nothing_and_leaves_the_process_alone():
    with pytest.raises(RuntimeError, match="never pickles"):
        runtime.stock.pickle.loads(b"")
    code = (
        "import sys, logging, os, lemd.mpc.runtime; "
        "print(sys.argv[1:], logging.root.handlers, os.getenv('READTHEDOCS'))"
    )
    found = subprocess.run(
        [sys.executable, "-c", code, "-M3", "-V"], capture_output=True, timeout=60
    )
    assert found.stdout.strip() == b"['-M3', '-V'] [] None"


@pytest.mark.parametrize("value", [0, 1, -8_114_250_000, 2**79])
@pytest.mark.parametrize("blinding", [0, ORDER // 3])
def test_commitments_equal_those_of_mpycs_ed25519(value, blinding):
    from mpyc.fingroups import EllipticCurve

    group = EllipticCurve("Ed25519")
    prime = group.field.modulus

    def encode(point):
        x, y = (int(c) % prime for c in point.normalize().value[:2])
        return (y | (x & 1) << 255).to_bytes(32, "little")

    y = group.field(int.from_bytes(commitment.H, "little") % 2**255)
    x = ((y * y - 1) / (group.d * y * y + 1)).sqrt()
    h = next(p for p in (group((x, y)), group((-x, y))) if encode(p) == commitment.H)
    g = next(p for p in (group.generator, ~group.generator) if encode(p) == commitment.times(1))
    assert group.order == ORDER and h ^ ORDER == group.identity
    expected = encode(g ^ blinding), encode((g ^ (value % ORDER)) @ (h ^ blinding))
    assert Commitment.to(value, blinding) == Commitment(*expected)


def test_a_proof_holds_for_the_same_value_and_its_own_context_alone():
    first, second = secrets.randbelow(ORDER), secrets.randbelow(ORDER)
    old, new, other = Commitment.to(0, first), Commitment.to(0, second), Commitment.to(1, second)
    proof = prove_same(b"day 1", old, new, second - first)
    assert check_same(b"day 1", old, new, proof)
    assert not check_same(b"day 2", old, new, proof)
    assert not check_same(b"day 1", old, other, prove_same(b"day 1", old, other, second - first))
    assert not any(check_same(b"day 1", old, new, text) for text in ("", "zz", "00" * 64))
    with pytest.raises(ValueError, match="not a commitment"):
        Commitment.sum_of(["00" * 64])  # a point of order four


def test_words_stand_for_the_numbers_that_plain_integers_give():
    values = np.random.default_rng(1).normal(size=2000) * np.logspace(-12, 7, 2000)
    values = np.append(values, [0, 2.0**-34, -(2.0**-34), 0.25, -0.25, 2**27 - 1, 1 - 2**27])
    dithered = from_words(fixed_point.dithered_rows(values))
    dither = [a - (b << 96) for a, b in zip(dithered, fixed_point.plain_rows(values), strict=True)]
    assert -(2**95) <= min(dither) < -(2**94) and 2**94 < max(dither) < 2**95
    whole = [*dithered, 0, 1, -1, -(2**32), 2**254, -(2**254)]
    expected = [number / 2**130 for number in whole]
    assert fixed_point.real(to_words(whole), 130) == pytest.approx(expected, rel=1e-15, abs=0)
