"""The billing records of a node: a SQLite file beside its state, which its owner alone can read.

It is a file of its own because commands write to it too, while the daemon runs.
"""

from __future__ import annotations

import json
import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, Literal

from lemd.errors import InputError
from lemd.node.store import StoreError
from lemd.records.billing import DAY_AMOUNT, MONTH_OPENING, DayAmount, DayVersion, MonthOpening
from lemd.records.codec import Codec, NewerFormatError, Value

FILE = "billing.sqlite"

Shelf = Literal["amount", "opening", "fact", "invoice", "file"]

_TABLE = """
    CREATE TABLE IF NOT EXISTS items (
        shelf TEXT NOT NULL, owner TEXT NOT NULL, name TEXT NOT NULL, value TEXT NOT NULL,
        PRIMARY KEY (shelf, owner, name)
    )
"""


class Book:
    """Records by shelf, owner and name. None is ever changed or removed."""

    def __init__(self, path: Path, connection: sqlite3.Connection) -> None:
        self._path, self._connection = path, connection

    @classmethod
    @contextmanager
    def open(cls, folder: Path, *, scratch: bool = False) -> Iterator[Book]:
        """One transaction. With `scratch` it is on a copy in memory, and the file is untouched."""
        path = folder / FILE
        try:
            if not scratch and not path.exists():
                path.touch(0o600)
                if os.geteuid() == 0:  # or the daemon's user could not read it
                    os.chown(path, folder.stat().st_uid, -1)
            place = ":memory:" if scratch else path
            with closing(sqlite3.connect(place, timeout=5, isolation_level=None)) as connection:
                if scratch and path.exists():
                    with closing(sqlite3.connect(path, timeout=5)) as source:
                        source.backup(connection)
                connection.execute("BEGIN IMMEDIATE")
                connection.execute(_TABLE)
                yield cls(path, connection)
                connection.execute("COMMIT")
        except sqlite3.Error as error:
            raise StoreError(
                f"{path}: {error}; try again, free space, or restore it from a backup"
            ) from None

    def add(self, shelf: Shelf, owner: str, name: str, codec: Codec[Value], value: Value) -> None:
        """A record that is there already stays as it is."""
        row = shelf, owner, name, json.dumps(codec.write(value))
        self._connection.execute("INSERT OR IGNORE INTO items VALUES (?, ?, ?, ?)", row)

    def names(self, shelf: Shelf, owner: str) -> set[str]:
        query = "SELECT name FROM items WHERE shelf = ? AND owner = ?"
        return {name for (name,) in self._connection.execute(query, (shelf, owner))}

    def owners(self, shelf: Shelf) -> list[str]:
        query = "SELECT DISTINCT owner FROM items WHERE shelf = ? ORDER BY owner"
        return [owner for (owner,) in self._connection.execute(query, (shelf,))]

    def read(self, shelf: Shelf, owner: str, codec: Codec[Value]) -> dict[str, Value]:
        """In the order in which they were added."""
        query = "SELECT name, value FROM items WHERE shelf = ? AND owner = ? ORDER BY rowid"
        rows: list[Any] = self._connection.execute(query, (shelf, owner)).fetchall()
        try:
            return {name: codec.read(json.loads(value)) for name, value in rows}
        except NewerFormatError as error:
            raise InputError(f"{self._path}: a record {error}; upgrade lemd") from None
        except ValueError as error:
            raise StoreError(
                f"{self._path}: a record is damaged ({error}); restore it from a backup"
            ) from None

    def amounts(self, node: str) -> dict[DayVersion, DayAmount]:
        found = self.read("amount", node, DAY_AMOUNT)
        return {DayVersion.parse(name): amount for name, amount in found.items()}

    def openings(self, node: str) -> list[MonthOpening]:
        return list(self.read("opening", node, MONTH_OPENING).values())

    def add_opening(self, node: str, opening: MonthOpening) -> None:
        self.add("opening", node, opening.name, MONTH_OPENING, opening)
