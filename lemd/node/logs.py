"""The daemon's log. It holds public facts alone: never a schedule, a reading or a balance."""

from __future__ import annotations

import logging
import sys
import traceback
from contextlib import suppress
from pathlib import Path
from typing import TextIO

import structlog


class _Writer:
    """Writes each line, and carries on without it when the disk is full."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def _write(self, line: str) -> None:
        with suppress(OSError, ValueError):
            self._stream.write(line + "\n")
            self._stream.flush()

    debug = info = warning = error = _write


def configure_logging(form: str, level: str, stream: TextIO | None = None) -> None:
    """`form` is json, console, or auto for console on a terminal."""
    stream = stream or sys.stderr
    terminal = form == "console" or (form == "auto" and stream.isatty())
    writer = _Writer(stream)
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            structlog.dev.ConsoleRenderer(colors=stream.isatty(), repr_native_str=True)
            if terminal
            else structlog.processors.JSONRenderer(default=str),
        ],
        wrapper_class=structlog.make_filtering_bound_logger(getattr(logging, level.upper())),
        logger_factory=lambda *_: writer,
    )


def describe_crash(error: BaseException) -> str:
    """An unforeseen error by its type and place, since its text might quote private data."""
    frames = traceback.extract_tb(error.__traceback__)[-3:]
    places = ", ".join(f"{Path(frame.filename).name}:{frame.lineno}" for frame in frames)
    return f"{type(error).__name__} at {places}"
