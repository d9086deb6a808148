"""Real daemons on loopback, for the tests and the long-running scripts."""

import asyncio
import json
import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import psutil

from lemd.errors import LemdError
from lemd.formats.folder import write_case
from lemd.formats.profile_file import format_profile
from lemd.market.timeline import Profile
from lemd.node.store import Store
from lemd.records.messages import Job
from lemd.transport.identity import certificate_path, generate

ENV = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
LEMD = [sys.executable, "-m", "lemd"]


def lemd(*arguments, timeout=120, **options):
    command = [*LEMD, *map(str, arguments)]
    return subprocess.run(
        command, capture_output=True, text=True, timeout=timeout, env=ENV, **options
    )


def free_ports(count):
    """Ports below the range that the kernel hands to outgoing connections."""
    found = []
    for port in np.random.default_rng().permutation(np.arange(20000, 32000)).tolist():
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        found.append(port)
        if len(found) == count:
            return found
    raise RuntimeError("no free ports")


def until(condition, seconds=60, what="a condition"):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.02)
    return found


_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(
    [
        *(
            "lemd.cli.app",
            "lemd.adapters.service",
            "lemd.adapters.http",
            "lemd.report.statement",
        ),
        *("lemd.clearing.local", "lemd.mpc.runtime", "osqp", "harness.daemons"),
    ]
)


def _run_command(arguments, log, clock, hook):
    output = os.open(log, os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    os.dup2(output, 1)
    os.dup2(output, 2)
    os.environ.update({"LEMD_CLOCK": clock} if clock else {})
    sys.argv = ["lemd", *arguments]
    if hook:
        hook()
    from lemd.cli import main

    main()


class Forked:
    """`lemd ...` in a process of its own, forked with the libraries loaded to save their time."""

    def __init__(self, *arguments):
        os.environ.update(ENV)
        self._process = _FORKS.Process(target=_run_command, args=arguments)
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout):
        self._process.join(timeout)
        assert self.poll() is not None, "a daemon hangs"
        return self.poll()


class Cables:
    """A TCP proxy in front of some nodes, which can delay their traffic or hold it back."""

    def __init__(self, routes, delay_seconds=0.0):
        self.cut, self._delay = set(), delay_seconds
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._servers = [
            self._call(asyncio.start_server(partial(self._join, node, inner), "127.0.0.1", outer))
            for node, (outer, inner) in routes.items()
        ]

    def _call(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop).result(20)

    async def _join(self, node, port, reader, writer):
        with suppress(OSError, asyncio.CancelledError), closing(writer):
            inner_reader, inner_writer = await asyncio.open_connection("127.0.0.1", port)
            await asyncio.gather(
                self._pump(node, reader, inner_writer), self._pump(node, inner_reader, writer)
            )

    async def _pump(self, node, reader, writer):
        def deliver(data):
            if not writer.is_closing():
                writer.write(data) if data else writer.close()

        data = b"more"
        try:
            while data:
                data = b""
                with suppress(OSError):
                    data = await reader.read(1 << 20)
                while node in self.cut:
                    await asyncio.sleep(0.02)
                self._loop.call_later(self._delay, deliver, data)
        except asyncio.CancelledError:
            writer.close()
            raise

    def close(self):
        async def stop():
            for server in self._servers:
                server.close()
            others = asyncio.all_tasks() - {asyncio.current_task()}
            for task in others:
                task.cancel()
            await asyncio.gather(*others, return_exceptions=True)

        self._call(stop())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join(20)
        self._loop.close()


class Community:
    """A market folder with keys and addresses, and its daemons. Leaving it ends them all."""

    def __init__(self, case, root, proxied=(), delay_seconds=0.0):
        self.root, self.folder = Path(root), Path(root) / "market"
        ports = free_ports(len(case.market.nodes) + len(proxied))
        self._inner = {node: ports.pop() for node in proxied}
        nodes = tuple(
            replace(node, address=f"127.0.0.1:{port}")
            for node, port in zip(case.market.nodes, ports, strict=True)
        )
        self.case = replace(case, market=replace(case.market, nodes=nodes))
        self.market, self.ids = self.case.market, self.case.market.ids
        self.ports = dict(zip(self.ids, ports, strict=True))
        write_case(self.case, self.folder)
        for node in self.ids:
            generate(self.folder / f"nodes/{node}.key", certificate_path(self.folder, node))
        self.processes = {}
        routes = {node: (self.ports[node], port) for node, port in self._inner.items()}
        self.cables = Cables(routes, delay_seconds)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for node in self.processes:
            self.kill(node)
        self.cables.close()

    def warm_up(self):
        """Load the libraries that daemons are forked with."""
        assert Forked(["--help"], os.devnull, None, None).wait(120) == 0

    def state(self, node):
        return self.root / "state" / node

    def start(self, node, *arguments, clock=None, market=None, hook=None, fresh=False):
        """Start a daemon. `hook` runs in its process first; `fresh` is a new interpreter."""
        assert node not in self.processes or self.processes[node].poll() is not None
        words = ["node", self.folder / f"nodes/{node}.toml", "--state", self.state(node)]
        words += ["--market", market or self.folder / "market.toml", *arguments]
        words += ["--listen", f"127.0.0.1:{self._inner[node]}"] if node in self._inner else []
        words, log = list(map(str, words)), self.root / f"{node}.log"
        if fresh:
            with log.open("a") as output:
                env = ENV | ({"LEMD_CLOCK": clock} if clock else {})
                process = subprocess.Popen([*LEMD, *words], stdout=output, stderr=output, env=env)
        else:
            process = Forked(words, log, clock, hook)
        self.processes[node] = process
        return process

    def start_day(self, day, how_far, nodes=None, hooks=None):
        for node in nodes or self.ids:
            self.start(node, "--day", day, "--until", how_far, hook=(hooks or {}).get(node))

    def wait(self, nodes=None, timeout=90):
        return {node: self.processes[node].wait(timeout) for node in nodes or self.ids}

    def run(self, day, how_far, nodes=None, hooks=None):
        """Run a day that far on `nodes`, all of which must succeed."""
        self.start_day(day, how_far, nodes, hooks)
        codes = self.wait(nodes)
        assert not any(codes.values()), {node: self.log(node) for node in codes if codes[node]}

    def kill(self, node, number=signal.SIGKILL):
        process = self.processes[node]
        if process.poll() is None:
            os.kill(process.pid, number)
            if number == signal.SIGKILL:
                process.wait(20)

    def stopped(self, node):
        return psutil.Process(self.processes[node].pid).status() == psutil.STATUS_STOPPED

    def log(self, node):
        path = self.root / f"{node}.log"
        return path.read_text() if path.exists() else ""

    def events(self, node):
        return [json.loads(line) for line in self.log(node).split("\n")[:-1] if line[:1] == "{"]

    def read(self, node, read):
        try:
            with Store.inspect(self.state(node)) as store:
                return read(store)
        except LemdError:
            return None

    def status(self, node, day):
        found = self.read(node, lambda store: store.status(day))
        return str(found.state) if found else "new"

    def entry(self, node, day, kind):
        return self.read(node, lambda store: store.outcome(Job(day, kind)))

    def output(self, node, day, name):
        path = self.state(node) / "out" / str(day) / name
        return json.loads(path.read_text()) if path.exists() else None

    def write_meters(self, days, silent=(), seed=0):
        """Consistent readings: each node's forecast with an error, and the flows that follow.

        Returns each node's injections for all of `days`.
        """
        grid, steps = self.market.grid, [self.market.day(day) for day in days]
        rng = np.random.default_rng(seed)
        forecasts = [self.case.private(day) for day in days]
        actual = {
            node: np.concatenate([each[node].forecast_kw for each in forecasts])
            for node in self.ids
            if node != self.market.substation
        }
        actual = {node: kw + rng.normal(0, 0.3, len(kw)) for node, kw in actual.items()}
        buses = [self.market.by_id[node].bus for node in actual]
        below = grid.below(grid.at_buses(buses, np.array(list(actual.values()))))
        actual[self.market.substation] = -below[0]
        for node in self.market.nodes:
            columns = {"injection_kw": actual[node.id]}
            if node.role == "substation":
                columns["signal_kw"] = self.signal_kw = rng.normal(0, 0.4, len(below[0]))
            else:
                columns["flow_kw"] = -below[grid.number[node.bus]]
            if node.id not in silent:
                text = format_profile(Profile.of_days(steps, columns), self.market.zone)
                (self.folder / f"nodes/{node.id}.meter.csv").write_text(text)
        return actual

    def books(self, day):
        """Check that every node holds the same settled day, and that its money sums to zero."""
        for kind in ("clearing", "settlement"):
            entries = [self.entry(node, day, kind) for node in self.ids]
            assert all(entry and entry.final for entry in entries), (day, kind)
            assert len({entry.attempt for entry in entries}) == 1, (day, kind)
        statements = {node: self.output(node, day, "statement.json") for node in self.ids}
        transcript = self.output(self.market.substation, day, "transcript.json")
        total = sum(statement["final_balance"] for statement in statements.values())
        assert abs(total + float(transcript["congestion_rent"])) < 1e-7
        return statements
