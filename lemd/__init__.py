"""lemd: a local electricity market in which nobody sees another's data.

The names in `__all__` are the whole public API; docs/python.md describes them.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from lemd.errors import ClearingError, InputError, LemdError

if TYPE_CHECKING:
    from lemd.api import Market, Result, build_market, clear, load_market, simulate

__all__ = [
    "ClearingError",
    "InputError",
    "LemdError",
    "Market",
    "Result",
    "build_market",
    "clear",
    "load_market",
    "simulate",
]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that a command or a daemon pays for none of it.
    if name in __all__:
        from lemd import api

        return getattr(api, name)
    raise AttributeError(f"module 'lemd' has no attribute {name!r}")
