"""A two-winding transformer of pandapower as a branch."""

from __future__ import annotations

import cmath
import math
import re

from lemd.importers.grids.network import Branch
from lemd.importers.grids.pandapower_element import Element


def transformer(row: Element, hv_kv: float, lv_kv: float, notes: list[str]) -> Branch:
    """`hv_kv` and `lv_kv` are its buses' nominal voltages."""
    rated, mva = _windings_kv(row, notes), row.positive("sn_mva")
    base_ohm = rated["lv"] ** 2 / mva / row.positive("parallel", 1)
    z_ohm = base_ohm * _short_circuit_pu(row, "vk_percent", "vkr_percent")
    tap = (rated["hv"] / hv_kv) / (rated["lv"] / lv_kv)
    # It is full when either winding carries its rated current.
    usable = min(tap * hv_kv / row.positive("vn_hv_kv"), lv_kv / row.positive("vn_lv_kv"))
    group = re.sub(r"[\d\s]", "", row.text("vector_group").lower())
    return Branch(
        row.bus("hv_bus"),
        row.bus("lv_bus"),
        z_ohm,
        row.rating_kva(1000 * mva * usable),
        tap,
        _zero_sequence_ohm(row, group, base_ohm),
        blocks_zero=group != "ynyn",
    )


def _short_circuit_pu(row: Element, whole: str, real: str) -> complex:
    z, r = row.positive(whole) / 100, row.number(real) / 100
    if abs(r) > z:
        raise row.error(f"{real} is above {whole}; correct one of them")
    return complex(r, math.sqrt(z * z - r * r))


def _zero_sequence_ohm(row: Element, group: str, base_ohm: float) -> complex:
    """Seen from the low-voltage side, in the T model of `runpp_3ph`. The default is a Dyn."""
    # pandapower reads a zero as "the same as in the positive sequence".
    whole, real = (
        f"{name}0_percent" if row.number(f"{name}0_percent", 0) else f"{name}_percent"
        for name in ("vk", "vkr")
    )
    leakage = base_ohm * _short_circuit_pu(row, whole, real)
    ratio = complex(row.number("mag0_rx", 0), 1)
    core = abs(leakage) * row.number("mag0_percent", 0) / 100 * ratio / abs(ratio)
    leakage += 3 * complex(row.number("rn_ohm", 0), row.number("xn_ohm", 0))
    primary = row.number("si0_hv_partial", 0.9) * leakage
    if group == "yyn":
        return leakage - primary + core
    if group == "dyn" and core and primary + core:
        return leakage - primary + primary * core / (primary + core)
    return leakage


def _windings_kv(row: Element, notes: list[str]) -> dict[str, float]:
    """Both sides' rated voltages at the present tap positions."""
    if row.flag("tap_dependency_table", False):
        raise row.error("its tap follows a table, which lemd does not read; use fixed steps")
    kv = {"hv": row.positive("vn_hv_kv"), "lv": row.positive("vn_lv_kv")}
    for tap in ("tap", "tap2"):
        neutral = row.number(f"{tap}_neutral", 0)
        steps = row.number(f"{tap}_pos", neutral) - neutral
        change = steps * row.number(f"{tap}_step_percent", 0) / 100
        side, kind = row.text(f"{tap}_side"), row.text(f"{tap}_changer_type")
        if f"{tap}_changer_type" not in row.values and f"{tap}_phase_shifter" in row.values:
            kind = "Ideal" if row.flag(f"{tap}_phase_shifter", False) else "Ratio"
        if not change or kind == "Ideal":
            continue
        ignored = "so its tap is ignored, as in pandapower's power flow."
        if not row.has(f"{tap}_neutral") or side not in kv:
            lacking = f"{tap}_neutral" if side in kv else f"{tap}_side"
            notes.append(f"Transformer {row.index} has a {tap}_pos but no {lacking}, {ignored}")
        elif abs(change) > 0.5:
            raise row.error(f"{tap}_pos changes the ratio by {change:.0%}; correct it")
        elif kind in ("Ratio", "Symmetrical"):
            angle = math.radians(row.number(f"{tap}_step_degree", 0))
            kv[side] *= abs(1 + cmath.rect(change, angle))
        else:
            factor = 1 / (1 + change) if side == "hv" else 1 + change
            notes.append(
                f"Transformer {row.index} is {steps:+g} steps off neutral but has no "
                f"{tap}_changer_type, {ignored} To apply it, multiply substation_voltage_pu by "
                f"{factor:.4f}."
            )
    return kv
