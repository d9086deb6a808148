"""The kinds of asset that a node's file may hold, by the name of their table."""

from __future__ import annotations

from collections.abc import Mapping

from lemd.market.assets.base import Asset
from lemd.market.assets.battery import Battery
from lemd.market.assets.car import Car
from lemd.market.assets.connection import Connection
from lemd.market.assets.generator import Generator
from lemd.market.assets.heat_pump import HeatPump
from lemd.market.assets.renewable import Renewable, Solar, Wind
from lemd.market.assets.shiftable import Shiftable

KINDS: dict[str, type[Asset]] = {
    kind.kind: kind
    for kind in (Battery, Generator, Solar, Wind, Car, HeatPump, Shiftable, Connection)
}


def joint_problems(assets: Mapping[str, Asset]) -> list[str]:
    """What is wrong with one node's assets taken together."""
    shares = {name: asset.share for name, asset in assets.items() if isinstance(asset, Renewable)}
    if sum(shares.values()) <= 1 + 1e-9:
        return []
    return [
        f"{' and '.join(shares)} together have more than all of generation_kw; "
        "give each a `share`, so that these add up to 1 at most"
    ]
