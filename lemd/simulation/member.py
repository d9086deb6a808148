"""The simulated nodes of one process: daemons, told by the simulator when each day is due."""

from __future__ import annotations

import asyncio
import io
import json
import socket
import sys
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from contextvars import ContextVar
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any, TextIO

import uvloop

from lemd.adapters.inputs import file_ports
from lemd.adapters.outbox import Outbox
from lemd.errors import LemdError
from lemd.formats.node_file import read_node
from lemd.market.public import Market
from lemd.node.daemon import Daemon
from lemd.node.inputs import NodeInputs
from lemd.node.logs import configure_logging, describe_crash
from lemd.node.store import Store
from lemd.records.market import METHOD

_log_file: ContextVar[TextIO] = ContextVar("log_file")


class _OwnLog(io.StringIO):
    """Gives each line to the log of the node whose task wrote it."""

    def write(self, text: str) -> int:
        file = _log_file.get(sys.stderr)
        file.write(text)
        file.flush()
        return len(text)


def run_members(
    nodes: Sequence[str],
    market: Market,
    setup: Mapping[str, Any],
    listener: socket.socket | None,
    addresses: Mapping[str, tuple[str, int]],
    line: socket.socket,
) -> None:
    """Run each order at every node. When the line closes, the simulator is gone, and they end."""

    def say(node: str, **news: Any) -> None:
        line.sendall(json.dumps({"node": node, **news}).encode() + b"\n")

    async def serve(node: str, orders: asyncio.Queue[bytes]) -> None:
        try:
            async with _daemon(node, market, setup, listener, addresses) as daemon:
                if node == market.substation:
                    daemon.on_progress = lambda at: say(
                        node, iteration=at.iteration, residual=at.residual
                    )
                while True:
                    order = json.loads(await orders.get())
                    await daemon.run_day(date.fromisoformat(order["day"]), order["until"])
                    say(node, done=order["until"], usage=daemon.usage)
        except LemdError as error:
            say(node, error=str(error), status=error.exit_status)
        except Exception as error:
            say(node, error=f"node {node} failed: {describe_crash(error)}", status=1)

    async def serve_all() -> None:
        loop, queues = asyncio.get_running_loop(), [asyncio.Queue[bytes]() for _ in nodes]
        serving = asyncio.gather(*map(serve, nodes, queues))

        def readable() -> None:
            data = line.recv(65536)
            if not data:
                loop.remove_reader(line)
                serving.cancel()
            for order in data.splitlines():
                for queue in queues:
                    queue.put_nowait(order)

        loop.add_reader(line, readable)
        await serving

    configure_logging("json", "info", _OwnLog())
    uvloop.run(serve_all())


@asynccontextmanager
async def _daemon(
    node: str,
    market: Market,
    setup: Mapping[str, Any],
    listener: socket.socket | None,
    addresses: Mapping[str, tuple[str, int]],
) -> AsyncIterator[Daemon]:
    state = Path(setup["state"]) / node
    own = read_node(Path(setup["private"]) / f"{node}.toml", market)
    own = replace(own, meter=state / "meter.csv", history=None, key=Path(setup["keys"][node]))
    # Many nodes share few cores here, so a slow peer is not soon taken for a frozen one.
    wait = max(60.0, len(market.nodes))
    deadlines = replace(market.deadlines, join_seconds=wait, silence_seconds=wait)
    folder = Path(setup["public"])
    ports = file_ports(market, folder, own, Outbox(state, node, public=folder))
    inputs = NodeInputs(market, node, METHOD.read(setup["method"]), ports)
    with Store.open(state, node) as store, (state / "log.jsonl").open("a") as log:
        _log_file.set(log)
        daemon = Daemon(inputs, store, folder, own.key, deadlines=deadlines)
        async with daemon.linked(listener, addresses):
            yield daemon
