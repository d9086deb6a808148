"""Write a file whole or not at all."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np


def replace_file(path: Path, text: str, mode: int = 0o666) -> None:
    """Put `text` at `path`, so that a reader sees the old file or the new one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.part")
    try:
        draft.unlink(missing_ok=True)
        descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
        with open(descriptor, "w", encoding="utf-8", newline="") as file:
            file.write(text)
            file.flush()
            os.fsync(descriptor)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def plain(value: Any) -> Any:
    """Arrays and tuples as lists. Records have codecs, so a dataclass is not taken apart."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value


def json_text(value: Any) -> str:
    """JSON with a line for each key, and each list of numbers on one line."""

    def text(item: Any, indent: str) -> str:
        inner = indent + "  "
        if isinstance(item, dict) and item:
            rows = (f"{inner}{json.dumps(key)}: {text(part, inner)}" for key, part in item.items())
            return "{\n" + ",\n".join(rows) + f"\n{indent}}}"
        if isinstance(item, list) and item and isinstance(item[0], dict):
            return "[\n" + ",\n".join(inner + text(part, inner) for part in item) + f"\n{indent}]"
        return json.dumps(item, allow_nan=False)

    return text(plain(value), "") + "\n"
