"""The street's daemons, each with a folder of its own."""

import itertools
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import closing, suppress
from functools import partial
from http.client import HTTPConnection
from pathlib import Path

from harness.daemons import ENV, Forked, free_ports, until
from harness.pilot.steering import steer
from lemd.errors import LemdError
from lemd.node.store import Store

_PATIENCE_SECONDS = 120


class Nodes:
    """Those in `fresh` get an interpreter of their own, so that their memory can be measured."""

    def __init__(self, root, clock, names, fresh=()):
        self.root, self._clock, self._fresh = root, clock, fresh
        ports = free_ports(2 * len(names))
        self.ports = {name: ports.pop() for name in names}
        self.pages = {name: f"127.0.0.1:{ports.pop()}" for name in names}
        self.running, self.peak_mb, self._pings = {}, {}, itertools.count()
        self._logged_before = {}

    def folder(self, name):
        return self.root / name / "market"

    def state(self, name):
        return self.root / name / "state"

    def _log(self, name):
        return self.root / name / "log"

    def start(self, name):
        folder, clock = self.folder(name), self._clock
        self._logged_before[name] = len(self.events(name))
        words = ["node", folder / f"nodes/{name}.toml", "--market", folder / "market.toml"]
        words = list(map(str, [*words, "--state", self.state(name), "--metrics", self.pages[name]]))
        if name in self._fresh:
            command = [sys.executable, "-m", steer.__module__, clock.path, str(clock.speed), *words]
            with self._log(name).open("a") as log:
                self.running[name] = subprocess.Popen(
                    command, stdout=log, stderr=log, env=ENV, cwd=Path(__file__).parents[2]
                )
        else:
            hook = partial(steer, clock.path, clock.speed)
            self.running[name] = Forked(words, self._log(name), None, hook)

    def kill(self, name):
        """As a power cut does."""
        process = self.running.pop(name)
        if process.poll() is None:
            if name in self._fresh:
                status = Path(f"/proc/{process.pid}/status").read_text()
                peak_mb = int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6
                self.peak_mb[name] = max(peak_mb, self.peak_mb.get(name, 0))
            os.kill(process.pid, signal.SIGKILL)
            process.wait(20)

    def lose_disk(self, name):
        shutil.rmtree(self.state(name))

    def close(self):
        for name in list(self.running):
            self.kill(name)

    def lemd(self, name, *words, check=True):
        """Run a command on a node's machine, and return what it printed."""
        output = self.root / name / "output"
        output.write_text("")
        hook = partial(steer, self._clock.path, self._clock.speed)
        code = Forked(list(map(str, words)), output, None, hook).wait(_PATIENCE_SECONDS)
        assert code == 0 or not check, f"`lemd {words[0]}` failed at {name}: {output.read_text()}"
        return output.read_text()

    def get(self, name, path):
        with closing(HTTPConnection(self.pages[name], timeout=_PATIENCE_SECONDS)) as connection:
            connection.request("GET", path)
            answer = connection.getresponse()
            assert answer.status == 200, (name, path, answer.status)
            return answer.read().decode()

    def read(self, name, read):
        with suppress(LemdError), Store.inspect(self.state(name)) as store:
            return read(store)

    def events(self, name):
        lines = self._log(name).read_text().split("\n")[:-1] if self._log(name).exists() else []
        return [json.loads(line) for line in lines if line.startswith("{")]

    def await_log(self, names, text):
        """Wait until each of these daemons has logged `text` since it last started."""

        def logged(name):
            events = [event["event"] for event in self.events(name)]
            return text in events[self._logged_before[name] :]

        until(lambda: all(map(logged, names)), _PATIENCE_SECONDS, repr(text))

    def consent(self, name):
        """Accept whatever change of the community waits for this member."""
        words = "consent", "--state", self.state(name)
        if waiting := json.loads(self.lemd(name, *words, "--json"))["fingerprint"]:
            self.lemd(name, *words, "--accept", waiting)

    def check_alive(self):
        for name, process in self.running.items():
            assert process.poll() is None, f"{name} ended: {self._log(name).read_text()[-2000:]}"

    def catch_up(self, client, names):
        """Wait until these daemons have acted on all that `client` has sent."""
        ping, deadline = str(next(self._pings)), time.monotonic() + _PATIENCE_SECONDS

        def late():
            return [name for name in names if client.latest.get(f"pilot/pong/{name}") != ping]

        while waiting := late():
            assert time.monotonic() < deadline, f"no answer by MQTT from {', '.join(waiting)}"
            self.check_alive()
            for name in waiting:
                client.send(f"pilot/ping/{name}", ping)
            with client.news:
                client.news.wait_for(lambda: not late(), 0.3)
