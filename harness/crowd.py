"""A committee in processes of its own, serving a crowd of clients that share one process.

All of them run the real clearing over real TLS links, for a few iterations.
"""

import asyncio
import multiprocessing
import resource
import socket
import time
from contextlib import suppress
from dataclasses import replace

import psutil
import uvloop

from harness.markets import DAY, random_case
from lemd.errors import PeerError
from lemd.market.private import Household
from lemd.mpc.session import Session
from lemd.node.logs import configure_logging
from lemd.protocol.clearing import clear
from lemd.transport.identity import certificate_path, generate, read_certificates, read_identity
from lemd.transport.mesh import Mesh, Topology
from lemd.transport.router import Router

COMMITTEE = ("0", "1", "3", "4", "6")
# Ten iterations, of which one checks the limits.
FIRST, LAST = 2, 12


class _EnoughError(PeerError):
    pass


async def _party(node, folder, public, own, certificates, listener, addresses):
    market, key = public.market, folder / f"{node}.key"
    identity = read_identity(node, key, certificates)
    topology = Topology(node, market.ids, market.holders)
    mesh = Mesh(identity, (certificate_path(folder, node), key), topology, "", 600)
    router, marks = Router(mesh), []
    mesh.start(listener, addresses)
    while len(mesh.links) < len(topology.peers):
        await asyncio.sleep(0.2)
    with router.channel("00" * 8, market.ids) as channel:

        def watch(progress):
            if progress.iteration in (FIRST, LAST):
                marks.append((time.process_time(), channel.sent_bytes))
            if progress.iteration == LAST:
                raise _EnoughError("")

        session = Session(channel, market.ids, market.holders, identity, "00" * 8)
        with suppress(_EnoughError):
            await clear(session, public, own, watch)
    return [(after - before) / (LAST - FIRST) for before, after in zip(*marks, strict=True)]


def _host(nodes, folder, public, private, listeners, results):
    configure_logging("json", "error")
    certificates = read_certificates(folder, public.market.ids)
    addresses = {node: listener.getsockname() for node, listener in listeners.items()}

    async def serve():
        costs = await asyncio.gather(
            *(
                _party(n, folder, public, private[n], certificates, listeners.get(n), addresses)
                for n in nodes
            )
        )
        results.put((nodes[0], *costs[0], psutil.Process().memory_info().rss))
        await asyncio.sleep(600)

    uvloop.run(serve())


def committee_cost(folder, clients, step_minutes):
    """A member's mean CPU seconds and bytes sent in an iteration, and its resident memory."""
    case = random_case(
        1, clients + len(COMMITTEE), step_minutes=step_minutes, tight=False, committee=COMMITTEE
    )
    # What a client dispatches changes nothing for the committee, so none of them solves anything.
    plain = {
        node: Household(node, {}, home.forecast)
        for node, home in case.households.items()
        if node not in COMMITTEE
    }
    nodes = tuple(replace(n, role="consumer") if n.id in plain else n for n in case.market.nodes)
    case = replace(
        case, market=replace(case.market, nodes=nodes), households=case.households | plain
    )
    for node in case.market.ids:
        generate(folder / f"{node}.key", certificate_path(folder, node))
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    listeners = {node: socket.create_server(("127.0.0.1", 0), backlog=4096) for node in COMMITTEE}
    context = multiprocessing.get_context("spawn")
    results = context.Queue()
    shared = (folder, case.public(DAY), case.private(DAY), listeners, results)
    groups = [*([node] for node in COMMITTEE), list(plain)]
    processes = [context.Process(target=_host, args=(group, *shared)) for group in groups]
    try:
        for process in processes:
            process.start()
        found = [results.get(timeout=600) for _ in processes]
    finally:
        for process in processes:
            process.kill()
            process.join(20)
        for listener in listeners.values():
            listener.close()
    members = [costs for node, *costs in found if node in COMMITTEE]
    return [sum(column) / len(members) for column in zip(*members, strict=True)]
