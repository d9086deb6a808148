"""The `[mqtt]` table of a node's file, and the presets for common meters."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from lemd.formats.schema import TomlTable, parse, suggestion
from lemd.market.assets.base import Asset, Positive

ENERGY_UNITS = {"Wh": 1e-3, "kWh": 1.0, "MWh": 1e3}
POWER_UNITS = {"W": 1e-3, "kW": 1.0, "MW": 1e3}
_PORTS = {"mqtt": 1883, "mqtts": 8883}


def _one(topic: str, key: str | None = None, unit: str = "kWh") -> list[dict[str, Any]]:
    return [{"topic": topic, "key": key, "unit": unit}]


def _tariffs(name: str) -> list[dict[str, Any]]:
    return [{"topic": f"{{device}}/reading/electricity_{name}_{n}", "unit": "kWh"} for n in (1, 2)]


PRESETS: dict[str, dict[str, Any]] = {
    "tasmota": {
        "import": _one("tele/{device}/SENSOR", "SML.Total_in"),
        "export": _one("tele/{device}/SENSOR", "SML.Total_out"),
    },
    "dsmr-reader": {
        "device": "dsmr",
        "import": _tariffs("delivered"),
        "export": _tariffs("returned"),
    },
    "shelly": {
        "import": _one("{device}/status/emdata:0", "total_act", "Wh"),
        "export": _one("{device}/status/emdata:0", "total_act_ret", "Wh"),
    },
    "amsreader": {
        "import": _one("{device}/meter/import/active/accumulated"),
        "export": _one("{device}/meter/export/active/accumulated"),
    },
    "amsreader-json": {
        "import": _one("{device}", "data.tPI|tPI"),
        "export": _one("{device}", "data.tPO|tPO"),
    },
    "evcc": {
        "device": "evcc",
        "import": _one("{device}/site/grid/energy"),
        "export": _one("{device}/site/grid/returnEnergy"),
        "power": _one("{device}/site/grid/power", unit="W"),
    },
    "home-assistant": {"device": "homeassistant", "on_change": True},
}


def _topic(topic: str) -> str:
    if not 0 < len(topic) < 1000 or set(topic) & set("+#") or not topic.isprintable():
        raise ValueError(f"{topic!r:.60} is not one topic; write it in full, without + or #")
    return topic


def _url(url: str) -> str:
    try:
        parts = urlsplit(url)
        good = parts.scheme in _PORTS and parts.hostname and parts.port != 0
    except ValueError:
        good = False
    # The text is not quoted, since it may hold a password.
    if not good or parts.path.strip("/") or parts.username is not None:
        raise ValueError(
            'write "mqtt://host:1883" or "mqtts://host:8883", '
            "and give a login as username and password_file"
        )
    return url


TopicName = Annotated[str, AfterValidator(_topic)]


class TopicValue(TomlTable):
    """A number on a topic: the whole payload, or what a dotted `key` finds in its JSON.

    `time` is the key of the moment at which it was measured.
    """

    topic: TopicName
    key: str | None = None
    unit: str
    time: str | None = None
    invert: bool = False


def _several(value: Any) -> Any:
    return [value] if isinstance(value, dict) else value


TopicValues = Annotated[tuple[TopicValue, ...], BeforeValidator(_several)]


class MqttMeterTable(TomlTable):
    """Several values under one key are added up. Power is positive when drawn."""

    preset: str | None = None
    device: str | None = None
    drawn: TopicValues = Field((), alias="import")
    fed: TopicValues = Field((), alias="export")
    power: TopicValues = ()
    time: str | None = None
    on_change: bool = False
    gap_seconds: Positive = 360.0
    max_kw: Positive | None = None

    @model_validator(mode="after")
    def _measures(self) -> Self:
        if not (self.drawn or self.fed or self.power):
            raise ValueError("import is missing; give a preset, or import and export, or power")
        for key, values, units in (
            ("import", self.drawn, ENERGY_UNITS),
            ("export", self.fed, ENERGY_UNITS),
            ("power", self.power, POWER_UNITS),
        ):
            for value in values:
                if value.unit not in units:
                    raise ValueError(
                        f"{key}.unit is {value.unit!r:.20}; choose from {', '.join(units)}"
                    )
                if value.invert and key != "power":
                    raise ValueError(f"{key}.invert is for power; swap import and export instead")
        return self


class MqttTable(TomlTable):
    url: Annotated[str, AfterValidator(_url)]
    prefix: TopicName
    username: str | None = None
    password_file: Path | None = None
    ca_file: Path | None = None
    discovery: bool = True
    discovery_prefix: TopicName = "homeassistant"
    meter: MqttMeterTable | None = None
    levels: Mapping[str, TopicValue] = {}

    @property
    def secure(self) -> bool:
        return urlsplit(self.url).scheme == "mqtts"

    @property
    def address(self) -> tuple[str, int]:
        parts = urlsplit(self.url)
        return parts.hostname or "", parts.port or _PORTS[parts.scheme]


def level_units(asset: Asset) -> dict[str, float]:
    """The units in which an asset's level may be given, each with its worth in the asset's own."""
    if asset.level_unit != "kWh":
        return {asset.level_unit: 1.0} if asset.level_unit else {}
    capacity_kwh = getattr(asset, "capacity_kwh", None)
    return ENERGY_UNITS | ({"%": capacity_kwh / 100} if capacity_kwh else {})


def _expanded(meter: dict[str, Any], problems: list[str]) -> dict[str, Any] | None:
    """The meter's table with its preset filled in. What the table gives itself goes first."""
    name = meter.get("preset")
    if name is not None and str(name) not in PRESETS:
        problems.append(
            f"mqtt.meter.preset {name!r:.40} is not known; {suggestion(str(name), PRESETS)}"
        )
        return None
    preset = PRESETS.get(str(name), {})
    found = preset | meter
    if preset and "device" not in found:
        problems.append(f"mqtt.meter.device is missing; give the {name} device's name in topics")
        return None
    for key in {"import", "export", "power"} & found.keys():
        values = found[key]
        if isinstance(values, dict):
            values = [usual | values for usual in preset.get(key, [{}])]
        if isinstance(values, list):
            found[key] = [_filled(v, found) if isinstance(v, dict) else v for v in values]
    return found


def _filled(value: dict[str, Any], meter: dict[str, Any]) -> dict[str, Any]:
    value = {"time": meter.get("time")} | value
    if "sensor" in value and meter.get("preset") == "home-assistant":
        value.setdefault("topic", f"{{device}}/sensor/{value.pop('sensor')}/state")
    if isinstance(value.get("topic"), str):
        value["topic"] = value["topic"].replace("{device}", str(meter.get("device")))
    return value


def parse_mqtt(
    data: Any, node: str, folder: Path, assets: Mapping[str, Asset], problems: list[str]
) -> MqttTable | None:
    """The table, with its files' paths from `folder`; or None with its faults in `problems`."""
    if isinstance(data, dict):
        data = {"prefix": f"lemd/{node}"} | data
        for key in ("password_file", "ca_file"):
            if isinstance(data.get(key), str):
                data[key] = folder / data[key]
        if isinstance(data.get("meter"), dict):
            data["meter"] = _expanded(data["meter"], problems)
    table = parse(MqttTable, data, "mqtt", problems)
    if table and table.password_file and not table.username:
        problems.append("mqtt.password_file needs a username; add one")
    for name, value in table.levels.items() if table else ():
        having = [name for name, asset in assets.items() if asset.level_unit]
        if name not in having:
            cure = suggestion(name, having) if having else "remove it"
            problems.append(f"mqtt.levels.{name} is not an asset that has a level; {cure}")
        elif value.unit not in (units := level_units(assets[name])):
            problems.append(
                f"mqtt.levels.{name}.unit is {value.unit!r:.20}; choose from {', '.join(units)}"
            )
    return table
