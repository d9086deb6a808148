"""Follow the market's clock for as long as the daemon runs, with several days in flight."""

from __future__ import annotations

import asyncio
import ctypes
import gc
from contextlib import suppress
from datetime import date, timedelta

import structlog

from lemd.errors import LemdError
from lemd.node.attendance import DayFailedError
from lemd.node.clock import Calendar
from lemd.node.daemon import Daemon
from lemd.node.logs import describe_crash
from lemd.node.store import StoreError
from lemd.records.messages import Job

log = structlog.get_logger()

_DAY = timedelta(days=1)
# A node that was away for long catches up on this many days at a time.
_MOST_IN_FLIGHT = 8


def _release_memory() -> None:
    """A day's models and sessions are full of cycles, and glibc keeps what they leave behind."""
    gc.collect()
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)


class Routine:
    def __init__(self, daemon: Daemon) -> None:
        self._daemon, self._calendar = daemon, Calendar(daemon.market)
        self._tasks: dict[date, asyncio.Task[None]] = {}
        self._called: dict[Job, asyncio.Event] = {}
        self._now = daemon.clock.now
        self._catching_up = asyncio.Semaphore(_MOST_IN_FLIGHT)
        daemon.on_call = self._call
        daemon.passed_by = lambda day: self._too_late(day) and day not in self._tasks

    def _too_late(self, day: date) -> bool:
        return self._now() >= self._calendar.clearing_closes(day)

    async def run(self) -> None:
        store = self._daemon.store
        tomorrow = self._calendar.today(self._now()) + _DAY
        following = date.fromisoformat(store.fact("next_day") or str(tomorrow))
        for status in store.open_days():
            self._begin(status.day)
        swept = 0.0
        try:
            while True:
                now = self._now()
                while following <= self._calendar.today(now) + _DAY:
                    self._begin(following)
                    following += _DAY
                if now - swept >= 3600:
                    swept = now
                    self._sweep(now, following)
                await asyncio.sleep(min(1, 600 / self._daemon.clock.speed))
        finally:
            for task in self._tasks.values():
                task.cancel()
            await asyncio.gather(*self._tasks.values(), return_exceptions=True)

    def _sweep(self, now: float, following: date) -> None:
        daemon = self._daemon
        daemon.router.forget_stale()
        daemon.journal.flush()
        with suppress(StoreError):
            # After a restart, every day from the oldest unfinished one on is looked at again.
            oldest = str(min(self._tasks, default=following))
            if daemon.store.fact("next_day") != oldest:
                daemon.store.set_fact("next_day", oldest)
            daemon.store.delete_shares(now - 86400 * daemon.deadlines.keep_shares_days)

    def _begin(self, day: date) -> None:
        if day not in self._tasks and not self._daemon.journal.status(day).closed:
            self._tasks[day] = asyncio.create_task(self._live(day))

    def _call(self, job: Job) -> None:
        if job in self._called:
            self._called[job].set()

    async def _live(self, day: date) -> None:
        calendar = self._calendar
        if await self._persist(Job(day=day, kind="clearing"), calendar.clearing_opens(day)):
            await self._persist(Job(day=day, kind="settlement"), calendar.settlement_opens(day))
        else:
            self._daemon.journal.close(day)
        del self._tasks[day]
        _release_memory()

    async def _persist(self, job: Job, due: float) -> bool:
        """Try a job when it is due or the substation calls for it, until it has an end."""
        called = self._called[job] = asyncio.Event()
        while True:
            while (left := due - self._now()) > 0 and not called.is_set():
                # Short naps, since the wall clock may be set, or the machine suspended, meanwhile.
                with suppress(TimeoutError):
                    async with asyncio.timeout(min(left / self._daemon.clock.speed, 30)):
                        await called.wait()
            called.clear()
            if (done := await self._try(job.day, job.kind)) is not None:
                del self._called[job]
                return done
            due = self._now() + self._daemon.deadlines.retry_seconds
            await asyncio.sleep(0.2)

    async def _try(self, day: date, kind: str) -> bool | None:
        """True when the job is done, False when it never will be, and None to try again."""
        daemon = self._daemon
        try:
            if kind == "settlement":
                await daemon.settle(day)
            elif self._too_late(day):
                async with self._catching_up:
                    await daemon.clear(day, take_part=False)
            else:
                await daemon.clear(day)
        except DayFailedError as error:
            return False if error.final else None
        except (StoreError, OSError) as error:
            log.error("the disk failed", day=str(day), reason=str(error))
        except LemdError:
            pass  # logged and stored where it happened
        except Exception as error:
            log.error("unexpected error", day=str(day), error=describe_crash(error))
        else:
            return True
        return None
