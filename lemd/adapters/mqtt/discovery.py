"""The message by which Home Assistant discovers a node."""

from __future__ import annotations

import hashlib
import math
import re
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

from lemd.formats.mqtt_table import MqttTable
from lemd.market.assets.base import Asset
from lemd.market.assets.car import Car
from lemd.market.assets.renewable import Renewable
from lemd.market.public import Market
from lemd.market.uncertainty import CHARGERS


def _identifier(text: str) -> str:
    """Home Assistant takes only ASCII here, and names that differ must not fall together."""
    plain = re.sub(r"[^A-Za-z0-9_-]", "_", text)
    kept = re.fullmatch(r"[A-Za-z0-9_/-]+", text)
    return plain if kept else f"{plain}_{hashlib.sha256(text.encode()).hexdigest()[:8]}"


def discovery_topic(table: MqttTable) -> str:
    return f"{table.discovery_prefix}/device/{_identifier(table.prefix)}/config"


def discovery_message(
    table: MqttTable, market: Market, node: str, assets: Mapping[str, Asset], life_seconds: float
) -> dict[str, Any]:
    prefix = table.prefix

    def part(platform: str, name: str, topic: str, key: str, **more: Any) -> dict[str, Any]:
        # A withdrawn message is empty, and "None" makes an entity unknown.
        template = f"{{{{ value_json.{key} if value_json is defined else None }}}}"
        found = {"platform": platform, "name": name, "state_topic": f"{prefix}/{topic}"}
        return found | {"value_template": template} | more

    def live(name: str, topic: str, key: str, unit: str = "kW") -> dict[str, Any]:
        found = part("sensor", name, topic, key, unit_of_measurement=unit)
        found |= {"state_class": "measurement", "expire_after": math.ceil(life_seconds)}
        return found | ({"device_class": "power"} if unit == "kW" else {})

    def control(platform: str, name: str, asset: str, key: str, **more: Any) -> dict[str, Any]:
        topic = f"assets/{asset}"
        command = f"{prefix}/{topic}/{key.removesuffix('_kwh')}/set"
        return part(platform, f"{asset} {name}", topic, key, command_topic=command, **more)

    parts = {
        "price": live("Price", "now", "price_per_kwh", f"{market.currency}/kWh"),
        "injection": live("Planned feed-in", "now", "injection_kw"),
        "signal": live("Reserve signal", "now", "signal_kw"),
        "plan": part("sensor", "Plan until", "plan", "end", device_class="timestamp")
        | {"json_attributes_topic": f"{prefix}/plan"},
    }
    for name, asset in assets.items():
        own = {
            "setpoint": live(f"{name} setpoint", f"assets/{name}", "setpoint_kw"),
            "in_market": control(
                "switch", "in market", name, "in_market", state_on="True", state_off="False"
            ),
        }
        if isinstance(asset, (Renewable, *CHARGERS)):
            own["cap"] = live(f"{name} cap", f"assets/{name}", "cap_kw")
        if isinstance(asset, Car):
            limits = {"min": 0, "max": asset.capacity_kwh, "step": 0.1, "mode": "box"}
            own["departure"] = control("datetime", "departure", name, "departure")
            own["need"] = control(
                "number", "need", name, "need_kwh", unit_of_measurement="kWh", **limits
            )
        parts |= {f"asset_{_identifier(name)}_{key}": found for key, found in own.items()}
    device = _identifier(prefix)
    return {
        "device": {"identifiers": [device], "name": f"lemd {node}", "model": market.name},
        "origin": {"name": "lemd", "sw_version": version("lemd")},
        "availability_topic": f"{prefix}/status",
        "components": {
            key: found | {"unique_id": f"{device}_{key}"} for key, found in parts.items()
        },
    }
