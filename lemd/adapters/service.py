"""Start a daemon from its files, and stop it cleanly."""

from __future__ import annotations

import asyncio
import gc
import os
import signal
import socket
from collections.abc import Callable, Coroutine, Sequence
from contextlib import AsyncExitStack, ExitStack, suppress
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any

import structlog
import uvloop

from lemd.adapters.inputs import file_ports
from lemd.adapters.outbox import Outbox, Page
from lemd.adapters.prices.file import PriceFile
from lemd.adapters.public_files import PublicSide
from lemd.adapters.wiring import Wiring
from lemd.errors import InputError, LemdError
from lemd.formats.folder import market_path
from lemd.formats.market_file import read_market, split_address
from lemd.formats.node_file import NodeFile, read_node
from lemd.market.public import Market, Method
from lemd.node.billing.exchange import billing
from lemd.node.clock import Clock
from lemd.node.daemon import Daemon
from lemd.node.editions.exchange import EditionExchange
from lemd.node.editions.shelf import Shelf
from lemd.node.inputs import NodeInputs
from lemd.node.one_day import last_job, run_one_day
from lemd.node.preload import load_mpyc, load_solvers
from lemd.node.routine import Routine
from lemd.node.store import FILE as STATE_FILE
from lemd.node.store import Store, StoreError
from lemd.transport.tasks import end_tasks

log = structlog.get_logger()

MONITOR = ("127.0.0.1", 9464)


@dataclass(frozen=True)
class Settings:
    """The options of `lemd node`. With a `day`, the daemon runs that day alone, at once."""

    node_file: Path
    market_file: Path
    state: Path
    method: Method
    day: date | None = None
    until: str = "settled"
    listen: str | None = None
    monitor: str | None = None
    leaving: bool = False


def _listen(address: str, option: str) -> socket.socket:
    try:
        host, port = split_address(address)
        family, *_, place = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        return socket.create_server(place, family=family, backlog=1024)
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None
    except OSError as error:
        raise LemdError(
            f"cannot listen on {address}: {error.strerror}; free that address, or give {option}"
        ) from None


def _monitor_listener(settings: Settings) -> socket.socket | None:
    if settings.monitor == "off" or (settings.monitor is None and settings.day):
        return None
    if settings.monitor:
        return _listen(settings.monitor, "--metrics")
    try:
        return socket.create_server(MONITOR)
    except OSError:  # another daemon on this machine has the usual port
        return socket.create_server((MONITOR[0], 0))


def _addresses(market: Market, label: Path) -> dict[str, tuple[str, int]]:
    listed = {node: market.by_id[node].address for node in market.holders}
    if missing := [node for node, address in listed.items() if not address]:
        raise InputError(
            f"{label}: node {', '.join(missing)} has no address; "
            'give each node that holds shares address = "host:port"'
        )
    return {node: split_address(address or "") for node, address in listed.items()}


def _connect(wiring: Wiring) -> None:
    """Add each adapter that is configured. A later one wraps the ports of those before it."""
    if wiring.own.mqtt:
        from lemd.adapters.mqtt.home import connect_mqtt

        connect_mqtt(wiring, wiring.own.mqtt)
    if wiring.market.price_source:
        from lemd.adapters.prices.feed import connect_prices

        connect_prices(wiring, wiring.market.price_source)
    if wiring.market.weather:
        from lemd.adapters.weather.feed import connect_weather

        connect_weather(wiring, wiring.market.weather)


def _last_market(store: Store, shelf: Shelf, node: str, market: Market) -> Market | None:
    """For a member that has left: the market of its last days, which it still has to finish."""
    earlier = () if node in market.by_id else store.markets(market.deadlines.keep_shares_days)
    return next((found for found in earlier if node in found.by_id and shelf.trusts(found)), None)


def _check_files(settings: Settings, market_file: Path) -> str:
    """The node's id. A faulty first start leaves no state behind."""
    market = read_market(market_file)
    first = not (settings.state / STATE_FILE).exists()
    _addresses(market, market_file)
    return read_node(settings.node_file, market if first else None).id


def run_node(settings: Settings, page: Page) -> None:
    market_file = market_path(settings.market_file)
    node = _check_files(settings, market_file)
    os.umask(0o077)
    with ExitStack() as stack:
        store = stack.enter_context(Store.open(settings.state, node))
        public = PublicSide(market_file, store, node)
        monitor = _monitor_listener(settings)
        place = "{}:{}".format(*stack.enter_context(monitor).getsockname()) if monitor else None
        stack.callback(_note, store, process=None, monitor=None)
        process = _Process(settings, node, store, public, page)
        while not process.stopping:
            process.run(monitor, place)


@dataclass(eq=False)
class _Process:
    """What outlasts a change of the public files. The daemon is built anew for each."""

    settings: Settings
    node: str
    store: Store
    public: PublicSide
    page: Page
    own: NodeFile | None = None
    stopping: bool = False

    def _read_own(self, market: Market) -> NodeFile:
        try:
            return read_node(self.settings.node_file, market)
        except InputError:
            if self.own is None or self.node not in market.by_id:
                raise
            log.warning("the node's file has faults, so its last good version is used")
            return self.own

    def run(self, monitor: socket.socket | None, place: str | None) -> None:
        """Until the daemon stops, or other public files are in force."""
        settings, store, node, shelf = self.settings, self.store, self.node, self.public.shelf
        market_file, clock = market_path(settings.market_file), Clock.from_environment()
        files, first = self.public.in_force(settings.day, clock), self.own is None
        last = _last_market(store, shelf, node, files.market)
        market, folder = last or files.market, market_file.parent
        own = self.own = self._read_own(market)
        with ExitStack() as stack:
            outbox = Outbox(settings.state, node, self.page, files.folder)
            ports = file_ports(market, folder, own, outbox, reread=not settings.day)
            wiring = Wiring(market, folder, own, store, clock, bool(settings.day), ports, stack)
            _connect(wiring)
            inputs = NodeInputs(market, node, settings.method, wiring.ports)
            awaited = () if settings.day else files.awaited
            daemon = Daemon(inputs, store, files.folder, own.key, clock=clock, awaited=awaited)
            daemon.trusts = shelf.trusts
            daemon.market_on = lambda day: shelf.files_on(day, node).market
            listener = None
            if holds := node in daemon.linking.holders:
                address = settings.listen or daemon.linking.by_id[node].address or ""
                listener = stack.enter_context(_listen(address, "--listen"))
            _note(store, process=os.getpid(), monitor=place)
            if market.by_id[node].flexible:
                load_solvers()
            if holds:
                load_mpyc()
            if first:
                gc.freeze()  # the libraries stay for good, so no collection need look at them again
            event = "started" if first else "new public files are in force"
            log.info(event, node=node, market=market.name, monitor=place)
            if last:
                log.warning("this node has left the market, and only finishes its last days")
            jobs = [partial(_work, daemon, wiring, replace(settings, leaving=bool(last)))]
            if awaited:
                jobs = [partial(_await_founders, daemon, awaited)]
            if not settings.day:
                jobs.append(partial(EditionExchange(daemon, shelf, files.edition, folder).run))
            served = stack.enter_context(monitor.dup()) if monitor else None
            on_term = signal.getsignal(signal.SIGTERM)
            uvloop.run(self._serve(daemon, wiring, jobs, listener, served))
            signal.signal(signal.SIGTERM, on_term)

    async def _serve(
        self,
        daemon: Daemon,
        wiring: Wiring,
        jobs: Sequence[Callable[[], Coroutine[Any, Any, None]]],
        listener: socket.socket | None,
        monitor: socket.socket | None,
    ) -> None:
        """Until the first of the `jobs` ends."""
        day, until = self.settings.day, self.settings.until
        addresses = _addresses(daemon.linking, self.settings.market_file)
        async with AsyncExitStack() as stack:
            if monitor:
                from lemd.adapters.http import serving

                await stack.enter_async_context(serving(daemon, monitor))
            await stack.enter_async_context(daemon.linked(listener, addresses))
            await stack.enter_async_context(wiring.running(daemon))
            tasks = [asyncio.create_task(job()) for job in jobs]

            signalled: asyncio.Future[None] = asyncio.get_running_loop().create_future()

            def stop() -> None:
                self.stopping = True
                signalled.cancel()

            for number in (signal.SIGTERM, signal.SIGINT):
                asyncio.get_running_loop().add_signal_handler(number, stop)
            done, _ = await asyncio.wait([*tasks, signalled], return_when=asyncio.FIRST_COMPLETED)
            await end_tasks(tasks)
            self.stopping |= tasks[0] in done
            try:
                next((task for task in tasks if task in done), signalled).result()
            except asyncio.CancelledError:
                log.info("stopped")
                if day and not daemon.store.is_final(last_job(daemon, day, until)):
                    raise LemdError(f"{day}: stopped before the day was {until}") from None


async def _await_founders(daemon: Daemon, awaited: Sequence[str]) -> None:
    log.warning("waiting for certificates", nodes=list(awaited))
    daemon.alerts.set("founding", f"The market waits for the keys of node {', '.join(awaited)}.")
    await asyncio.Event().wait()


def _note(store: Store, **facts: object) -> None:
    with suppress(StoreError):
        for name, value in facts.items():
            store.set_fact(name, value)


async def _work(daemon: Daemon, wiring: Wiring, settings: Settings) -> None:
    day, leaving = settings.day, settings.leaving
    job = last_job(daemon, day, settings.until) if day else None
    spot = PriceFile(daemon.market, wiring.folder).spot
    async with billing(daemon, job, spot, leaving=leaving):
        if day:
            await run_one_day(daemon, day, settings.until)
        else:
            await Routine(daemon, leaving=leaving).run()
