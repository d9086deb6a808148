"""A network from pandapower's element tables, with the meaning that its power flow gives them."""

from __future__ import annotations

import cmath
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from lemd.errors import InputError
from lemd.formats.text import printable
from lemd.importers.grids.network import (
    NO_VOLTAGE_CONTROL,
    Branch,
    Bus,
    ImportedGrid,
    Injector,
    Storage,
)

# By a table's name, its rows by their index, each with its values by column.
Tables = Mapping[str, Mapping[str, Mapping[str, Any]]]

_UNSUPPORTED = ("trafo3w", "dcline", "xward", "svc", "ssc", "tcsc", "vsc")
TABLES = (
    *("bus", "line", "trafo", "impedance", "switch", "ext_grid", "gen", "sgen", "load", "storage"),
    *("asymmetric_load", "asymmetric_sgen", "motor", "ward", "shunt", *_UNSUPPORTED),
)
# pandapower's r/x for a bus-bus switch that has an impedance.
_SWITCH_DIRECTION = (2 + 1j) / abs(2 + 1j)


def index_name(value: Any) -> str:
    """An index as text. Tables with a gap hold their integers as floats."""
    whole = isinstance(value, float) and value.is_integer()
    return printable(str(int(value) if whole else value))


@dataclass(frozen=True)
class _Row:
    place: str
    index: str
    values: Mapping[str, Any]

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.place} {self.index}: {problem}")

    def number(self, column: str, default: float | None = None) -> float:
        value = self.values.get(column)
        if value is None or value != value or value in (math.inf, -math.inf):
            if default is None:
                raise self.error(
                    f"{column} is missing; set it, and save with pandapower 2 or later"
                )
            return default
        if not isinstance(value, int | float) or abs(value) > 1e30:
            raise self.error(f"{column} is no usable number; correct it")
        return float(value)

    def positive(self, column: str, default: float | None = None) -> float:
        if (value := self.number(column, default)) < 1e-9:
            raise self.error(f"{column} is {value:g}; give a value above zero")
        return value

    def flag(self, column: str, default: bool) -> bool:
        return bool(self.number(column, default))

    def text(self, column: str) -> str:
        value = self.values.get(column)
        return value if isinstance(value, str) else ""

    def bus(self, column: str = "bus") -> str:
        return index_name(self.values.get(column))


class _Reader:
    def __init__(self, tables: Tables, network: ImportedGrid, profiles: bool) -> None:
        self.tables, self.network, self.profiles = tables, network, profiles
        self.opened: dict[str, set[str]] = defaultdict(set)

    def rows(self, table: str, *bus_columns: str) -> Iterator[_Row]:
        """The table's elements that are in service, on buses that are."""
        for index, values in self.tables.get(table, {}).items():
            row = _Row(f"{self.network.label}, {table}", index, values)
            if not row.flag("in_service", True) or index in self.opened[table]:
                continue
            for column in bus_columns:
                if row.bus(column) not in self.tables["bus"]:
                    raise row.error(f"{column} {row.bus(column)} is not a bus; correct it")
            if all(row.bus(column) in self.network.buses for column in bus_columns):
                yield row

    def kv(self, row: _Row, column: str = "bus") -> float:
        return self.network.buses[row.bus(column)].kv

    def read_buses(self) -> None:
        for row in self.rows("bus"):
            band = row.number("min_vm_pu", 0), row.number("max_vm_pu", 2)
            self.network.buses[row.index] = Bus(row.positive("vn_kv"), band, row.text("name"))
        for row in self.rows("switch"):
            table = {"l": "line", "t": "trafo"}.get(row.text("et"))
            if table and not row.flag("closed", True):
                self.opened[table].add(row.bus("element"))
            ends = row.bus(), row.bus("element")
            if row.text("et") == "b" and row.flag("closed", True):
                if not all(bus in self.network.buses for bus in ends):
                    continue
                if (z_ohm := row.number("z_ohm", 0)) > 0:
                    self.network.branches.append(Branch(*ends, z_ohm * _SWITCH_DIRECTION))
                else:
                    self.network.joins.append(ends)

    def read_branches(self) -> None:
        add = self.network.branches.append
        for row in self.rows("line", "from_bus", "to_bus"):
            kv, count = self.kv(row, "from_bus"), row.positive("parallel", 1)
            z_ohm = complex(row.number("r_ohm_per_km"), row.number("x_ohm_per_km"))
            z_ohm *= row.number("length_km") / count * (self.kv(row, "to_bus") / kv) ** 2
            # Converters write 99999 kA for a line without a rating.
            ka = row.number("max_i_ka", 0)
            limit = _rating(row, 1000 * math.sqrt(3) * kv * ka * (ka < 1000))
            add(Branch(row.bus("from_bus"), row.bus("to_bus"), z_ohm, limit))
        for row in self.rows("impedance", "from_bus", "to_bus"):
            z_pu = complex(row.number("rft_pu"), row.number("xft_pu"))
            if z_pu != complex(row.number("rtf_pu", z_pu.real), row.number("xtf_pu", z_pu.imag)):
                raise row.error("differs by direction, which lemd cannot model; make both alike")
            z_ohm = z_pu * self.kv(row, "to_bus") ** 2 / row.positive("sn_mva")
            add(Branch(row.bus("from_bus"), row.bus("to_bus"), z_ohm))
        for row in self.rows("trafo", "hv_bus", "lv_bus"):
            rated, mva = self.windings_kv(row), row.positive("sn_mva")
            z, r = row.positive("vk_percent") / 100, row.number("vkr_percent") / 100
            if abs(r) > z:
                raise row.error("vkr_percent is above vk_percent; correct one of them")
            z_ohm = complex(r, math.sqrt(z * z - r * r)) * rated["lv"] ** 2 / mva
            z_ohm /= row.positive("parallel", 1)
            tap = (rated["hv"] / self.kv(row, "hv_bus")) / (rated["lv"] / self.kv(row, "lv_bus"))
            add(Branch(row.bus("hv_bus"), row.bus("lv_bus"), z_ohm, _rating(row, 1000 * mva), tap))

    def windings_kv(self, row: _Row) -> dict[str, float]:
        """Both sides' rated voltages at the present tap positions."""
        if row.flag("tap_dependency_table", False):
            raise row.error("its tap follows a table, which lemd does not read; use fixed steps")
        kv = {"hv": row.positive("vn_hv_kv"), "lv": row.positive("vn_lv_kv")}
        for tap in ("tap", "tap2"):
            neutral = row.number(f"{tap}_neutral", 0)
            steps = row.number(f"{tap}_pos", neutral) - neutral
            change = steps * row.number(f"{tap}_step_percent", 0) / 100
            side, kind = row.text(f"{tap}_side"), row.text(f"{tap}_changer_type")
            if not change or side not in kv:
                continue
            if abs(change) > 0.5:
                raise row.error(f"{tap}_pos changes the ratio by {change:.0%}; correct it")
            if f"{tap}_changer_type" not in row.values:
                kind = "Ideal" if row.flag(f"{tap}_phase_shifter", False) else "Ratio"
            if kind in ("Ratio", "Symmetrical"):
                angle = math.radians(row.number(f"{tap}_step_degree", 0))
                kv[side] *= abs(1 + cmath.rect(change, angle))
            elif kind != "Ideal":
                factor = 1 / (1 + change) if side == "hv" else 1 + change
                self.network.notes.append(
                    f"Transformer {row.index} is {steps:+g} steps off neutral but has no "
                    f"{tap}_changer_type, so its tap is ignored, as in pandapower's power flow. "
                    f"To apply it, multiply substation_voltage_pu by {factor:.4f}."
                )
        return kv

    def inject(self, row: _Row, sign: int, mw: float, mvar: float, shape: str) -> None:
        """Add a load (`sign` 1) or a generator (-1)."""
        kw, kvar = (1000 * sign * row.number("scaling", 1) * value for value in (mw, mvar))
        reactive = None
        if self.profiles and (shape := row.text("profile") or "flat") != "flat" and sign > 0:
            shape, reactive = f"{shape}_pload", f"{shape}_qload"
        self.network.injectors.append(
            Injector(row.bus(), max(kw, 0), max(-kw, 0), kvar, shape, reactive)
        )

    def read_injectors(self) -> None:
        for row in self.rows("ext_grid", "bus"):
            self.network.feeds[row.bus()] = row.positive("vm_pu", 1)
        for row in self.rows("gen", "bus"):
            if row.flag("slack", False):
                self.network.feeds[row.bus()] = row.positive("vm_pu", 1)
            else:
                self.inject(row, -1, row.number("p_mw"), 0, "flat")
                self.network.notes.append(NO_VOLTAGE_CONTROL)
        for kind, sign in (("load", 1), ("sgen", -1)):
            for row in self.rows(kind, "bus"):
                shape = "load" if sign > 0 else _generator_shape(row)
                self.inject(row, sign, row.number("p_mw"), row.number("q_mvar", 0), shape)
            for row in self.rows(f"asymmetric_{kind}", "bus"):
                mw = sum(row.number(f"p_{phase}_mw", 0) for phase in "abc")
                mvar = sum(row.number(f"q_{phase}_mvar", 0) for phase in "abc")
                self.inject(row, sign, mw, mvar, "load" if sign > 0 else _generator_shape(row))
        for row in self.rows("motor", "bus"):
            mw = row.number("pn_mech_mw") * row.number("loading_percent", 100)
            mw /= row.positive("efficiency_percent", 100)
            mvar = mw * math.tan(math.acos(min(row.positive("cos_phi"), 1)))
            self.inject(row, 1, mw, mvar, "load")
        for row in self.rows("ward", "bus"):
            mw = row.number("ps_mw", 0) + row.number("pz_mw", 0)
            self.inject(row, 1, mw, row.number("qs_mvar", 0) + row.number("qz_mvar", 0), "flat")
        for row in self.rows("shunt", "bus"):
            size = row.number("step", 1) * (self.kv(row) / row.positive("vn_kv", self.kv(row))) ** 2
            self.inject(row, 1, size * row.number("p_mw", 0), size * row.number("q_mvar"), "flat")
        for row in self.rows("storage", "bus"):
            bound = max(abs(row.number("max_p_mw", 0)), abs(row.number("min_p_mw", 0)))
            mw = bound or abs(row.number("sn_mva", 0)) or abs(row.number("p_mw", 0))
            if mw and (mwh := row.number("max_e_mwh", 0)) > 0:
                self.network.storages.append(Storage(row.bus(), 1000 * mwh, 1000 * mw))
            else:
                self.network.notes.append(f"Left out: storage {row.index}, which has no size.")


def _rating(row: _Row, kva: float) -> float | None:
    kva *= row.number("parallel", 1) * row.number("df", 1)
    return kva * (row.number("max_loading_percent", 0) or 100) / 100 if kva > 0 else None


def _generator_shape(row: _Row) -> str:
    words = f"{row.text('type')} {row.text('name')}".lower()
    if re.search(r"wind|\bw[pt]", words):
        return "wind"
    return "flat" if re.search("chp|bio|hydro|diesel|fuel|gas", words) else "solar"


def network_of_tables(
    tables: Tables, label: str, name: str, *, profiles: bool = False
) -> ImportedGrid:
    """With `profiles`, loads and generators take their shapes from SimBench's profile column."""
    if not tables.get("bus"):
        raise InputError(f"{label}: has no buses; save the grid with pandapower.to_json")
    reader = _Reader(tables, ImportedGrid(label, name), profiles)
    for table in _UNSUPPORTED:
        for row in reader.rows(table):
            raise row.error("lemd has no model of this element; replace it, or switch it out")
    reader.read_buses()
    reader.read_branches()
    reader.read_injectors()
    return reader.network


def tables_of_net(net: Any) -> Tables:
    """The tables of a pandapowerNet in memory, with None for every missing value."""
    frames = {name: net[name] for name in TABLES if name in net}
    plain = {name: f.astype(object).where(f.notna(), None) for name, f in frames.items()}
    return {
        name: {index_name(index): row for index, row in frame.to_dict("index").items()}
        for name, frame in plain.items()
    }
