"""Start a daemon from its files, and stop it cleanly."""

from __future__ import annotations

import asyncio
import gc
import os
import signal
import socket
import time
from collections.abc import Callable
from contextlib import AsyncExitStack, ExitStack, suppress
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from pathlib import Path

import structlog
import uvloop

from lemd.adapters.inputs import file_ports
from lemd.adapters.outbox import Outbox, Page
from lemd.adapters.wiring import Wiring
from lemd.errors import InputError, LemdError
from lemd.formats.folder import market_path
from lemd.formats.market_file import read_market, split_address
from lemd.formats.node_file import read_node
from lemd.market.public import Market, Method
from lemd.node.billing.exchange import billing
from lemd.node.clock import Clock
from lemd.node.daemon import Daemon
from lemd.node.inputs import NodeInputs
from lemd.node.preload import load_mpyc, load_solvers
from lemd.node.routine import Routine
from lemd.node.store import Store, StoreError
from lemd.records.messages import Job

log = structlog.get_logger()

_ASKING_SECONDS = 5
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


def _last_market(settings: Settings, market: Market) -> Market | None:
    """For a member that has left: the market of its last days, which it still has to finish."""
    with suppress(LemdError):
        node = read_node(settings.node_file, None).id
        if node not in market.by_id:
            with Store.inspect(settings.state) as store:
                earlier = store.markets(market.deadlines.keep_shares_days)
            return next((found for found in earlier if node in found.by_id), None)
    return None


def run_node(settings: Settings, page: Page) -> None:
    market_file = market_path(settings.market_file)
    market = read_market(market_file)
    last = _last_market(settings, market)
    market = last or market
    own = read_node(settings.node_file, market)
    _addresses(market, market_file)
    os.umask(0o077)
    with ExitStack() as stack:
        store = stack.enter_context(Store.open(settings.state, own.id))
        folder, outbox = market_file.parent, Outbox(settings.state, own.id, page)
        ports = file_ports(market, folder, own, outbox, reread=not settings.day)
        clock = Clock.from_environment()
        wiring = Wiring(market, folder, own, store, clock, bool(settings.day), ports, stack)
        _connect(wiring)
        inputs = NodeInputs(market, own.id, settings.method, wiring.ports)
        daemon = Daemon(inputs, store, folder, own.key, clock=clock)
        addresses, holds = _addresses(daemon.linking, market_file), own.id in daemon.linking.holders
        listener = None
        if holds:
            address = settings.listen or daemon.linking.by_id[own.id].address or ""
            listener = stack.enter_context(_listen(address, "--listen"))
        monitor = _monitor_listener(settings)
        place = "{}:{}".format(*stack.enter_context(monitor).getsockname()) if monitor else None
        _note(store, process=os.getpid(), monitor=place)
        stack.callback(_note, store, process=None, monitor=None)
        if market.by_id[own.id].flexible:
            load_solvers()
        if holds:
            load_mpyc()
        gc.freeze()  # the libraries stay for good, so no collection needs to look at them again
        log.info("started", node=own.id, market=market.name, monitor=place)
        if last:
            log.warning("this node has left the market, and only finishes its last days")
        uvloop.run(
            _serve(
                daemon, wiring, replace(settings, leaving=bool(last)), listener, addresses, monitor
            )
        )


def _note(store: Store, **facts: object) -> None:
    with suppress(StoreError):
        for name, value in facts.items():
            store.set_fact(name, value)


async def _serve(
    daemon: Daemon,
    wiring: Wiring,
    settings: Settings,
    listener: socket.socket | None,
    addresses: dict[str, tuple[str, int]],
    monitor: socket.socket | None,
) -> None:
    async with AsyncExitStack() as stack:
        if monitor:
            from lemd.adapters.http import serving

            await stack.enter_async_context(serving(daemon, monitor))
        await stack.enter_async_context(daemon.linked(listener, addresses))
        await stack.enter_async_context(wiring.running(daemon))
        day = settings.day
        work = asyncio.create_task(_work(daemon, settings))
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, work.cancel)
        try:
            await work
        except asyncio.CancelledError:
            log.info("stopped")
            if day and not daemon.store.is_final(_last_job(daemon, day, settings.until)):
                raise LemdError(f"{day}: stopped before the day was {settings.until}") from None


async def _work(daemon: Daemon, settings: Settings) -> None:
    day, leaving = settings.day, settings.leaving
    job = _last_job(daemon, day, settings.until) if day else None
    async with billing(daemon, job, leaving=leaving):
        if day:
            await _one_day(daemon, day, settings.until)
        else:
            await Routine(daemon, leaving=leaving).run()


def _last_job(daemon: Daemon, day: date, until: str) -> Job:
    if until == "cleared":
        return Job(day, "clearing")
    cleared = daemon.store.cleared(day)
    rules = (cleared.public.market if cleared else daemon.market).settlement
    return Job(day, "revision" if until == "final" and rules.final_after_days else "settlement")


async def _wait(done: Callable[[], bool], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while not done() and time.monotonic() < deadline:
        await asyncio.sleep(0.02)


async def _one_day(daemon: Daemon, day: date, until: str) -> None:
    """Run the day, and stay for as long as other nodes need this one to hear of the outcome."""
    market, deadlines, leader = daemon.market, daemon.deadlines, daemon.leader
    job = _last_job(daemon, day, until)
    again = daemon.store.is_final(job)
    relays = market.committee is not None and daemon.me in market.holders and not leader
    try:
        await daemon.run_day(day, until)
    except LemdError:
        for _, told in leader.excuses.values() if leader else ():
            await _wait(
                partial(told.issuperset, set(market.ids) - {daemon.me}), deadlines.join_seconds
            )
        await asyncio.sleep(0.3 * (leader is not None or relays))
        raise
    with suppress(StoreError):
        daemon.store.delete_shares(daemon.clock.now() - 86400 * deadlines.keep_shares_days)
    if leader:
        # Run again for a finished day, the substation waits for those who missed its outcome.
        name = f"untold {job.day} {job.kind}"
        if again:
            untold = daemon.store.fact(name)
            leader.await_word(job, market.ids if untold is None else untold, market.ids)
            # Any node may have lost its state since, and would ask within moments.
            await _wait(lambda: bool(leader.untold), min(deadlines.join_seconds, _ASKING_SECONDS))
        patience = deadlines.join_seconds if again else deadlines.silence_seconds
        await _wait(lambda: not leader.untold & leader.listening, patience)
        _note(daemon.store, **{name: sorted(leader.untold)})
    elif relays:
        if again:
            await _wait(lambda: market.substation in daemon.mesh.links, 2)
        await _wait(lambda: market.substation not in daemon.mesh.links, deadlines.join_seconds)
    cleared = daemon.store.cleared(day) if until == "cleared" else None
    if cleared and daemon.me not in cleared.record.members:
        raise LemdError(f"{day}: {daemon.journal.status(day).detail}")
