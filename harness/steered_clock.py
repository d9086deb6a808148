"""A market clock that one process sets and its daemons read, so that a run can wait for them."""

import mmap
from functools import partial
from pathlib import Path

from lemd.node.clock import Clock


class SteeredClock:
    """The time lies in a mapped file. `speed` tells the daemons how fast it can run at most."""

    def __init__(self, path, speed, start=None):
        self.path, self.speed = Path(path), speed
        if start is not None:
            self.path.write_bytes(bytes(8))
        with self.path.open("r+b") as file:
            self._time = memoryview(mmap.mmap(file.fileno(), 8)).cast("d")
        if start is not None:
            self.set(start)

    def now(self):
        return self._time[0]

    def set(self, time):
        self._time[0] = float(time)

    @property
    def hook(self):
        """For `Community.start`: it makes the daemon follow this clock."""
        return partial(_follow, self.path, self.speed)


def _follow(path, speed):
    Clock.from_environment = partial(SteeredClock, path, speed)
