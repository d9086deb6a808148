"""What needs the node's owner at present, as its page shows it."""

from __future__ import annotations

from collections.abc import Iterator


class Alerts:
    """Sentences by cause. They may quote private values, so they never reach the log.

    They last as long as the daemon: whatever is still wrong after a restart is found again.
    """

    def __init__(self) -> None:
        self._texts: dict[str, str] = {}

    def set(self, cause: str, text: str) -> None:
        """Say what is wrong and what to do. This replaces what was said of the same cause."""
        self._texts[cause] = text

    def clear(self, cause: str) -> None:
        self._texts.pop(cause, None)

    def __iter__(self) -> Iterator[str]:
        return iter(list(self._texts.values()))
