"""All parties of a session in one event loop, with no sockets between them."""

import asyncio
from collections import Counter

from nacl.signing import SigningKey

from lemd.errors import FaultError, PeerError
from lemd.mpc.session import Session
from lemd.transport.channel import Channel
from lemd.transport.identity import Certificate, Identity


async def run_parties(
    members, party, holders=None, *, careful=False, change=lambda *sent: sent[-1]
):
    """Each member's result of `await party(session)`. `members` may be a count.

    Each message's bytes pass through `change(sender, receiver, tag, data)`.
    """
    members = [str(n) for n in range(members)] if isinstance(members, int) else list(members)
    loop, channels = asyncio.get_running_loop(), {}
    keys = identities(members)

    def wire(sender):
        return lambda peer, tag, data: loop.call_soon(
            channels[peer].deliver, sender, tag, change(sender, peer, tag, data)
        )

    async def play(node):
        holding = holders or members
        return await party(
            Session(channels[node], members, holding, keys[node], "00" * 8, careful=careful)
        )

    channels.update({node: Channel(node, wire(node)) for node in members})
    tasks = [asyncio.create_task(play(node)) for node in members]
    try:
        return dict(zip(members, await asyncio.wait_for(asyncio.gather(*tasks), 120), strict=True))
    finally:
        for task in tasks:
            task.cancel()


async def verdicts(members, party, holders=None, **options):
    """As `run_parties`, but each member's result, its PeerError, or None if it is left waiting."""
    found, running = {}, []

    async def attempt(session):
        running.append(session.channel)
        work = asyncio.ensure_future(party(session))
        before = None
        while not work.done() and before != (before := sum(c.delivered for c in running)):
            for _ in range(20):
                await asyncio.sleep(0)
        work.cancel()
        try:
            found[session.me] = await work
        except (PeerError, asyncio.CancelledError) as error:
            found[session.me] = error if isinstance(error, PeerError) else None

    await run_parties(members, attempt, holders, **options)
    return found


def accusers(found):
    """For each node that some members saw break the protocol, how many did."""
    errors = [error for error in found.values() if isinstance(error, FaultError)]
    return Counter(node for error in errors for node in error.peers)


def identities(nodes):
    keys = {node: SigningKey.generate() for node in nodes}
    certificates = {node: Certificate(b"", (key.verify_key,)) for node, key in keys.items()}
    return {node: Identity(node, key, certificates) for node, key in keys.items()}
