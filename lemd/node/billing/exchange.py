"""Run a daemon's side of billing beside the market."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress

import structlog

from lemd.errors import LemdError
from lemd.node.billing.biller import BillerDesk
from lemd.node.billing.member import MemberBilling
from lemd.node.billing.more_days import SpotPrices
from lemd.node.daemon import Daemon
from lemd.node.logs import describe_crash
from lemd.records.billing import DELIVERY, RECEIPT
from lemd.records.codec import Value
from lemd.records.messages import Job, Topic

log = structlog.get_logger()

# At the end of a run of one day, how long a node stays for the other side.
_PATIENCE_SECONDS = 10


@contextmanager
def _contained(daemon: Daemon) -> Iterator[None]:
    """The market must go on without billing. What was not confirmed is sent again."""
    try:
        yield
    except (LemdError, OSError) as error:
        daemon.alerts.set("billing", f"The records for the month's bill cannot be kept: {error}.")
    except Exception as error:
        log.error("unexpected error", error=describe_crash(error))
    else:
        daemon.alerts.clear("billing")


def _listen(daemon: Daemon, topic: Topic[Value], hear: Callable[[str, Value], None]) -> None:
    def contained(sender: str, value: Value) -> None:
        with _contained(daemon):
            hear(sender, value)

    daemon.listen(topic, contained)


async def _until(done: Callable[[], bool], daemon: Daemon) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(min(_PATIENCE_SECONDS, daemon.deadlines.silence_seconds)):
            while not done():
                await asyncio.sleep(0.02)


@asynccontextmanager
async def billing(
    daemon: Daemon, job: Job | None, spot: SpotPrices, *, leaving: bool = False
) -> AsyncIterator[None]:
    """`job` is the last of a run of one day, and None for a daemon that follows the clock."""
    if job and job.kind == "clearing":
        yield
    elif daemon.me == daemon.market.substation:
        desk = BillerDesk(daemon, job, spot)
        _listen(daemon, DELIVERY, desk.hear)
        yield
        if job:
            await _until(lambda: desk.finished, daemon)
            await asyncio.sleep(0.05)  # for the last receipt to leave
    else:
        member = MemberBilling(daemon, job, leaving=leaving)
        _listen(daemon, RECEIPT, member.hear)
        ticking = asyncio.create_task(_tick(daemon, member, 0.03 if job else 0.5))
        try:
            yield
            if job:
                await _until(lambda: member.finished or not _in_reach(daemon), daemon)
        finally:
            ticking.cancel()


def _in_reach(daemon: Daemon) -> bool:
    substation, mesh = daemon.market.substation, daemon.mesh
    return substation in mesh.links if substation in mesh.topology.peers else bool(mesh.links)


async def _tick(daemon: Daemon, member: MemberBilling, seconds: float) -> None:
    while True:
        if _in_reach(daemon):
            with _contained(daemon):
                member.tick()
        await asyncio.sleep(seconds)
