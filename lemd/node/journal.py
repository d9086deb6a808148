"""Move each day through its states, on disk and in the log."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date

import structlog

from lemd.node.store import DayStatus, Outcome, Store, StoreError
from lemd.protocol.states import Event, advance
from lemd.records.clearing import ClearedDay
from lemd.records.messages import Job

log = structlog.get_logger()


class Journal:
    """An outcome must reach the disk. A mere status need not, so a full disk stops no protocol."""

    def __init__(self, store: Store, now: Callable[[], float]) -> None:
        self.store, self._now = store, now
        self.events: Counter[tuple[str, str]] = Counter()
        self.healthy = True
        self._unsaved: dict[date, DayStatus] = {}

    def status(self, day: date) -> DayStatus:
        return self._unsaved.get(day) or self.store.status(day)

    def _next(self, job: Job, event: Event, detail: str, waiting: Sequence[str]) -> DayStatus:
        state = self.status(job.day).state
        state = state if job.kind == "revision" else advance(state, event)
        return DayStatus(job.day, state, detail, tuple(waiting))

    def _moved(self, job: Job, event: Event, status: DayStatus) -> None:
        self.events[job.kind, event] += 1
        if job.kind != "revision":
            log.info(f"day is {status.state}", day=str(job.day))
        elif event == Event.COMMIT:
            log.info("day is final", day=str(job.day))

    def move(self, job: Job, event: Event, detail: str = "", waiting: Sequence[str] = ()) -> None:
        before, status = self.status(job.day), self._next(job, event, detail, waiting)
        if status.state != before.state:
            self._moved(job, event, status)
        self._note(status)

    def keep(
        self, job: Job, outcome: Outcome, detail: str = "", waiting: Sequence[str] = ()
    ) -> None:
        """Store an outcome, as prepared or as final."""
        event = Event.COMMIT if outcome.final else Event.PREPARE
        if isinstance(outcome, ClearedDay) and outcome.record.failure is not None:
            event, detail = Event.FORGO, outcome.record.failure
        status = self._next(job, event, detail, waiting)
        self.healthy = False
        self.store.put(job, outcome, status, self._now())
        self.healthy = True
        self._unsaved.pop(job.day, None)
        self._moved(job, event, status)

    def close(self, day: date) -> None:
        self._note(replace(self.status(day), closed=True, waiting=()))

    def _note(self, status: DayStatus) -> None:
        if status != self.status(status.day):
            self._unsaved[status.day] = status
            self.flush()

    def flush(self) -> None:
        for day, status in list(self._unsaved.items()):
            self.healthy = False
            with suppress(StoreError):
                self.store.set_status(status)
                del self._unsaved[day]
                self.healthy = True
