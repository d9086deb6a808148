"""A node's links to its peers: who dials whom, who a peer is, and when it counts as gone."""

from __future__ import annotations

import asyncio
import json
import socket
import ssl
from collections.abc import Callable, Coroutine, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import structlog

from lemd.transport.identity import Identity, tls_context
from lemd.transport.link import Frame, Link
from lemd.transport.tasks import end_tasks

PROTOCOL = 2
_TICKS = 5  # heartbeats within the time after which a silent peer is gone
# Room for this many handshakes, beside one with each peer, as all dial at once after a restart.
_SPARE_HANDSHAKES = 256

log = structlog.get_logger()


@dataclass(frozen=True)
class Topology:
    """Holders link with everyone and other nodes with holders alone, so only holders listen."""

    me: str
    nodes: tuple[str, ...]
    holders: tuple[str, ...]

    @property
    def peers(self) -> list[str]:
        linked = self.nodes if self.me in self.holders else self.holders
        return [node for node in linked if node != self.me]

    @property
    def dialled(self) -> list[str]:
        return [node for node in self.holders if self.me not in self.holders or self.me < node]


class Mesh:
    """Keeps the links up, and reports their frames and their coming and going."""

    def __init__(
        self,
        identity: Identity,
        key_files: tuple[Path, Path],
        topology: Topology,
        market_digest: str,
        silence_seconds: float,
    ) -> None:
        self.identity, self.topology, self._silence = identity, topology, silence_seconds
        self._hello = {"protocol": PROTOCOL, "market": market_digest}
        trusted = [identity.certificates[peer] for peer in topology.peers]
        self._names = {identity.certificates[peer].der: peer for peer in topology.peers}
        certificate, key = key_files
        self._context = {
            server: tls_context(server=server, certificate=certificate, key=key, trusted=trusted)
            for server in {False, topology.me in topology.holders}
        }
        self.links: dict[str, Link] = {}
        # Why a peer cannot be linked, where that is known.
        self.obstacles: dict[str, str] = {}
        self.dropped = 0
        self.on_frame: Callable[[str, int, bytes], None] = lambda *_: None
        self.on_change: Callable[[str], None] = lambda _: None
        self._open: set[Link] = set()
        self._tasks: set[asyncio.Task[None]] = set()
        self._handshakes: dict[asyncio.Task[None], None] = {}
        self._complaints = 0
        self._stopping = False

    def start(
        self, listener: socket.socket | None, addresses: Mapping[str, tuple[str, int]]
    ) -> None:
        self._spawn(self._heartbeat())
        if listener is not None:
            self._spawn(self._accept(listener))
        for peer in self.topology.dialled:
            self._spawn(self._dial(peer, *addresses[peer]))

    async def stop(self) -> None:
        self._stopping = True
        await end_tasks(self._tasks)
        closing = list(self._open)
        for link in closing:
            link.close()
        with suppress(TimeoutError):
            async with asyncio.timeout(1):
                for link in closing:
                    await link.closed.wait()
        for link in closing:
            link.drop()

    def send(self, peer: str, kind: Frame, payload: bytes) -> None:
        if link := self.links.get(peer):
            link.send(kind, payload)

    def reject(self, peer: str, fault: str) -> None:
        if link := self.links.get(peer):
            link.drop(fault)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    def _new_link(self) -> Link:
        return Link(self._opened, self._framed, self._closed)

    def complain(self, reason: str, **who: str) -> None:
        """Log a dropped connection or message, but let no flood of them fill the disk."""
        self.dropped += 1
        self._complaints += 1
        if self._complaints <= 20:
            log.warning("dropped", reason=reason, **who)

    async def _accept(self, listener: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        listener.setblocking(False)
        while True:
            try:
                connection, address = await loop.sock_accept(listener)
            except OSError:
                await asyncio.sleep(0.1)
                continue
            if len(self._handshakes) >= len(self._names) + _SPARE_HANDSHAKES:
                # The oldest goes, so that stalled strangers cannot keep a peer out.
                oldest = next(iter(self._handshakes))
                del self._handshakes[oldest]
                oldest.cancel()
                self.complain("too many handshakes at once")
            task = self._spawn(self._shake(connection, f"{address[0]}:{address[1]}"))
            self._handshakes[task] = None
            task.add_done_callback(lambda done: self._handshakes.pop(done, None))
            await asyncio.sleep(0)

    async def _shake(self, connection: socket.socket, address: str) -> None:
        try:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await asyncio.get_running_loop().connect_accepted_socket(
                self._new_link,
                connection,
                ssl=self._context[True],
                ssl_handshake_timeout=self._silence,
            )
        except OSError as error:
            connection.close()
            self.complain(_reason(error), address=address)

    async def _dial(self, peer: str, host: str, port: int) -> None:
        loop, pause = asyncio.get_running_loop(), 0.05
        while True:
            try:
                async with asyncio.timeout(self._silence):
                    _, link = await loop.create_connection(
                        lambda: self._dialled_link(peer),
                        host,
                        port,
                        ssl=self._context[False],
                        server_hostname="",
                    )
                await link.closed.wait()
                if link.greeted:
                    pause = 0.05
                elif not link.fault:
                    self._blame(peer, "it hung up; its certs/ may lack this node's certificate")
            except ssl.SSLError as error:
                self._blame(peer, _reason(error))
            except OSError:
                pass
            await asyncio.sleep(pause)
            pause = min(2 * pause, self._silence / 10, 2.0)

    def _dialled_link(self, peer: str) -> Link:
        link = self._new_link()
        link.peer = peer
        return link

    def _blame(self, peer: str, obstacle: str) -> None:
        if self.obstacles.get(peer) != obstacle:
            self.obstacles[peer] = obstacle
            self.complain(obstacle, peer=peer)

    def _opened(self, link: Link) -> None:
        self._open.add(link)
        name = self._names.get(link.certificate)
        if name is None or link.peer not in (None, name):
            link.drop("its certificate is not the one in certs/")
            return
        link.peer = name
        link.send(Frame.HELLO, json.dumps(self._hello).encode())

    def _framed(self, link: Link, kind: int, payload: bytes) -> None:
        assert link.peer is not None
        if kind == Frame.HELLO:
            self._greet(link, link.peer, payload)
        elif kind != Frame.PING:
            self.on_frame(link.peer, kind, payload)

    def _greet(self, link: Link, peer: str, payload: bytes) -> None:
        try:
            hello = json.loads(payload)
            version, market = int(hello["protocol"]), hello["market"]
        except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
            link.drop("it sent garbage")
            return
        if version != PROTOCOL:
            link.drop(f"the protocol version differs: it has {version}, this node {PROTOCOL}")
            return
        link.same_market = market == self._hello["market"]
        if not link.same_market:
            log.warning("the peer's market file differs from this node's", peer=peer)
        if old := self.links.get(peer):
            old.drop()
        link.greeted, self.links[peer] = True, link
        self.obstacles.pop(peer, None)
        log.debug("linked", peer=peer)
        self.on_change(peer)

    def _closed(self, link: Link) -> None:
        self._open.discard(link)
        if link.fault and link.peer:
            self._blame(link.peer, link.fault)
        elif link.fault:
            self.complain(link.fault)
        if link.peer and self.links.get(link.peer) is link:
            del self.links[link.peer]
            if not self._stopping:
                log.debug("unlinked", peer=link.peer)
                self.on_change(link.peer)

    async def _heartbeat(self) -> None:
        # Ticks are counted, not seconds, so that a pause of this process blames no peer.
        while True:
            await asyncio.sleep(self._silence / _TICKS)
            if self._complaints > 20:
                log.warning("dropped still more", count=self._complaints - 20)
            self._complaints = 0
            for link in list(self._open):
                link.quiet_ticks += 1
                if link.quiet_ticks > _TICKS:
                    link.drop(f"it was silent for {self._silence:g} s")
                else:
                    link.send(Frame.PING)


def _reason(error: OSError) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return "its certificate is not one in certs/"
    if isinstance(error, ssl.SSLError):
        return f"the TLS handshake failed ({error.reason})"
    if isinstance(error, ConnectionAbortedError | TimeoutError):
        return "the TLS handshake stalled"
    return "it hung up during the TLS handshake"
