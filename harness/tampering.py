"""Change one value that one party sends or has stored, in daemons that share this process."""

import json
import sqlite3
import sys
from collections import Counter
from contextlib import ExitStack, closing, contextmanager
from contextvars import ContextVar
from unittest import mock

from lemd.market.openings import Opening
from lemd.mpc import dealing, relaying
from lemd.mpc.field import ORDER
from lemd.mpc.receipts import digest
from lemd.transport.channel import Channel
from lemd.transport.router import Router

# A party's bytes as they leave it; a value before it is dealt, or told, and signed; and a control
# message before it is signed. The signed ones cannot be told from honest ones by their form.
SENT = ("bytes", "dealt", "told", "control")
sender = ContextVar("sender")


def _leaves(value):
    items = value.items() if isinstance(value, dict) else enumerate(value)
    for key, item in items:
        if isinstance(item, dict | list):
            yield from _leaves(item)
        elif item is not None and item != "":
            yield value, key


def changed_json(value, rng):
    """A copy with one other number, flag or character."""
    copy = json.loads(json.dumps([value]))
    leaves = list(_leaves(copy))
    if not leaves:
        return value
    place, key = rng.choice(leaves)
    match old := place[key]:
        case bool():
            place[key] = not old
        case int():
            place[key] = old + rng.choice([1, 10**9])
        case float():
            place[key] = old + rng.choice([-1, 1]) * max(abs(old), 0.1) * 10 ** rng.uniform(-2, 1)
        case _:
            at = rng.randrange(len(old))
            place[key] = old[:at] + "01"[old[at] == "0"] + old[at + 1 :]
    return copy[0]


def changed_bytes(data, rng):
    at = rng.randrange(len(data))
    return data[:at] + bytes([data[at] ^ 1 << rng.randrange(8)]) + data[at + 1 :]


def changed_values(values, rng):
    values = list(values)
    values[rng.randrange(len(values))] += rng.choice(
        [1, 2 ** rng.randrange(60), -(2 ** rng.randrange(250)), rng.randrange(ORDER)]
    )
    return values


def _is_reading():
    """Whether the caller is giving a node's readings, which nothing can check."""
    frame = sys._getframe()
    while frame and frame.f_code.co_name not in ("deal_values", "publish"):
        frame = frame.f_back
    if frame is None:
        return False
    if frame.f_code.co_name == "deal_values":
        return frame.f_back.f_code.co_name == "share_readings"
    return frame.f_back.f_locals.get("opening") is Opening.METER_STATES


@contextmanager
def tampering(target=None, rng=None):
    """Count what each node sends, by kind. Change the (kind, node, number) of `target`.

    Yields the counts, in which "changed" says whether that has happened.
    """
    counts = Counter()

    def due(kind):
        counts[kind, sender.get()] += 1
        hit = target == (kind, sender.get(), counts[kind, sender.get()])
        counts["changed"] += hit
        return hit

    send, deal, encode, post = Channel.send, dealing._send, relaying.encode, Router.send

    def sent(channel, peer, tag, data):
        hit = data and peer != channel.me and due("bytes")
        send(channel, peer, tag, changed_bytes(data, rng) if hit else data)

    def dealt(session, tag, values, degree):
        hit = not _is_reading() and due("dealt")
        return deal(session, tag, changed_values(values, rng) if hit else values, degree)

    def told(codec, value):
        data = encode(codec, value)
        hit = any(_leaves([json.loads(data)])) and not _is_reading() and due("told")
        return json.dumps(changed_json(json.loads(data), rng)).encode() if hit else data

    def posted(router, node, body):
        hit = isinstance(body, dict) and node != router.me and due("control")
        post(router, node, changed_json(body, rng) if hit else body)

    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(Channel, "send", sent))
        stack.enter_context(mock.patch.object(dealing, "_send", dealt))
        stack.enter_context(mock.patch.object(relaying, "encode", told))
        stack.enter_context(mock.patch.object(Router, "send", posted))
        yield counts


def change_stored(state, rng):
    """Change one value in a node's stored outcomes, and say where."""
    with closing(sqlite3.connect(state / "state.sqlite")) as store, store:
        cells = [
            (kind, column, value)
            for column in ("public", "record", "private", "sealed", "shares", "shares")
            for kind, value in store.execute(f"SELECT kind, {column} FROM outcomes")
            if value not in (None, "{}")
        ]
        kind, column, value = rng.choice(cells)
        where = f"{column} of the {kind}"
        if column != "shares":
            value = json.dumps(changed_json(json.loads(value), rng))
        elif rng.random() < 0.5:
            value = changed_bytes(value, rng)
        else:
            value, where = changed_bytes(value[:-32], rng), f"{where}, with a checksum that fits"
            value += digest(value)
        store.execute(f"UPDATE outcomes SET {column} = ? WHERE kind = ?", [value, kind])
    return where
