"""Read and write `market.toml`."""

from __future__ import annotations

import hashlib
import json
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict
from datetime import time
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo

from pydantic import Field, field_validator

from lemd.errors import InputError
from lemd.formats.schema import FORMAT, Name, TomlTable, format_problem, parse, suggestion
from lemd.formats.service_tables import SourceTable, WeatherTable, source_data, weather_data
from lemd.formats.toml_file import read_toml
from lemd.market.assets.base import UNQUOTED, NonNegative, Number, Positive
from lemd.market.grid import Grid, GridModel, Line, Phases, tree_problems
from lemd.market.public import (
    FEWEST_PARTIES,
    Deadlines,
    Market,
    Node,
    Risk,
    Role,
    SettlementRules,
)

Epsilon = Annotated[float, Field(ge=1e-9, le=0.5, strict=True), UNQUOTED]


def split_address(address: str) -> tuple[str, int]:
    """`host:port`, or `[v6 address]:port`, in its two parts."""
    found = re.fullmatch(r"(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9_.-]+)):(\d{1,5})", address)
    if not found or int(found[3]) > 65535:
        raise ValueError(f'{address!r} is not an address; write "host:port"')
    return found[1] or found[2], int(found[3])


class _NodeTable(TomlTable):
    id: Name
    bus: Name
    role: Role
    address: str | None = None
    connection_kva: Positive | None = None
    phases: Phases = Node.phases

    @field_validator("id")
    @classmethod
    def _file_name(cls, name: str) -> str:
        if (
            not 0 < len(name.encode()) <= 120
            or re.search(r"[/\\]|^[. ]| $", name)
            or not name.isprintable()
        ):
            raise ValueError(
                f"{name!r} cannot name a file; use up to 120 printable characters, "
                "with no slash and no leading dot or space"
            )
        return name

    @field_validator("address")
    @classmethod
    def _address(cls, address: str) -> str:
        split_address(address)
        return address


class _LineTable(TomlTable):
    from_bus: Name = Field(alias="from")
    to_bus: Name = Field(alias="to")
    r_ohm: NonNegative
    x_ohm: Number
    limit_kva: Positive | None = None
    r0_ohm: NonNegative | None = None
    x0_ohm: Number | None = None


class _GridTable(TomlTable):
    nominal_kv: Positive
    voltage_min_pu: Positive = Grid.voltage_min_pu
    voltage_max_pu: Positive = Grid.voltage_max_pu
    substation_voltage_pu: Positive = Grid.substation_voltage_pu
    model: GridModel = Grid.model
    outsiders: bool = Grid.outsiders
    lines: Any = None


class _SettlementTable(TomlTable):
    imbalance: Literal["two-price", "netted"] = SettlementRules.imbalance
    recovery: Literal["equal", "scheduled"] = SettlementRules.recovery
    rent: Literal["operator", "members"] = SettlementRules.rent
    final_after_days: int = Field(default=SettlementRules.final_after_days, ge=0, le=366)


class _Prices(TomlTable):
    file: str = "prices.csv"
    tariff_per_mwh: NonNegative = 0.0
    import_tariff_per_mwh: Number | None = None
    export_tariff_per_mwh: Number | None = None
    local_fee_per_mwh: NonNegative = 0.0
    source: SourceTable | None = None


class _Risk(TomlTable):
    voltage: Epsilon = Risk.voltage
    line: Epsilon = Risk.line
    generation: Epsilon = Risk.generation
    battery: Epsilon = Risk.battery


class _Deadlines(TomlTable):
    clearing: time = Deadlines.clearing
    settlement: time = Deadlines.settlement
    join_seconds: Positive = Deadlines.join_seconds
    silence_seconds: Positive | None = None
    session_seconds: Positive = Deadlines.session_seconds
    retry_seconds: Positive = Deadlines.retry_seconds
    keep_shares_days: int = Field(default=Deadlines.keep_shares_days, ge=0, le=36500)

    def resolved(self) -> Deadlines:
        # Whoever wants a short wait for peers also wants a frozen one to be noticed soon.
        silence = self.silence_seconds or min(max(self.join_seconds, 5), Deadlines.silence_seconds)
        return Deadlines(**{**dict(self), "silence_seconds": float(silence)})


class _MarketTable(TomlTable):
    format: Any = FORMAT
    name: Name
    currency: str
    timezone: str
    step_minutes: int = Field(gt=0)
    committee: list[Name] | None = None
    quorum: int | None = Field(default=None, ge=FEWEST_PARTIES, strict=True)
    value_of_lost_load_per_mwh: Positive | None = None
    nodes: Any
    grid: Any
    prices: Any = None
    risk: Any = None
    deadlines: Any = None
    settlement: Any = None
    weather: WeatherTable | None = None

    @field_validator("timezone")
    @classmethod
    def _zone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            raise ValueError(f"{name!r} is not a time zone; use one like Europe/Zurich") from None
        return name

    @field_validator("step_minutes")
    @classmethod
    def _step(cls, minutes: int) -> int:
        if 60 % minutes:
            raise ValueError(f"{minutes} does not divide an hour; use 15, 30 or 60, for example")
        return minutes


def read_market(path: Path, label: str | None = None) -> Market:
    label = label or str(path)
    return parse_market(read_toml(path, label), label)


def parse_market(data: dict[str, Any], label: str = "market.toml") -> Market:
    """The market that `data` describes, or an InputError with all of its faults."""
    problems = format_problem(data)
    if problems:
        raise InputError(f"{label}: {problems[0]}")
    top = parse(_MarketTable, data, "", problems)
    raw_grid = data.get("grid")
    grid = parse(_GridTable, raw_grid, "grid", problems) if raw_grid is not None else None
    prices = parse(_Prices, data.get("prices", {}), "prices", problems)
    risk = parse(_Risk, data.get("risk", {}), "risk", problems)
    deadlines = parse(_Deadlines, data.get("deadlines", {}), "deadlines", problems)
    rules = parse(_SettlementTable, data.get("settlement", {}), "settlement", problems)
    raw_nodes = _listed(data, "nodes", "nodes", problems)
    raw_lines = _listed(raw_grid, "lines", "grid.lines", problems)
    nodes = [parse(_NodeTable, raw, f"nodes[{n}]", problems) for n, raw in enumerate(raw_nodes, 1)]
    lines = [
        parse(_LineTable, raw, f"grid.lines[{n}]", problems) for n, raw in enumerate(raw_lines, 1)
    ]
    problems += _layout_problems(data, raw_nodes, raw_lines)
    if grid and not grid.voltage_min_pu <= grid.substation_voltage_pu <= grid.voltage_max_pu:
        problems.append(
            f"grid: the substation's voltage ({grid.substation_voltage_pu:g} pu) is not between "
            f"voltage_min_pu ({grid.voltage_min_pu:g}) and voltage_max_pu "
            f"({grid.voltage_max_pu:g}); correct one of them"
        )
    if problems or not (top and grid and prices and risk and deadlines and rules):
        raise InputError(*(f"{label}: {problem}" for problem in problems))
    members = tuple(Node(**dict(node)) for node in nodes if node)
    root = next(node.bus for node in members if node.role == "substation")
    tree = tuple(Line(**dict(line)) for line in lines if line)
    tariffs = [prices.import_tariff_per_mwh, prices.export_tariff_per_mwh]
    inward, outward = (prices.tariff_per_mwh if tariff is None else tariff for tariff in tariffs)
    return Market(
        top.name,
        top.currency,
        top.timezone,
        top.step_minutes,
        members,
        Grid(**{**dict(grid), "root": root, "lines": tree}),
        inward,
        outward,
        Risk(**dict(risk)),
        None if top.committee is None else tuple(n.id for n in members if n.id in top.committee),
        top.quorum,
        top.value_of_lost_load_per_mwh,
        deadlines.resolved(),
        prices.file,
        SettlementRules(**dict(rules)),
        prices.local_fee_per_mwh,
        prices.source.resolved() if prices.source else None,
        top.weather.resolved() if top.weather else None,
    )


def _listed(table: Any, key: str, place: str, problems: list[str]) -> list[Any]:
    value = table.get(key, []) if isinstance(table, dict) else []
    if isinstance(value, list):
        return value
    problems.append(f"{place} should be a list of tables, as in [{{ ... }}, {{ ... }}]")
    return []


def _layout_problems(data: dict[str, Any], raw_nodes: list[Any], raw_lines: list[Any]) -> list[str]:
    """The faults between entries. These read the raw tables, so that other faults hide none."""
    nodes = [raw for raw in raw_nodes if isinstance(raw, dict) and "id" in raw]
    ids = [str(node["id"]) for node in nodes]
    problems = [
        f"nodes: the id {name} is used {count} times (ignoring case); give each node its own"
        for name, count in Counter(name.casefold() for name in ids).items()
        if count > 1
    ]
    problems += [
        f"nodes: {count} nodes have the address {address}; give each node its own"
        for address, count in Counter(str(n["address"]) for n in nodes if "address" in n).items()
        if count > 1
    ]
    if len(raw_nodes) < FEWEST_PARTIES:
        problems.append(
            f"nodes: fewer than three parties ({len(raw_nodes)}) can hide nothing from each other; "
            f"list at least {FEWEST_PARTIES}"
        )
    lines = [
        Line(str(raw["from"]), str(raw["to"]), 0, 0)
        for raw in raw_lines
        if isinstance(raw, dict) and "from" in raw and "to" in raw
    ]
    roots = [str(node.get("bus")) for node in nodes if node.get("role") == "substation"]
    if len(roots) != 1:
        problems.append(f"nodes: {len(roots)} have the role substation; give it to exactly one")
    buses = dict.fromkeys(bus for line in lines for bus in (line.from_bus, line.to_bus))
    buses = buses or dict.fromkeys(roots)
    problems += [
        f"nodes: node {node['id']} is on the unknown bus {node['bus']}, which no line reaches; "
        "correct its bus, or add the line"
        for node in nodes
        if "bus" in node and str(node["bus"]) not in buses
    ]
    if buses:
        root = roots[0] if roots and roots[0] in buses else next(iter(buses))
        problems += [f"grid.lines: {problem}" for problem in tree_problems(root, lines)]
    holders = ids
    if isinstance(data.get("committee"), list):
        holders = list(dict.fromkeys(str(name) for name in data["committee"]))
        problems += [
            f"committee: {name} is not a node; {suggestion(name, ids)}"
            for name in holders
            if name not in ids
        ]
        if len(holders) < FEWEST_PARTIES:
            problems.append(
                f"committee: fewer than three members ({len(holders)}) can hide nothing; "
                f"name at least {FEWEST_PARTIES}"
            )
    quorum = data.get("quorum")
    if isinstance(quorum, int) and not len(holders) // 2 < quorum <= len(holders):
        problems.append(
            f"quorum ({quorum}) must be more than half of the {len(holders)} nodes that hold "
            "shares, and no more than all of them"
        )
    return problems


def _changed(value: Any, *names: str) -> dict[str, Any]:
    """The named fields that differ from their defaults.

    Keys that came after format 1's release are written this way, which keeps older digests.
    """
    found = {name: getattr(value, name) for name in names}
    return {name: item for name, item in found.items() if item != getattr(type(value), name)}


def market_data(market: Market) -> dict[str, Any]:
    """The market as the tables of its file, from which `parse_market` gives it back."""

    def present(table: dict[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in table.items() if value is not None}

    grid = market.grid
    tariffs = {
        "import_tariff_per_mwh": market.import_tariff_per_mwh,
        "export_tariff_per_mwh": market.export_tariff_per_mwh,
    }
    if market.import_tariff_per_mwh == market.export_tariff_per_mwh:
        tariffs = {"tariff_per_mwh": market.import_tariff_per_mwh}
    deadlines = {
        key: value.isoformat() if isinstance(value, time) else value
        for key, value in asdict(market.deadlines).items()
    }
    lines = [
        {"from": line.from_bus, "to": line.to_bus, "r_ohm": line.r_ohm, "x_ohm": line.x_ohm}
        | _changed(line, "limit_kva", "r0_ohm", "x0_ohm")
        for line in grid.lines
    ]
    return present(
        {
            "format": FORMAT,
            "name": market.name,
            "currency": market.currency,
            "timezone": market.timezone,
            "step_minutes": market.step_minutes,
            "committee": list(market.committee) if market.committee else None,
            "quorum": market.quorum,
            "value_of_lost_load_per_mwh": market.value_of_lost_load_per_mwh,
            "nodes": [
                {"id": node.id, "bus": node.bus, "role": node.role}
                | _changed(node, "address", "connection_kva", "phases")
                for node in market.nodes
            ],
            "prices": {"file": market.prices_file, **tariffs}
            | _changed(market, "local_fee_per_mwh")
            | present({"source": source_data(market.price_source)}),
            "weather": weather_data(market.weather),
            "settlement": _changed(market.settlement, *asdict(market.settlement)) or None,
            "risk": asdict(market.risk),
            "deadlines": deadlines,
            "grid": {
                "nominal_kv": grid.nominal_kv,
                "voltage_min_pu": grid.voltage_min_pu,
                "voltage_max_pu": grid.voltage_max_pu,
                "substation_voltage_pu": grid.substation_voltage_pu,
                **_changed(grid, "model", "outsiders"),
                "lines": lines,
            },
        }
    )


def format_market(market: Market) -> str:
    """The text of `market.toml`, with a line for each node and each line of the grid."""
    import tomli_w

    def pair(key: str, value: Any) -> str:
        if isinstance(value, list) and value and isinstance(value[0], dict):
            rows = (", ".join(pair(*item) for item in row.items()) for row in value)
            return f"{key} = [\n" + "".join(f"  {{ {row} }},\n" for row in rows) + "]"
        if isinstance(value, list):
            return f"{key} = {json.dumps(value, ensure_ascii=False)}"
        return tomli_w.dumps({key: float(value) if isinstance(value, float) else value}).strip()

    def tables(prefix: str, parent: dict[str, Any]) -> Iterator[str]:
        for name, table in parent.items():
            if isinstance(table, dict):
                yield from ("", f"[{prefix}{name}]")
                yield from (pair(*item) for item in table.items() if not isinstance(item[1], dict))
                yield from tables(f"{prefix}{name}.", table)

    data = market_data(market)
    data["deadlines"] = {
        key: value
        for key, value in data["deadlines"].items()
        if key in ("clearing", "settlement", "join_seconds")
        or value != getattr(_Deadlines(join_seconds=market.deadlines.join_seconds).resolved(), key)
    }
    text = [pair(key, value) for key, value in data.items() if not isinstance(value, dict)]
    return "\n".join([*text, *tables("", data)]) + "\n"


@lru_cache(maxsize=4)
def market_digest(market: Market) -> str:
    """A hash of the market's meaning, which transcripts of format 1 are bound to.

    Where nodes listen, how long they wait and where the prices come from change no outcome,
    so they are left out. A key that is added later must be left out while it has its default.
    """
    data = market_data(market)
    del data["deadlines"], data["prices"]["file"]
    data["prices"].pop("source", None)
    data.get("weather", {}).pop("url", None)
    for node in data["nodes"]:
        node.pop("address", None)
    # The round trip writes 4000 and 4000.0 alike.
    plain = json.loads(json.dumps(data), parse_int=float)
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()
