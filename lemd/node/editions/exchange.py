"""Carry editions from the substation to the members, and say when the daemon must relink."""

from __future__ import annotations

import asyncio
import json
from contextlib import suppress
from datetime import date, timedelta
from pathlib import Path

import structlog

from lemd.analysis.changes import concerns
from lemd.errors import InputError
from lemd.market.public import Market
from lemd.node.clock import Calendar, Clock
from lemd.node.daemon import Daemon
from lemd.node.editions.files import checked_certificates, edition_paths, read_record
from lemd.node.editions.shelf import Shelf
from lemd.node.store import StoreError
from lemd.records.codec import MalformedError
from lemd.records.editions import (
    EDITION,
    HELD_EDITIONS,
    NEW_EDITION,
    SIGNED,
    WHICH_EDITIONS,
    Edition,
    HeldEditions,
    Signed,
)
from lemd.transport.identity import Certificate

log = structlog.get_logger()

_ASKING_SECONDS = 10
_MOST_QUEUED = 8


def next_to_clear(market: Market, clock: Clock) -> date:
    """It changes at midnight, when one day's clearing has closed and the next has not opened."""
    return Calendar(market).today(clock.now()) + timedelta(days=1)


def _opened(signed: Signed, signer: Certificate, *, retired: bool = False) -> Edition:
    if not signer.verifies(EDITION.message(signed.text), signed.signature, retired=retired):
        raise InputError("the substation's present key did not sign it; publish it again")
    try:
        edition = EDITION.read(signed)
    except MalformedError:
        raise InputError("this lemd cannot read it; upgrade lemd") from None
    checked_certificates(edition.files)
    return edition


def shelve_published(shelf: Shelf, folder: Path, signer: Certificate) -> list[str]:
    """At the substation: take in what the organiser has published. Returns the faults."""
    faults = []
    for path in edition_paths(folder):
        if int(path.stem) > shelf.latest:
            try:
                signed = read_record(path, SIGNED, "an edition")
                if _opened(signed, signer, retired=True).number != int(path.stem):
                    raise InputError("it was renamed; publish it again")
                shelf.add(signed, [])
            except (InputError, StoreError) as error:
                faults.append(f"The edition {path.name} is not used: {error}.")
            else:
                faults = []
    return faults


class EditionExchange:
    """The daemon was built with the edition `running`. `folder` is that of its market file."""

    def __init__(self, daemon: Daemon, shelf: Shelf, running: Edition | None, folder: Path) -> None:
        self._daemon, self._shelf, self._running, self._folder = daemon, shelf, running, folder
        self._signer = daemon.mesh.identity.certificates[daemon.market.substation]
        self._arrived: list[Signed] = []
        self._refused: set[int] = set()
        self._held: dict[str, HeldEditions] = {}
        self._said: dict[str, str] = {}
        daemon.listen(WHICH_EDITIONS, self._asked)
        daemon.listen(HELD_EDITIONS, self._answered)
        daemon.listen(NEW_EDITION, self._sent)
        # No day may begin to clear under files that are about to be replaced.
        daemon.preparations.insert(0, self._hold_back)

    def _is_outdated(self) -> bool:
        return self._shelf.in_force(self._day) != self._running

    @property
    def _day(self) -> date:
        return next_to_clear(self._daemon.market, self._daemon.clock)

    async def _hold_back(self, day: date) -> None:
        if day >= self._day and self._is_outdated():
            await asyncio.Event().wait()

    async def run(self) -> None:
        """Run until other files are in force, and no session is under way."""
        daemon = self._daemon
        tick, ticks = min(1, max(600 / daemon.clock.speed, 0.1)), 0
        while True:
            with suppress(StoreError):
                if daemon.leader:
                    self._hand_out(ask_all=ticks % _ASKING_SECONDS == 0)
                else:
                    await self._take_arrived()
                if self._is_outdated() and not daemon.in_session:
                    return
            ticks += 1
            await asyncio.sleep(tick)

    def _say(self, cause: str, text: str) -> None:
        """All of this is public, so it is logged too."""
        alerts = self._daemon.alerts
        alerts.set(cause, text) if text else alerts.clear(cause)
        if text and text != self._said.get(cause):
            log.warning(cause, reason=text)
        self._said[cause] = text

    def _current(self) -> dict[int, Signed]:
        """The edition in force, and those to come."""
        first = self._running.number if self._running else 0
        found = ((one.edition.number, one.kept.signed) for one in self._shelf.shelved)
        return {number: signed for number, signed in found if number >= first}

    def _hand_out(self, *, ask_all: bool) -> None:
        daemon = self._daemon
        faults = shelve_published(self._shelf, self._folder, self._signer)
        self._say("an edition is unusable", " ".join(faults))
        numbers = tuple(self._current())
        for node in daemon.linking.ids if numbers else ():
            has_all = node in self._held and numbers[-1] in self._held[node].numbers
            if node != daemon.me and (ask_all or not has_all):
                daemon.send(node, WHICH_EDITIONS, numbers)
        waiting = ", ".join(sorted(node for node, held in self._held.items() if held.waiting))
        text = f"Node {waiting} has not consented to the published files, and keeps its old ones."
        self._say("members have not consented", text if waiting else "")

    def _asked(self, sender: str, numbers: tuple[int, ...]) -> None:
        if sender == self._daemon.market.substation:
            with suppress(StoreError):
                waiting = tuple(one.edition.number for one in self._shelf.waiting)
                held = tuple(n for n in numbers if n <= self._shelf.latest or n in self._refused)
                self._daemon.send(sender, HELD_EDITIONS, HeldEditions(held, waiting))

    def _answered(self, sender: str, held: HeldEditions) -> None:
        if self._daemon.leader:
            self._held[sender] = held
            lacking = [one for number, one in self._current().items() if number not in held.numbers]
            # One at a time, since a member ignores an edition that comes after a later one.
            for signed in lacking[:1]:
                self._daemon.send(sender, NEW_EDITION, signed)

    def _sent(self, sender: str, signed: Signed) -> None:
        daemon = self._daemon
        wanted = sender == daemon.market.substation and not daemon.leader
        if wanted and signed not in self._arrived and len(self._arrived) < _MOST_QUEUED:
            self._arrived.append(signed)

    async def _take_arrived(self) -> None:
        daemon, shelf = self._daemon, self._shelf
        while self._arrived:
            signed = self._arrived.pop(0)
            try:
                edition = _opened(signed, self._signer)
            except InputError as error:
                self._say("an edition is unusable", f"New public files are not used: {error}.")
                # Or it would be sent again and again, and keep later ones from coming.
                with suppress(ValueError, LookupError, TypeError, ArithmeticError, RecursionError):
                    self._refused.add(int(json.loads(signed.text)["number"]))
                continue
            if edition.number > shelf.latest:
                # Looking for leaks takes seconds on a large feeder, and the links must stay up.
                found = await asyncio.to_thread(
                    concerns, daemon.me, shelf.agreed(), edition.files, daemon.inputs.method
                )
                shelf.add(signed, found)
                self._say("an edition is unusable", "")
                log.info("new public files have come", first_day=str(edition.first_day))
        days = [one.edition.first_day for one in shelf.waiting]
        text = (
            f"The community changes from {min(days, default='')}, and this node stays out of the "
            "market from then on until you consent. Run `lemd consent --state DIR` to see what "
            "changes."
        )
        self._say("new public files need consent", text if days else "")
        theirs = shelf.shelved[-1].edition.files if shelf.shelved else shelf.first
        same = theirs.key_print(daemon.me) in (None, shelf.first.key_print(daemon.me))
        text = "The latest public files have another key for this node; tell the organiser."
        self._say("another key is published for this node", "" if same else text)
