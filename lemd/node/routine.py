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
from lemd.transport.tasks import end_tasks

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
    """A node that is `leaving` finishes its days, and begins no new one."""

    def __init__(self, daemon: Daemon, *, leaving: bool = False) -> None:
        self._leaving = leaving
        self._daemon, self._calendar = daemon, Calendar(daemon.market)
        self._tasks: dict[date, asyncio.Task[None]] = {}
        self._called: dict[Job, asyncio.Event] = {}
        self._now = daemon.clock.now
        self._latest_restored: date | None = None
        self._catching_up = asyncio.Semaphore(_MOST_IN_FLIGHT)
        daemon.on_call, daemon.on_restored = self._call, self._restored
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
                while following <= self._calendar.today(now) + _DAY and not self._leaving:
                    self._begin(following)
                    following += _DAY
                if (latest := self._latest_restored) and self._daemon.restorer.restored.is_set():
                    self._latest_restored = None
                    for ahead in range(1, (following - latest).days):
                        self._begin(latest + ahead * _DAY)
                if now - swept >= 3600:
                    swept = now
                    self._sweep(now, following)
                await asyncio.sleep(min(1, 600 / self._daemon.clock.speed))
        finally:
            await end_tasks(self._tasks.values())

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

    def _restored(self, day: date) -> None:
        """A day from before the state was lost. The days since then are owed a bill too."""
        self._begin(day)
        self._latest_restored = max(day, self._latest_restored or day)

    def _call(self, job: Job) -> None:
        if job in self._called:
            self._called[job].set()

    async def _live(self, day: date) -> None:
        calendar, journal = self._calendar, self._daemon.journal
        if await self._persist(Job(day, "clearing"), calendar.clearing_opens(day)):
            if not self._daemon.store.fact(f"provisional {day}"):
                await self._persist(Job(day, "settlement"), calendar.settlement_opens(day))
            if not journal.status(day).closed and (cleared := self._daemon.store.cleared(day)):
                with suppress(StoreError):  # so that a restart does not draw the statement again
                    self._daemon.store.set_fact(f"provisional {day}", True)
                due = calendar.revision_opens(
                    day, cleared.public.market.settlement.final_after_days
                )
                del cleared
                _release_memory()
                await self._persist(Job(day, "revision"), due)
                with suppress(StoreError):
                    self._daemon.store.set_fact(f"provisional {day}", None)
        else:
            journal.close(day)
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
            if kind != "clearing":
                await daemon.settle(day, revise=kind == "revision")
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
