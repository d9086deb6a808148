"""The MPyC adapter, and the only importer of `mpyc`.

MPyC runs the tests that steer a clearing: products, zero tests and comparisons, quickly and with no
check against a faulty holder. Its runtime is given lemd's own links, since its own have no
deadlines, listen everywhere and believe what a peer says of itself.
"""

from __future__ import annotations

import asyncio
import functools
import hashlib
import logging
import os
from collections.abc import Awaitable, Callable, Coroutine, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from types import SimpleNamespace
from typing import Any, NoReturn, ParamSpec, TypeVar

import numpy as np

from lemd.errors import PeerError
from lemd.market.openings import Opening
from lemd.mpc.field import MASK_BITS, ORDER, Vector, check_size, dots, recombine, root_bits, total
from lemd.mpc.masks import shifted
from lemd.mpc.seeds import Seeds
from lemd.mpc.session import Session

# With this variable set, importing MPyC leaves sys.argv and the event loop alone; and while the
# root logger has a handler, MPyC's logging calls do not give it one for good.
_before, _handler = os.environ.get("READTHEDOCS"), logging.NullHandler()
os.environ["READTHEDOCS"] = "True"
logging.root.addHandler(_handler)
try:
    from mpyc import asyncoro, finfields, sectypes
    from mpyc import runtime as stock
finally:
    logging.root.removeHandler(_handler)
    del os.environ["READTHEDOCS"]
    os.environ.update({} if _before is None else {"READTHEDOCS": _before})

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_current: ContextVar[Any] = ContextVar("mpyc_runtime")


class _Current:
    """Stands in for MPyC's global runtime, so that sessions can run side by side."""

    def __getattr__(self, name: str) -> Any:
        return getattr(_current.get(), name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(_current.get(), name, value)


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise RuntimeError("lemd never pickles what it exchanges")


def _hop(counter: list[int]) -> int:
    """The label of a coroutine's messages: the same on 32 and 64 bits, unlike MPyC's hash()."""
    digest = hashlib.blake2s(repr(counter).encode(), digest_size=7).digest()
    return int.from_bytes(digest) + 2**60


def _task(coroutine: Any, loop: asyncio.AbstractEventLoop) -> asyncio.Task[Any]:
    """A task that its session keeps alive; the event loop itself holds tasks only weakly."""
    task = loop.create_task(coroutine)
    _current.get().tasks.add(task)
    return task


def _shielded(
    method: Callable[_Arguments, Coroutine[Any, Any, _Result]],
) -> Callable[_Arguments, Awaitable[_Result]]:
    """MPyC's futures cannot bear being cancelled. Those of a broken session are left to the
    garbage collector instead."""

    @functools.wraps(method)
    def shielded(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Awaitable[_Result]:
        return asyncio.shield(_task(method(*args, **kwargs), asyncio.get_running_loop()))

    return shielded


def _reconcile(declared: Any, task: asyncio.Task[Any]) -> None:
    """End the session when one of its coroutines fails. MPyC would stop the whole event loop."""
    runtime = _current.get()
    runtime.tasks.discard(task)
    if task.cancelled():
        return
    if error := task.exception():
        known = isinstance(error, PeerError)
        runtime.channel.fail(error if known else PeerError("a holder sent a malformed message"))
    elif declared is not None:
        vars(asyncoro)["__reconcile"](declared, task.result())


asyncoro.runtime = sectypes.runtime = _Current()
asyncoro._hop, asyncoro._reconcile, asyncoro.Task = _hop, _reconcile, _task
stock.pickle = SimpleNamespace(loads=_refuse, dumps=_refuse)
_FIELD = finfields.GF(ORDER)


def _array(values: Sequence[int]) -> Any:
    return _FIELD.array(np.array(values, dtype=object))


def _vector(array: Any) -> Vector:
    return Vector.of(array.value.ravel().tolist())


class _Runtime(stock.Runtime):  # type: ignore[misc]
    def __init__(self, session: Session, seeds: Seeds) -> None:
        options = SimpleNamespace(
            threshold=session.threshold,
            sec_param=MASK_BITS,
            no_prss=True,  # it needs a key for each subset of parties
            no_log=True,
            no_async=False,
        )
        loop = asyncio.get_running_loop()
        handler = loop.get_exception_handler()
        super().__init__(session.holders.index(session.me), session.holders, options)
        loop.set_exception_handler(handler)
        self.channel, self._session, self._seeds = session.channel, session, seeds
        self.tasks: set[asyncio.Task[Any]] = set()

    def _turn(self, count: int) -> list[str]:
        """The `count` holders whose turn it is."""
        start = self._program_counter[0] % len(self.parties)
        return list(self.parties * 2)[start : start + count]

    @asyncoro.mpc_coro  # type: ignore[untyped-decorator]
    async def output(self, x: Any):  # type: ignore[no-untyped-def]
        """One holder recombines and tells the rest: t + m messages, where MPyC takes t·m."""
        await self.returnType(asyncio.Future)
        self._session.note(Opening.MASKED, 1)
        senders, tag = self._turn(self.threshold + 1), self._program_counter[0]
        if self.channel.me in senders:
            self.channel.send(senders[0], tag, _vector(x).to_bytes())
        if self.channel.me == senders[0]:
            shares = await self.channel.collect(senders, tag)
            for node, share in shares.items():
                check_size(node, share, x.size)
            data = self._recombined(senders, list(shares.values())).to_bytes()
            for node in self.parties:
                self.channel.send(node, tag + 1, data)
        data = await self.channel.receive(senders[0], tag + 1)
        check_size(senders[0], data, x.size)
        return _array(Vector.from_bytes(data).values()).reshape(x.shape)

    def _recombined(self, holders: Sequence[str], shares: Sequence[bytes]) -> Vector:
        points = [self._session.point[node] for node in holders]
        return recombine(points, list(map(Vector.from_bytes, shares)))

    @asyncoro.mpc_coro  # type: ignore[untyped-decorator]
    async def _reshare(self, x: Any):  # type: ignore[no-untyped-def]
        """MPyC's degree reduction (GRR98), on whole vectors at once."""
        await self.returnType(asyncio.Future)
        dealers = dict.fromkeys(self._turn(2 * self.threshold + 1), x.size)
        secret = _vector(x) if self.channel.me in dealers else None
        shares = await self._seeds.deal(self._program_counter[0], secret, dealers)
        return _array(self._recombined(list(dealers), shares).values()).reshape(x.shape)

    @asyncoro.mpc_coro  # type: ignore[untyped-decorator]
    async def _np_randoms(self, _: Any, n: int, bound: int | None = None):  # type: ignore[no-untyped-def]
        """MPyC's sum of t + 1 parties' random numbers, on whole vectors at once."""
        await self.returnType(asyncio.Future)
        dealers = dict.fromkeys(self._turn(self.threshold + 1), n)
        bits = 252 if bound is None else (bound // len(dealers)).bit_length() - 1
        secret = Vector.random(n, bits) if self.channel.me in dealers else None
        shares = await self._seeds.deal(self._program_counter[0], secret, dealers)
        return _array(total(map(Vector.from_bytes, shares)).values())

    @asyncoro.mpc_coro  # type: ignore[untyped-decorator]
    async def np_is_zero_public(self, a: Any):  # type: ignore[no-untyped-def]
        """As in MPyC, but the masked product is reshared before it is opened.

        Opened at twice the degree, its polynomial can be factored, which gives the secret away.
        """
        await self.returnType(asyncio.Future)
        mask = await self._np_randoms(_FIELD, a.size)
        value = await self.gather(a) if isinstance(a, self.SecureObject) else a
        return (await self.output(await self._reshare(value * mask))).value == 0

    @asyncoro.mpc_coro  # type: ignore[untyped-decorator]
    async def np_random_bits(self, _: Any, n: int):  # type: ignore[no-untyped-def]
        """Bits from r/√(r²): one product each, where MPyC without PRSS takes one for each party."""
        await self.returnType(asyncio.Future)
        random = await self._np_randoms(_FIELD, n)
        squares = (await self.output(await self._reshare(random * random))).value.tolist()
        return _array(root_bits(random.value.tolist(), squares))


class QuickHolder:
    """The holders' `Arithmetic` by MPyC. A wrong share changes its results unnoticed."""

    def __init__(self, runtime: _Runtime) -> None:
        self._runtime = runtime

    @_shielded
    async def dots(self, left: Sequence[int], right: Sequence[int], length: int) -> list[int]:
        if not left:
            return []
        return self._values(await self._runtime._reshare(_array(dots(left, right, length))))

    @_shielded
    async def is_zero(self, shares: Sequence[int]) -> list[bool]:
        if not shares:
            return []
        return [bool(zero) for zero in await self._runtime.np_is_zero_public(_array(shares))]

    @_shielded
    async def is_negative(self, shares: Sequence[int], bits: int) -> list[int]:
        if not shares:
            return []
        values = self._runtime.SecInt(bits + 1, p=ORDER).array(_array(shares))
        return self._values(await self._runtime.gather(self._runtime.np_less(values, 0)))

    @_shielded
    async def truncate(self, shares: Sequence[int], shift: int, bits: int) -> list[int]:
        if not shares:
            return []
        runtime = self._runtime
        dealers = runtime.threshold + 1
        low, high = await runtime.gather(
            runtime._np_randoms(_FIELD, len(shares), dealers << shift),
            runtime._np_randoms(_FIELD, len(shares), dealers << bits - shift + MASK_BITS),
        )
        masked = await runtime.output(_array(shares) + low + high * 2**shift + 2**bits)
        rounded = [shifted(v, shift, bits, runtime.threshold) for v in self._values(masked)]
        return self._values(_array(rounded) - high)

    @staticmethod
    def _values(array: Any) -> list[int]:
        return [int(value) for value in array.value.tolist()]


@contextmanager
def quick_holder(session: Session, seeds: Seeds) -> Iterator[QuickHolder]:
    """A new MPyC session for the present task."""
    runtime = _Runtime(session, seeds)
    token = _current.set(runtime)
    try:
        yield QuickHolder(runtime)
    finally:
        _current.reset(token)
