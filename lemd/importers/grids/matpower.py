"""A network from a MATPOWER case file, with the unit conversions at its foot applied."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np

from lemd.errors import InputError
from lemd.formats.text import refuse
from lemd.importers.grids.matlab import Script
from lemd.importers.grids.network import NO_VOLTAGE_CONTROL, Branch, Bus, ImportedGrid, Injector
from lemd.market.timeline import Floats

MAX_CHARACTERS = 4 * 2**20
# Per-unit results are the same at any voltage; this one only sets the size of the ohms.
_STAND_IN_KV = 10.0


def _numbered(names: str, numbers: Iterable[int]) -> dict[str, int]:
    return dict(zip(names.split(), numbers, strict=True))


# What MATPOWER's idx_* functions return, in their order, which is not always the columns'.
_DECLARATIONS = {
    "idx_bus": _numbered(
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P "
        "LAM_Q MU_VMAX MU_VMIN",
        [*range(1, 5), *range(1, 18)],
    ),
    "idx_brch": _numbered(
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT MU_SF "
        "MU_ST ANGMIN ANGMAX MU_ANGMIN MU_ANGMAX",
        [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    ),
    "idx_gen": _numbered(
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN "
        "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
        [*range(1, 11), *range(22, 26), *range(11, 22)],
    ),
    "idx_cost": _numbered(
        "PW_LINEAR POLYNOMIAL MODEL STARTUP SHUTDOWN NCOST COST", [1, 2, *range(1, 6)]
    ),
}
# The columns that are read of each matrix, counted from zero.
_COLUMNS = {
    "bus": [0, 1, 2, 3, 4, 5, 7, 9, 11, 12],
    "gen": [0, 1, 2, 5, 7],
    "branch": [0, 1, 2, 3, 5, 8, 10],
    "baseMVA": [0],
}


def _matrices(text: str, label: str) -> dict[str, Floats]:
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"{label}: is larger than the limit of 4 MiB; cut out one feeder")
    script = Script(text, label, _DECLARATIONS)
    # Version 1 of the format returns the matrices one by one.
    prefix = "" if len(script.outputs) > 1 else f"{(script.outputs or ['mpc'])[0]}."
    if len(script.variables.get(f"{prefix}dcline", ())):
        raise InputError(f"{label}: lemd has no model of a DC line; remove {prefix}dcline")
    found = {}
    for field, columns in _COLUMNS.items():
        name = prefix + field
        matrix = script.variables.get(name, np.zeros((0, 0)))
        if field == "gen" and not matrix.size:
            matrix = np.zeros((0, columns[-1] + 1))
        if matrix.shape[1] <= columns[-1] or (field != "gen" and not len(matrix)):
            raise InputError(f"{label}: {name} is missing or has too few columns; complete it")
        if field == "branch":
            matrix[np.isposinf(matrix[:, 5]), 5] = 0
        found[field] = matrix[:, columns]
        if len(bad := np.argwhere(~(abs(found[field]) < 1e15))):
            row, column = bad[0][0] + 1, columns[bad[0][1]] + 1
            raise InputError(f"{label}: {name}({row}, {column}) is no usable number; correct it")
        promise = rf"(?im)^[ \t]*{re.escape(name)} *= *\[[ \t]*%.{{0,80}}(ohm|kW).{{0,80}}below"
        if name not in script.changed and re.search(promise, text):
            raise InputError(
                f"{label}: the comment on {name} says that its units are converted below, but no "
                "code does; restore the end of the file, or remove the comment if it is wrong"
            )
    return found


def parse_matpower(text: str, label: str, name: str, kv: float | None = None) -> ImportedGrid:
    """`kv` stands in where the case gives a bus no baseKV."""
    matrices, network, problems = _matrices(text, label), ImportedGrid(label, name), []
    if matrices["baseMVA"].size != 1 or (base_mva := matrices["baseMVA"].item()) < 1e-9:
        raise InputError(f"{label}: baseMVA must be one number above zero; correct it")
    listed = set()
    for number, kind, mw, mvar, gs, bs, vm, base_kv, high, low in matrices["bus"].tolist():
        if (bus := f"{number:.15g}") in listed:
            problems.append(f"{label}: bus {bus} is listed twice; remove one row")
        listed.add(bus)
        if kind == 4:
            continue
        network.buses[bus] = Bus(base_kv if base_kv > 1e-9 else kv or _STAND_IN_KV, (low, high))
        if kind == 3:
            network.feeds[bus] = vm
        for kw, kvar, shape in ((1e3 * mw, 1e3 * mvar, "load"), (1e3 * gs, -1e3 * bs, "flat")):
            if kw or kvar:
                network.injectors.append(Injector(bus, max(kw, 0), max(-kw, 0), kvar, shape))
    if kv is None and (matrices["bus"][:, 7] <= 1e-9).any():
        network.notes.append(
            f"baseKV is missing, so ohms are stated at {_STAND_IN_KV:g} kV (--kv)."
        )

    def known(place: str, *numbers: float) -> list[str] | None:
        buses = [f"{number:.15g}" for number in numbers]
        problems.extend(
            f"{label}: {place} names the unknown bus {bus}; correct it"
            for bus in buses
            if bus not in listed
        )
        return buses if all(bus in network.buses for bus in buses) else None

    for row, (number, mw, mvar, vg, status) in enumerate(matrices["gen"].tolist(), 1):
        if status > 0 and (at := known(f"gen row {row}", number)):
            if at[0] in network.feeds:
                network.feeds[at[0]] = vg
            else:
                kw = 1e3 * mw
                network.injectors.append(
                    Injector(at[0], max(-kw, 0), max(kw, 0), -1e3 * mvar, "flat")
                )
                network.notes.append(NO_VOLTAGE_CONTROL)
    for row, (one, other, r, x, mva, tap, status) in enumerate(matrices["branch"].tolist(), 1):
        if status and (ends := known(f"branch row {row}", one, other)):
            if r < 0 or not 0.5 <= (tap or 1) <= 2:
                problems.append(
                    f"{label}: branch row {row} has a negative resistance, or a ratio far from 1; "
                    "correct it"
                )
            z_ohm = complex(r, x) * network.buses[ends[1]].kv ** 2 / base_mva
            limit = 1000 * mva if mva > 0 else None
            network.branches.append(Branch(ends[0], ends[1], z_ohm, limit, tap or 1.0))
    refuse(label, problems)
    return network
