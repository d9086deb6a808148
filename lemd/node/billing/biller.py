"""The substation's side of billing: it checks and keeps the totals that members open."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import structlog

from lemd.errors import VerificationError
from lemd.node.billing.book import Book
from lemd.node.billing.more_days import SpotPrices, has_more_days
from lemd.node.billing.sealing import seal_openings, unseal_openings
from lemd.node.billing.settlements import Transcripts
from lemd.node.daemon import Daemon
from lemd.protocol.month import check_opening
from lemd.records.billing import RECEIPT, Delivery, MonthOpening, Receipt
from lemd.records.messages import Job

log = structlog.get_logger()


def accept(
    book: Book, node: str, openings: Iterable[MonthOpening], transcripts: Transcripts
) -> list[str]:
    """Keep the openings that are new and hold, and return what is wrong with the others."""
    earlier, problems = book.openings(node), []
    for opening in openings:
        if opening not in earlier:
            try:
                check_opening(node, opening, earlier, transcripts)
            except VerificationError as error:
                problems.append(str(error))
            else:
                book.add_opening(node, opening)
                earlier.append(opening)
    return problems


class BillerDesk:
    """`job` is the last of a run of one day, and None for a daemon that follows the clock."""

    def __init__(self, daemon: Daemon, job: Job | None, spot: SpotPrices) -> None:
        self._daemon, self._job, self._spot = daemon, job, spot
        self._decided_before = job is not None and daemon.store.is_final(job)
        self._ended: dict[str, bool] = {}
        self._refused: set[str] = set()

    @property
    def finished(self) -> bool:
        """Whether each member that was there, and still may be, has sent its last delivery."""
        daemon, expected = self._daemon, set(self._ended)
        if daemon.leader and not self._decided_before:
            expected |= daemon.leader.listening - {daemon.me}
        gone = set(daemon.mesh.topology.peers) - set(daemon.mesh.links)
        return all(self._ended.get(node) for node in expected - gone)

    def hear(self, node: str, delivery: Delivery) -> None:
        daemon, identity = self._daemon, self._daemon.mesh.identity
        with Book.open(daemon.store.folder) as book:
            opened = unseal_openings(identity, delivery.openings)
            problems = accept(book, node, opened, Transcripts(daemon.store))
            held = book.openings(node)
        if problems:
            daemon.alerts.set(f"billing {node}", f"A month cannot be invoiced: {problems[-1]}.")
        else:
            daemon.alerts.clear(f"billing {node}")
        for problem in set(problems) - self._refused:
            self._refused.add(problem)
            log.error("a month's total was refused", reason=problem)
        self._ended[node] = delivery.last
        restored = seal_openings(identity.certificates[node], held) if delivery.restore else None
        names = tuple(opening.name for opening in held)
        daemon.send(node, RECEIPT, Receipt(names, restored, self._more_days, delivery.last))

    @cached_property
    def _more_days(self) -> bool:
        return self._job is not None and has_more_days(self._daemon, self._job.day, self._spot)
