"""How an adapter joins a daemon: it wraps ports, and adds services that run beside the market."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import ExitStack, asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path

import structlog

from lemd.formats.node_file import NodeFile
from lemd.market.public import Market
from lemd.node.clock import Clock
from lemd.node.daemon import Daemon
from lemd.node.logs import describe_crash
from lemd.node.ports import Ports
from lemd.node.store import Store
from lemd.transport.tasks import end_tasks

log = structlog.get_logger()

_RESTART_SECONDS = 5

Service = Callable[[Daemon], Awaitable[None]]


@dataclass(eq=False)
class Wiring:
    """A daemon that is being put together. `folder` has the public files.

    An adapter replaces `ports` with its own around them, and appends to `services`. `cleanup`
    closes when the daemon has stopped.
    """

    market: Market
    folder: Path
    own: NodeFile
    store: Store
    clock: Clock
    one_day: bool
    ports: Ports
    cleanup: ExitStack
    services: list[Service] = field(default_factory=list)

    @asynccontextmanager
    async def running(self, daemon: Daemon) -> AsyncIterator[None]:
        """Run the services. Each gets as far as its first wait before the body begins."""
        tasks = [asyncio.create_task(_keep_up(service, daemon)) for service in self.services]
        try:
            await asyncio.sleep(0)
            yield
        finally:
            await end_tasks(tasks)


async def _keep_up(service: Service, daemon: Daemon) -> None:
    """A service that fails is started again, since the market must go on without it."""
    while True:
        try:
            return await service(daemon)
        except Exception as error:
            log.error("unexpected error", error=describe_crash(error))
        await asyncio.sleep(_RESTART_SECONDS)
