"""Codecs: how a type is written as JSON, and checked when it is read back.

A codec names every key, so renaming a field in the code changes no file and no message.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import date
from functools import cache
from typing import Annotated, Any, Generic, TypeVar

import numpy as np
from pydantic import ConfigDict, Field, TypeAdapter, ValidationError

from lemd.errors import InputError
from lemd.market.timeline import Floats

Value = TypeVar("Value")


class MalformedError(ValueError):
    """JSON does not have its codec's shape. The message gives the place, and never a value."""


class NewerFormatError(MalformedError):
    """A record was written by a later release."""


@dataclass(frozen=True)
class Codec(Generic[Value]):
    write: Callable[[Value], Any]
    read: Callable[[Any], Value]


@cache
def _adapter(shape: Any) -> TypeAdapter[Any]:
    return TypeAdapter(shape, config=ConfigDict(strict=True, allow_inf_nan=False))


def checked(shape: Any, write: Callable[[Any], Any] = lambda value: value) -> Codec[Any]:
    """A plain JSON value of the type `shape`."""

    def read(data: Any) -> Any:
        try:
            return _adapter(shape).validate_python(data)
        except ValidationError as error:
            raise MalformedError(error.errors(include_input=False)[0]["msg"].lower()) from None

    return Codec(write, read)


def converted(
    codec: Codec[Any], write: Callable[[Value], Any], read: Callable[[Any], Value]
) -> Codec[Value]:
    """A type that travels as another."""

    def convert(data: Any) -> Value:
        found = codec.read(data)
        try:
            return read(found)
        except (ValueError, ArithmeticError, InputError):
            raise MalformedError("is not valid") from None

    return Codec(lambda value: codec.write(write(value)), convert)


def hexadecimal(size: int) -> Codec[str]:
    """`size` bytes in lower-case hex."""
    length = 2 * size
    shape = Field(pattern="^[0-9a-f]*$", min_length=length, max_length=length)
    return checked(Annotated[str, shape])


def floats(steps: int | None = None) -> Codec[Floats]:
    shape = Annotated[list[float], Field(min_length=steps or 0, max_length=steps)]
    return converted(checked(shape), lambda v: np.asarray(v, float).tolist(), np.array)


def optional(codec: Codec[Value]) -> Codec[Value | None]:
    return Codec(
        lambda value: None if value is None else codec.write(value),
        lambda data: None if data is None else codec.read(data),
    )


def _at(place: object, codec: Codec[Value], data: Any) -> Value:
    try:
        return codec.read(data)
    except MalformedError as error:
        raise type(error)(f"{place!s:.40}: {error}") from None


def listed(codec: Codec[Value], count: int | None = None) -> Codec[tuple[Value, ...]]:
    def read(data: Any) -> tuple[Value, ...]:
        if not isinstance(data, list) or count not in (None, len(data)):
            raise MalformedError("should be a list" + (f" of {count}" if count else ""))
        return tuple(_at(place, codec, item) for place, item in enumerate(data))

    return Codec(lambda values: [codec.write(value) for value in values], read)


def by_name(codec: Codec[Value]) -> Codec[Mapping[str, Value]]:
    def read(data: Any) -> Mapping[str, Value]:
        if not isinstance(data, dict):
            raise MalformedError("should be an object")
        return {name: _at(name, codec, item) for name, item in data.items()}

    return Codec(lambda values: {name: codec.write(v) for name, v in values.items()}, read)


@dataclass(frozen=True)
class Key:
    """A key that differs from its field in name, or that older records lack.

    One that is `later` takes the field's default where it is absent, and is left out while the
    field is None.
    """

    codec: Codec[Any]
    field: str | None = None
    later: bool = False


def record(kind: Callable[..., Value], /, **keys: Codec[Any] | Key) -> Codec[Value]:
    """An object with these keys and no others."""
    table = {name: key if isinstance(key, Key) else Key(key) for name, key in keys.items()}

    def write(value: Value) -> dict[str, Any]:
        found = ((name, key, getattr(value, key.field or name)) for name, key in table.items())
        return {n: key.codec.write(v) for n, key, v in found if v is not None or not key.later}

    def read(data: Any) -> Value:
        if not isinstance(data, dict):
            raise MalformedError("should be an object")
        if missing := [name for name, key in table.items() if name not in data and not key.later]:
            raise MalformedError(f"lacks {missing[0]}")
        if data.keys() - table.keys():
            raise MalformedError("has an unknown key")
        fields = {table[n].field or n: _at(n, table[n].codec, item) for n, item in data.items()}
        return kind(**fields)

    return Codec(write, read)


def versioned(codec: Codec[Value], version: int) -> Codec[Value]:
    """A record with a `format` key. One without it is of format 1."""

    def read(data: Any) -> Value:
        if not isinstance(data, dict):
            raise MalformedError("should be an object")
        found = _at("format", WHOLE, data.get("format", 1))
        if found > version:
            raise NewerFormatError(f"has format {found}, but this lemd reads up to {version}")
        return codec.read({name: item for name, item in data.items() if name != "format"})

    return Codec(lambda value: {"format": version, **codec.write(value)}, read)


TEXT: Codec[str] = checked(str)
FLAG: Codec[bool] = checked(bool, bool)
WHOLE: Codec[int] = checked(int, int)
NUMBER: Codec[float] = checked(float, float)
FLOATS = floats()
# Upper limits, which are infinite where there is none. JSON has null there.
CAPS: Codec[Floats] = converted(
    checked(list[float | None]),
    lambda values: [None if value == math.inf else value for value in values.tolist()],
    lambda values: np.array([math.inf if value is None else value for value in values]),
)
# A series with gaps, which are NaN here and null in JSON.
GAPPY: Codec[Floats] = converted(
    checked(list[float | None]),
    lambda values: [None if math.isnan(value) else value for value in values.tolist()],
    lambda values: np.array(values, dtype=float),
)
TEXTS = listed(TEXT)
DATE: Codec[date] = converted(TEXT, date.isoformat, date.fromisoformat)
ATTEMPT = hexadecimal(8)
