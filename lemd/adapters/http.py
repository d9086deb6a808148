"""The daemon's HTTP server."""

from __future__ import annotations

import asyncio
import logging
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from aiohttp import web
from prometheus_client import generate_latest

from lemd.adapters.metrics import registry
from lemd.adapters.page_guard import PageGuard
from lemd.adapters.page_routes import PageRoutes
from lemd.node.daemon import Daemon

_PATIENCE_SECONDS = 5
_LONGEST_SECONDS = 60
_MOST_CLIENTS = 64
_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"


def _application(daemon: Daemon, host: str) -> web.Application:
    metrics = registry(daemon)

    async def health(_: web.Request) -> web.Response:
        if daemon.journal.healthy:
            return web.Response(text="ok\n")
        return web.Response(status=503, text="the state cannot be written\n")

    async def measure(_: web.Request) -> web.Response:
        return web.Response(body=generate_latest(metrics), headers={"Content-Type": _METRICS_TYPE})

    application = web.Application(client_max_size=2**16)
    application.add_routes([web.get("/healthz", health), web.get("/metrics", measure)])
    application.add_routes(PageRoutes(daemon, PageGuard(daemon.store.folder, host)).routes())
    return application


async def _cut_stragglers(server: web.Server) -> None:
    """End the oldest connections, so that stalled clients cannot use up the node's files."""
    loop, since = asyncio.get_running_loop(), dict[Any, float]()
    while True:
        await asyncio.sleep(0.5)
        since = {client: since.get(client, loop.time()) for client in server.connections}
        for place, client in enumerate(sorted(since, key=since.__getitem__, reverse=True)):
            if place >= _MOST_CLIENTS or loop.time() - since[client] > _LONGEST_SECONDS:
                client.force_close()


@asynccontextmanager
async def serving(daemon: Daemon, listener: socket.socket) -> AsyncIterator[None]:
    # aiohttp would log a stranger's garbage, with a traceback.
    silent = logging.Logger("lemd.http", logging.CRITICAL + 1)
    runner = web.AppRunner(
        _application(daemon, listener.getsockname()[0]),
        access_log=None,
        logger=silent,
        keepalive_timeout=_PATIENCE_SECONDS,
        shutdown_timeout=1,
    )
    await runner.setup()
    assert runner.server is not None
    cutting = asyncio.create_task(_cut_stragglers(runner.server))
    try:
        await web.SockSite(runner, listener).start()
        yield
    finally:
        cutting.cancel()
        await runner.cleanup()
