"""Read and write a node's private files: `nodes/ID.toml` and its forecast."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from lemd.errors import InputError
from lemd.formats.mqtt_table import MqttTable, parse_mqtt
from lemd.formats.outsiders_file import read_outsiders
from lemd.formats.panels_table import Panels, parse_panels
from lemd.formats.profile_file import read_profile
from lemd.formats.schema import FORMAT, Name, TomlTable, format_problem, parse, suggestion
from lemd.formats.toml_file import read_toml
from lemd.market.assets import KINDS, joint_problems
from lemd.market.assets.base import LARGEST, Asset
from lemd.market.assets.connection import Connection
from lemd.market.case import day_series
from lemd.market.private import COMMON_COLUMN, FORECAST_COLUMNS, Household
from lemd.market.public import Market, Role
from lemd.market.timeline import Day, Floats

# With `[weather]`, a daemon fills this column in.
OUTDOOR_COLUMN = "outdoor_c"
_ASSET_COLUMNS = tuple(dict.fromkeys(name for kind in KINDS.values() for name in kind.columns))
_OPTIONAL_COLUMNS = (*FORECAST_COLUMNS[1:], COMMON_COLUMN, *_ASSET_COLUMNS)


class _NodeFileTable(TomlTable):
    format: Any = FORMAT
    id: Name
    forecast: str | None = None
    meter: str | None = None
    history: str | None = None
    key: str | None = None
    outsiders: str | None = None


@dataclass(frozen=True, eq=False)
class NodeFile:
    """A node's file: its assets, and where its other files are. Paths start from its folder."""

    path: Path
    id: str
    assets: Mapping[str, Asset]
    forecast: Path | None
    meter: Path
    history: Path | None
    key: Path
    outsiders: Path | None = None
    mqtt: MqttTable | None = None
    panels: tuple[Panels, ...] = ()


def read_node(path: Path, market: Market | None, label: str | None = None) -> NodeFile:
    """A node's file, held against its role where the market is known."""
    label = label or str(path)
    return parse_node(read_toml(path, label), path, market, label)


def parse_node(data: dict[str, Any], path: Path, market: Market | None, label: str) -> NodeFile:
    problems = format_problem(data)
    if problems:
        raise InputError(f"{label}: {problems[0]}")
    known = [*_NodeFileTable.model_fields, *KINDS, "mqtt", "panels"]
    problems += [
        f"{key} is not a known key; {suggestion(key, known)}" for key in data if key not in known
    ]
    top = parse(
        _NodeFileTable,
        {k: v for k, v in data.items() if k in _NodeFileTable.model_fields},
        "",
        problems,
    )
    assets = _assets(data, problems)
    problems += joint_problems(assets)
    panels = parse_panels(data.get("panels", []), market, problems)
    mqtt = None
    if top and "mqtt" in data:
        mqtt = parse_mqtt(data["mqtt"], top.id, path.parent, assets, problems)
    if top and market:
        if top.id in market.by_id:
            role = market.by_id[top.id].role
            problems += _role_problems(role, data)
            if top.outsiders and role == "substation" and not market.grid.outsiders:
                problems.append(
                    "outsiders names a forecast, but the market has none; "
                    "write outsiders = true under [grid] in market.toml"
                )
            if role == "substation" and not assets:
                assets = {Connection.kind: Connection()}
        else:
            problems.append(f"id {top.id} is not in the market; {suggestion(top.id, market.ids)}")
    if problems or not top:
        raise InputError(*(f"{label}: {problem}" for problem in problems))
    folder = path.parent
    forecast = folder / (top.forecast or f"{top.id}.csv")
    fed = not market or top.id != market.substation
    return NodeFile(
        path,
        top.id,
        assets,
        forecast if fed and (top.forecast or forecast.exists()) else None,
        folder / (top.meter or f"{top.id}.meter.csv"),
        folder / top.history if top.history else None,
        folder / (top.key or f"{top.id}.key"),
        folder / top.outsiders if top.outsiders else None,
        mqtt=mqtt,
        panels=panels,
    )


def _assets(data: dict[str, Any], problems: list[str]) -> dict[str, Asset]:
    assets: dict[str, Asset] = {}
    for kind, model in KINDS.items():
        tables = data.get(kind, [])
        for number, table in enumerate(tables if isinstance(tables, list) else [tables], 1):
            place = f"{kind}[{number}]" if isinstance(tables, list) else kind
            if asset := parse(model, table, place, problems):
                name = asset.name or (kind if number == 1 else f"{kind}{number}")
                if name.casefold() in map(str.casefold, assets):
                    problems.append(f"{place}: two assets are named {name}; rename one")
                assets[name] = asset
    return assets


def _role_problems(role: Role, data: dict[str, Any]) -> list[str]:
    kinds = [kind for kind in KINDS if kind in data and kind != Connection.kind]
    if role == "substation":
        problems = [
            f"the substation has no {key}; put it in a node of its own on the same bus"
            for key in [*kinds, "forecast", "history", "panels"]
            if key in data
        ]
        if isinstance(data.get(Connection.kind), list):
            problems.append("the substation has one [reserve] table; write it in single brackets")
        return problems
    problems = []
    if Connection.kind in data:
        problems.append("[reserve] belongs to the substation; remove it")
    if "outsiders" in data:
        problems.append("outsiders belongs to the substation; remove it")
    if role == "consumer" and kinds:
        problems.append(
            f"a consumer has nothing to dispatch, but this one has [{kinds[0]}]; "
            'give it the role "prosumer" in market.toml'
        )
    if role == "battery" and "battery" not in kinds:
        problems.append("a node with the role battery needs a [battery] table; add one")
    return problems


def read_household(
    node: NodeFile, market: Market, label: str | None = None, *, skipped: list[str] | None = None
) -> Household:
    """The node with its forecast, or the substation with the outsiders'.

    `label` names that file in errors. With `skipped`, a faulty row is a gap, and is listed there.
    """
    household = Household(node.id, node.assets)
    if node.outsiders is not None:
        return replace(
            household, outsiders=read_outsiders(node.outsiders, market, label, skipped=skipped)
        )
    needed = [name for name in household.columns if name not in FORECAST_COLUMNS]
    needed = [name for name in needed if not (market.weather and name == OUTDOOR_COLUMN)]
    if node.forecast is None:
        if needed:
            raise InputError(
                f"{label or node.id + '.csv'}: the file is missing, and node {node.id}'s assets "
                f"need its column {needed[0]}; write it"
            )
        return household
    forecast = read_profile(
        node.forecast,
        market.zone,
        required=["demand_kw", *needed],
        optional=[name for name in _OPTIONAL_COLUMNS if name not in needed],
        label=label,
        step_minutes=market.step_minutes,
        gaps=skipped is not None,
        skipped=skipped,
        limit=LARGEST,
    )
    return replace(household, forecast=forecast)


def own_series(market: Market, household: Household, day: Day) -> dict[str, Floats]:
    """The columns of a day's forecast that the node must bring itself, as the weather does not."""
    series = day_series(household, day)
    return {k: v for k, v in series.items() if not (market.weather and k == OUTDOOR_COLUMN)}


def format_node(household: Household) -> str:
    """The text of `nodes/ID.toml`."""
    import tomli_w

    top: dict[str, Any] = {"format": FORMAT, "id": household.id}
    if household.forecast is not None:
        top["forecast"] = f"{household.id}.csv"
    if household.outsiders is not None:
        top["outsiders"] = f"{household.id}.csv"
    text = tomli_w.dumps(top)
    kinds = [asset.kind for asset in household.assets.values()]
    for name, asset in household.assets.items():
        table = asset.model_dump(mode="json", exclude_unset=True, exclude_none=True)
        several = kinds.count(asset.kind) > 1
        if several or name != asset.kind:
            table["name"] = name
        body = tomli_w.dumps({asset.kind: table})
        if several:
            body = body.replace(f"[{asset.kind}]", f"[[{asset.kind}]]", 1)
        text += "\n" + body
    return text
