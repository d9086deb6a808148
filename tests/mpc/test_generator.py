"""The commitments' second generator, derived from RFC 8032's curve with integers alone."""

import hashlib
import itertools

import pytest

from lemd.mpc.commitment import IDENTITY, Commitment, H

PRIME = 2**255 - 19
GROUP_ORDER = 2**252 + 27742317777372353535851937790883648493
D = -121665 * pow(121666, -1, PRIME) % PRIME
NEUTRAL = (0, 1)


def decode(encoded):
    """The point up to the sign of x, which does not change its order, or None."""
    y = int.from_bytes(encoded, "little") % 2**255
    square = (y * y - 1) * pow(D * y * y + 1, -1, PRIME) % PRIME
    root = pow(square, (PRIME + 3) // 8, PRIME)
    for x in (root, root * pow(2, (PRIME - 1) // 4, PRIME) % PRIME):
        if y < PRIME and x * x % PRIME == square:
            return x, y
    return None


def add(one, other):
    (x, y), (u, v) = one, other
    cross = D * x * y * u * v
    return (
        (x * v + y * u) * pow(1 + cross, -1, PRIME) % PRIME,
        (y * v + x * u) * pow(1 - cross, -1, PRIME) % PRIME,
    )


def has_prime_order(point):
    found = NEUTRAL
    for bit in f"{GROUP_ORDER:b}":
        found = add(found, found)
        if bit == "1":
            found = add(found, point)
    return found == NEUTRAL != point


def points():
    digests = (hashlib.sha256(b"lemd/1/h/%d" % n).digest() for n in itertools.count())
    return (digest for digest in digests if decode(digest))


def test_h_is_the_first_hash_that_is_a_point_of_prime_order():
    assert next(point for point in points() if has_prime_order(decode(point))) == H


def test_the_points_that_the_search_passes_over_are_no_commitments():
    """PyNaCl before 1.6.2 accepts one of them."""
    passed_over = list(itertools.takewhile(lambda point: point != H, points()))
    assert passed_over
    for point in passed_over:
        with pytest.raises(ValueError, match="not a commitment"):
            Commitment.sum_of([(IDENTITY + point).hex()])
