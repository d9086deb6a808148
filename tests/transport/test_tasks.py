"""Tasks end even where a cancellation is lost."""

import asyncio
from contextlib import suppress

from lemd.transport.tasks import end_tasks


def test_a_task_that_loses_a_cancellation_still_ends_and_another_may_say_goodbye():
    said = []

    async def deaf():
        with suppress(asyncio.CancelledError):
            await asyncio.Event().wait()
        await asyncio.Event().wait()

    async def polite():
        try:
            await asyncio.Event().wait()
        finally:
            await asyncio.sleep(0)
            said.append("goodbye")

    async def broken():
        raise ValueError

    async def run():
        tasks = [asyncio.create_task(work()) for work in (deaf, polite, broken)]
        await asyncio.sleep(0)
        async with asyncio.timeout(30):
            await end_tasks(tasks, grace=0.2)
        return [task.cancelled() for task in tasks]

    assert asyncio.run(run()) == [True, True, False]
    assert said == ["goodbye"]
