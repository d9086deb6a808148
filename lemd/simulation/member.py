"""One simulated node: the daemon, told by the simulator when each day is due."""

from __future__ import annotations

import asyncio
import json
import socket
from collections.abc import Mapping
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any

import uvloop

from lemd.adapters.inputs import file_ports
from lemd.adapters.outbox import Outbox
from lemd.clearing.exchange import Progress
from lemd.errors import LemdError
from lemd.formats.node_file import read_node
from lemd.market.public import Market
from lemd.node.daemon import Daemon
from lemd.node.inputs import NodeInputs
from lemd.node.logs import configure_logging, describe_crash
from lemd.node.store import Store
from lemd.records.market import METHOD


def run_member(
    node: str,
    market: Market,
    setup: Mapping[str, Any],
    listener: socket.socket | None,
    addresses: Mapping[str, tuple[str, int]],
    line: socket.socket,
) -> None:
    def say(**news: Any) -> None:
        line.sendall(json.dumps({"node": node, **news}).encode() + b"\n")

    async def serve() -> None:
        state = Path(setup["state"]) / node
        own = read_node(Path(setup["private"]) / f"{node}.toml", market)
        own = replace(own, meter=state / "meter.csv", history=None, key=Path(setup["keys"][node]))
        # Many processes share few cores here, so a slow peer is not soon taken for a frozen one.
        wait = max(60.0, len(market.nodes))
        deadlines = replace(market.deadlines, join_seconds=wait, silence_seconds=wait)
        folder = Path(setup["public"])
        ports = file_ports(market, folder, own, Outbox(state, node))
        inputs = NodeInputs(market, node, METHOD.read(setup["method"]), ports)
        with Store.open(state, node) as store, (state / "log.jsonl").open("a") as log:
            configure_logging("json", "info", log)
            daemon = Daemon(inputs, store, folder, own.key, deadlines=deadlines)
            if node == market.substation:
                daemon.on_progress = tell
            async with daemon.linked(listener, addresses):
                await _obey(daemon, line, say)

    def tell(progress: Progress) -> None:
        say(iteration=progress.iteration, residual=progress.residual)

    try:
        uvloop.run(serve())
    except LemdError as error:
        say(error=str(error), status=error.exit_status)
    except Exception as error:
        say(error=f"node {node} failed: {describe_crash(error)}", status=1)


async def _obey(daemon: Daemon, line: socket.socket, say: Any) -> None:
    """Run each order. When the line closes, the simulator is gone, and so is this node."""
    orders: asyncio.Queue[bytes] = asyncio.Queue()
    main = asyncio.current_task()
    assert main is not None

    def readable() -> None:
        data = line.recv(65536)
        if not data:
            asyncio.get_running_loop().remove_reader(line)
            main.cancel()
        for order in data.splitlines():
            orders.put_nowait(order)

    asyncio.get_running_loop().add_reader(line, readable)
    while True:
        order = json.loads(await orders.get())
        await daemon.run_day(date.fromisoformat(order["day"]), order["until"])
        say(done=order["until"], usage=daemon.usage)
