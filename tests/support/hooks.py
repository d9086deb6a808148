"""Faults and wiretaps that a test installs in a daemon's process before it starts."""

import os
import signal
import struct
from functools import partial


def _at_call(owner, name, number, action, after=False):
    original, calls = getattr(owner, name), []

    def wrapped(*arguments, **options):
        calls.append(1)
        if len(calls) == number and not after:
            action()
        found = original(*arguments, **options)
        if len(calls) == number and after:
            action()
        return found

    setattr(owner, name, wrapped)


def _strike(moment, number):
    from lemd.adapters.outbox import Outbox
    from lemd.mpc.session import Session
    from lemd.node.journal import Journal

    place = {
        "early in a session": (Session, "tag", 3, False),
        "amid the iterations": (Session, "tag", 36, False),
        "before preparing": (Journal, "keep", 1, False),
        "after preparing": (Journal, "keep", 1, True),
        "before committing": (Journal, "keep", 2, False),
        "after committing": (Journal, "keep", 2, True),
        "before the statement": (Outbox, "statement", 1, False),
    }[moment]
    _at_call(*place[:3], lambda: os.kill(os.getpid(), number), place[3])


def kill(moment):
    return partial(_strike, moment, signal.SIGKILL)


def freeze(moment):
    return partial(_strike, moment, signal.SIGSTOP)


def _tap(path):
    from lemd.transport.router import Router

    original = Router._framed

    def framed(self, peer, kind, payload):
        with open(path, "ab") as file:
            file.write(struct.pack("<16sBI", peer.encode(), kind, len(payload)) + payload)
        original(self, peer, kind, payload)

    Router._framed = framed


def wiretap(path):
    """Record every frame that the node receives, as it comes out of TLS."""
    return partial(_tap, path)


def _record_opened(path):
    from lemd.mpc.seeds import Seeds
    from lemd.mpc.words import from_words

    original = Seeds.combine

    async def combine(*arguments):
        opened = await original(*arguments)
        with open(path, "a") as file:
            print(from_words(opened), file=file)
        return opened

    Seeds.combine = combine


def record_opened(path):
    """Record the whole numbers that each linear round gives the node."""
    return partial(_record_opened, path)


def _run_all(hooks):
    for hook in hooks:
        hook()


def together(*hooks):
    return partial(_run_all, hooks)


def read_tap(path):
    data, frames = memoryview(path.read_bytes()), []
    while data:
        peer, kind, size = struct.unpack_from("<16sBI", data)
        frames.append((peer.rstrip(b"\0").decode(), kind, bytes(data[21 : 21 + size])))
        data = data[21 + size :]
    return frames


def _audit(path):
    import sys

    def hear(event, arguments):
        if event in ("open", "pickle.find_class") and arguments[0] != path:
            os.write(record, f"{event} {arguments[0]}\n".encode())

    def refuse(*_, **__):
        os.write(record, b"pickle.loads\n")
        raise AssertionError("unpickled")

    import pickle

    record = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    pickle.loads = pickle.load = refuse
    sys.addaudithook(hear)


def audit(path):
    """Record each file that the node opens, and any unpickling."""
    return partial(_audit, str(path))


def other_protocol():
    import lemd.transport.mesh

    lemd.transport.mesh.PROTOCOL = 99
