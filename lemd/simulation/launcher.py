"""The simulator's end of the process from which the nodes are forked.

That process is a fresh interpreter, so no node inherits what the simulator has read. This module
is light, so that it can be started before anything else is imported.
"""

from __future__ import annotations

import json
import os
import select
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from lemd.errors import LemdError


class Launcher:
    """Messages are lines of JSON. Closing it ends the parent and every node."""

    def __init__(self) -> None:
        threads = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1")
        home = str(Path(__file__).resolve().parents[2])
        start = f"import sys; sys.path.append({home!r}); from lemd.simulation.parent import main"
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"{start}; main()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            env=os.environ | threads,
            # Ctrl-C then reaches the simulator alone, which ends the rest in order.
            start_new_session=True,
        )
        self._unread = b""

    def send(self, message: Any) -> None:
        assert self._process.stdin is not None
        data = json.dumps(message).encode() + b"\n"
        with suppress(BrokenPipeError):  # `receive` reports it
            while data:
                data = data[self._process.stdin.write(data) :]

    def receive(self, deadline: float) -> Any:
        """The next message, which must come before `deadline` on the monotonic clock."""
        pipe = self._process.stdout
        assert pipe is not None
        while b"\n" not in self._unread:
            if not select.select([pipe], [], [], max(0, deadline - time.monotonic()))[0]:
                raise LemdError("the nodes did not answer in time; see session_seconds")
            data = pipe.read(65536)
            if not data:
                raise LemdError("the nodes' parent process died; the simulation was stopped")
            self._unread += data
        line, _, self._unread = self._unread.partition(b"\n")
        return json.loads(line)

    def close(self, *, patient: bool = True) -> None:
        process = self._process
        if process.returncode is not None:
            return
        assert process.stdin is not None and process.stdout is not None
        process.stdin.close()
        # The parent kills and reaps its nodes, and its pipe closes as it leaves.
        with suppress(LemdError):
            deadline = time.monotonic() + (5 if patient else 0)
            while True:
                self.receive(deadline)
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        process.stdout.close()
        process.wait(10)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close(patient=False)
