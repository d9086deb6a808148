"""What a node has recorded live, step by step: `STATE/readings.sqlite`."""

from __future__ import annotations

import json
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from lemd.errors import InputError
from lemd.market.public import Market
from lemd.market.timeline import Profile
from lemd.node.store import StoreError

FILE = "readings.sqlite"
FORMAT = 1
# Longer than a forecast looks back, and than a day can be revised.
KEEP_SECONDS = 120 * 86400

# A step's start and end, in seconds since the epoch.
StepTimes = tuple[int, int]

_SCHEMA = f"""
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = NORMAL;
    CREATE TABLE IF NOT EXISTS steps (
        name TEXT, start INTEGER, stop INTEGER NOT NULL, value REAL NOT NULL,
        PRIMARY KEY (name, start)
    ) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS unfinished (name TEXT PRIMARY KEY, value TEXT NOT NULL);
    PRAGMA user_version = {FORMAT};
"""


class Logbook:
    """Finished steps by column, and the recorders' unfinished work, which are saved together."""

    def __init__(self, folder: Path, market: Market) -> None:
        self.path, self._market = folder / FILE, market
        self._unsaved: dict[tuple[str, int], tuple[int, float]] = {}
        self._edges = np.zeros(1, np.int64)
        try:
            self._connection = sqlite3.connect(self.path, timeout=10)
            if self._connection.execute("PRAGMA user_version").fetchone()[0] > FORMAT:
                raise InputError(f"{self.path}: a newer lemd wrote it; upgrade lemd")
            self._connection.executescript(_SCHEMA)
        except sqlite3.Error as error:
            raise InputError(
                f"{self.path}: {error}; free space, or move it aside to record anew"
            ) from None

    def close(self) -> None:
        self._connection.close()

    @contextmanager
    def _using(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._connection:
                yield self._connection
        except sqlite3.Error as error:
            raise StoreError(f"{self.path}: {error}; free space or mend the disk") from None

    def step_at(self, time: float) -> StepTimes:
        if not self._edges[0] <= time < self._edges[-1]:
            market = self._market
            self._edges = market.day(datetime.fromtimestamp(time, market.zone).date()).edges
        place = int(self._edges.searchsorted(time, side="right"))
        return int(self._edges[place - 1]), int(self._edges[place])

    def pieces(self, start: float, end: float) -> Iterator[tuple[StepTimes, float]]:
        """The steps that a span touches, each with the seconds that lie in it."""
        start = max(start, end - KEEP_SECONDS)
        while start < end:
            step = self.step_at(start)
            yield step, min(step[1], end) - start
            start = step[1]

    def put(self, column: str, step: StepTimes, value: float) -> None:
        self._unsaved[column, step[0]] = step[1], value

    @property
    def changed(self) -> bool:
        return bool(self._unsaved)

    def save(self, unfinished: dict[str, Any], now: float) -> None:
        """If the disk fails, the steps stay in memory for the next try."""
        rows = [(*key, *rest) for key, rest in self._unsaved.items()]
        with self._using() as connection:
            connection.executemany("INSERT OR REPLACE INTO steps VALUES (?, ?, ?, ?)", rows)
            connection.executemany(
                "INSERT OR REPLACE INTO unfinished VALUES (?, ?)",
                [(name, json.dumps(value)) for name, value in unfinished.items()],
            )
            # The clock may be wrong, so only a span that has just become too old is deleted.
            old = now - KEEP_SECONDS
            connection.executemany(
                "DELETE FROM steps WHERE name = ? AND start BETWEEN ? AND ?",
                [(name, old - 7 * 86400, old) for name in {row[0] for row in rows}],
            )
        self._unsaved.clear()

    def unfinished(self, name: str) -> Any:
        with self._using() as connection:
            query = "SELECT value FROM unfinished WHERE name = ?"
            row = connection.execute(query, (name,)).fetchone()
        return json.loads(row[0]) if row else None

    def column(self, column: str) -> Profile:
        with self._using() as connection:
            query = "SELECT start, stop, value FROM steps WHERE name = ?"
            found = {row[0]: row[1:] for row in connection.execute(query, (column,))}
        found |= {start: rest for (name, start), rest in self._unsaved.items() if name == column}
        rows = np.array([(start, *found[start]) for start in sorted(found)]).reshape(-1, 3)
        starts, ends = rows[:, :2].T.astype(np.int64)
        return Profile(starts, ends, {column: rows[:, 2].astype(float)})


class HeldMean:
    """Records the mean in each step of a value that holds until the next, or until it expires.

    It counts as zero while none holds. A step that is covered by less than `least` is left out.
    """

    def __init__(self, book: Logbook, column: str, least: float = 0.0) -> None:
        self._book, self.column, self._least = book, column, least
        state = book.unfinished(column) or [0.0] * 5
        self._time, self._value, self._until, self._sum, self._seconds = state

    @property
    def state(self) -> list[float]:
        return [self._time, self._value, self._until, self._sum, self._seconds]

    def hold(self, now: float, value: float, until: float) -> None:
        self.advance(now)
        self._value, self._until = value, until

    def advance(self, now: float) -> None:
        time = self._time or now
        while time < now:
            start, end = self._book.step_at(time)
            seconds = max(min(end, now, self._until) - time, 0.0)
            self._sum += self._value * seconds
            self._seconds += seconds
            if end <= now:
                if self._seconds > self._least * (end - start):
                    self._book.put(self.column, (start, end), self._sum / (end - start))
                self._sum = self._seconds = 0.0
            time = min(end, now) if end < self._until else now
        self._time = time
