"""Hooks that make a daemon's process break the protocol, each in one way."""

import json
import sys
from dataclasses import replace

import numpy as np


def _called_from(name):
    frame = sys._getframe()
    while frame and frame.f_code.co_name != name:
        frame = frame.f_back
    return frame is not None


def offset_imbalances(gainer, loser):
    """Move money between two nodes, in this holder's shares alone."""
    from lemd.protocol import settlement

    original = settlement.charges

    async def charges(*arguments):
        found = await original(*arguments)
        for node, amount in ((gainer, 10**11), (loser, -(10**11))) if found else ():
            found[node] = replace(found[node], imbalance=found[node].imbalance + amount)
        return found

    settlement.charges = charges


def _falsified(cleared, what):
    if what == "price row":
        rows = cleared.pricing.rows + 0.5
        return replace(cleared, pricing=replace(cleared.pricing, rows=rows))
    if what == "schedule":
        more_kw = cleared.schedule.injection_kw + 0.05
        return replace(cleared, schedule=replace(cleared.schedule, injection_kw=more_kw))
    return replace(cleared, uncertainty_share=0 * cleared.uncertainty_share)


def false_payoff_inputs(*kinds):
    """In one session after another, give the payoff step one other value than was cleared with."""
    from lemd.node import jobs

    original, left = jobs.commit_payoffs, list(kinds)

    def commit_payoffs(session, public, identity, attempt, cleared):
        cleared = _falsified(cleared, left.pop(0)) if left else cleared
        return original(session, public, identity, attempt, cleared)

    jobs.commit_payoffs = commit_payoffs


def relay_changes(what):
    """As the relay, triple the substation's reserve price or its signal before passing it on."""
    from lemd.mpc import receipts, relaying
    from lemd.transport.channel import Channel

    collect, accept = Channel.collect, receipts.accept

    def tripled(data):
        for start in (0, receipts.SIGNATURE_BYTES):
            try:
                value = json.loads(data[start:])
                if what == "signal" and "coverage" in value:
                    said = value["regulation"]
                    said["signal_kw"] = (3 * np.array(said["signal_kw"])).tolist()
                elif what == "reserve price" and isinstance(value, list) and len(value) == 24:
                    value = (3 * np.array(value, dtype=float)).tolist()
                else:
                    break
            except (ValueError, TypeError):
                continue
            return data[:start] + json.dumps(value).encode()
        return data

    async def collected(channel, peers, tag):
        relaying_now = sys._getframe(1).f_code is relaying.publish.__code__
        told = await collect(channel, peers, tag)
        return told | {"0": tripled(told["0"])} if relaying_now and "0" in told else told

    def accepted(session, tag, author, signed):
        lenient = author == "0" and sys._getframe(1).f_code is relaying.publish.__code__
        return receipts.receipt(signed) if lenient else accept(session, tag, author, signed)

    Channel.collect, receipts.accept = collected, accepted


def inconsistent_sign_bit():
    """Give one holder a share of a sign bit that does not fit the others'."""
    from lemd.mpc import dealing

    original = dealing.complete

    def complete(*arguments):
        *others, last = original(*arguments)
        if _called_from("proven_signs") and not _called_from("is_zero"):
            last = bytes([last[0] ^ 1]) + last[1:]
        return [*others, last]

    dealing.complete = complete
