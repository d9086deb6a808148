"""End asyncio tasks for certain."""

from __future__ import annotations

import asyncio
from collections.abc import Iterable
from typing import Any

# Longer than any task needs to say goodbye to a peer or a broker.
_GRACE_SECONDS = 3.0


async def end_tasks(tasks: Iterable[asyncio.Task[Any]], grace: float = _GRACE_SECONDS) -> None:
    """Cancel the tasks and wait for them, whatever they end with.

    One cancellation can be lost: an error in a `finally` replaces it, and Python 3.11's
    `wait_for`, which libraries use, drops one that comes as its result does. So a task that
    outlives `grace` is cancelled again.
    """
    everyone = list(tasks)
    try:
        while pending := [task for task in everyone if task.cancel()]:
            await asyncio.wait(pending, timeout=grace)
    finally:
        for task in everyone:
            if not task.cancel() and not task.cancelled():
                task.exception()  # or asyncio would log it, with the values that it quotes
