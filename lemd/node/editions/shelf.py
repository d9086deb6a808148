"""The editions that a node has, its owner's consent to them, and which is in force on a day."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date

from lemd.market.public import Market
from lemd.node.store import Store, StoreError
from lemd.records.editions import (
    EDITION,
    KEPT_EDITIONS,
    PUBLIC_FILES,
    Edition,
    KeptEdition,
    PublicFiles,
    Signed,
    fingerprint,
)

_FIRST, _EDITIONS, _CONSENT, _COMMITTEES = "first files", "editions", "consent", "committees"
_EARLIER_DAYS = 400


@dataclass(frozen=True, eq=False)
class Shelved:
    edition: Edition
    kept: KeptEdition

    @property
    def name(self) -> str:
        return fingerprint(self.kept.signed.text)


def _committee(market: Market) -> str:
    return fingerprint(sorted(market.holders), market.fewest_holders)


class Shelf:
    """`first` are the files that the node's owner put in place, and that the editions follow."""

    def __init__(self, store: Store, first: PublicFiles, kept: tuple[KeptEdition, ...]) -> None:
        self._store, self.first = store, first
        self.shelved = [Shelved(EDITION.read(one.signed), one) for one in kept]

    @classmethod
    def stored(cls, store: Store) -> Shelf | None:
        if (first := store.fact(_FIRST)) is None:
            return None
        kept = KEPT_EDITIONS.read(store.fact(_EDITIONS) or [])
        return cls(store, PUBLIC_FILES.read(first), kept)

    @classmethod
    def open(cls, store: Store, node: str, given: PublicFiles, *, draft: bool) -> Shelf:
        """Files that were changed by hand count, unless they are the organiser's `draft`."""
        shelf = cls.stored(store)
        if shelf is None or not (draft or _without(shelf.first, node) == _without(given, node)):
            shelf = cls(store, given, ())
        shelf.first = _with_own(shelf.first, given, node)
        # A state from before this list was kept has only markets that were put in place by hand.
        earlier = store.fact(_COMMITTEES) or map(_committee, store.markets(_EARLIER_DAYS))
        known = {*earlier, _committee(shelf.first.market)}
        known |= {_committee(one.edition.files.market) for one in shelf.accepted}
        with suppress(StoreError):
            facts = {_COMMITTEES: sorted(known), _EDITIONS: shelf._written(shelf.shelved)}
            for name, value in (facts | {_FIRST: PUBLIC_FILES.write(shelf.first)}).items():
                if store.fact(name) != value:
                    store.set_fact(name, value)
        return shelf

    @staticmethod
    def _written(shelved: list[Shelved]) -> object:
        return KEPT_EDITIONS.write(tuple(one.kept for one in shelved))

    @property
    def latest(self) -> int:
        return max((one.edition.number for one in self.shelved), default=0)

    def add(self, signed: Signed, concerns: list[str]) -> None:
        shelved = [*self.shelved, Shelved(EDITION.read(signed), KeptEdition(signed, (*concerns,)))]
        self._store.set_fact(_EDITIONS, self._written(shelved))
        self.shelved = shelved

    @property
    def accepted(self) -> list[Shelved]:
        consent = self._store.fact(_CONSENT) or ()
        return [one for one in self.shelved if not one.kept.concerns or one.name in consent]

    @property
    def waiting(self) -> list[Shelved]:
        """The editions that lack consent, unless a later one is accepted."""
        accepted = self.accepted
        return [
            one
            for one in self.shelved
            if one not in accepted
            and all(other.edition.number < one.edition.number for other in accepted)
        ]

    def consent(self, shelved: list[Shelved]) -> None:
        given = self._store.fact(_CONSENT) or []
        self._store.set_fact(_CONSENT, given + [one.name for one in shelved])

    def agreed(self) -> PublicFiles:
        """The market that the owner last agreed to, with the latest trusted key of every node.

        Changes that needed no consent do not move it, so that small ones cannot add up unnoticed.
        """
        market, certificates = self.first.market, dict(self.first.certificates)
        for one in self.accepted:
            market = one.edition.files.market if one.kept.concerns else market
            certificates |= one.edition.files.certificates
        return PublicFiles(market, certificates)

    def in_force(self, day: date) -> Edition | None:
        """None stands for the `first` files.

        An edition does not wait for its day if it changes keys alone, or if no day could clear
        without it.
        """
        found, files = None, self.first
        for edition in (one.edition for one in self.accepted):
            if edition.first_day <= day or files.unkeyed or edition.files.market == files.market:
                found, files = edition, edition.files
        return found

    def files_on(self, day: date, node: str) -> PublicFiles:
        edition = self.in_force(day)
        return _with_own(edition.files, self.first, node) if edition else self.first

    def trusts(self, market: Market) -> bool:
        """Whether the owner has ever agreed to this market's holders and quorum."""
        known = [self.first, *(one.edition.files for one in self.accepted)]
        earlier = self._store.fact(_COMMITTEES) or ()
        return _committee(market) in {*earlier, *(_committee(files.market) for files in known)}


def _without(files: PublicFiles, node: str) -> PublicFiles:
    return replace(files, certificates={n: t for n, t in files.certificates.items() if n != node})


def _with_own(files: PublicFiles, local: PublicFiles, node: str) -> PublicFiles:
    """A node's own certificate, and the path of its price file, are never another's to set."""
    own = {name: text for name, text in local.certificates.items() if name == node}
    market = replace(files.market, prices_file=local.market.prices_file)
    return PublicFiles(market, {**files.certificates, **own})
