"""A month's opening, encrypted for one node, so that whoever relays it learns nothing."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator
from contextlib import suppress

from nacl.exceptions import CryptoError

from lemd.records.billing import MONTH_OPENING, MonthOpening
from lemd.transport.identity import Certificate, Identity


def seal_openings(certificate: Certificate, openings: Iterable[MonthOpening]) -> tuple[str, ...]:
    def padded(opening: MonthOpening) -> bytes:
        # The length of the bare text would show the total's sign and digits.
        size = 256 + 16 * len(opening.added + opening.removed)
        return json.dumps(MONTH_OPENING.write(opening)).ljust(size).encode()

    return tuple(certificate.seal(padded(opening)) for opening in openings)


def unseal_openings(identity: Identity, boxes: Iterable[str]) -> Iterator[MonthOpening]:
    """What is for another key, or malformed, is left out."""
    for box in boxes:
        with suppress(CryptoError, ValueError, RecursionError):
            yield MONTH_OPENING.read(json.loads(identity.unseal(box)))
