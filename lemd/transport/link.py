"""One TLS connection to a peer, cut into frames."""

from __future__ import annotations

import asyncio
import struct
from collections.abc import Callable
from enum import IntEnum
from typing import cast

_HEADER = struct.Struct("<IB")
LARGEST_FRAME = 256 * 2**20
_LARGEST_HELLO = 4096
_LARGEST_BACKLOG = 4 * LARGEST_FRAME


class Frame(IntEnum):
    HELLO = 0
    PING = 1
    CONTROL = 2
    DATA = 3


class Link(asyncio.Protocol):
    """A frame is its length, its kind and its bytes. The first must be a small HELLO."""

    def __init__(
        self,
        on_open: Callable[[Link], None],
        on_frame: Callable[[Link, int, bytes], None],
        on_close: Callable[[Link], None],
    ) -> None:
        self._on_open, self._on_frame, self._on_close = on_open, on_frame, on_close
        self._buffer = bytearray()
        self._transport: asyncio.Transport | None = None
        self.certificate = b""
        self.peer: str | None = None
        self.greeted = self.same_market = False
        self.fault: str | None = None
        self.quiet_ticks = 0
        self.closed = asyncio.Event()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self.certificate = transport.get_extra_info("ssl_object").getpeercert(binary_form=True)
        self._on_open(self)

    def data_received(self, data: bytes) -> None:
        self.quiet_ticks = 0
        buffer = self._buffer
        buffer += data
        while len(buffer) >= _HEADER.size and not self.closed.is_set():
            size, kind = _HEADER.unpack_from(buffer)
            if size > (LARGEST_FRAME if self.greeted else _LARGEST_HELLO):
                self.drop("it sent an oversized frame")
            elif kind > Frame.DATA or (kind == Frame.HELLO) == self.greeted:
                self.drop("it sent garbage")
            elif len(buffer) < _HEADER.size + size:
                return
            else:
                payload = bytes(buffer[_HEADER.size : _HEADER.size + size])
                del buffer[: _HEADER.size + size]
                self._on_frame(self, kind, payload)

    def connection_lost(self, exc: Exception | None) -> None:
        if not self.closed.is_set():
            self.closed.set()
            self._on_close(self)

    def send(self, kind: Frame, payload: bytes = b"") -> None:
        transport = self._transport
        if transport is None or self.closed.is_set() or transport.is_closing():
            return
        transport.write(_HEADER.pack(len(payload), kind) + payload)
        if transport.get_write_buffer_size() > _LARGEST_BACKLOG:
            self.drop("it does not read what it is sent")

    def drop(self, fault: str | None = None) -> None:
        """Cut the connection at once."""
        self.fault = self.fault or fault
        if self._transport is not None:
            self._transport.abort()
        self.connection_lost(None)

    def close(self) -> None:
        """End the connection after what was sent has left."""
        if self._transport is not None and not self.closed.is_set():
            self._transport.close()
