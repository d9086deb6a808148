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
_DOMAIN = b"lemd/1/control\n"
_EARLY_SECONDS = 60


class Router:
    """Two nodes that have no link reach each other through a holder, so every message is signed."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.me = mesh, mesh.identity.node
        mesh.on_frame, mesh.on_change = self._framed, self._changed
        self.on_message: Callable[[str, Any], None] = lambda *_: None
        self.on_change: Callable[[], None] = lambda: None
        self._boot, self._count = os.urandom(8).hex(), 0
        self._latest: dict[str, tuple[str, int]] = {}
        self._via: dict[str, str] = {}
        self._channels: dict[bytes, tuple[Channel, Collection[str]]] = {}
        # A peer may hear of a session, and send its first shares, before this node hears of it.
        self._early: dict[str, deque[tuple[float, bytes]]] = {}

    def send(self, node: str, body: Any) -> None:
        """Send a JSON value, at best effort."""
        if node == self.me:
            asyncio.get_running_loop().call_soon(self.on_message, node, body)
            return
        self._count += 1
        links = self.mesh.links
        if node in self.mesh.topology.peers:
            via = node
        else:
            relays = [self._via[node]] if self._via.get(node) in links else list(links)
            via = relays[self._count % len(relays)] if relays else node
        if via in links:
            text = json.dumps([self.me, node, self._boot, self._count, body]).encode()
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
            sender, receiver, boot, count, body = json.loads(text)
            certificate = self.mesh.identity.certificates.get(sender)
            if not (isinstance(count, int) and isinstance(receiver, str)):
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
        last_boot, last_count = self._latest.get(sender, ("", 0))
        if boot != last_boot or count > last_count:
            self._latest[sender], self._via[sender] = (boot, count), peer
            self.on_message(sender, body)
