"""Which public files a daemon runs with: its market folder's, or those of a later edition."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date
from pathlib import Path

import structlog

from lemd.market.public import Market
from lemd.node.clock import Clock
from lemd.node.editions.exchange import next_to_clear, shelve_published
from lemd.node.editions.files import (
    BEFORE,
    by_invitation,
    edition_paths,
    read_public_files,
    write_public_files,
)
from lemd.node.editions.shelf import Shelf
from lemd.node.store import Store
from lemd.records.editions import Edition, PublicFiles
from lemd.transport.identity import read_certificates

log = structlog.get_logger()

# In the state, since the market folder may be read-only.
IN_FORCE = "public"


@dataclass(frozen=True, eq=False)
class FilesInForce:
    """`folder` has the certificates. The `awaited` nodes have none there yet."""

    market: Market
    folder: Path
    edition: Edition | None
    awaited: tuple[str, ...]


class PublicSide:
    def __init__(self, market_file: Path, store: Store, node: str) -> None:
        self._folder, self._store, self._node = market_file.parent, store, node
        given, draft = read_public_files(market_file), bool(edition_paths(self._folder))
        before = self._folder / BEFORE / "market.toml"
        if draft and before.is_file() and Shelf.stored(store) is None:
            Shelf.open(store, node, read_public_files(before), draft=True)
        self._given, self.shelf = given, Shelf.open(store, node, given, draft=draft)
        if draft and node == given.market.substation:
            signer = read_certificates(self._folder, [node])[node]
            shelve_published(self.shelf, self._folder, signer)
            if not self.shelf.shelved or self.shelf.shelved[-1].edition.files != given:
                log.warning("market.toml or certs/ has changes that wait for `lemd publish`")

    def in_force(self, day: date | None, clock: Clock) -> FilesInForce:
        """For one `day`, or else by the clock."""
        day = day or next_to_clear(self.shelf.first.market, clock)
        files, folder = self.shelf.files_on(day, self._node), self._folder
        edition = self.shelf.in_force(day)
        if edition or files != self._given:
            folder = self._store.folder / IN_FORCE
            write_public_files(files, folder)
        return FilesInForce(files.market, folder, edition, self._awaited(files))

    def _awaited(self, files: PublicFiles) -> tuple[str, ...]:
        """While a community is founded. Any other lack of a certificate is a fault."""
        market = files.market
        peers = market.ids if self._node in market.holders else market.holders
        linkable = set(peers).intersection(files.certificates) - {self._node}
        founding = by_invitation(self._folder) and linkable
        return tuple(node for node in files.unkeyed if founding and node != self._node)
