"""`[[panels]]` in a node's file: the roofs whose output is forecast from the weather."""

from __future__ import annotations

from typing import Annotated, Any

from pydantic import Field

from lemd.formats.schema import TomlTable, parse
from lemd.market.assets.base import UNQUOTED, Positive
from lemd.market.public import Market

Part = Annotated[float, Field(ge=0, le=1, strict=True), UNQUOTED]


class Panels(TomlTable):
    """Azimuth is by the compass, so south is 180°. `sigma_share` is σ over the expected output."""

    peak_kw: Positive
    tilt_deg: Annotated[float, Field(ge=0, le=90, strict=True), UNQUOTED]
    azimuth_deg: Annotated[float, Field(ge=0, le=360, strict=True), UNQUOTED]
    inverter_kw: Positive | None = None
    losses: Part = 0.14
    sigma_share: Part = 0.25


def parse_panels(data: Any, market: Market | None, problems: list[str]) -> tuple[Panels, ...]:
    tables = data if isinstance(data, list) else [data]
    if tables and market and not market.weather:
        problems.append("[[panels]] need the weather; add [weather] to market.toml, or remove them")
    found = [parse(Panels, table, f"panels[{n}]", problems) for n, table in enumerate(tables, 1)]
    return tuple(panels for panels in found if panels)
