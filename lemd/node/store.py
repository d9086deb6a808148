"""A node's state: one SQLite file that its owner alone can read."""

from __future__ import annotations

import fcntl
import json
import os
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from datetime import date
from functools import lru_cache
from pathlib import Path
from typing import Any

from lemd.errors import InputError, LemdError
from lemd.market.public import Market
from lemd.protocol.states import State
from lemd.records.clearing import CLEARING_RECORD, OWN_CLEARING, ClearedDay, OwnClearing
from lemd.records.codec import Codec, MalformedError, NewerFormatError, Value
from lemd.records.market import MARKET, MARKET_DAY
from lemd.records.messages import Job, Kind
from lemd.records.plan import PLAN, Plan
from lemd.records.settlement import OWN_SETTLEMENT, SEALED, SETTLEMENT_RECORD, SettledDay
from lemd.records.transcript import digest

FILE = "state.sqlite"
_NOTHING = "{}"  # the private part of a node that was not in a session

# MIGRATIONS[n] takes a file from format n to n + 1; `user_version` holds the format.
MIGRATIONS = [
    """
    CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT NOT NULL);
    CREATE TABLE days (
        day TEXT PRIMARY KEY,
        state TEXT NOT NULL DEFAULT 'new',
        detail TEXT NOT NULL DEFAULT '',
        waiting TEXT NOT NULL DEFAULT '[]',
        closed INTEGER NOT NULL DEFAULT 0,
        plan TEXT
    );
    CREATE TABLE outcomes (
        day TEXT NOT NULL,
        kind TEXT NOT NULL,
        attempt TEXT NOT NULL,
        final_at REAL,
        public TEXT,
        record TEXT NOT NULL,
        private TEXT NOT NULL,
        sealed TEXT NOT NULL,
        shares BLOB,
        PRIMARY KEY (day, kind)
    );
    """
]


def _read(codec: Codec[Any], text: str) -> Any:
    return codec.read(json.loads(text))


# A day's public side is read often, and takes a time that grows with the market.
_read_public = lru_cache(maxsize=4)(_read)
_Reader = Callable[[Codec[Any], str], Any]


class StoreError(LemdError):
    """The state could not be read or written, as on a full disk."""


Outcome = ClearedDay | SettledDay


@dataclass(frozen=True)
class DayStatus:
    """`closed` means that nothing more will happen to the day, and its files are written."""

    day: date
    state: State = State.NEW
    detail: str = ""
    waiting: tuple[str, ...] = ()
    closed: bool = False


class Store:
    def __init__(self, folder: Path, connection: sqlite3.Connection) -> None:
        self.folder, self._connection = folder, connection

    @classmethod
    @contextmanager
    def open(cls, folder: Path, node: str) -> Iterator[Store]:
        """The state of `node`, made if need be, which no other daemon can then open."""
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            lock = os.open(folder / "lock", os.O_RDWR | os.O_CREAT, 0o600)
        except (PermissionError, FileExistsError, NotADirectoryError) as error:
            raise InputError(f"{folder}: {error.strerror}; choose another --state") from None
        try:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"{folder}: another daemon is using it; stop it, or choose another --state"
                ) from None
            os.close(os.open(folder / FILE, os.O_RDWR | os.O_CREAT, 0o600))
            (folder / FILE).chmod(0o600)
            with closing(sqlite3.connect(folder / FILE, timeout=10)) as connection:
                store = cls(folder, connection)
                for number, script in list(enumerate(MIGRATIONS, 1))[store._format() :]:
                    with store._writing():
                        connection.executescript(f"BEGIN; {script} PRAGMA user_version = {number};")
                # Deleted shares are overwritten, and no write-ahead log keeps a copy of them.
                connection.executescript("PRAGMA secure_delete = ON; PRAGMA synchronous = EXTRA;")
                owner = store.fact("node")
                if owner is None:
                    store.set_fact("node", node)
                elif owner != node:
                    raise InputError(
                        f"{folder}: this is the state of node {owner}, not {node}; "
                        "choose another --state"
                    )
                yield store
        finally:
            os.close(lock)

    @classmethod
    @contextmanager
    def inspect(cls, folder: Path) -> Iterator[Store]:
        """For reading, also while a daemon runs."""
        if not (folder / FILE).is_file():
            raise InputError(f"{folder}: no node's state is here; name a daemon's --state folder")
        if not os.access(folder / FILE, os.R_OK):
            raise InputError(f"{folder / FILE}: only its owner can read it; run this as that user")
        with closing(sqlite3.connect(folder / FILE, timeout=10)) as connection:
            store = cls(folder, connection)
            if not store._format():
                raise InputError(f"{folder}: no node's state is here yet; start the daemon first")
            yield store

    @property
    def in_use(self) -> bool:
        """Whether a daemon runs on it. This asks by process id, as a test lock could block one."""
        try:
            os.kill(self.fact("process") or -(2**22), 0)
        except ProcessLookupError:
            return False
        except PermissionError:
            pass
        return True

    def _format(self) -> int:
        path = self.folder / FILE
        try:
            (version,) = self._connection.execute("PRAGMA user_version").fetchone()
        except sqlite3.DatabaseError as error:
            raise InputError(f"{path}: {error}; restore it from a backup") from None
        if version > len(MIGRATIONS):
            raise InputError(
                f"{path}: it has format {version}, but this lemd reads up to {len(MIGRATIONS)}; "
                "upgrade lemd"
            )
        return int(version)

    @contextmanager
    def _writing(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._connection:
                yield self._connection
        except sqlite3.Error as error:
            raise StoreError(
                f"{self.folder / FILE}: {error}; free space or mend the disk"
            ) from None

    def _rows(self, query: str, *values: Any) -> list[Any]:
        with self._writing() as connection:
            return connection.execute(query, values).fetchall()

    def fact(self, name: str) -> Any:
        rows = self._rows("SELECT value FROM facts WHERE name = ?", name)
        return json.loads(rows[0][0]) if rows else None

    def set_fact(self, name: str, value: Any) -> None:
        if value is None:
            self._rows("DELETE FROM facts WHERE name = ?", name)
        else:
            self._rows("INSERT OR REPLACE INTO facts VALUES (?, ?)", name, json.dumps(value))

    def _statuses(self, where: str, *values: Any) -> list[DayStatus]:
        query = f"SELECT day, state, detail, waiting, closed FROM days {where}"
        return [
            DayStatus(
                date.fromisoformat(day), State(state), detail, tuple(json.loads(who)), done > 0
            )
            for day, state, detail, who, done in self._rows(query, *values)
        ]

    def status(self, day: date) -> DayStatus:
        return next(iter(self._statuses("WHERE day = ?", str(day))), DayStatus(day))

    def recent_days(self, count: int) -> list[DayStatus]:
        return self._statuses("ORDER BY day DESC LIMIT ?", count)[::-1]

    def open_days(self) -> list[DayStatus]:
        return self._statuses("WHERE NOT closed ORDER BY day")

    def set_status(self, status: DayStatus) -> None:
        with self._writing() as connection:
            _put_status(connection, status)

    def _decoded(self, codec: Codec[Value], text: str, read: _Reader = _read) -> Value:
        try:
            found: Value = read(codec, text)
            return found
        except NewerFormatError as error:
            raise InputError(f"{self.folder / FILE}: a record {error}; upgrade lemd") from None
        except ValueError as error:
            raise StoreError(
                f"{self.folder / FILE}: a record is damaged ({error}); restore it from a backup, "
                "or move the state folder away, so that the node fetches its days from the others"
            ) from None

    def plan(self, day: date) -> Plan | None:
        """The schedule that the node acts on that day."""
        rows = self._rows("SELECT plan FROM days WHERE day = ? AND plan IS NOT NULL", str(day))
        return self._decoded(PLAN, rows[0][0]) if rows else None

    def set_plan(self, day: date, plan: Plan) -> None:
        self._rows(
            "INSERT INTO days (day, plan) VALUES (?, ?) "
            "ON CONFLICT (day) DO UPDATE SET plan = excluded.plan",
            str(day),
            json.dumps(PLAN.write(plan)),
        )

    def _row(self, job: Job, columns: str) -> Any:
        query = f"SELECT attempt, final_at IS NOT NULL, {columns} FROM outcomes"
        rows = self._rows(f"{query} WHERE day = ? AND kind = ?", str(job.day), job.kind)
        return next(iter(rows), None)

    def cleared(self, day: date) -> ClearedDay | None:
        if not (row := self._row(Job(day, "clearing"), "public, record, private, shares")):
            return None
        attempt, final, public, record, own, shares = row
        return ClearedDay(
            attempt,
            self._decoded(MARKET_DAY, public, _read_public),
            self._decoded(CLEARING_RECORD, record),
            None if own == _NOTHING else self._decoded(_OWN_CLEARING, own),
            shares,
            bool(final),
        )

    def settled(self, day: date, kind: Kind = "settlement") -> SettledDay | None:
        if not (row := self._row(Job(day, kind), "record, private, sealed, shares")):
            return None
        attempt, final, record, own, sealed, shares = row
        return SettledDay(
            attempt,
            self._decoded(SETTLEMENT_RECORD, record),
            None if own == _NOTHING else self._decoded(OWN_SETTLEMENT, own),
            self._decoded(SEALED, sealed),
            shares,
            bool(final),
        )

    def latest(self, day: date) -> SettledDay | None:
        """The decided settlement that counts: the revision, or else the first."""
        kinds: tuple[Kind, ...] = ("revision", "settlement")
        return next((self.settled(day, k) for k in kinds if self.is_final(Job(day, k))), None)

    def outcome(self, job: Job) -> Outcome | None:
        return self.cleared(job.day) if job.kind == "clearing" else self.settled(job.day, job.kind)

    def decided_days(self, recent: int, node: str | None = None) -> list[date]:
        """The decided days that are open or among the `recent` latest; with `node`, its own."""
        rows = self._rows(
            "SELECT day FROM outcomes WHERE kind = 'clearing' AND final_at IS NOT NULL"
            " AND (day IN (SELECT day FROM days WHERE NOT closed)"
            "  OR day IN ("
            "   SELECT day FROM outcomes WHERE kind = 'clearing' ORDER BY day DESC LIMIT ?1))"
            " AND (?2 IS NULL OR ?2 IN"
            "  (SELECT json_extract(value, '$.id') FROM json_each(public, '$.market.nodes')))"
            " ORDER BY day",
            recent,
            node,
        )
        return [date.fromisoformat(day) for (day,) in rows]

    def markets(self, recent: int) -> list[Market]:
        """The markets that those days cleared under, the latest first."""
        days = self.decided_days(recent)
        rows = self._rows(
            "SELECT json_extract(public, '$.market') AS market FROM outcomes"
            " WHERE kind = 'clearing' AND day >= ? GROUP BY market ORDER BY max(day) DESC",
            str(min(days, default=date.max)),
        )
        return [self._decoded(MARKET, text) for (text,) in rows]

    def is_final(self, job: Job) -> bool:
        query = "SELECT 1 FROM outcomes WHERE day = ? AND kind = ? AND final_at IS NOT NULL"
        return bool(self._rows(query, str(job.day), job.kind))

    def put(self, job: Job, outcome: Outcome, status: DayStatus, now: float) -> None:
        """Store an outcome and the day's new state together. A final one is never replaced."""
        if self.is_final(job):
            raise RuntimeError(f"the {job.kind} of {job.day} is already final")
        keys = (str(job.day), job.kind, outcome.attempt, now if outcome.final else None)
        columns = _columns(outcome, self.fact("node"))
        with self._writing() as connection:
            connection.execute(
                "INSERT OR REPLACE INTO outcomes VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
                (*keys, *columns),
            )
            _put_status(connection, status)

    def delete_shares(self, settled_before: float) -> None:
        """Delete the shares of days that became final before a time, or that never cleared."""
        self._rows(
            "UPDATE outcomes SET shares = NULL WHERE shares IS NOT NULL"
            " AND day IN (SELECT day FROM days WHERE closed) AND (final_at IS NULL OR day IN ("
            "  SELECT day FROM outcomes WHERE kind != 'clearing'"
            "  GROUP BY day HAVING max(final_at) <= ?))",
            settled_before,
        )


def _read_own_clearing(data: Any) -> OwnClearing:
    checksum = data.pop("checksum", None) if isinstance(data, dict) else None
    if checksum is not None and checksum != digest(data.get("award")):
        raise MalformedError("its checksum does not fit")
    return OWN_CLEARING.read(data)


_OWN_CLEARING = Codec(OWN_CLEARING.write, _read_own_clearing)


def _columns(outcome: Outcome, node: str) -> tuple[str | bytes | None, ...]:
    """The values of the columns from `public` to `shares`."""
    texts: tuple[Any, ...]
    if isinstance(outcome, ClearedDay):
        own = OWN_CLEARING.write(outcome.own) if outcome.own else {}
        # The substation's award bears on others' bills, and no other party can check it.
        if own and outcome.public.market.substation == node:
            own["checksum"] = digest(own["award"])
        texts = MARKET_DAY.write(outcome.public), CLEARING_RECORD.write(outcome.record), own, {}
        return *map(json.dumps, texts), outcome.shares
    own = OWN_SETTLEMENT.write(outcome.own) if outcome.own else {}
    texts = None, SETTLEMENT_RECORD.write(outcome.record), own, SEALED.write(outcome.sealed)
    return *map(json.dumps, texts), outcome.shares


def _put_status(connection: sqlite3.Connection, status: DayStatus) -> None:
    connection.execute(
        "INSERT INTO days (day, state, detail, waiting, closed) VALUES (?, ?, ?, ?, ?) "
        "ON CONFLICT (day) DO UPDATE SET state = excluded.state, detail = excluded.detail, "
        "waiting = excluded.waiting, closed = excluded.closed",
        (str(status.day), status.state, status.detail, json.dumps(status.waiting), status.closed),
    )
