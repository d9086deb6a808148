"""Let OpenDSS build a circuit, in a process of its own: odd input can crash it or keep it busy."""

from __future__ import annotations

import contextlib
import importlib.util
import os
import resource
import subprocess
import sys
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from lemd.errors import InputError
from lemd.formats.text import printable
from lemd.importers.grids.network import MAX_BUSES
from lemd.importers.grids.opendss.script import DssScript

MAX_SECONDS = 120
MAX_MEMORY = 4 * 2**30
MAX_CONDUCTORS = 8

_PROPERTIES = {
    "vsource": "basekv pu r1 x1 r0 x0",
    "transformer": "conns kvs kvas taps %rs xhl normhkva",
    "load": "conn kw kvar status",
    "generator": "conn kw kvar",
    "pvsystem": "conn pmpp %pmpp irradiance kva kvar",
    "storage": "conn kwrated kwhrated %reserve",
    "line": "normamps",
    "reactor": "",
    "capacitor": "",
}


class DssElement(BaseModel):
    """An element that is switched in.

    For each terminal, `nodes` has the node that each conductor meets: 1 to 3 are the phases, and
    0 is earth. `admittance` is its primitive matrix in siemens, flat, as real and imaginary parts.
    """

    kind: str
    name: str
    phases: int
    buses: list[str]
    nodes: list[list[int]]
    properties: dict[str, str]
    admittance: list[float | None]


class DssCircuit(BaseModel):
    """`problem` is why there is none."""

    problem: str = ""
    elements: list[DssElement] = []
    voltage_bases_kv: list[float] = []
    load_factor: float = 1.0
    skipped: list[str] = []


def load_circuit(path: Path, label: str) -> DssCircuit:
    if importlib.util.find_spec("opendssdirect") is None:
        raise InputError(
            f"{label}: OpenDSS files need the OpenDSSDirect.py package; "
            'run pip install ".[opendss]" in lemd\'s checkout'
        )
    command = [sys.executable, "-P", "-m", __name__, str(path)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    try:
        done = subprocess.run(command, capture_output=True, timeout=MAX_SECONDS, env=environment)
    except subprocess.TimeoutExpired:
        raise InputError(
            f"{label}: OpenDSS did not build it in {MAX_SECONDS} seconds; cut out a feeder"
        ) from None
    if done.returncode:
        raise InputError(f"{label}: OpenDSS crashed on it; check that it solves in OpenDSS")
    circuit = DssCircuit.model_validate_json(done.stdout.splitlines()[-1])
    if circuit.problem:
        raise InputError(circuit.problem)
    return circuit


def build_circuit(path: Path) -> DssCircuit:
    """In this process."""
    import opendssdirect

    dss: Any = opendssdirect.dss
    script = DssScript([dss.Executive.Command(n + 1) for n in range(dss.Executive.NumCommands())])
    place = label = printable(str(path), 200)
    try:
        dss.Text.Command("clear")
        for place, command in script.commands(path):  # noqa: B007
            dss.Text.Command(command)
        place = label
        if not dss.Basic.NumCircuits():
            raise InputError(f"{label}: has no New Circuit; name the circuit's master file")
        if dss.Circuit.NumCktElements() > 10 * MAX_BUSES:
            raise InputError(f"{label}: has over {10 * MAX_BUSES:,} elements; cut out a feeder")
        dss.Solution.BuildYMatrix(2, True)
        return DssCircuit(
            elements=_elements(dss, label),
            voltage_bases_kv=dss.Settings.VoltageBases() * ("voltagebases" in script.options),
            load_factor=dss.Solution.LoadMult(),
            skipped=sorted(script.skipped),
        )
    except opendssdirect.DSSException as error:
        said = " ".join(str(error).split())
        raise InputError(f"{place}: OpenDSS refuses it, {printable(said, 300)}") from None


def _elements(dss: Any, label: str) -> list[DssElement]:
    # A switch's control opens it only when the circuit is solved.
    opened = {switch.SwitchedObj().lower() for switch in dss.SwtControls if _opens(dss)}
    found, element = [], dss.CktElement
    for name in dss.Circuit.AllElementNames():
        dss.Circuit.SetActiveElement(name)
        kind, count = name.lower().partition(".")[0], element.NumConductors()
        if kind not in _PROPERTIES or not element.Enabled() or name.lower() in opened:
            continue
        if count > MAX_CONDUCTORS:
            raise InputError(f"{label}: {printable(name)} has {count} conductors; reduce it")
        terminals, phases = range(element.NumTerminals()), range(element.NumPhases())
        gaps = [[element.IsOpen(t + 1, k + 1) for k in phases] for t in terminals]
        if any(map(all, gaps)):
            continue
        if any(map(any, gaps)):
            raise InputError(f"{label}: {printable(name)} is open on some phases; open all or none")
        nodes = list(element.NodeOrder())
        found.append(
            DssElement(
                kind=kind,
                name=printable(name),
                phases=len(phases),
                buses=[printable(bus.partition(".")[0].lower(), 100) for bus in element.BusNames()],
                nodes=[nodes[t * count : (t + 1) * count] for t in terminals],
                properties={key: dss.Properties.Value(key) for key in _PROPERTIES[kind].split()},
                admittance=element.YPrim() if kind in ("line", "reactor", "capacitor") else [],
            )
        )
    return found


def _opens(dss: Any) -> bool:
    return bool(dss.CktElement.Enabled() and dss.Properties.Value("action").lower() == "open")


def _main() -> None:
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_DATA, (MAX_MEMORY, MAX_MEMORY))
    try:
        circuit = build_circuit(Path(sys.argv[1]))
    except InputError as error:
        circuit = DssCircuit(problem=str(error))
    sys.stdout.buffer.write(b"\n" + circuit.model_dump_json().encode())


if __name__ == "__main__":
    _main()
