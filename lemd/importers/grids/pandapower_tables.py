"""A network from pandapower's element tables, with the meaning that its power flow gives them."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from lemd.errors import InputError
from lemd.importers.grids.network import (
    BETWEEN_PHASES,
    NO_VOLTAGE_CONTROL,
    Branch,
    Bus,
    ImportedGrid,
    Storage,
    listing,
    star_powers,
)
from lemd.importers.grids.pandapower_element import Element, index_name
from lemd.importers.grids.pandapower_transformer import transformer

# By a table's name, its rows by their index, each with its values by column.
Tables = Mapping[str, Mapping[str, Mapping[str, Any]]]

_UNSUPPORTED = ("trafo3w", "dcline", "xward", "svc", "ssc", "tcsc", "vsc")
_SHUNT_STEPS = "shunt_characteristic_table"
TABLES = (
    *("bus", "line", "trafo", "impedance", "switch", "ext_grid", "gen", "sgen", "load", "storage"),
    *("asymmetric_load", "asymmetric_sgen", "motor", "ward", "shunt", _SHUNT_STEPS, *_UNSUPPORTED),
)
# pandapower's r/x for a bus-bus switch that has an impedance.
_SWITCH_DIRECTION = (2 + 1j) / abs(2 + 1j)
_PLANT_WORDS = {
    "solar": "pv|solar|photovoltai[ck]s?",
    "wind": "wind|wp|wt|wea|wka",
    "flat": "chp|bhkw|kwk|bio|biogas|biomasse?|hydro|wasserkraft|diesel|fuel|fuelcell|gas",
}
_PLANT_ENDINGS = "(?:park|farm|turbine|mill|rad|power|plant|gen|kraft|energie|anlage|werk){0,2}"


class _Reader:
    def __init__(self, tables: Tables, network: ImportedGrid, profiles: bool) -> None:
        self.tables, self.network, self.profiles = tables, network, profiles
        self.opened: dict[str, set[str]] = defaultdict(set)
        self.by_name: list[str] = []
        self.shunt_steps = {
            (row.number("id_characteristic", -1), row.number("step", -1)): row
            for row in self.rows(_SHUNT_STEPS)
        }

    def rows(self, table: str, *bus_columns: str) -> Iterator[Element]:
        """The table's elements that are in service, on buses that are."""
        for index, values in self.tables.get(table, {}).items():
            row = Element(f"{self.network.label}, {table}", index, values)
            if not row.flag("in_service", True) or index in self.opened[table]:
                continue
            for column in bus_columns:
                if row.bus(column) not in self.tables["bus"]:
                    raise row.error(f"{column} {row.bus(column)} is not a bus; correct it")
            if all(row.bus(column) in self.network.buses for column in bus_columns):
                yield row

    def kv(self, row: Element, column: str = "bus") -> float:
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
                    z = z_ohm * _SWITCH_DIRECTION
                    self.network.branches.append(Branch(*ends, z, z0_ohm=z))
                else:
                    self.network.joins.append(ends)

    def read_branches(self) -> None:
        add = self.network.branches.append
        for row in self.rows("line", "from_bus", "to_bus"):
            kv, to_kv = self.kv(row, "from_bus"), self.kv(row, "to_bus")
            km = row.number("length_km") / row.positive("parallel", 1) * (to_kv / kv) ** 2
            z_ohm = km * complex(row.number("r_ohm_per_km"), row.number("x_ohm_per_km"))
            z0_ohm = km * complex(row.number("r0_ohm_per_km", 0), row.number("x0_ohm_per_km", 0))
            # Converters write 99999 kA for a line without a rating.
            ka = row.number("max_i_ka", 0)
            limit = row.rating_kva(1000 * math.sqrt(3) * min(kv, to_kv) * ka * (ka < 1000))
            add(Branch(row.bus("from_bus"), row.bus("to_bus"), z_ohm, limit, z0_ohm=z0_ohm or None))
        for row in self.rows("impedance", "from_bus", "to_bus"):
            z_pu = complex(row.number("rft_pu"), row.number("xft_pu"))
            if z_pu != complex(row.number("rtf_pu", z_pu.real), row.number("xtf_pu", z_pu.imag)):
                raise row.error("differs by direction, which lemd cannot model; make both alike")
            base_ohm = self.kv(row, "to_bus") ** 2 / row.positive("sn_mva")
            z0_ohm = base_ohm * complex(row.number("rft0_pu", 0), row.number("xft0_pu", 0))
            ends = row.bus("from_bus"), row.bus("to_bus")
            add(Branch(*ends, base_ohm * z_pu, z0_ohm=z0_ohm or None))
            for bus, end in zip(ends, "ft", strict=True):
                if shunt := complex(row.number(f"g{end}_pu", 0), -row.number(f"b{end}_pu", 0)):
                    kva = 1000 * row.positive("sn_mva") * shunt
                    self.network.add_power(bus, [kva / 3] * 3, "flat")
        for row in self.rows("trafo", "hv_bus", "lv_bus"):
            add(
                transformer(row, self.kv(row, "hv_bus"), self.kv(row, "lv_bus"), self.network.notes)
            )

    def inject(self, row: Element, sign: int, mva: complex | Sequence[complex], shape: str) -> None:
        """Add a load (`sign` 1) or a generator (-1), with its whole power or each phase's."""
        by_phase = mva if isinstance(mva, Sequence) else [mva / 3] * 3
        reactive = None
        if self.profiles and (shape := row.text("profile") or "flat") != "flat" and sign > 0:
            shape, reactive = f"{shape}_pload", f"{shape}_qload"
        drawn_kva = [1000 * sign * row.number("scaling", 1) * part for part in by_phase]
        self.network.add_power(row.bus(), drawn_kva, shape, reactive)

    def read_injectors(self) -> None:
        for row in self.rows("ext_grid", "bus"):
            self.network.feeds[row.bus()] = row.positive("vm_pu", 1)
        for row in self.rows("gen", "bus"):
            if row.flag("slack", False):
                self.network.feeds[row.bus()] = row.positive("vm_pu", 1)
            else:
                self.inject(row, -1, row.number("p_mw"), self.plant_shape(row, "flat"))
                self.network.notes.append(NO_VOLTAGE_CONTROL)
        for kind, sign in (("load", 1), ("sgen", -1)):
            for row in self.rows(kind, "bus"):
                shape = "load" if sign > 0 else self.plant_shape(row, "solar")
                self.inject(row, sign, complex(row.number("p_mw"), row.number("q_mvar", 0)), shape)
            for row in self.rows(f"asymmetric_{kind}", "bus"):
                mva = [
                    complex(row.number(f"p_{k}_mw", 0), row.number(f"q_{k}_mvar", 0)) for k in "abc"
                ]
                if row.text("type") == "delta" and len(set(mva)) > 1:
                    mva = star_powers(mva)
                    self.network.notes.append(BETWEEN_PHASES)
                self.inject(row, sign, mva, "load" if sign > 0 else self.plant_shape(row, "solar"))
        for row in self.rows("motor", "bus"):
            mw = row.number("pn_mech_mw") * row.number("loading_percent", 100)
            mw /= row.positive("efficiency_percent", 100)
            mvar = mw * math.tan(math.acos(min(row.positive("cos_phi"), 1)))
            self.inject(row, 1, complex(mw, mvar), "load")
        for row in self.rows("ward", "bus"):
            mw = row.number("ps_mw", 0) + row.number("pz_mw", 0)
            mvar = row.number("qs_mvar", 0) + row.number("qz_mvar", 0)
            self.inject(row, 1, complex(mw, mvar), "flat")
        for row in self.rows("shunt", "bus"):
            size = (self.kv(row) / row.positive("vn_kv", self.kv(row))) ** 2
            self.inject(row, 1, size * self.shunt_mva(row), "flat")
        if self.by_name and not self.profiles:
            self.network.notes.append(
                f"Their names, for want of a type, tell the kind of {listing(self.by_name)}."
            )

    def plant_shape(self, row: Element, default: str) -> str:
        """A generator's type tells what drives it. Its name counts only where the type does not."""
        if typed := _plant_kind(row.text("type")):
            return typed
        if (named := _plant_kind(row.text("name")) or default) != default:
            self.by_name.append(f"generator {row.index} ({named})")
        return named

    def shunt_mva(self, row: Element) -> complex:
        """At its rated voltage and its present step."""
        step = row.number("step", 1)
        if not row.flag("step_dependency_table", False):
            return step * complex(row.number("p_mw", 0), row.number("q_mvar"))
        if (entry := self.shunt_steps.get((row.number("id_characteristic_table"), step))) is None:
            raise row.error(f"{_SHUNT_STEPS} has no row for its step {step:g}; add that row")
        return complex(entry.number("p_mw", 0), entry.number("q_mvar", 0))

    def read_storages(self) -> None:
        """pandapower counts charging as positive."""
        one_way = []
        for row in self.rows("storage", "bus"):
            stated = max(row.number("max_p_mw", 0), 0), max(-row.number("min_p_mw", 0), 0)
            rated = abs(row.number("sn_mva", 0))
            usual = min(max(stated), rated) or max(stated) or rated or abs(row.number("p_mw", 0))
            if not usual or (kwh := 1000 * row.number("max_e_mwh", 0)) <= 0:
                self.network.notes.append(f"Left out: storage {row.index}, which has no size.")
                continue
            one_way += [row.index] * (any(stated) and not all(stated))
            charge_kw, discharge_kw = (1000 * (mw or usual) for mw in stated)
            least_kwh = 1000 * row.number("min_e_mwh", 0)
            self.network.storages.append(
                Storage(row.bus(), kwh, charge_kw, discharge_kw, least_kwh)
            )
        if one_way:
            self.network.notes.append(
                f"Storages {listing(one_way)} state a power for one direction only, and get it, "
                "up to their sn_mva, for the other too."
            )


def _plant_kind(text: str) -> str | None:
    """By whole words, so that neither Gasthof nor Windeck counts."""
    words = re.findall(r"[^\W\d_]+", text[:200].lower())
    for kind, pattern in _PLANT_WORDS.items():
        if any(re.fullmatch(f"(?:{pattern}){_PLANT_ENDINGS}", word) for word in words):
            return kind
    return None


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
    reader.read_storages()
    return reader.network


def tables_of_net(net: Any) -> Tables:
    """The tables of a pandapowerNet in memory, with None for every missing value."""
    frames = {name: net[name] for name in TABLES if net.get(name) is not None}
    plain = {name: f.astype(object).where(f.notna(), None) for name, f in frames.items()}
    return {
        name: {index_name(index): row for index, row in frame.to_dict("index").items()}
        for name, frame in plain.items()
    }
