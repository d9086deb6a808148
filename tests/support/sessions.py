"""All parties of a session in one event loop, with no sockets between them."""

import asyncio

from nacl.signing import SigningKey

from lemd.mpc.session import Session
from lemd.transport.channel import Channel
from lemd.transport.identity import Certificate, Identity


async def run_parties(members, party, holders=None):
    """Each member's result of `await party(session)`. `members` may be a count."""
    members = [str(n) for n in range(members)] if isinstance(members, int) else list(members)
    loop, channels = asyncio.get_running_loop(), {}

    def wire(sender):
        return lambda peer, tag, data: loop.call_soon(channels[peer].deliver, sender, tag, data)

    async def play(node):
        session = Session(channels[node], members, holders or members)
        with session.running():
            return await party(session)

    channels.update({node: Channel(node, wire(node)) for node in members})
    tasks = [asyncio.create_task(play(node)) for node in members]
    try:
        return dict(zip(members, await asyncio.wait_for(asyncio.gather(*tasks), 120), strict=True))
    finally:
        for task in tasks:
            task.cancel()


def identities(nodes):
    keys = {node: SigningKey.generate() for node in nodes}
    certificates = {node: Certificate(b"", (key.verify_key,)) for node, key in keys.items()}
    return {node: Identity(node, key, certificates) for node, key in keys.items()}
