"""The process that loads the libraries once, and forks a node for each of a market's members.

It reads the public market file and nothing private. It passes the simulator's orders to the nodes
and their news back, and ends them all when the simulator goes.
"""

from __future__ import annotations

import gc
import json
import os
import resource
import selectors
import signal
import socket
import sys
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

from lemd.formats.folder import read_prices
from lemd.formats.market_file import read_market
from lemd.market.ownership import private_owners
from lemd.market.public import Market
from lemd.node.preload import load_mpyc, load_solvers
from lemd.simulation.member import run_members


def _say(data: bytes) -> None:
    sys.stdout.buffer.write(data)
    sys.stdout.buffer.flush()


def main() -> None:
    load_solvers()
    load_mpyc()
    orders = sys.stdin.buffer.raw  # type: ignore[union-attr]
    first = orders.readline()
    if first:
        children: dict[int, tuple[str, socket.socket]] = {}
        try:
            _fork_all(json.loads(first), children)
            with suppress(BrokenPipeError):
                _relay(orders, children)
        finally:
            for pid in children:
                os.kill(pid, signal.SIGKILL)
            for pid in children:
                os.waitpid(pid, 0)
    os._exit(0)


def _groups(market: Market, most: int) -> list[Sequence[str]]:
    """The nodes of each process. Holders and the substation share theirs with nobody."""
    alone = {market.substation, *market.holders}
    others = [node for node in market.ids if node not in alone]
    count = -(-len(others) // most)
    cuts = [len(others) * n // max(count, 1) for n in range(count + 1)]
    shared = {others[start]: others[start:end] for start, end in pairwise(cuts)}
    return [shared.get(node, [node]) for node in market.ids if node in alone or node in shared]


def _fork_all(setup: dict[str, Any], children: dict[int, tuple[str, socket.socket]]) -> None:
    with suppress(ValueError, OSError):
        _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    market = read_market(Path(setup["public"]) / "market.toml")
    # Both are public and fill caches, so this is paid for once and not in every node.
    private_owners(market, market.ids)
    read_prices(Path(setup["public"]), market, gaps=True)
    listeners = {
        node: socket.create_server(("127.0.0.1", 0), backlog=4096) for node in market.holders
    }
    addresses = {node: listener.getsockname() for node, listener in listeners.items()}
    gc.freeze()  # or the collector's marks would copy every shared page into every node
    for group in _groups(market, setup["nodes_per_process"]):
        ours, theirs = socket.socketpair()
        if pid := os.fork():
            theirs.close()
            children[pid] = ", ".join(group), ours
            continue
        try:
            nothing = os.open(os.devnull, os.O_RDWR)
            os.dup2(nothing, 0)
            os.dup2(nothing, 1)
            listener = listeners.pop(group[0], None)
            for other in [ours, *listeners.values(), *(end for _, end in children.values())]:
                other.close()
            run_members(group, market, setup, listener, addresses, theirs)
        finally:
            os._exit(1)
    for listener in listeners.values():
        listener.close()


def _relay(orders: Any, children: dict[int, tuple[str, socket.socket]]) -> None:
    selector = selectors.DefaultSelector()
    selector.register(orders, selectors.EVENT_READ)
    for pid, (_, end) in children.items():
        selector.register(end, selectors.EVENT_READ, pid)
    unread = dict.fromkeys(children, b"")
    while True:
        for key, _ in selector.select():
            if key.data is None:
                order = orders.read(65536)
                if not order:
                    return
                for _, end in children.values():
                    with suppress(OSError):
                        end.sendall(order)
                continue
            node, end = children[key.data]
            try:
                news = end.recv(65536)
            except OSError:
                news = b""
            if news:
                lines, mark, unread[key.data] = (unread[key.data] + news).rpartition(b"\n")
                _say(lines + mark)
            else:
                selector.unregister(end)
                del children[key.data]
                code = os.waitstatus_to_exitcode(os.waitpid(key.data, 0)[1])
                how = signal.strsignal(-code) if code < 0 else f"exit status {code}"
                _say(json.dumps({"node": node, "died": how}).encode() + b"\n")
