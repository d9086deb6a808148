"""The kinds of asset that a node's file may hold, by the name of their table."""

from __future__ import annotations

from lemd.market.assets.base import Asset
from lemd.market.assets.battery import Battery
from lemd.market.assets.connection import Connection
from lemd.market.assets.generator import Generator

KINDS: dict[str, type[Asset]] = {kind.kind: kind for kind in (Battery, Generator, Connection)}
