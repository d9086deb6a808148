"""What the TOML readers share: strict tables, and pydantic's errors in plain words."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from lemd.market.assets.base import LARGEST

FORMAT = 1

Model = TypeVar("Model", bound=BaseModel)


def _name(value: Any) -> Any:
    return str(value) if isinstance(value, int) and not isinstance(value, bool) else value


# People write `bus = 3` as readily as `bus = "3"`.
Name = Annotated[str, BeforeValidator(_name)]


class TomlTable(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def suggestion(word: str, known: Iterable[str]) -> str:
    known = list(known)
    close = difflib.get_close_matches(word, known, n=1)
    return f"did you mean {close[0]}?" if close else f"choose from {', '.join(known[:20])}"


def format_problem(data: dict[str, Any]) -> list[str]:
    version = data.get("format", FORMAT)
    if str(version) == str(FORMAT):
        return []
    return [f"format is {version!r}, but this lemd reads format {FORMAT}; upgrade lemd"]


def parse(model: type[Model], data: Any, place: str, problems: list[str]) -> Model | None:
    """`data` as a `model`, or None with its faults added to `problems`."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        keys = [field.alias or name for name, field in model.model_fields.items()]
        problems += [_explain(dict(detail), place, keys) for detail in error.errors()]
        return None


def _explain(detail: dict[str, Any], place: str, keys: list[str]) -> str:
    steps = [f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in detail["loc"]]
    where, value = (place + "".join(steps)).lstrip("."), detail["input"]
    match detail["type"]:
        case "missing":
            return f"{where} is missing; add it"
        case "extra_forbidden":
            return f"{where} is not a known key; {suggestion(str(detail['loc'][-1]), keys)}"
        case "value_error":
            return f"{where}{': ' if steps else '.'}{detail['ctx']['error']}".lstrip(".")
        case "finite_number":
            return f"{where} is {value}; give a finite number"
        case "model_type":
            return f"{where} should be a table of keys and values"
    if isinstance(value, int | float) and abs(value) > LARGEST:
        return f"{where} ({value}) is too large to share; keep it within ±{LARGEST:g}"
    return f"{where} ({value!r:.60}) {detail['msg'].replace('Input ', '', 1)}"
