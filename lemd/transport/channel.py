"""One session's messages: sent by a callback, and awaited by sender and tag."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Iterable

from lemd.errors import PeerError

# No honest peer runs further ahead than a few rounds.
_MOST_EARLY_BYTES = 256 * 2**20


class Channel:
    """It does no I/O: whoever owns it calls `deliver`, and ends a session that stalls."""

    def __init__(self, me: str, transmit: Callable[[str, int, bytes], None]) -> None:
        self.me, self._transmit = me, transmit
        self._early: dict[tuple[str, int], bytes] = {}
        self._early_bytes: dict[str, int] = {}
        self._awaited: dict[tuple[str, int], Callable[[bytes], None]] = {}
        self.failure: asyncio.Future[Exception] = asyncio.get_running_loop().create_future()
        self.delivered = self.sent_bytes = self.sent_messages = self.waits = 0

    def send(self, peer: str, tag: int, payload: bytes) -> None:
        if peer == self.me:
            self.deliver(peer, tag, payload)
        else:
            self.sent_bytes += len(payload)
            self.sent_messages += 1
            self._transmit(peer, tag, payload)

    def deliver(self, peer: str, tag: int, payload: bytes) -> None:
        self.delivered += 1
        if take := self._awaited.pop((peer, tag), None):
            take(payload)
            return
        self._early[peer, tag] = payload
        self._early_bytes[peer] = self._early_bytes.get(peer, 0) + len(payload) + 100
        if self._early_bytes[peer] > _MOST_EARLY_BYTES:
            self.fail(PeerError(f"node {peer} sent far more than the protocol asks for", peer))

    def _expect(self, peer: str, tag: int, take: Callable[[bytes], None]) -> None:
        payload = self._early.pop((peer, tag), None)
        if payload is None:
            self._awaited[peer, tag] = take
        else:
            self._early_bytes[peer] -= len(payload) + 100
            take(payload)

    def receive(self, peer: str, tag: int) -> asyncio.Future[bytes]:
        future: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()
        self._expect(peer, tag, lambda data: None if future.done() else future.set_result(data))
        return future

    async def collect(self, peers: Iterable[str], tag: int) -> dict[str, bytes]:
        """One message from each of `peers`, in their order."""
        found = dict.fromkeys(peers, b"")
        missing = len(found)
        whole: asyncio.Future[None] = asyncio.get_running_loop().create_future()

        def taker(peer: str) -> Callable[[bytes], None]:
            def take(payload: bytes) -> None:
                nonlocal missing
                found[peer], missing = payload, missing - 1
                if not missing and not whole.done():
                    whole.set_result(None)

            return take

        for peer in found:
            self._expect(peer, tag, taker(peer))
        self.waits += 1
        if missing:
            await whole
        return found

    @property
    def awaited(self) -> list[str]:
        return list(dict.fromkeys(peer for peer, _ in self._awaited))

    def fail(self, error: Exception) -> None:
        if not self.failure.done():
            self.failure.set_result(error)
