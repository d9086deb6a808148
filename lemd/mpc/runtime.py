"""The MPyC adapter, and the only importer of `mpyc`.

MPyC does all that is not linear: products, shared randomness, zero tests and comparisons. Its
runtime is given lemd's own links, since its own have no deadlines, listen everywhere and believe
what a peer says of itself.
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

import gmpy2
import numpy as np

from lemd.errors import PeerError
from lemd.mpc.field import ELEMENT_BYTES, ORDER, Vector, check_size, recombine, split, total
from lemd.transport.channel import Channel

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

MASK_BITS = 40
_ROOT_OF_MINUS_ONE = pow(2, (ORDER - 1) // 4, ORDER)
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


class _Runtime(stock.Runtime):  # type: ignore[misc]
    def __init__(
        self, channel: Channel, holders: Sequence[str], threshold: int, opened: Callable[[], None]
    ) -> None:
        options = SimpleNamespace(
            threshold=threshold,
            sec_param=MASK_BITS,
            no_prss=True,  # it needs a key for each subset of parties
            mix32_64bit=True,  # arrays travel as plain bytes
            no_log=True,
            no_async=False,
        )
        loop = asyncio.get_running_loop()
        handler = loop.get_exception_handler()
        super().__init__(holders.index(channel.me), holders, options)
        loop.set_exception_handler(handler)
        self.channel, self._opened = channel, opened
        self.tasks: set[asyncio.Task[Any]] = set()

    def _send_message(self, peer: int, data: bytes) -> None:
        self.channel.send(self.parties[peer], self._program_counter[0], data)

    def _receive_message(self, peer: int) -> asyncio.Future[bytes]:
        return self.channel.receive(self.parties[peer], self._program_counter[0])

    def output(self, *args: Any, **kwargs: Any) -> Any:
        self._opened()
        return super().output(*args, **kwargs)

    @asyncoro.mpc_coro  # type: ignore[untyped-decorator]
    async def _reshare(self, x: Any):  # type: ignore[no-untyped-def]
        """MPyC's degree reduction (GRR98), on whole vectors at once."""
        await self.returnType(asyncio.Future)
        dealers = self._dealers(2 * self.threshold + 1)
        shares = await self._deal(dealers, lambda: Vector.of(x.value.ravel().tolist()), x.size)
        return _array(recombine([n + 1 for n in dealers], shares).values()).reshape(x.shape)

    @asyncoro.mpc_coro  # type: ignore[untyped-decorator]
    async def _np_randoms(self, _: Any, n: int, bound: int | None = None):  # type: ignore[no-untyped-def]
        """MPyC's sum of t + 1 parties' random numbers, on whole vectors at once."""
        await self.returnType(asyncio.Future)
        dealers = self._dealers(self.threshold + 1)
        bits = 252 if bound is None else (bound // len(dealers)).bit_length() - 1
        return _array(total(await self._deal(dealers, lambda: Vector.random(n, bits), n)).values())

    def _dealers(self, count: int) -> list[int]:
        return [(self._program_counter[0] + step) % len(self.parties) for step in range(count)]

    async def _deal(
        self, dealers: list[int], secret: Callable[[], Vector], size: int
    ) -> list[Vector]:
        if self.pid in dealers:
            shares = split(secret(), self.threshold, range(1, len(self.parties) + 1))
            for peer, share in enumerate(shares):
                self._send_message(peer, share)
        names = [self.parties[dealer] for dealer in dealers]
        parts = await self.channel.collect(names, self._program_counter[0])
        for node, part in parts.items():
            check_size(node, part, size)
        return [Vector.from_bytes(part) for part in parts.values()]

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
        inverse_roots = []
        # The order is 5 modulo 8, so this power is 1/√s up to a factor of √-1.
        for square, root in zip(
            squares, gmpy2.powmod_base_list(squares, (ORDER - 5) // 8, ORDER), strict=True
        ):
            exact = root * root * square % ORDER == 1
            inverse_roots.append(int(root if exact else root * _ROOT_OF_MINUS_ONE))
        return (random * _array(inverse_roots) + 1) * ((ORDER + 1) // 2)


class Holder:
    """What a holder can do with its shares, together with the other holders."""

    def __init__(self, runtime: _Runtime) -> None:
        self._runtime = runtime

    @_shielded
    async def reduce_degree(self, products: Sequence[int]) -> list[int]:
        """Shares of sums of products, from the same sums of products of shares."""
        return self._values(await self._runtime._reshare(_array(products))) if products else []

    @_shielded
    async def random(self, count: int, bits: int | None = None) -> list[int]:
        """Shares of random values: uniform, or sums of t + 1 holders' numbers of `bits` bits."""
        bound = None if bits is None else (self._runtime.threshold + 1) << bits
        return self._values(await self._runtime._np_randoms(_FIELD, count, bound))

    @_shielded
    async def coin(self) -> bytes:
        """A public random seed that no minority could foresee."""
        (value,) = self._values(await self._runtime.output(_array(await self.random(1))))
        return value.to_bytes(ELEMENT_BYTES)

    @_shielded
    async def is_zero(self, shares: Sequence[int]) -> list[bool]:
        """Open whether each value is zero, and nothing else."""
        if not shares:
            return []
        return [bool(zero) for zero in await self._runtime.np_is_zero_public(_array(shares))]

    @_shielded
    async def is_negative(self, shares: Sequence[int], bits: int) -> list[int]:
        """Shares of 1 where a value, which must be below 2**bits in size, is negative."""
        if not shares:
            return []
        values = self._runtime.SecInt(bits + 1, p=ORDER).array(_array(shares))
        return self._values(await self._runtime.gather(self._runtime.np_less(values, 0)))

    @_shielded
    async def truncate(self, shares: Sequence[int], shift: int, bits: int) -> list[int]:
        """Shares of values below 2**bits in size over 2**shift, to within t/2 + 1."""
        if not shares:
            return []
        runtime = self._runtime
        dealers = runtime.threshold + 1
        low, high = await runtime.gather(
            runtime._np_randoms(_FIELD, len(shares), dealers << shift),
            runtime._np_randoms(_FIELD, len(shares), dealers << bits - shift + MASK_BITS),
        )
        masked = await runtime.output(_array(shares) + low + high * 2**shift + 2**bits)
        offset = 2 ** (bits - shift) + (dealers - 1) // 2
        return self._values(_array([v >> shift for v in self._values(masked)]) - high - offset)

    @staticmethod
    def _values(array: Any) -> list[int]:
        return [int(value) for value in array.value.tolist()]


@contextmanager
def holder(
    channel: Channel, holders: Sequence[str], threshold: int, opened: Callable[[], None]
) -> Iterator[Holder]:
    """A new MPyC session for the present task. `opened` is told of each masked opening."""
    runtime = _Runtime(channel, holders, threshold, opened)
    token = _current.set(runtime)
    try:
        yield Holder(runtime)
    finally:
        _current.reset(token)
