"""The secure solver of a simulation: a daemon for each node, on loopback."""

from __future__ import annotations

import json
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from lemd.errors import ClearingError, InputError, LemdError
from lemd.formats.folder import write_case
from lemd.formats.market_file import format_market
from lemd.formats.meter_file import format_meter
from lemd.formats.node_file import read_node
from lemd.formats.output import replace_file
from lemd.market.case import Case
from lemd.market.outcome import Clearing
from lemd.market.private import NodeDay
from lemd.market.public import MarketDay, Method
from lemd.market.settlement import Settlement
from lemd.node.store import Outcome, Store
from lemd.records.market import METHOD
from lemd.records.messages import Job, Kind
from lemd.simulation.engine import News, Settled, Watcher
from lemd.simulation.launcher import Launcher
from lemd.simulation.physics import Operation
from lemd.transport.identity import certificate_path, generate

Stored = TypeVar("Stored", bound=Outcome)


class Fleet:
    """The simulator plays the world: it reads what each node wrote, and writes its meter."""

    def __init__(self, launcher: Launcher, case: Case, state: Path, watcher: Watcher) -> None:
        self._launcher, self._market, self._state = launcher, case.market, state
        self._watcher = watcher
        # What each node measured of its latest clearing: seconds, CPU, bytes and rounds.
        self.usage: dict[str, Any] = {}

    def _run(self, public: MarketDay, until: str, kind: Kind) -> None:
        self._launcher.send({"day": public.day.date.isoformat(), "until": until})
        job, busy = Job(public.day.date, kind), set(self._market.ids)
        deadline = time.monotonic() + self._market.deadlines.session_seconds + 120 + len(busy)
        while busy:
            news = self._launcher.receive(deadline)
            if "died" in news:
                raise LemdError(
                    f"the process of node {news['node']} died ({news['died']}); "
                    "the simulation was stopped"
                )
            if "error" in news:
                raise (InputError if news["status"] == 2 else ClearingError)(news["error"])
            if "done" in news:
                busy.discard(news["node"])
                self.usage[news["node"]] = news["usage"]
                members = self._read(news["node"], lambda s: s.outcome(job)).record.members
                if absent := [node for node in self._market.ids if node not in members]:
                    raise LemdError(
                        f"node {', '.join(absent)} stopped answering; the simulation was stopped"
                    )
            else:
                self._watcher(News("clearing", news["iteration"], news["residual"]))

    def _read(self, node: str, read: Callable[[Store], Stored | None]) -> Stored:
        with Store.inspect(self._state / node) as store:
            found = read(store)
        assert found is not None
        return found

    def clear(self, public: MarketDay, nodes: Mapping[str, NodeDay]) -> tuple[Clearing, float]:
        self._run(public, "cleared", "clearing")
        root, day = self._market.substation, public.day.date
        cleared = {n: self._read(n, lambda store: store.cleared(day)) for n in self._market.ids}
        own = {node: found.own for node, found in cleared.items() if found.own}
        clearing = Clearing(
            cleared[root].record.summary,
            {node: found.award for node, found in own.items()},
            {node: found.trace for node, found in own.items() if found.trace},
        )
        return clearing, self.usage[root]["seconds"]

    def settle(
        self, public: MarketDay, clearing: Clearing, operation: Operation, until: str = "settled"
    ) -> Settled:
        root, day = self._market.substation, public.day
        for node in self._market.ids:
            signal = operation.signal_kw if node == root else None
            text = format_meter(day, operation.readings.get(node), signal, operation.tracks[node])
            (self._state / node / "meter.csv").write_text(text, encoding="utf-8")
        self._run(public, until, "revision" if until == "final" else "settlement")
        own = {n: self._read(n, lambda s: s.latest(day.date)).own for n in self._market.ids}
        record = self._read(root, lambda store: store.latest(day.date)).record
        bills = {node: found.bill for node, found in own.items() if found}

        def written(node: str, name: str) -> Any:
            return json.loads((self._state / node / "out" / str(day.date) / name).read_bytes())

        return Settled(
            Settlement(bills, record.regulation, list(map(list, record.islands))),
            written(root, "transcript.json"),
            {node: written(node, "statement.json") for node in own},
        )


def _keys(case: Case, folder: Path, public: Path, scratch: Path) -> dict[str, str]:
    """Each node's key: the folder's where it has both key and certificate, or a throw-away one."""
    keys = {}
    (public / "certs").mkdir(parents=True, exist_ok=True)
    for node in case.market.ids:
        key = read_node(folder / "nodes" / f"{node}.toml", case.market).key
        own, kept = certificate_path(folder, node), certificate_path(public, node)
        if not (key.is_file() and own.is_file()):
            key = scratch / "keys" / f"{node}.key"
            generate(key, kept)
        elif own.resolve() != kept.resolve():
            # Earlier runs' certificates stay behind it, as their transcripts need them.
            text, older = own.read_bytes(), kept.read_bytes() if kept.is_file() else b""
            kept.write_bytes(text + older.replace(text, b""))
        keys[node] = str(key.resolve())
    return keys


@contextmanager
def fleet(
    launcher: Launcher,
    case: Case,
    method: Method,
    watcher: Watcher,
    public: Path | None,
    state: Path | None,
    nodes_per_process: int,
) -> Iterator[Fleet]:
    with tempfile.TemporaryDirectory(prefix="lemd-") as name:
        scratch = Path(name)
        public, state = public or scratch / "public", state or scratch / "state"
        if state.exists() and any(state.iterdir()):
            raise InputError(f"{state}: is not empty; choose a new folder for the nodes' state")
        folder = case.folder
        if folder is None:
            write_case(case, folder := scratch / "case")
        if (public / "nodes").exists():
            raise InputError(
                f"{public}: is a market folder, which the results would overwrite; "
                "choose another --out"
            )
        market = replace(case.market, prices_file=f"prices{Path(case.market.prices_file).suffix}")
        replace_file(public / "market.toml", format_market(market))
        (public / market.prices_file).unlink(missing_ok=True)
        shutil.copyfile(folder / case.market.prices_file, public / market.prices_file)
        places = {"public": public, "private": folder / "nodes", "state": state}
        setup = {key: str(path.resolve()) for key, path in places.items()}
        keys = _keys(case, folder, public, scratch)
        try:
            launcher.send(
                setup
                | {
                    "keys": keys,
                    "nodes_per_process": nodes_per_process,
                    "method": METHOD.write(method),
                }
            )
            yield Fleet(launcher, case, state, watcher)
        finally:
            launcher.close()
