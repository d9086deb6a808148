"""A store's decided settlements, by the versions that billing names them with."""

from __future__ import annotations

from datetime import date

from lemd.node.store import Store
from lemd.records.billing import DayVersion
from lemd.records.messages import Job, Kind
from lemd.records.settlement import SettledDay
from lemd.records.transcript import Transcript

_KINDS: tuple[Kind, ...] = ("settlement", "revision")
# Days further back than this are not looked for.
HORIZON_DAYS = 800


def decided_versions(store: Store, day: date) -> list[DayVersion]:
    return [DayVersion(day, n) for n, kind in enumerate(_KINDS) if store.is_final(Job(day, kind))]


def decided(store: Store, version: DayVersion) -> SettledDay | None:
    settled = store.settled(version.day, _KINDS[version.revision])
    return settled if settled and settled.final else None


class Transcripts:
    """The transcript of each version. Each is read once, since every member's check needs it."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._read: dict[DayVersion, Transcript | None] = {}

    def __call__(self, version: DayVersion) -> Transcript | None:
        if version not in self._read:
            settled = decided(self._store, version)
            self._read[version] = settled.record.transcript if settled else None
        return self._read[version]

    def latest(self, day: date) -> tuple[DayVersion, Transcript] | None:
        for version in decided_versions(self._store, day)[-1:]:
            if transcript := self(version):
                return version, transcript
        return None
