"""Take one day as far as it is asked, at once, in place of following the market's clock."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import date
from functools import partial

from lemd.errors import LemdError
from lemd.node.daemon import Daemon
from lemd.node.store import StoreError
from lemd.records.messages import Job

_ASKING_SECONDS = 5


def last_job(daemon: Daemon, day: date, until: str) -> Job:
    if until == "cleared":
        return Job(day, "clearing")
    cleared = daemon.store.cleared(day)
    rules = (cleared.public.market if cleared else daemon.market).settlement
    return Job(day, "revision" if until == "final" and rules.final_after_days else "settlement")


async def _wait(done: Callable[[], bool], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while not done() and time.monotonic() < deadline:
        await asyncio.sleep(0.02)


async def run_one_day(daemon: Daemon, day: date, until: str) -> None:
    """Run the day, and stay for as long as other nodes need this one to hear of the outcome."""
    market, deadlines, leader = daemon.market, daemon.deadlines, daemon.leader
    job = last_job(daemon, day, until)
    again = daemon.store.is_final(job)
    relays = market.committee is not None and daemon.me in market.holders and not leader
    try:
        await daemon.run_day(day, until)
    except LemdError:
        for _, told in leader.excuses.values() if leader else ():
            await _wait(
                partial(told.issuperset, set(market.ids) - {daemon.me}), deadlines.join_seconds
            )
        await asyncio.sleep(0.3 * (leader is not None or relays))
        raise
    with suppress(StoreError):
        daemon.store.delete_shares(daemon.clock.now() - 86400 * deadlines.keep_shares_days)
    if leader:
        # Run again for a finished day, the substation waits for those who missed its outcome.
        name = f"untold {job.day} {job.kind}"
        if again:
            untold = daemon.store.fact(name)
            leader.await_word(job, market.ids if untold is None else untold, market.ids)
            # Any node may have lost its state since, and would ask within moments.
            await _wait(lambda: bool(leader.untold), min(deadlines.join_seconds, _ASKING_SECONDS))
        patience = deadlines.join_seconds if again else deadlines.silence_seconds
        await _wait(lambda: not leader.untold & leader.listening, patience)
        with suppress(StoreError):
            daemon.store.set_fact(name, sorted(leader.untold))
    elif relays:
        if again:
            await _wait(lambda: market.substation in daemon.mesh.links, 2)
        await _wait(lambda: market.substation not in daemon.mesh.links, deadlines.join_seconds)
    cleared = daemon.store.cleared(day) if until == "cleared" else None
    if cleared and daemon.me not in cleared.record.members:
        raise LemdError(f"{day}: {daemon.journal.status(day).detail}")
