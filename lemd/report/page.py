"""Render a template into one page that needs no other file and no network."""

from __future__ import annotations

import base64
import importlib.util
import math
import zlib
from collections import Counter
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from lemd.errors import LemdError
from lemd.market.timeline import Day, Floats

TEMPLATES = Path(__file__).with_name("templates")

# A price per MWh, divided by this, is in hundredths of the currency for a kWh.
PER_KWH = 10
_HUNDREDTHS = {"GBP": "pence", "DKK": "øre", "NOK": "øre", "SEK": "öre", "PLN": "groszy"}


def number(value: float, digits: int = 2, signed: bool = False) -> str:
    """A number with its thousands set apart, and no sign on what rounds to zero."""
    rounded = round(float(value), digits) + 0.0
    return f"{rounded:{'+' if signed and rounded else ''},.{digits}f}".replace(",", "\u202f")


def small_unit(currency: str) -> str:
    """What a hundredth of a currency is called."""
    return _HUNDREDTHS.get(currency.upper(), "cents")


def plural(count: int, one: str, many: str | None = None) -> str:
    return f"{number(count, 0)} {one if count == 1 else many or one + 's'}"


def series(values: Floats | None, digits: int = 5) -> Any:
    """An array as lists for a chart, with `digits` figures of its largest value; NaN is a gap."""
    if values is None:
        return None
    finite = np.isfinite(values)
    largest = float(np.max(abs(values), where=finite, initial=0))
    # The cap keeps a solver's dust from being drawn as if it were a signal.
    places = min(digits - 1 - math.floor(math.log10(largest)), digits + 1) if largest else 0
    rounded = np.round(values, max(places, 0)) + 0.0
    return np.ma.masked_array(rounded, ~finite).tolist() if not finite.all() else rounded.tolist()


def clock(day: Day) -> list[str]:
    """Each step's local time. An hour that comes twice is told apart by its offset."""
    labels = [f"{moment:%H:%M}" for moment in day.times]
    seen = Counter(labels)
    return [
        label if seen[label] == 1 else f"{label} {moment:%z}"
        for label, moment in zip(labels, day.times, strict=True)
    ]


def _library_path() -> Path:
    """plotly.js, found without importing the Python package around it."""
    spec = importlib.util.find_spec("plotly")
    path = Path(spec.origin).parent / "package_data/plotly.min.js" if spec and spec.origin else None
    if path is None or not path.is_file():
        raise LemdError("the charts need the plotly package; run `pip install plotly`")
    return path


def _packed_library() -> bytes:
    packer, pieces = zlib.compressobj(wbits=31), []
    with _library_path().open("rb") as file:
        while piece := file.read(1 << 16):
            pieces.append(packer.compress(piece))
    return base64.b64encode(b"".join([*pieces, packer.flush()]))


def _asset(name: str) -> Markup:
    return Markup((TEMPLATES / name).read_text(encoding="utf-8"))


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=FileSystemLoader(TEMPLATES),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(number=number, plural=plural, small_unit=small_unit)
    environment.globals.update(asset=_asset)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment


def _halves(template: str, context: Mapping[str, Any], packed: bool) -> tuple[str, str]:
    """The page before and after the library, whose megabytes need not pass through Jinja."""
    text = _environment().get_template(template).render(**context, packed=packed)
    # Users' text cannot imitate the mark, as its "<" is escaped in HTML and in JSON alike.
    head, tail = text.split("<!--library-->")
    return head, tail


def plain_page(template: str, context: Mapping[str, Any]) -> str:
    """A page that has no script."""
    return _environment().get_template(template).render(**context)


def write_page(path: Path, template: str, context: Mapping[str, Any]) -> None:
    """Write a page with the library as it is, which is the quickest to write and to open."""
    head, tail = _halves(template, context, packed=False)
    library = _library_path().read_bytes()
    with path.open("wb") as file:
        file.writelines([head.encode(), library, tail.encode()])


def packed_page(template: str, context: Mapping[str, Any]) -> str:
    """A page with the library compressed, for pages that pile up for months."""
    # In pure ASCII, Python keeps the megabytes at one byte a character.
    head, tail = (
        half.encode("ascii", "xmlcharrefreplace").decode()
        for half in _halves(template, context, packed=True)
    )
    return "".join([head, _packed_library().decode(), tail])
