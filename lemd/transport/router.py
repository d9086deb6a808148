"""What travels on the links: control messages to any node, and sessions' data to linked ones."""

from __future__ import annotations

import asyncio
import json
import os
import struct
import time
from collections import deque
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any

from lemd.errors import PeerError
from lemd.transport.channel import Channel
from lemd.transport.link import LARGEST_FRAME, Frame
from lemd.transport.mesh import Mesh

_DATA = struct.Struct("<8sq")
_SIGNATURE = 128
_DOMAIN = b"lemd/2/control\n"
_EARLY_SECONDS = 60
_HELD_SECONDS = 5
_MOST_BOOTS = 1024


class Router:
    """Two nodes that have no link reach each other through a holder, so every message is signed.

    Each start of a process draws a boot id. A message names its sender's and its receiver's, and is
    numbered. So it counts once, and only at the process that it was written for: not after that
    one's restart, nor in another market.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.me = mesh, mesh.identity.node
        mesh.on_frame, mesh.on_change = self._framed, self._changed
        self.on_message: Callable[[str, Any], None] = lambda *_: None
        self.on_change: Callable[[], None] = lambda: None
        self._boot, self._count = os.urandom(8).hex(), 0
        self._boots: dict[str, str] = {}
        # The number of the latest message from each of a sender's boots.
        self._counts: dict[str, dict[str, int]] = {}
        # Messages that wait for their receiver's boot id.
        self._held: dict[str, deque[tuple[float, Any]]] = {}
        self._via: dict[str, str] = {}
        self._linkable = set(mesh.topology.peers)
        self._channels: dict[bytes, tuple[Channel, Collection[str]]] = {}
        # A peer may hear of a session, and send its first shares, before this node hears of it.
        self._early: dict[str, deque[tuple[float, bytes]]] = {}

    def send(self, node: str, body: Any) -> None:
        """Send a JSON value, at best effort."""
        if node == self.me:
            asyncio.get_running_loop().call_soon(self.on_message, node, body)
            return
        if node in self._boots:
            self._post(node, self._boots[node], body)
        else:
            self._held.setdefault(node, deque(maxlen=4)).append((time.monotonic(), body))
            self._post(node, "", None)

    def _post(self, node: str, boot: str, body: Any, via: str | None = None) -> None:
        """A message without a body only gives its sender's boot id."""
        self._count += 1
        links = self.mesh.links
        if node in self._linkable:
            via = node
        elif via is None:
            relays = [self._via[node]] if self._via.get(node) in links else list(links)
            via = relays[self._count % len(relays)] if relays else node
        if via in links:
            text = json.dumps([self.me, node, self._boot, boot, self._count, body]).encode()
            signature = self.mesh.identity.sign(_DOMAIN + text).encode()
            self.mesh.send(via, Frame.CONTROL, signature + text)

    @contextmanager
    def channel(self, attempt: str, members: Collection[str]) -> Iterator[Channel]:
        """The channel of one session. It fails as soon as the link to a member is lost."""
        label = bytes.fromhex(attempt)

        def transmit(peer: str, tag: int, payload: bytes) -> None:
            self.mesh.send(peer, Frame.DATA, _DATA.pack(label, tag) + payload)

        channel = Channel(self.me, transmit)
        self._channels[label] = channel, set(members)
        try:
            for peer in self.mesh.topology.peers:
                if peer not in self.mesh.links:
                    self._lose(peer, label)
                waiting = self._early.pop(peer, ())
                for arrived, payload in waiting:
                    self._data(peer, payload, arrived)
            yield channel
        finally:
            del self._channels[label]

    def forget_stale(self) -> None:
        """Drop early data whose session never began."""
        horizon = time.monotonic() - _EARLY_SECONDS
        self._early = {peer: kept for peer, kept in self._early.items() if kept[-1][0] > horizon}

    def _lose(self, peer: str, label: bytes) -> None:
        channel, members = self._channels[label]
        if peer in members:
            channel.fail(PeerError(f"the link to node {peer} was lost", peer))

    def _changed(self, peer: str) -> None:
        if peer not in self.mesh.links:
            self._early.pop(peer, None)
            for label in self._channels:
                self._lose(peer, label)
        self.on_change()

    def _framed(self, peer: str, kind: int, payload: bytes) -> None:
        if kind == Frame.CONTROL:
            self._control(peer, payload)
        elif len(payload) < _DATA.size:
            self.mesh.reject(peer, "it sent garbage")
        else:
            self._data(peer, payload, None)

    def _data(self, peer: str, payload: bytes, arrived: float | None) -> None:
        label, tag = _DATA.unpack_from(payload)
        if label in self._channels:
            channel, members = self._channels[label]
            if peer in members:
                channel.deliver(peer, tag, payload[_DATA.size :])
            return
        kept = self._early.setdefault(peer, deque(maxlen=32))
        kept.append((arrived or time.monotonic(), payload))
        while sum(len(data) for _, data in kept) > LARGEST_FRAME:
            kept.popleft()

    def _control(self, peer: str, payload: bytes) -> None:
        signature, text = payload[:_SIGNATURE].decode("latin-1"), payload[_SIGNATURE:]
        try:
            sender, receiver, boot, meant_for, count, body = json.loads(text)
            certificate = self.mesh.identity.certificates.get(sender)
            if not (isinstance(count, int) and isinstance(receiver, str) and isinstance(boot, str)):
                raise TypeError
        except (ValueError, TypeError, RecursionError):
            self.mesh.reject(peer, "it sent garbage")
            return
        if receiver != self.me:
            if sender == peer:
                self.mesh.send(receiver, Frame.CONTROL, payload)
            return
        if certificate is None or not certificate.verifies(_DOMAIN + text, signature):
            # The link stays: a relay may have passed this on in good faith.
            self.mesh.complain("it sent a message that its claimed sender did not sign", peer=peer)
            return
        if meant_for != self._boot:
            self._post(sender, boot, None, peer)
        elif self._is_new(sender, boot, count):
            self._boots[sender], self._via[sender] = boot, peer
            for since, held in self._held.pop(sender, ()):
                if time.monotonic() - since < _HELD_SECONDS:
                    self._post(sender, boot, held)
            if body is not None:
                self.on_message(sender, body)

    def _is_new(self, sender: str, boot: str, count: int) -> bool:
        counts = self._counts.setdefault(sender, {})
        if count <= counts.get(boot, 0):
            return False
        counts[boot] = count
        if len(counts) > _MOST_BOOTS:
            del counts[next(iter(counts))]
        return True
